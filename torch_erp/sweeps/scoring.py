"""Scoring a fitted batch on its held-out epochs."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_erp._messages import require_choice
from torch_erp.data.erp_data import ERPData, time_order
from torch_erp.data.trials import Ints
from torch_erp.functional import metrics as measures
from torch_erp.functional.items import TrialTable, item_accuracy
from torch_erp.functional.numerics import precise, take
from torch_erp.steps import settings
from torch_erp.steps.blocking import pad_stack
from torch_erp.steps.classifier import Classifier
from torch_erp.steps.outline import Outline
from torch_erp.steps.training import Training
from torch_erp.steps.trial_tables import TrialLayout, has_trials, stack_tables

THRESHOLD_METRICS = ("accuracy", "balanced_accuracy", "f1", "sensitivity", "specificity")
EPOCH_METRICS = ("auc", *THRESHOLD_METRICS)
RATE_METRICS = ("itr", "utility")
ITEM_METRICS = ("item_accuracy", *RATE_METRICS)
METRICS = (*EPOCH_METRICS, *ITEM_METRICS)
# Kept beside a rate, so that it can be worked out again from the accuracy over all folds.
RATE_INPUTS = ("item_accuracy", "n_items", "seconds")


def with_rate_inputs(metrics: Sequence[str]) -> tuple[str, ...]:
    """All that a sweep records in order to report ``metrics``."""
    return tuple(
        dict.fromkeys([*metrics, *(RATE_INPUTS if set(metrics) & set(RATE_METRICS) else ())])
    )


def checked_metrics(metrics: str | Sequence[str]) -> tuple[str, ...]:
    """Known names, each once."""
    names = tuple(dict.fromkeys([metrics] if isinstance(metrics, str) else metrics))
    if not names:
        raise ValueError("metrics is empty. Leave it out for all that the data allow.")
    for name in names:
        require_choice("metric", name, METRICS)
    return names


def why_unavailable(metric: str, data: ERPData) -> str:
    """Why these data cannot give a metric, or nothing if they can."""
    if metric in ITEM_METRICS and not (has_trials(data) and data.target is not None):
        return f"{metric!r} needs trials: give ERPData stimulus, trial and target."
    if metric in RATE_METRICS and not math.isfinite(seconds_per_epoch(data)):
        return f"{metric!r} needs the pace of the stimuli: give ERPData onset."
    return ""


def seconds_per_epoch(data: ERPData) -> float:
    """The mean time from one stimulus to the next within a trial, or NaN if unknown."""
    trial = data.trial_index
    if data.onset is None or trial is None:
        return math.nan
    order = time_order(data)
    steps = np.diff(data.onset[order])[np.diff(trial[order]) == 0]
    return float(steps.mean()) if steps.any() else math.nan


@dataclass(frozen=True)
class Tests:
    """The held-out epochs of each fit, padded to one length.

    ``index`` ``(..., epochs)`` is their place in the training data, or -1. Where item metrics are
    wanted, ``table`` holds their trials, and ``pace`` and ``n_items`` are ``(...)``.
    """

    y: Tensor
    index: Tensor
    host_index: Ints
    table: TrialTable | None = None
    pace: Tensor | None = None
    n_items: Tensor | None = None

    @classmethod
    def of(
        cls, training: Training, epochs: Sequence[Ints], batch: tuple[int, ...], with_trials: bool
    ) -> Tests:
        """``epochs`` lists each fit's test set, in the order of ``batch``."""
        host = pad_stack(epochs, -1).reshape(*batch, -1)
        index = torch.from_numpy(host).to(training.x.device)
        tests = cls(take(training.y, index.clamp_min(0), -1), index, host)
        if not with_trials:
            return tests
        subjects, shape = training.subjects, training.subject_shape
        owner = np.broadcast_to(np.arange(len(subjects)).reshape(shape), batch).ravel()
        layouts = [TrialLayout(data) for data in subjects]
        tables = [
            layouts[s].table(test) if len(test) else _NO_TRIALS
            for s, test in zip(owner, epochs, strict=True)
        ]
        like = precise(training.y)
        pace = like.new_tensor([seconds_per_epoch(data) for data in subjects]).view(shape)
        n_items = like.new_tensor([layout.shown.shape[1] for layout in layouts]).view(shape)
        return replace(
            tests, table=stack_tables(tables, batch, training.x), pace=pace, n_items=n_items
        )

    def trial_epochs(self) -> Tensor:
        """One epoch of each held-out trial, by its place in the training data; -1 for padding."""
        assert self.table is not None
        first = take(self.index, self.table.members[..., 0, 0].clamp_min(0), -1)
        return first.where(self.table.target >= 0, -1)

    def epochs(self, training: Training) -> Tensor:
        """The held-out epochs, as they are in ``training``."""
        host = self.host_index
        x, n_axes = training.x, len(training.shape)
        start, count = int(host.flat[0]), host.shape[-1] * host.shape[-2]
        in_a_row = host.reshape(-1, count) == np.arange(start, start + count)
        if training.input_batch[-1:] == (1,) and start >= 0 and in_a_row.all():
            # Equal folds, one after another, are the epochs as they lie: no copy is needed.
            return torch.unflatten(
                x.squeeze(-n_axes - 2).narrow(-n_axes - 1, start, count),
                -n_axes - 1,
                host.shape[-2:],
            )
        return take(x, self.index.clamp_min(0), -n_axes - 1)


