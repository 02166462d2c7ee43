"""What a chunk would take, and whether its settings suit the data, from outlines alone."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from torch_erp.data.erp_data import ERPData
from torch_erp.data.timeline import Folds
from torch_erp.steps.outline import Outline
from torch_erp.steps.settings import batch_shape
from torch_erp.steps.trial_tables import rows_per_epoch
from torch_erp.sweeps.chunks import Chunk
from torch_erp.sweeps.lattices import configured
from torch_erp.sweeps.scoring import scoring_numbers


@dataclass(frozen=True)
class Scales:
    """Weighs chunks of views that have this ``outline``, in bytes."""

    outline: Outline
    item_size: int

    def __call__(self, chunk: Chunk) -> float:
        settings = chunk.lattice.settings(2)
        weights = np.broadcast_shapes(
            (len(chunk.views), len(chunk.folds)), batch_shape(settings.get("train_size"))
        )
        start = replace(self.outline, inputs=(len(chunk.views), 1), weights=weights, fits=weights)
        held = start.input_numbers() + start.count() * (
            start.n_test * start.size + 8 * start.n_epochs
        )
        outline = configured(chunk.decoder, settings)._outline(start.holding(held))
        return self.item_size * scoring_numbers(outline, settings.get("repetitions"))

    def sorted_out(self, chunk: Chunk) -> Iterator[tuple[Chunk, str]]:
        """Parts of the chunk, each with the reason, if any, why it does not suit the data."""
        reason = self._objection(chunk)
        cuts = [
            chunk.lattice.halves(p) for p, length in enumerate(chunk.lattice.shape) if length > 1
        ]
        if not reason or not cuts:
            yield chunk, reason
            return
        # Cut the axis that holds the unsuitable value, so that the others stay batched.
        parts = [[replace(chunk, lattice=half) for half in halves] for halves in cuts]
        for part in min(
            parts, key=lambda halves: sum(bool(self._objection(half)) for half in halves)
        ):
            yield from self.sorted_out(part)

    def _objection(self, chunk: Chunk) -> str:
        try:
            self(chunk)
        except ValueError as error:
            return str(error)
        return ""


def first_outline(data: ERPData, folds: Folds) -> Outline:
    """The outline of a single fit to a subject."""
    shape, n_test = tuple(data.X.shape[1:]), max(map(len, folds.test))
    return Outline(shape, data.axes, len(data), n_test, (), (), (), item_rows=rows_per_epoch(data))
