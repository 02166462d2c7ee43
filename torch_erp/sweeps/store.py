"""Finished chunks on disk, so that a sweep that was cut short can go on."""

import os
import warnings
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torch_erp import __version__
from torch_erp.steps.classifier import Classifier
from torch_erp.sweeps import chunk_files
from torch_erp.sweeps.chunk_files import ChunkFile, Entry
from torch_erp.sweeps.chunks import Chunk, Piece
from torch_erp.sweeps.fingerprints import fingerprint, subject_fingerprints
from torch_erp.sweeps.grid import Grid
from torch_erp.sweeps.subjects import Subject, Subjects
from torch_erp.sweeps.table import Table

_HINTS = {
    "decoder settings": " A step of your own also counts by its code and its weights, so seed "
    "torch before you build one.",
    "folds": " A splitter that shuffles needs a fixed random_state.",
}


class Store:
    """A folder of results of one sweep. Opening it refuses one with other settings."""

    def __init__(
        self,
        folder: str | os.PathLike[str],
        decoders: Mapping[Hashable, Classifier],
        grids: Sequence[Grid],
        subjects: Subjects,
        metrics: Sequence[str] | None,
        pause: float,
    ) -> None:
        if not isinstance(folder, str | os.PathLike) or not os.fspath(folder):
            raise ValueError(f"store must be the path of a folder, not {folder!r:.60}.")
        self.folder = Path(folder).expanduser().absolute()
        parts = {
            "decoder names": list(decoders),
            "decoder settings": list(decoders.values()),
            "grids": [grid.products for grid in grids],
            "metrics": metrics and sorted(metrics),
            "pause": float(pause),
            # Other kinds of cv are told apart by each subject's folds.
            "cv": subjects.cv if isinstance(subjects.cv, int | str) else None,
            "test data": subjects.tests is not None,
        }
        self._settings = {name: fingerprint(part) for name, part in parts.items()}
        self._with_test = subjects.tests is not None
        self._names: list[Hashable] = (
            [tuple(subjects.sources)] if parts["cv"] == "subject" else list(subjects.sources)
        )
        self._keys = [fingerprint(name) for name in self._names]
        if len(set(self._keys)) < len(self._keys):
            raise ValueError("A store cannot tell these subjects' names apart. Use plain strings.")
        self._data: dict[int, dict[str, str]] = {}
        self._waiting: dict[str, list[Entry]] = {}
        self._open()

    def restore(self, subjects: Iterable[Subject]) -> list[Piece]:
        """The stored results of these subjects, who must have the data that they had then."""
        pieces = []
        for subject in subjects:
            data = self._data[subject.number] = subject_fingerprints(subject)
            for entry in self._waiting.pop(self._keys[subject.number], ()):
                whose = f" for subject {self._names[subject.number]!r}"
                where = " (in data or test)" if self._with_test else ""
                self._require_same(entry.data, data, whose + where)
                pieces.append(replace(entry.piece, subject=subject.number))
        return pieces

    def keep(self, pieces: Iterable[Piece]) -> None:
        """Write a chunk's results. Rows that raised an error are left to be tried again."""
        entries = [
            Entry(self._keys[piece.subject], self._data[piece.subject], piece)
            for piece in pieces
            if piece.metrics
        ]
        if entries:
            with self._writing():
                chunk_files.write(self.folder, ChunkFile(self._settings, __version__, entries))

    def _open(self) -> None:
        chunk_files.require_store_or_empty(self.folder)
        damaged, versions = [], set()
        for path, content in chunk_files.read(self.folder):
            if content is None:
                damaged.append(path)
                continue
            self._require_same(content.settings, self._settings)
            versions.add(content.written_by)
            for entry in content.entries:
                self._waiting.setdefault(entry.subject, []).append(entry)
        # Subjects may be added or left out, but with none in common this is another study.
        if self._waiting and not self._waiting.keys() & set(self._keys):
            raise self._refusal("subjects")
        with self._writing():
            chunk_files.mark(self.folder)
        for path in damaged:
            with suppress(OSError):
                path.unlink()
        if damaged:
            warnings.warn(
                f"{len(damaged)} file(s) in the store {self.folder} were damaged, and their fits "
                "are run again.",
                stacklevel=4,
            )
        if others := sorted(versions - {__version__}):
            warnings.warn(
                f"The store {self.folder} has results of torch_erp {', '.join(others)}, and this "
                f"is {__version__}. For results of one version, give store= another folder.",
                stacklevel=4,
            )

    def _require_same(self, stored: dict[str, str], now: dict[str, str], whose: str = "") -> None:
        for name, digest in now.items():
            if stored.get(name) != digest:
                raise self._refusal(name + whose, _HINTS.get(name, ""))

    def _refusal(self, what: str, hint: str = "") -> ValueError:
        return ValueError(
            f"The store {self.folder} is from a sweep with other {what}, so its results cannot be "
            f"used. Give store= another folder, or delete this one to start afresh.{hint}"
        )

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            message = (
                f"Cannot write to the store {self.folder}: {error.strerror or error}. What it "
                "holds is safe. Once it can be written, run the sweep again to go on."
            )
            raise (OSError(error.errno, message) if error.errno else OSError(message)) from error


def missing_parts(chunk: Chunk, table: Table) -> Iterator[Chunk]:
    """Chunks that cover just those rows of this one that the table lacks."""
    # (views, folds, *lattice): the axes in the order in which cutting loses least shared work.
    shape = len(chunk.views), len(chunk.folds), *chunk.lattice.shape
    yield from _undone(chunk, table.entered(chunk).swapaxes(1, 2).reshape(shape), 0)


def _undone(chunk: Chunk, done: NDArray[np.bool_], axis: int) -> Iterator[Chunk]:
    """Along each axis in turn, keep together the places that lack the same rows."""
    if not done.any():
        yield chunk
    elif not done.all():
        alike: dict[Any, list[int]] = {}
        last, stretch = b"", 0
        for place, rows in enumerate(np.moveaxis(done, axis, 0)):
            last, stretch = rows.tobytes(), stretch + (rows.tobytes() != last)
            # A chunk's folds must be consecutive.
            alike.setdefault(stretch if axis == 1 else last, []).append(place)
        for places in alike.values():
            yield from _undone(_at(chunk, axis, places), done.take(places, axis), axis + 1)


def _at(chunk: Chunk, axis: int, places: list[int]) -> Chunk:
    if axis == 0:
        return replace(chunk, views=tuple(chunk.views[place] for place in places))
    if axis == 1:
        return replace(chunk, folds=chunk.folds[places[0] : places[-1] + 1])
    axes = list(chunk.lattice.axes)
    axes[axis - 2] = axes[axis - 2].at(places)
    return replace(chunk, lattice=replace(chunk.lattice, axes=tuple(axes)))
