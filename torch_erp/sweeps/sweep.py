"""Every subject × decoder × grid point × fold, in as few batches as memory allows."""

import os
import time
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing
from typing import Any

import torch

from torch_erp.steps import settings
from torch_erp.sweeps.candidates import grids_for, named_decoders
from torch_erp.sweeps.chunks import Chunk, Piece
from torch_erp.sweeps.executors import make_executor
from torch_erp.sweeps.folds import checked_cv
from torch_erp.sweeps.lattices import find_lattices
from torch_erp.sweeps.memory import parse_bytes
from torch_erp.sweeps.planner import Job, Planner, Refusal
from torch_erp.sweeps.preflight import (
    require_room,
    require_suitable_data,
    require_suitable_settings,
)
from torch_erp.sweeps.progress import Report, progress_reporter
from torch_erp.sweeps.results import SweepResults
from torch_erp.sweeps.runner import failed_pieces
from torch_erp.sweeps.scoring import METRICS, checked_metrics, with_rate_inputs
from torch_erp.sweeps.store import Store, missing_parts
from torch_erp.sweeps.subjects import Subjects
from torch_erp.sweeps.table import Table


def sweep(
    decoder: Any,
    data: Any,
    grid: Any = None,
    *,
    cv: Any = 5,
    metrics: str | Sequence[str] | None = None,
    device: str | torch.device = "auto",
    memory: str | float | None = None,
    store: str | os.PathLike[str] | None = None,
    client: Any = None,
    progress: bool | Report | None = None,
    test: Any = None,
    pause: float = 0.0,
) -> SweepResults:
    """Cross-validate decoders over subjects and a grid of settings.

    A fold or a subject that cannot be fitted gives NaN rows with their reason, and one warning.

    Args:
        decoder: one, or a dict by name. It is not changed.
        data: an ``ERPData``, or a dict by subject of them or of functions that load them.
        grid: a dict from settings to lists of values, or a list of such dicts. A key applies to
            the decoders that have it; or give a dict of grids by decoder name. Three keys belong
            to the sweep: ``"channels"``, ``"repetitions"`` (at test) and ``"train_size"`` (the
            first so many trials or epochs, or a share up to 1.0).
        cv: a number of contiguous folds that keep trials whole and drop overlapping epochs;
            ``"run"``; ``"subject"``; a scikit-learn splitter; or a list of (train, test) indices.
        metrics: by default all that the data allow.
        device: where to fit; ``"auto"`` takes a GPU if there is one.
        memory: the budget for fitting, such as ``"2GB"``; by default half of what is free.
        store: a folder in which finished chunks are kept, so that a rerun does only the rest.
            One from other data or settings is refused.
        client: a ``dask.distributed.Client`` to run the chunks on. ``device`` and ``memory`` are
            then each worker's.
        progress: whether to show a bar (by default on a terminal), or a function of the rows done
            and their total.
        test: other recordings, by the same subjects, to test on in place of cross-validation.
        pause: the seconds between selections, which ``"itr"`` and ``"utility"`` add to each.
    """
    started = time.perf_counter()
    decoders = named_decoders(decoder)
    grids = grids_for(decoders, grid)
    subjects = Subjects(data, checked_cv(cv), test)
    wanted = None if metrics is None else checked_metrics(metrics)
    limit = None if memory is None else parse_bytes(memory)
    pause = settings.not_negative("pause", pause)
    expected = sum(own.n_points for own in grids) * subjects.least_folds()
    require_room(expected, grids, wanted or METRICS, limit)

    jobs = [
        Job(number, one, lattice)
        for number, (one, own) in enumerate(zip(decoders.values(), grids, strict=True))
        for lattice in find_lattices(one, own)
    ]
    table = Table(list(decoders), grids, with_rate_inputs(wanted or METRICS))
    executor = make_executor(client, subjects, device, limit, pause)
    kept = None if store is None else Store(store, decoders, grids, subjects, wanted, pause)
    planner = Planner(jobs, wanted, executor.device, executor.budget)
    with closing(executor), progress_reporter(progress) as report:

        def enter(finished: Iterable[list[Piece]], keeper: Store | None) -> None:
            for pieces in filter(None, finished):
                if keeper is not None:
                    keeper.keep(pieces)
                for piece in pieces:
                    table.add(piece)
                report(table.n_done, max(expected, table.n_rows))

        for group in subjects.groups():
            usable = {subject.number: subject for subject in group if not subject.problem}
            plan = list(planner.plan(list(usable.values())))
            if len(group) == len(subjects.sources) or cv == "subject":
                require_suitable_data(list(usable.values()), grids, wanted)
                require_suitable_settings(plan, len(usable))
            for subject in group:
                table.open(subject)
            chunks = _runnable(plan, table)
            if kept is not None:
                enter([kept.restore(usable.values())], None)
                chunks = (part for chunk in chunks for part in missing_parts(chunk, table))
            enter(executor.run(chunks, usable), kept)
            # A lazy subject must be gone before the next is loaded.
            del group, usable, subject
        enter(executor.finish(), kept)
    _report_failures(table, executor.first_error)
    measured = wanted or [name for name in METRICS if name in table.measured]
    return SweepResults(table, measured, time.perf_counter() - started)


def _runnable(plan: Iterable[Chunk | Refusal], table: Table) -> Iterator[Chunk]:
    """The chunks to run. Refused ones are entered as failed."""
    for entry in plan:
        if isinstance(entry, Refusal):
            for piece in failed_pieces(entry.chunk, entry.reason):
                table.add(piece)
        else:
            yield entry


def _report_failures(table: Table, first_error: Exception | None) -> None:
    failures = table.failures()
    if not table.measured:
        raise first_error or ValueError(next(iter(failures)))
    if failures:
        reasons = " ".join(f"{count:,} × {reason}" for reason, count in list(failures.items())[:3])
        warnings.warn(
            f"{sum(failures.values()):,} of {table.n_rows:,} rows have NaN; the frame's reason "
            f"column says why. {reasons}",
            stacklevel=3,
        )
