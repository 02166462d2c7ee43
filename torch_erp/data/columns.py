"""Checks of what users give per epoch or per channel."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from torch_erp._messages import listing

_AXIS_ORDER = "X must have the axes (epochs, channels, times)"


def as_array(values: Any) -> NDArray[Any]:
    """A NumPy copy of a tensor, an array or a list."""
    return np.array(values.detach().cpu().numpy() if isinstance(values, Tensor) else values)


def per_epoch(name: str, values: Any, shape: Sequence[int], wide: bool = False) -> NDArray[Any]:
    """``values`` as an array with a row per epoch of an X of that ``shape``."""
    try:
        array = as_array(values)
    except ValueError as error:
        raise ValueError(
            f"{name} is ragged. Where epochs show fewer items than others, repeat an id."
        ) from error
    if array.ndim == 2 and array.shape[1] == 1 and not wide:
        array = array[:, 0]
    if array.ndim not in ((1, 2) if wide else (1,)):
        raise ValueError(f"{name} needs one entry per epoch, but has shape {array.shape}.")
    if len(array) != shape[0]:
        hint = ""
        if len(array) in shape[1:]:
            hint = f" Axis {list(shape).index(len(array))} has that length, but {_AXIS_ORDER}."
        raise ValueError(
            f"{name} has {len(array)} entries, but X of shape {tuple(shape)} has {shape[0]} "
            f"epochs.{hint}"
        )
    return array


def as_ids(name: str, array: NDArray[Any]) -> NDArray[np.int64]:
    """Whole numbers as int64; MATLAB files store them as floats."""
    if array.dtype.kind not in "iubf":
        raise ValueError(f"{name} must hold integer ids, not {listing(array.flat[:3])}.")
    if array.dtype.kind == "f":
        broken = np.argwhere(~np.isfinite(array) | (array != np.round(array)))
        if len(broken):
            raise ValueError(
                f"{name} must hold integer ids, but epoch {broken[0][0]} has "
                f"{array[tuple(broken[0])]}."
            )
    return array.astype(np.int64)


def as_seconds(name: str, array: NDArray[Any]) -> NDArray[np.float64]:
    """Finite times as float64."""
    if array.dtype.kind not in "iuf" or not np.isfinite(array).all():
        raise ValueError(f"{name} must hold finite times in seconds.")
    return array.astype(np.float64)


def as_names(ch_names: Sequence[str], shape: Sequence[int]) -> tuple[str, ...]:
    """One distinct name for each channel of an X of that ``shape``."""
    names = (ch_names,) if isinstance(ch_names, str) else tuple(map(str, ch_names))
    if len(names) != shape[1]:
        hint = ""
        if len(names) in shape:
            hint = f" Axis {list(shape).index(len(names))} has that length, but {_AXIS_ORDER}."
        raise ValueError(
            f"ch_names has {len(names)} names, but X of shape {tuple(shape)} has {shape[1]} "
            f"channels.{hint}"
        )
    repeated = [name for name, count in Counter(names).items() if count > 1]
    if repeated:
        raise ValueError(f"ch_names repeats {listing(repeated)}.")
    return names
