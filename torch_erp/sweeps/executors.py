"""Where the chunks of a sweep run: in this process, or on a cluster."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any, Protocol

import torch

from torch_erp.data.erp_data import ERPData
from torch_erp.sweeps.chunks import Chunk, Piece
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
        self.device, self.budget, self._runner = device, budget, Runner(device, budget, pause)
        self.first_error: Exception | None = None

    def run(
        self, chunks: Iterable[Chunk], subjects: Mapping[int, Subject]
    ) -> Iterator[list[Piece]]:
        for chunk in chunks:
            yield list(self._runner.run(chunk, subjects))
        self.first_error = self._runner.first_error
        self.close()

    def finish(self) -> Iterator[list[Piece]]:
        return iter(())

    def close(self) -> None:
        self._runner.release()
