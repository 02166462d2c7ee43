"""What goes into an online decoder, and what comes out."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Marker:
    """A stimulus.

    Attributes:
        sample: its onset, counted from the stream's first sample. Lost samples count too.
        event: its name or code.
        items: the ids of the items shown; none for an epoch that is decoded on its own.
        trial: any id of its selection. Without one, pauses separate the trials.
        repetition: its round in the trial; by default how often the same items came before.
        label: whether it is a target, if that is known. It never affects its own score.
    """

    sample: int
    event: str = ""
    items: tuple[int, ...] = ()
    trial: Any = None
    repetition: int | None = None
    label: bool | None = None


@dataclass(frozen=True)
class ScoredEpoch:
    """The answer to one marker.

    Attributes:
        score: as ``decision_function`` gives it; NaN for a damaged epoch.
        probability: that it is a target, as ``predict_proba`` gives it.
        problem: None; ``"outlier"``, which still has a score; or why there is no score:
            ``"missing samples"``, ``"late marker"``, ``"outside the recording"``, ``"overflow"``.
        trial: the number of its trial, from 0, or None.
        counted: whether it entered that trial's evidence.
    """

    marker: Marker
    score: float
    probability: float
    problem: str | None = None
    trial: int | None = None
    counted: bool = False


@dataclass(frozen=True)
class Decision:
    """The outcome of a trial, or the state of one that is under way.

    Attributes:
        trial: its number, from 0.
        item, symbol: the best item's id and its text; None and ``""`` without any evidence.
        scores: each item's score, as ``item_scores`` gives it.
        repetitions: the rounds that it rests on.
        probability: the item's posterior, if the stopping rule is calibrated.
        reason: ``"posterior"``, ``"margin"``, ``"repetitions"``, ``"end of trial"``,
            ``"end of stream"``, or None while it is under way.
    """

    trial: int
    item: int | None
    symbol: str
    scores: Mapping[int, float] = field(repr=False)
    repetitions: int
    probability: float | None
    reason: str | None


@dataclass(frozen=True)
class Notice:
    """Something that the operator should know, such as lost samples or a stalled stream."""

    text: str


@dataclass(frozen=True)
class Start:
    """From a source: a continuous signal begins, and samples count from 0."""

    name: str
    sfreq: float
    ch_names: Sequence[str] | None
    alphabet: Mapping[int, str] | None = None


@dataclass(frozen=True)
class Packet:
    """From a source: the arguments of ``OnlineDecoder.push``."""

    samples: Any = None
    markers: Sequence[Marker | tuple[int, Any]] = ()
    lost: int | None = 0


Result = ScoredEpoch | Decision | Notice
Message = Start | Packet | Notice
