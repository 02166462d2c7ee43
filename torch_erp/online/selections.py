"""Sorting stimuli into trials, and deciding each when its time has come."""

import math
from collections import deque

from torch_erp.online.codebook import Codebook
from torch_erp.online.messages import Decision, Marker
from torch_erp.online.scoring import Scorer
from torch_erp.online.stopping import Stopping
from torch_erp.online.trial import Trial

# Decided trials are remembered for a while, so that a late marker does not open a new one.
_REMEMBERED = 8


class Selections:
    """The trials of a stream: ``marked`` by markers of their own, or ``gap`` samples apart."""

    def __init__(self, codebook: Codebook, stopping: Stopping | None, marked: bool) -> None:
        self._codebook, self._stopping, self._marked = codebook, stopping, marked
        self._recent: deque[Trial] = deque(maxlen=_REMEMBERED)
        self.open: deque[Trial] = deque()
        self.gap = math.inf
        self._n_trials = 0

    def assign(self, marker: Marker, now: int) -> Trial:
        """The trial of a stimulus whose marker comes after ``now`` samples."""
        trial = self._trial_of(marker)
        trial.lag = max(trial.lag, now - marker.sample)
        return trial

    def _trial_of(self, marker: Marker) -> Trial:
        for trial in self._recent:
            if trial.takes(marker, self.gap) and not self._is_full(trial, marker):
                return trial
        self.end_at(marker.sample)
        trial = Trial(self._n_trials, marker, self._codebook.round_size)
        self._n_trials += 1
        self._recent.append(trial)
        self.open.append(trial)
        return trial

    def end_at(self, sample: int) -> None:
        """Let no stimulus from ``sample`` on join the latest trial."""
        if self._recent:
            self._recent[-1].end = min(self._recent[-1].end, sample)

    def next_decision(self, scorer: Scorer, now: float) -> Decision | None:
        """Decide the oldest open trial, if that is due once ``now`` samples have come."""
        if not self.open:
            return None
        trial, reason = self.open[0], None
        # Where markers come late, it takes that much longer to know that there was a pause.
        paused = now > trial.last + self.gap + trial.lag
        over = not trial.is_waiting and (paused or trial.end < math.inf)
        if self._stopping is not None and (trial.finished_a_round() or over):
            scores = trial.item_scores(scorer)[1]
            reason = self._stopping._reason(scores, trial.repetitions, trial.intact_rounds)
        return self.close(scorer, reason or "end of trial") if reason or over else None

    def close(self, scorer: Scorer, reason: str) -> Decision:
        """Decide the oldest open trial on what it has."""
        trial = self.open.popleft()
        trial.decided = True
        return self.state(trial, scorer, reason)

    def forget(self) -> None:
        """Drop what refers to the samples of a stream that has ended."""
        self._recent.clear()

    def state(self, trial: Trial, scorer: Scorer, reason: str | None = None) -> Decision:
        """What a trial's evidence says so far."""
        items, scores = trial.item_scores(scorer)
        item, symbol, probability = None, "", None
        if scores.isfinite().any():
            item = items[int(scores.argmax())]
            symbol = self._codebook.symbol(item)
            if self._stopping is not None:
                probability = self._stopping._probability(scores, trial.intact_rounds)
        by_item = dict(zip(items, scores.tolist(), strict=True))
        return Decision(trial.number, item, symbol, by_item, trial.repetitions, probability, reason)

    def _is_full(self, trial: Trial, marker: Marker) -> bool:
        """With no ids, markers or pauses to go by, a trial ends with its last repetition."""
        most = None if self._stopping is None else self._stopping.most
        counts_rounds = marker.trial is None and self.gap == math.inf and not self._marked
        return counts_rounds and most is not None and trial.round_of(marker) >= most
