"""Where the chunks of a sweep run: in this process, or on a cluster."""

from collections.abc import Generator, Iterable, Iterator, Mapping, Sequence
from contextlib import nullcontext
from typing import Any, Protocol

import torch

from torch_erp.data.erp_data import ERPData
from torch_erp.sweeps.blas import one_openblas_thread
from torch_erp.sweeps.chunks import Chunk, Piece
from torch_erp.sweeps.lanes import count_lanes, run_in_lanes
from torch_erp.sweeps.memory import default_budget, resolve_device
from torch_erp.sweeps.runner import Runner
from torch_erp.sweeps.subjects import Subject, Subjects


class Executor(Protocol):
    """Runs chunks that are planned for its ``device`` and its ``budget`` in bytes."""

    device: torch.device
    budget: float
    first_error: Exception | None

    def run(
        self, chunks: Iterable[Chunk], subjects: Mapping[int, Subject]
    ) -> Iterator[list[Piece]]:
        """Take on a group of subjects, and give each chunk's results until it is time for more."""

    def finish(self) -> Iterator[list[Piece]]:
        """The results that are still to come."""

    def close(self) -> None:
        """Drop any work and data."""


def make_executor(
    client: Any, subjects: Subjects, device: str | torch.device, memory: float | None, pause: float
) -> Executor:
    """This process, or the workers of a Dask client."""
    if client is not None:
        from torch_erp.sweeps.cluster import Cluster

        n_subjects = 1 if subjects.cv == "subject" else len(subjects.sources)
        return Cluster(client, n_subjects, device, memory, pause)
    first = next(iter(subjects.sources.values()))
    place = resolve_device(device, first.X.device if isinstance(first, ERPData) else None)
    return _InProcess(place, default_budget(place) if memory is None else memory, pause)


class _InProcess:
    def __init__(self, device: torch.device, budget: float, pause: float) -> None:
        self.device, self.budget, self._pause = device, budget, pause
        self.first_error: Exception | None = None
        self._running: Generator[list[Piece], None, None] | None = None

    def run(
        self, chunks: Iterable[Chunk], subjects: Mapping[int, Subject]
    ) -> Iterator[list[Piece]]:
        chunks = list(chunks)
        n_lanes = count_lanes(chunks, self.device, self.budget)
        runners = [Runner(self.device, self.budget / n_lanes, self._pause) for _ in range(n_lanes)]
        self._running = _results(runners, chunks, subjects)
        yield from self._running
        for runner in runners:
            self.first_error = self.first_error or runner.first_error

    def finish(self) -> Iterator[list[Piece]]:
        return iter(())

    def close(self) -> None:
        if self._running is not None:
            self._running.close()


def _results(
    runners: Sequence[Runner], chunks: Sequence[Chunk], subjects: Mapping[int, Subject]
) -> Generator[list[Piece], None, None]:
    on_single_cores = len(runners) > 1 or torch.get_num_threads() == 1
    with one_openblas_thread() if on_single_cores else nullcontext():
        if len(runners) > 1:
            yield from run_in_lanes(runners, chunks, subjects)
        else:
            yield from (list(runners[0].run(chunk, subjects)) for chunk in chunks)
