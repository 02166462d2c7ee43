"""Where the results of chunks are collected."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from torch_erp.sweeps.chunks import Chunk, Piece
from torch_erp.sweeps.grid import Grid
from torch_erp.sweeps.subjects import Subject


@dataclass
class Sheet:
    """One subject's results under one decoder.

    ``values`` is ``(points, folds, metrics)``. ``status`` ``(points, folds)`` is -1 for a row to
    come, 0 for a good one, and otherwise the place of its reason in ``Table.reasons``.
    """

    rows: list[tuple[Hashable, int]]
    values: NDArray[np.float64]
    status: NDArray[np.int32]


class Table:
    """The results so far, by (subject, decoder) number."""

    def __init__(
        self, names: Sequence[Hashable], grids: Sequence[Grid], metrics: Sequence[str]
    ) -> None:
        self.names, self.grids, self.metrics = list(names), list(grids), tuple(metrics)
        self.sheets: dict[tuple[int, int], Sheet] = {}
        self.reasons = [""]
        self.measured: set[str] = set()
        self.n_rows = self.n_done = 0

    def open(self, subject: Subject) -> None:
        """Make room for a subject's rows; those of a subject with a problem are failed at once."""
        for name, grid in enumerate(self.grids):
            shape = len(grid), len(subject.rows)
            values = np.full((*shape, len(self.metrics)), np.nan)
            self.sheets[subject.number, name] = Sheet(
                subject.rows, values, np.full(shape, -1, np.int32)
            )
            self.n_rows += shape[0] * shape[1]
            if subject.problem:
                points, folds = np.arange(shape[0]), np.arange(shape[1])
                self.add(Piece.failed(subject.number, name, points, folds, subject.problem))

    def add(self, piece: Piece) -> None:
        """Enter finished rows."""
        sheet, rows = self.sheets[piece.subject, piece.name], np.ix_(piece.points, piece.folds)
        columns = np.array([self.metrics.index(metric) for metric in piece.metrics], dtype=np.intp)
        sheet.values[np.ix_(piece.points, piece.folds, columns)] = piece.values
        status = np.zeros(piece.values.shape[:2], np.int32)
        for reason, failed in piece.failures.items():
            if reason not in self.reasons:
                self.reasons.append(reason)
            status[failed] = self.reasons.index(reason)
        self.n_done += int((sheet.status[rows] < 0).sum())
        sheet.status[rows] = status
        self.measured.update(piece.metrics)

    def has(self, chunk: Chunk) -> bool:
        """Whether every row of a chunk is entered."""
        return all(
            (
                self.sheets[view.subject, chunk.name].status[
                    np.ix_(chunk.points(view), np.array(chunk.folds))
                ]
                >= 0
            ).all()
            for view in chunk.views
        )

    def failures(self) -> dict[str, int]:
        """How many rows each reason explains, most first."""
        counts = sum(
            np.bincount(s.status.clip(0).ravel(), minlength=len(self.reasons))
            for s in self.sheets.values()
        )
        found = {
            reason: int(n)
            for reason, n in zip(self.reasons, np.asarray(counts), strict=True)
            if reason and n
        }
        return dict(sorted(found.items(), key=lambda item: -item[1]))