_NO_TRIALS = np.full((1, 1, 1), -1), np.zeros((1, 1, 1, 1), dtype=bool), np.full(1, -1)


def score(
    decoder: Classifier,
    training: Training,
    tests: Tests,
    metrics: Sequence[str],
    repetitions: Any = None,
    pause: float = 0.0,
) -> Tensor:
    """Fit the batch, and give its ``metrics`` as ``(..., metrics)``."""
    evidence = decoder._learn_and_test(training, tests.epochs)
    found: dict[str, Tensor] = {}
    if set(metrics) & set(EPOCH_METRICS):
        found |= epoch_metrics(decoder._score_epochs(evidence), tests.y, tests.index >= 0, metrics)
    if set(metrics) & set(ITEM_METRICS):
        found |= _item_metrics(decoder, evidence, tests, repetitions, pause)
    return torch.stack(torch.broadcast_tensors(*(precise(found[name]) for name in metrics)), dim=-1)


def epoch_metrics(
    scores: Tensor, y: Tensor, weight: Tensor, metrics: Sequence[str]
) -> dict[str, Tensor]:
    """At least those of the ``metrics`` that judge single epochs."""
    found = {"auc": measures.roc_auc(scores, y, weight)} if "auc" in metrics else {}
    if set(metrics) & set(THRESHOLD_METRICS):
        counts = measures.confusion(scores, y, weight)
        found |= {name: getattr(counts, name)() for name in THRESHOLD_METRICS}
    return found


def _item_metrics(
    decoder: Classifier, evidence: Tensor, tests: Tests, repetitions: Any, pause: float
) -> dict[str, Tensor]:
    table, pace, n_items = tests.table, tests.pace, tests.n_items
    assert table is not None
    assert pace is not None
    assert n_items is not None
    most = table.members.shape[-2]
    limit = settings.as_tensor(repetitions, table.target, lambda count: min(count or most, most))
    scores = decoder._score_trials(evidence, table, None if repetitions is None else limit)
    accuracy = item_accuracy(precise(scores), table.target)
    presented = take((table.members >= 0).sum((-3, -1)).cumsum(-1), limit.unsqueeze(-1) - 1, -1)
    seconds = presented.squeeze(-1).to(pace) / (table.target >= 0).sum(-1) * pace + pause
    rates = {name: getattr(measures, name)(accuracy, n_items, seconds) for name in RATE_METRICS}
    return {"item_accuracy": accuracy, "n_items": n_items, "seconds": seconds, **rates}


def scoring_numbers(outline: Outline, repetitions: Any = None) -> float:
    """An upper estimate of the numbers that fitting and ``score`` hold at once."""
    fits = math.prod(outline.fits)
    limits = math.prod(np.broadcast_shapes(outline.fits, settings.batch_shape(repetitions)))
    rows = outline.n_test * outline.item_rows
    return (
        outline.numbers
        + fits * (20 * outline.n_test + 40 * rows * (repetitions is not None))
        + limits * (8 * rows + 64)
    )
