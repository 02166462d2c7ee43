"""From files to ``ERPData``."""

import warnings
from collections.abc import Sequence
from dataclasses import fields, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torch_erp._messages import listing, require_choice
from torch_erp.data import trials
from torch_erp.data.erp_data import PER_EPOCH, ERPData
from torch_erp.data.preprocessing import fitting
from torch_erp.data.preprocessing.applying import is_outlier
from torch_erp.data.preprocessing.cutting import OUTLIER
from torch_erp.data.preprocessing.recording import Events, Recording
from torch_erp.data.preprocessing.settings import Preprocessing
from torch_erp.data.reading import notes as wording
from torch_erp.data.reading.folders import PathLike, find_recordings
from torch_erp.data.reading.opening import open_recording
from torch_erp.data.reading.options import Names, ReadOptions
from torch_erp.data.reading.selection import select_events

_SETTINGS = [f.name for f in fields(Preprocessing) if f.name not in ("learned", "reading")]
_OPTIONS = [f.name for f in fields(ReadOptions)]


def read(
    path: PathLike | Sequence[PathLike],
    target: Names = None,
    nontarget: Names = None,
    *,
    preprocessing: Preprocessing | None = None,
    reject: bool | None = None,
    **options: Any,
) -> ERPData:
    """Read one subject's recordings as epochs.

    Args:
        path: a file, a folder of runs, a pattern with ``*``, or a list of these. FIF, EDF, BDF,
            GDF, BrainVision, EEGLAB, CSV, TSV, .npz and .mat are read.
        target: the target events, by name or code. It may be left out where the file gives
            labels or attended items, and for unlabelled data.
        nontarget: the non-target events; by default all others.
        preprocessing: settings to fit; or a fitted one, which is applied unchanged along with the
            event codes and file options that it was made with.
        reject: whether to drop outlier epochs. By default they are dropped only from labelled
            data without trials, and only while the preprocessing is being fitted.
        **options: settings of ``Preprocessing`` (``tmin``, ``tmax``, ``band``, ``causal``,
            ``resample``, ``reference``, ``baseline``, ``channels``, ...) and fields of
            ``ReadOptions`` (``marker``, ``keys``, ``sfreq``, ``items``, ``encoding``, ...).

    Returns:
        Float32 epochs, with ``y`` 1 for targets and 0 for non-targets. ``data.preprocessing`` is
        the fitted preprocessing, and ``data.notes`` says what was dropped or assumed.
    """
    return read_with_events(
        path, target, nontarget, preprocessing=preprocessing, reject=reject, **options
    )[0]


def read_with_events(
    path: PathLike | Sequence[PathLike],
    target: Names = None,
    nontarget: Names = None,
    *,
    preprocessing: Preprocessing | None = None,
    reject: bool | None = None,
    **options: Any,
) -> tuple[ERPData, Any]:
    """As ``read``, along with a pandas frame that has a row for each chosen event.

    Its columns are ``file``, ``event``, ``sample``, ``onset`` (NaN if unknown), ``run``,
    ``epoch`` (the position in the data, or -1) and ``problem`` (why the event has no epoch, or
    ``"outlier"``, or empty).
    """
    import pandas as pd

    settings, reading = _split(preprocessing, target, nontarget, options)
    is_new = settings.learned is None
    try:
        recordings = _open_all(path, reading)
    except ValueError:
        # A new file need not have the columns that the labels came from.
        labels = {role for role in ("label", "target") if reading.keys.get(role) is not None}
        if is_new or not labels:
            raise
        reading = replace(reading, keys={**reading.keys, **dict.fromkeys(labels)})
        recordings = _open_all(path, reading)
    selection = select_events(recordings, reading, strict=is_new or target is not None)
    events, file = selection.events, selection.events.columns["file"]
    notes = [note for recording in recordings for note in recording.notes] + selection.notes
    if is_new and "y" not in events.columns:
        notes.append("The epochs have no labels; target= names the target events.")
    used = []
    for number, recording in enumerate(recordings):
        if (own := file == number).any():
            used.append(replace(recording, events=events[own]))
        else:
            notes.append(f"Skipped {recording.name}, which has none of the events.")
    if is_new:
        settings = fitting.plan(replace(settings, reading=reading.to_dict()), used)
    learned = settings.fitted
    reading.require_room(len(events) * len(learned.inputs) * learned.n_times, "The epochs")
    if is_new:
        settings, epochs = fitting.fit(settings, used)
    else:
        epochs = fitting.cut_all(settings, used)
    X = fitting.stack_whole(epochs)
    problem = np.array([epoch.problem or "" for epoch in epochs], dtype=object)
    whole = problem == ""
    problem[whole & _marked_bad(settings, used)] = wording.MARKED_BAD
    problem[np.flatnonzero(whole)[is_outlier(settings.fitted, X)]] = OUTLIER
    if reject is None:
        reject = is_new and "y" in events.columns and "trial" not in events.columns
    kept = problem == "" if reject else whole
    if not kept.any():
        raise ValueError(
            f"All {len(X)} epochs are outliers or marked bad; their median swing is "
            f"{np.median(np.ptp(X, axis=-1).max(axis=-1)):.3g}. Check max_ptp, or set reject=False."
        )
    files = np.array([recording.name for recording in recordings], dtype=object)[file]
    doubts = wording.doubts(settings, used, X, files[whole])
    for doubt in doubts:
        warnings.warn(doubt, stacklevel=3)
    data = _as_data(X[kept[whole]], events, kept, settings, selection.alphabet)
    data.notes = (*notes, *wording.of_preprocessing(settings, events, problem, kept), *doubts)
    table = {"file": files, "event": events.name, "sample": events.sample}
    table |= {"onset": events.columns.get("onset", np.full(len(events), np.nan))}
    table |= {"run": events.columns["run"], "epoch": np.where(kept, np.cumsum(kept) - 1, -1)}
    return data, pd.DataFrame(table | {"problem": problem})


