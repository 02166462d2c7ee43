"""From two streams with time stamps to packets whose markers count in samples."""

from collections import deque
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torch_erp.online.messages import Message, Notice, Packet

# Stamps are kept this long, which is also the longest gap that is counted sample by sample.
_KEPT_SECONDS = 10.0
_CLOCK_RESET_SECONDS = 1.0
_OTHER_CLOCK_SECONDS = 60.0
_MOST_WAITING = 4096


class Aligner:
    """Finds lost samples by their stamps, and gives each marker the sample nearest to it in time.

    Going by the stamps and not by the nominal rate keeps markers in place however long the
    amplifier's clock drifts. A step up to ``jitter`` seconds too long is not taken for a loss.
    """

    def __init__(self, sfreq: float, jitter: float) -> None:
        self._period, self._kept = 1 / sfreq, round(_KEPT_SECONDS * sfreq)
        self._longest_step = self._period + max(jitter, self._period / 2)
        self._stamps = np.empty(0)
        self._n_samples = 0
        self._waiting: deque[tuple[float, Any]] = deque(maxlen=_MOST_WAITING)
        self._doubted_clock = False

    def add_marker(self, stamp: float, code: Any) -> None:
        """Hold a marker until the signal has reached its time."""
        self._waiting.append((stamp, code))

    def packets(self, samples: NDArray[Any], stamps: NDArray[Any]) -> list[Message]:
        """The packets of ``(channels, samples)``, split at each gap, with the markers now due."""
        doubts = self._check_clock(stamps)
        steps = np.diff(stamps, prepend=self._stamps[-1:] if len(self._stamps) else stamps[:1])
        jumps = (steps > self._longest_step) | (steps < -_CLOCK_RESET_SECONDS)
        messages: list[Message] = []
        for start, stop in pairwise(sorted({0, *np.flatnonzero(jumps).tolist(), len(stamps)})):
            lost: int | None = 0
            if jumps[start] and steps[start] < 0:
                messages.append(Notice(f"The stream's clock went back by {-steps[start]:.1f} s."))
                messages.append(self.flush())
                lost, self._stamps = None, np.empty(0)
            elif jumps[start]:
                lost = min(max(1, round(steps[start] / self._period) - 1), self._kept)
                self._extend(np.linspace(self._stamps[-1], stamps[start], lost + 2)[1:-1])
            self._extend(stamps[start:stop])
            messages.append(Packet(samples[:, start:stop], self._due(), lost))
        if not len(stamps) and (late := self._due()):
            messages.append(Packet(None, late))
        self._stamps = self._stamps[-self._kept :]
        return doubts + messages

    def flush(self) -> Packet:
        """The markers that the signal never reached, at its end, so that they get flagged."""
        markers = [(self._n_samples - 1, code) for _, code in self._waiting]
        self._waiting.clear()
        return Packet(None, markers)

    def _extend(self, stamps: NDArray[Any]) -> None:
        self._stamps = np.concatenate([self._stamps, stamps])
        self._n_samples += len(stamps)

    def _due(self) -> list[tuple[int, Any]]:
        if not len(self._stamps) or not self._waiting:
            return []
        waiting, now = list(self._waiting), self._stamps[-1]
        self._waiting.clear()
        self._waiting.extend(marker for marker in waiting if marker[0] > now)
        return [(self._sample_at(stamp), code) for stamp, code in waiting if stamp <= now]

    def _sample_at(self, stamp: float) -> int:
        first = self._n_samples - len(self._stamps)
        if stamp < self._stamps[0]:
            return first - round(float(self._stamps[0] - stamp) / self._period)
        return first + int(np.abs(self._stamps - stamp).argmin())

    def _check_clock(self, stamps: NDArray[Any]) -> list[Message]:
        if self._doubted_clock or not len(stamps) or not self._waiting:
            return []
        newest = self._waiting[-1][0]
        offset = newest - np.clip(newest, stamps[0], stamps[-1])
        if abs(offset) < _OTHER_CLOCK_SECONDS:
            return []
        self._doubted_clock = True
        side = f"{abs(offset):.0f} s {'ahead of' if offset > 0 else 'behind'}"
        return [Notice(f"Markers are {side} the signal. Do both streams use LSL's clock?")]
