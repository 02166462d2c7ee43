"""The most accurate decoder we know, with nothing to set."""

import torch
from torch import nn

from torch_erp.decoders.decoder import Decoder
from torch_erp.decoders.mixture import Mixture
from torch_erp.functional.numerics import divide, dot, normalized, root
from torch_erp.steps.lda import LDA, ToeplitzLDA
from torch_erp.steps.outline import Outline
from torch_erp.steps.tangent import TangentSpace
from torch_erp.steps.training import Training


class AutoDecoder(Mixture):
    """The sum of the standardised scores of decoders that err in different ways."""

    def __init__(self) -> None:
        super().__init__()
        self.members_ = nn.ModuleList(
            [ToeplitzLDA(), Decoder(TangentSpace(metric="euclid"), LDA())]
        )

    def _fit(self, training: Training) -> None:
        share, spreads = normalized(training.weight), []
        for member in self._members():
            member._learn(training)
            scores = member._transform(training.x)
            spreads.append(root(dot(share, (scores - dot(share, scores).unsqueeze(-1)) ** 2)))
        spread = torch.stack(torch.broadcast_tensors(*spreads), dim=-1)
        self._keep(shares_=divide(torch.ones_like(spread), spread))

    def _outline(self, outline: Outline) -> Outline:
        return outline.holding(
            sum(m._outline(outline).numbers - outline.numbers for m in self._members())
        )