def _split(
    preprocessing: Preprocessing | None, target: Names, nontarget: Names, given: dict[str, Any]
) -> tuple[Preprocessing, ReadOptions]:
    """Sort keywords into the preprocessing's and the files', on top of those stored."""
    for name in given:
        require_choice("option", name, [*_SETTINGS, *_OPTIONS])
    base = Preprocessing() if preprocessing is None else preprocessing
    if not isinstance(base, Preprocessing):
        raise ValueError(f"preprocessing must be a Preprocessing, not {type(base).__name__}.")
    settings = replace(base, **{k: v for k, v in given.items() if k in _SETTINGS})
    changed = [name for name in _SETTINGS if getattr(settings, name) != getattr(base, name)]
    if changed and base.learned is not None:
        raise ValueError(
            f"A fitted preprocessing is applied unchanged, so {listing(changed)} cannot be set."
        )
    stored = dict(base.reading)
    options = {k: v for k, v in given.items() if k in _OPTIONS and v is not None}
    if target is not None or "events" in options:
        stored = {k: v for k, v in stored.items() if k not in ("target", "nontarget", "events")}
    options |= {k: v for k, v in (("target", target), ("nontarget", nontarget)) if v is not None}
    options["keys"] = {**stored.get("keys", {}), **ReadOptions(**options).keys}
    return settings, ReadOptions(**(stored | options))


def _open_all(path: PathLike | Sequence[PathLike], options: ReadOptions) -> list[Recording]:
    files = find_recordings(path)
    if len(files) > 1 and not isinstance(options.events_file, bool | None):
        raise ValueError("events_file= names one table, but there are several recordings.")
    signals = options.keys.get("signal")
    recordings: list[Recording] = []
    left = options.max_gb
    for file in files:
        for signal in signals if isinstance(signals, tuple) else [None]:
            keys = {**options.keys, "signal": signal} if signal else options.keys
            recording = open_recording(file, options, keys=keys, max_gb=max(left, 1e-9))
            left -= recording.signal.nbytes / 1e9
            name = str(file) if [f.name for f in files].count(file.name) > 1 else file.name
            recordings.append(replace(recording, name=f"{name}:{signal}" if signal else name))
            _require_new_run(recordings[-1], recordings[:-1])
    return recordings


def _require_new_run(new: Recording, earlier: Sequence[Recording]) -> None:
    for old in earlier:
        if old.is_epoched != new.is_epoched:
            raise ValueError(
                f"Of {old.name} and {new.name}, one holds epochs and one a continuous signal. "
                "Read one kind at a time."
            )
        if np.array_equal(old.signal, new.signal, equal_nan=True):
            raise ValueError(
                f"{new.name} holds the same signal as {old.name}. A copy would put test epochs "
                "into the training set; leave one out."
            )


def _marked_bad(preprocessing: Preprocessing, recordings: Sequence[Recording]) -> NDArray[np.bool_]:
    """Which events have an epoch that overlaps a span which the file marks as bad."""
    learned, marked = preprocessing.fitted, []
    for recording in recordings:
        start = recording.events.sample + round(learned.tmin * recording.sfreq)
        stop = start + round(learned.n_times / learned.sfreq * recording.sfreq)
        overlaps = np.zeros(len(start), dtype=bool)
        for first, last in recording.bad_spans:
            overlaps |= (start < last) & (stop > first)
        marked.append(overlaps)
    return np.concatenate(marked)


def _as_data(
    X: NDArray[Any], events: Events, kept: NDArray[np.bool_], fitted: Preprocessing, alphabet: Any
) -> ERPData:
    task: dict[str, Any] = {k: v for k, v in events[kept].columns.items() if k in PER_EPOCH}
    if "y" in task:
        task["y"] = task["y"].astype(np.int64)
    if alphabet is not None:
        task["alphabet"] = trials.symbols_by_item(alphabet, np.unique(events.columns["stimulus"]))
    learned = fitted.fitted
    data = ERPData(X, sfreq=learned.sfreq, tmin=learned.tmin, ch_names=learned.channels, **task)
    data.preprocessing = fitted
    return data
