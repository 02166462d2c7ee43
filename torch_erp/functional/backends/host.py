"""Plain CPU memory, which can be read and written for free."""

import math
from typing import Any

import torch
from torch import Tensor


def is_plain(values: Tensor) -> bool:
    """Whether a tensor is ordinary CPU memory, of a type that NumPy has."""
    if type(values) is not Tensor or not values.is_cpu or torch.compiler.is_compiling():
        return False
    # Under vmap or grad, even a plain tensor may be about to meet one that is not.
    return not torch._C._are_functorch_transforms_active() and values.dtype != torch.bfloat16


def view(values: Tensor) -> Any:
    """The NumPy view of a plain tensor, or None."""
    return values.numpy(force=True) if is_plain(values) else None


def surely_finite(values: Tensor) -> bool:
    """A quick check, which may fail for huge values that are finite. It waits for the device."""
    host = view(values)
    if host is None or not host.size:
        return bool(values.sum().isfinite())
    # torch would wake its threads, which then spin on the cores that a sweep's lanes need.
    return math.isfinite(host.min()) and math.isfinite(host.max())


def output(values: Tensor, *shape: int) -> Tensor | None:
    """An ``out=`` for a large result on a CPU, where no gradient forbids one.

    It is contiguous, and NumPy's: that asks for huge pages, which are far cheaper to touch.
    """
    host = None if torch.is_grad_enabled() else view(values)
    return None if host is None else torch.from_numpy(type(host)(shape, host.dtype))
