"""Continuous signals whose events come with the structure of the task."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torch_erp.data.erp_data import ERPData
from torch_erp.data.trials import Ints

GRID_SIDE = 6


@dataclass(frozen=True, eq=False)
class Run:
    """One continuous recording with its stimuli.

    Attributes:
        signal: ``(channels, samples)``.
        sfreq: the sampling rate in Hz.
        ch_names: a name per channel.
        samples: ``(events,)``, the sample at which each stimulus starts, ascending.
        codes: ``(events,)``, the marker that each stimulus sends, from 1.
        task: arrays with a row per event, named as ``ERPData`` names them: ``y`` and, where the
            task has trials, ``stimulus``, ``trial``, ``target`` and ``repetition``.
        alphabet: a symbol per item, if the task has items.
    """

    signal: NDArray[np.floating[Any]] = field(repr=False)
    sfreq: float
    ch_names: tuple[str, ...]
    samples: Ints = field(repr=False)
    codes: Ints = field(repr=False)
    task: dict[str, Ints] = field(repr=False)
    alphabet: str | None = None


def grid_items(codes: Ints) -> Ints:
    """The ``(flashes, 6)`` items that a 6 × 6 speller lights: codes 1-6 are columns, 7-12 rows.

    Items are numbered from 0, row by row.
    """
    grid = np.arange(GRID_SIDE**2).reshape(GRID_SIDE, GRID_SIDE)
    return np.concatenate([grid.T, grid])[codes - 1]


def selection_task(stimulus: Ints, trial: Ints, target: Ints, repetition: Ints) -> dict[str, Ints]:
    """``Run.task`` for a task with trials. Each argument has a row per event."""
    y = (stimulus.reshape(len(target), -1) == target[:, None]).any(axis=1).astype(np.int64)
    return {
        "y": y,
        "stimulus": stimulus,
        "trial": trial,
        "target": target,
        "repetition": repetition,
    }


def epoch_runs(runs: Sequence[Run], offsets: range, baseline: range | None = None) -> ERPData:
    """An epoch per event: the samples at ``offsets`` from it, less their mean at ``baseline``."""
    epochs = []
    for run in runs:
        X = _gather(run, offsets)
        epochs.append(X - _gather(run, baseline).mean(-1, keepdims=True) if baseline else X)
    first = runs[0]
    task: dict[str, Any] = {
        name: np.concatenate([run.task[name] for run in runs]) for name in first.task
    }
    return ERPData(
        np.concatenate(epochs),
        sfreq=first.sfreq / offsets.step,
        tmin=offsets.start / first.sfreq,
        ch_names=first.ch_names,
        run=np.repeat(np.arange(len(runs)), [len(run.samples) for run in runs]),
        onset=np.concatenate([run.samples / run.sfreq for run in runs]),
        alphabet=first.alphabet,
        **task,
    )


def _gather(run: Run, offsets: range) -> NDArray[np.floating[Any]]:
    positions = run.samples[:, None] + np.asarray(offsets)
    if positions.min() < 0 or positions.max() >= run.signal.shape[1]:
        raise ValueError(
            f"Epochs from {offsets.start / run.sfreq:g} to {offsets.stop / run.sfreq:g} s do not "
            f"fit: the signal starts {run.samples[0] / run.sfreq:g} s before its first stimulus "
            f"and ends {(run.signal.shape[1] - run.samples[-1]) / run.sfreq:g} s after its last."
        )
    return run.signal[:, positions].transpose(1, 0, 2)
