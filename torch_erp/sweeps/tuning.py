"""A decoder that chooses its own settings, on its training data alone."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from torch_erp.decoders.decoder import Decoder
from torch_erp.decoders.mixture import Mixture
from torch_erp.steps import settings
from torch_erp.steps.classifier import Classifier
from torch_erp.steps.features import PickChannels
from torch_erp.steps.foreign import as_classifier
from torch_erp.steps.outline import Outline
from torch_erp.steps.training import Training
from torch_erp.sweeps.candidates import grids_for
from torch_erp.sweeps.inner_folds import inner_outline, outline_of, split_training
from torch_erp.sweeps.lattices import Lattice, configured, cut_lattice, find_lattices
from torch_erp.sweeps.scoring import EPOCH_METRICS, score, scoring_numbers, why_unavailable

# The inner grid is cut into parts that take at most this, or a few times what one point takes.
_COMFORTABLE_NUMBERS = 2e7


class Tuned(Mixture):
    """Picks a grid point by contiguous inner folds, then fits it to all its training data.

    In a sweep this is nested cross-validation, so its results are not optimistic. Ties go to the
    earlier point.

    Args:
        decoder, grid: as for ``sweep``; the grid may have ``"channels"``.
        cv: the number of inner folds.
        metric: what to maximise: an epoch metric, or ``"item_accuracy"``.

    Attributes:
        inner_scores_: ``(..., points)``, the mean over the inner folds.
        best_index_: ``(...)``, each fit's grid point.
    """

    inner_scores_: Tensor
    best_index_: Tensor

    def __init__(self, decoder: Any, grid: Any, cv: int = 5, metric: str = "auc") -> None:
        super().__init__()
        self.decoder = as_classifier(decoder).clone()
        self.cv = settings.count("cv", cv, least=2)
        self.metric = settings.choice("metric", metric, (*EPOCH_METRICS, "item_accuracy"))
        self._grid = grids_for({0: self.decoder}, grid)[0]
        for key in {"repetitions", "train_size"} & set(self._grid.keys):
            raise ValueError(f"{key!r} describes the data, so it belongs in the sweep's grid.")
        self.grid = self._grid.products
        self._lattices = [
            replace(lattice, channels=lattice.channels.at([subset]))
            for lattice in find_lattices(self.decoder, self._grid)
            for subset in range(len(lattice.channels))
        ]

    @property
    def best_params_(self) -> Any:
        """The chosen settings as a dict; for a batch of fits, nested lists of them."""
        self._input  # noqa: B018 (raises if unfitted)
        return np.vectorize(self._grid.point, otypes=[object])(
            self.best_index_.cpu().numpy()
        ).tolist()

    @property
    def best_decoder_(self) -> Classifier:
        """The fitted decoder of a single fit."""
        if not isinstance(self.best_params_, dict):
            raise ValueError("best_decoder_ needs a single fit. For a batch, see best_params_.")
        return self._members()[0]

    def _candidates(self) -> Iterator[Classifier]:
        return (self._candidate(lattice, lattice.settings(0)) for lattice in self._lattices)

    def _is_batched(self) -> bool:
        return all(candidate._is_batched() for candidate in self._candidates())

    def _reads_names(self) -> bool:
        return any(candidate._reads_names() for candidate in self._candidates())

    def _gives_log_odds(self) -> bool:
        return all(member._gives_log_odds() for member in self._members())

    def _candidate(self, lattice: Lattice, values: dict[str, Any]) -> Classifier:
        decoder, (channels,) = configured(self.decoder, values), lattice.channels.values["channels"]
        return decoder if channels is None else Decoder(PickChannels(channels), ("inner", decoder))

    def _parts(self, outline: Outline) -> Iterator[tuple[Lattice, float]]:
        """The grid in parts of a bearable size, each with the numbers that it holds."""
        inner = inner_outline(outline, self.cv)

        def weigh(lattice: Lattice) -> float:
            candidate = self._candidate(lattice, lattice.settings(len(inner.weights)))
            return scoring_numbers(candidate._outline(inner))

        for lattice in self._lattices:
            limit = max(_COMFORTABLE_NUMBERS, 3 * weigh(lattice.first_point()))
            yield from ((part, weigh(part)) for part in cut_lattice(lattice, weigh, limit))

    def _fit(self, training: Training) -> None:
        for data in training.subjects:
            if problem := why_unavailable(self.metric, data):
                raise ValueError(problem)
        inner, tests, outer = split_training(
            training, self.cv, with_trials=self.metric == "item_accuracy"
        )
        batch = tests.index.shape[1:-1]
        means = np.empty((*batch, len(self._grid)))
        for part, _ in self._parts(outline_of(training)):
            with torch.no_grad():
                candidate = self._candidate(part, part.settings(1 + len(batch)))
                scores = score(candidate, inner, tests, [self.metric])[..., 0]
            scores = scores.expand(*part.shape, self.cv, *batch).reshape(-1, self.cv, *batch)
            means[..., _points(part).ravel()] = scores.nanmean(1).movedim(0, -1).cpu().numpy()
        if np.isnan(means).all():
            raise ValueError("No inner fold has both classes to train and to test on. Lower cv.")
        ranked = np.nan_to_num(means, nan=-np.inf)
        # Scores that differ by rounding alone are ties, or the choice would depend on the batch.
        best = np.asarray((ranked >= ranked.max(-1, keepdims=True) - 1e-7).argmax(-1))
        shares = self._build_members(best)
        for member in self._members():
            # Moments taken for the search carry no gradient.
            member._learn(training if torch.is_grad_enabled() else outer)
        self._keep(
            inner_scores_=torch.as_tensor(means).to(training.x),
            best_index_=torch.as_tensor(best, device=training.x.device),
            shares_=torch.as_tensor(shares).to(training.x),
        )

    def _build_members(self, best: NDArray[Any]) -> NDArray[np.bool_]:
        """A decoder per chosen lattice, with each fit's settings; and who chose it."""
        members, chosen_by = [], []
        for lattice in self._lattices:
            points = _points(lattice).ravel()
            order = np.argsort(points)
            place = order[np.searchsorted(points, best, sorter=order).clip(max=len(points) - 1)]
            chose = points[place] == best
            if chose.any():
                # Fits that chose another lattice ride along with some point that is in use.
                place = np.where(chose, place, np.asarray(place)[chose].flat[0])
                members.append(self._candidate(lattice, lattice.settings_at(place)))
                chosen_by.append(chose)
        self.members_ = nn.ModuleList(members)
        return np.stack(chosen_by, axis=-1)

    def _finish(self, training: Training) -> None:
        super()._finish(training)
        if self.best_index_.ndim == 0:
            self.best_decoder_._seen = self._seen
            self.best_decoder_._finish(training)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        if (best := state_dict.get(f"{prefix}best_index_")) is not None:
            self._build_members(best.cpu().numpy())
        super()._load_from_state_dict(state_dict, prefix, *args)

    def _outline(self, outline: Outline) -> Outline:
        search = max(numbers for _, numbers in self._parts(outline))
        refits = min(len(self._lattices), outline.count()) * search / self.cv
        return outline.holding(search + refits + 2 * outline.count() * len(self._grid))


def _points(lattice: Lattice) -> NDArray[Any]:
    return np.asarray(lattice.points() + lattice.channels.offsets[0])
