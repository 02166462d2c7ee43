"""Cutting a sweep into chunks that fit in memory. It knows no method, only their outlines."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from torch_erp.data.erp_data import ERPData
from torch_erp.data.timeline import Folds
from torch_erp.steps.classifier import Classifier
from torch_erp.steps.outline import Outline
from torch_erp.steps.settings import batch_shape
from torch_erp.steps.trial_tables import rows_per_epoch
from torch_erp.sweeps.chunks import Chunk, View
from torch_erp.sweeps.lattices import Lattice, configured, cut_lattice
from torch_erp.sweeps.memory import CHUNK_SHARE, chunk_bytes, format_bytes
from torch_erp.sweeps.scoring import METRICS, scoring_numbers, why_unavailable, with_rate_inputs
from torch_erp.sweeps.subjects import Subject


@dataclass(frozen=True)
class Job:
    """One lattice of one decoder; ``name`` is the decoder's number."""

    name: int
    decoder: Classifier
    lattice: Lattice


@dataclass(frozen=True)
class Refusal:
    """Fits that cannot be run, and why."""

    chunk: Chunk
    reason: str


class Planner:
    """Plans the chunks of a group of subjects."""

    def __init__(
        self,
        jobs: Sequence[Job],
        metrics: Sequence[str] | None,
        device: torch.device,
        budget: float,
    ) -> None:
        self.jobs, self.metrics, self.budget = jobs, metrics, budget
        self.limit = CHUNK_SHARE * budget
        self.comfortable = chunk_bytes(device, budget)
        self._warned = False

    def plan(self, subjects: Sequence[Subject]) -> Iterator[Chunk | Refusal]:
        """Chunks in an order that keeps those of the same views together."""
        by_subsets: dict[str, list[Job]] = {}
        for job in self.jobs:
            by_subsets.setdefault(repr(job.lattice.channels.values), []).append(job)
        for jobs in by_subsets.values():
            groups, refusals = self._group_views(subjects, jobs)
            yield from refusals
            for outlines, metrics in groups:
                yield from self._plan_views(jobs, outlines, metrics, subjects)

    def _group_views(
        self, subjects: Sequence[Subject], jobs: list[Job]
    ) -> tuple[list[tuple[dict[View, Outline], tuple[str, ...]]], list[Refusal]]:
        """The outline of one fit to each view, in groups that can be stacked."""
        named = any(configured(job.decoder, job.lattice.settings(2))._reads_names() for job in jobs)
        groups: dict[Any, dict[View, Outline]] = {}
        refusals = []
        for subject in subjects:
            data, folds = subject.loaded()
            metrics = with_rate_inputs(
                [m for m in self.metrics or METRICS if not why_unavailable(m, data)]
            )
            whole = first_outline(data, folds)
            for subset, channels in enumerate(jobs[0].lattice.channels.values["channels"]):
                view = View(subject.number, subset)
                try:
                    if not metrics:
                        raise ValueError(why_unavailable((self.metrics or METRICS)[0], data))
                    outline = _picked(whole, channels)
                except ValueError as error:
                    chunks = (
                        Chunk(j.name, j.decoder, j.lattice, (view,), range(len(folds)), ())
                        for j in jobs
                    )
                    refusals += [Refusal(chunk, str(error)) for chunk in chunks]
                    continue
                axes = outline.axes if named else replace(outline.axes, ch_names=None)
                # Subjects of very unequal length would spend most of their time on padding.
                length = round(math.log2(len(data) / len(subjects[0].loaded()[0])) / 2)
                kind = (
                    metrics,
                    outline.shape,
                    axes,
                    data.X.dtype,
                    len(folds),
                    length,
                    bool(outline.item_rows),
                    data.repetition is None,
                )
                groups.setdefault(kind, {})[view] = outline
        return [(outlines, kind[0]) for kind, outlines in groups.items()], refusals

    def _plan_views(
        self,
        jobs: list[Job],
        outlines: dict[View, Outline],
        metrics: tuple[str, ...],
        subjects: Sequence[Subject],
    ) -> Iterator[Chunk | Refusal]:
        views = tuple(outlines)
        subject = next(subject for subject in subjects if subject.number == views[0].subject)
        data, folds = subject.loaded()
        sizes = {
            k: max(getattr(o, k) for o in outlines.values())
            for k in ("n_epochs", "n_test", "item_rows")
        }
        weigh = _Scales(replace(outlines[views[0]], **sizes), max(4, data.X.element_size()))
        runnable = []
        for job in jobs:
            for chunk, reason in weigh.sorted_out(
                Chunk(job.name, job.decoder, job.lattice, views, range(len(folds)), metrics)
            ):
                if reason:
                    yield Refusal(chunk, reason)
                else:
                    runnable.append(chunk)
        if not runnable:
            return
        heaviest = max(weigh(replace(chunk, views=views[:1])) for chunk in runnable)
        n_stacks = math.ceil(len(views) / max(1, self.comfortable // heaviest))
        cuts: dict[tuple[int, int], list[Chunk]] = {}
        for places in np.array_split(np.arange(len(views)), n_stacks):
            stack = tuple(views[place] for place in places)
            for number, chunk in enumerate(runnable):
                if (number, len(stack)) not in cuts:
                    cuts[number, len(stack)] = list(self._cut(replace(chunk, views=stack), weigh))
                yield from (replace(part, views=stack) for part in cuts[number, len(stack)])

    def _cut(self, chunk: Chunk, weigh: _Scales) -> Iterator[Chunk]:
        size = weigh(chunk)
        if size > self.comfortable and len(chunk.folds) > 1:
            # The first fold pays for what all share; only the rest shrinks with fewer folds.
            two = weigh(replace(chunk, folds=chunk.folds[:2]))
            per_fold = (size - two) / max(1, len(chunk.folds) - 2) or size / 2
            room = min(self.comfortable, self.limit - (size - per_fold * len(chunk.folds)))
            n_parts = math.ceil(len(chunk.folds) / max(1, room // per_fold))
            if n_parts > 1:
                for part in np.array_split(chunk.folds, n_parts):
                    yield from self._cut(replace(chunk, folds=range(part[0], part[-1] + 1)), weigh)
                return
        # Cutting the grid repeats what its points share, so a part stays a few times that size.
        limit = self.limit
        if size > self.comfortable:
            least = weigh(replace(chunk, lattice=chunk.lattice.first_point()))
            limit = min(limit, max(self.comfortable, 3 * least))
        if size <= limit:
            yield replace(chunk, n_bytes=size)
            return
        for lattice in cut_lattice(
            chunk.lattice, lambda part: weigh(replace(chunk, lattice=part)), limit
        ):
            size = weigh(replace(chunk, lattice=lattice))
            if size > self.budget and not self._warned:
                self._warned = True
                warnings.warn(
                    f"One fit may take {format_bytes(size)}, more than the memory budget of "
                    f"{format_bytes(self.budget)}. Fits run one at a time.",
                    stacklevel=2,
                )
            yield replace(chunk, lattice=lattice, n_bytes=size)


@dataclass(frozen=True)
class _Scales:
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


def _picked(outline: Outline, channels: Any) -> Outline:
    if channels is None:
        return outline
    indices = outline.axes.indices(channels, outline.shape[0])
    names = outline.axes.ch_names and tuple(outline.axes.ch_names[index] for index in indices)
    return replace(
        outline, shape=(len(indices), outline.shape[1]), axes=replace(outline.axes, ch_names=names)
    )
