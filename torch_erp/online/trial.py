"""One selection, while its evidence comes in."""

import heapq
import math
from collections import Counter
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torch_erp.online.messages import Marker
from torch_erp.online.scoring import Scorer


class Trial:
    """Running sums of the evidence per item, and the count of finished repetitions.

    Attributes:
        first, last: the samples of its first and last stimulus.
        end: the sample from which stimuli are known to belong to a later trial.
        lag: by how many samples its markers came late, at most.
        repetitions: the rounds that have been entered so far.
    """

    def __init__(self, number: int, marker: Marker, round_size: int | None) -> None:
        self.number, self.id = number, marker.trial
        self.first = self.last = marker.sample
        self.end: float = math.inf
        self.decided = False
        self.repetitions = self.lag = 0
        self._round_size = round_size
        self._showings: Counter[frozenset[int]] = Counter()
        self._rounds: dict[int, int] = {}
        self._waiting: list[tuple[int, int]] = []
        self._checked = self._in_round = self._presented = self._scored = 0
        self._counts: Counter[int] = Counter()
        self._sums: dict[int, Any] = {}
        self._total: Any = 0.0

    def takes(self, marker: Marker, gap: float) -> bool:
        """Whether a stimulus belongs to this trial, where a pause of ``gap`` samples ends one."""
        near = self.first - gap < marker.sample < min(self.last + gap, self.end)
        return near and marker.trial == self.id

    def round_of(self, marker: Marker) -> int:
        """The round, from 0, that a further stimulus would be part of."""
        if marker.repetition is None:
            return self._showings[frozenset(marker.items)]
        return self._rounds.get(marker.repetition, len(self._rounds))

    def expect(self, marker: Marker) -> int:
        """Register a stimulus whose epoch is still to come; return its round."""
        turn = self.round_of(marker)
        if marker.repetition is None:
            self._showings[frozenset(marker.items)] += 1
        else:
            self._rounds[marker.repetition] = turn
        self.first, self.last = min(self.first, marker.sample), max(self.last, marker.sample)
        heapq.heappush(self._waiting, (marker.sample, turn))
        return turn

    @property
    def is_waiting(self) -> bool:
        """Whether a registered stimulus still lacks its epoch."""
        return bool(self._waiting)

    def enter(self, marker: Marker, turn: int, evidence: NDArray[np.float64] | None) -> None:
        """Account for an expected epoch; a damaged one has no evidence."""
        heapq.heappop(self._waiting)
        if self.decided:
            return
        if turn >= self.repetitions:
            self.repetitions, self._in_round = turn + 1, 0
        self._in_round += turn + 1 == self.repetitions
        self._presented += 1
        for item in set(marker.items):
            self._counts[item] += evidence is not None
            if evidence is not None:
                self._sums[item] = self._sums.get(item, 0.0) + evidence
        if evidence is not None:
            self._scored += 1
            self._total = self._total + evidence

    def finished_a_round(self) -> bool:
        """True once for each round: when it has all its stimuli, or the next one has begun."""
        moved_on = bool(self._waiting) and self._waiting[0][1] >= self.repetitions
        if self._checked == self.repetitions or not (
            moved_on or self._in_round == self._round_size
        ):
            return False
        self._checked = self.repetitions
        return True

    @property
    def intact_rounds(self) -> float:
        """The repetitions, less the share of them that was damaged."""
        return self.repetitions * self._scored / max(1, self._presented)

    def item_scores(self, scorer: Scorer) -> tuple[list[int], Tensor]:
        """The items by ascending id, and their scores; minus infinity without evidence."""
        items = sorted(self._counts)
        scores = np.full(len(items), -np.inf)
        if scored := [item for item in items if item in self._sums]:
            sums = np.array([self._sums[item] for item in scored]).transpose(1, 2, 0)
            count = np.array([self._counts[item] for item in items], dtype=np.float64)
            scores[count > 0] = scorer.items(sums, count[count > 0], self._total, self._scored)
        return items, torch.from_numpy(scores)
