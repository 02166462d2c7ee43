"""The few operations whose best form depends on the device.

On a CPU, torch sorts slowly and decomposes a batch on one core. The paths here avoid both; they
give the same values, and step aside for any tensor that is not plain CPU memory.
"""

import ctypes
import functools
import itertools
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import torch
from torch import Tensor

# cuSOLVER has been reported to fail on batches near 32,000 matrices.
_LARGEST_CUDA_BATCH = 16384
# Below this many numbers, handing matrices to a thread costs more than it saves.
_NUMBERS_PER_THREAD = 2**17
_CACHE_BYTES = 2**23
_LARGEST_REUSED_BYTES = 31 * 2**20

# Tensors, each with the number of its axes that come after the batch.
Operands = Sequence[tuple[Tensor, int]]


def _on_host(values: Tensor) -> Any:
    """The NumPy view of a plain CPU tensor, or None."""
    if type(values) is not Tensor or not values.is_cpu or torch.compiler.is_compiling():
        return None
    try:
        return values.detach().numpy()
    except (RuntimeError, TypeError):  # under vmap or grad, or in a type that NumPy lacks
        return None


def eigh(matrix: Tensor) -> tuple[Tensor, ...]:
    """``torch.linalg.eigh`` on any device, for a batch of any size."""
    if matrix.device.type == "mps":
        return tuple(part.to(matrix.device) for part in torch.linalg.eigh(matrix.cpu()))
    if matrix.device.type == "cuda" and matrix.shape[:-2].numel() > _LARGEST_CUDA_BATCH:
        return _eigh_in_parts(matrix, _LARGEST_CUDA_BATCH)
    return over_cores(torch.linalg.eigh, [(matrix, 2)], matrix.shape[-1] ** 2)


def _eigh_in_parts(matrix: Tensor, size: int) -> tuple[Tensor, ...]:
    parts = map(torch.linalg.eigh, matrix.flatten(0, -3).split(size))
    return tuple(
        torch.cat(pieces).unflatten(0, matrix.shape[:-2]) for pieces in zip(*parts, strict=True)
    )


def over_cores(
    function: Callable[..., Sequence[Tensor]], operands: Operands, numbers_per_fit: int
) -> tuple[Tensor, ...]:
    """``function`` of the operands, with their batch shared out over the CPU's cores."""
    batch, n_threads = _batch(operands), torch.get_num_threads()
    numbers = batch.numel() * numbers_per_fit
    worth_it = batch.numel() > 1 and numbers >= 2 * _NUMBERS_PER_THREAD and _plain(operands)
    pool = single_core_threads() if worth_it else None
    if pool is None:
        return tuple(function(*(values for values, _ in operands)))
    n_rounds = -(-numbers * operands[0][0].element_size() // (n_threads * _CACHE_BYTES))
    # The last axis that is long enough: the folds, along which the large operands differ.
    axis = max(range(-len(batch), 0), key=lambda axis: (min(batch[axis], n_threads), axis))
    parts = _parts(operands, axis, min(n_threads * n_rounds, numbers // _NUMBERS_PER_THREAD))
    results = pool.map(lambda part: function(*part), parts)
    return tuple(torch.cat(pieces, len(batch) + axis) for pieces in zip(*results, strict=True))


def count_slices(values: Tensor, copies: float = 1) -> int:
    """How many slices a CPU's cache needs for ``copies`` of ``values``; one on other devices."""
    if torch.is_grad_enabled() or _on_host(values) is None:
        return 1
    return max(1, int(copies * values.numel() * values.element_size() // _CACHE_BYTES))


def output(values: Tensor, *shape: int) -> Tensor | None:
    """An ``out=`` for a large result on a CPU, where no gradient forbids one.

    It is contiguous, and NumPy's: that asks for huge pages, which are far cheaper to touch.
    """
    host = None if torch.is_grad_enabled() else _on_host(values)
    return None if host is None else torch.from_numpy(type(host)(shape, host.dtype))


def in_slices(
    function: Callable[..., Tensor], operands: Operands, numbers_per_epoch: int, epoch_axis: int
) -> Tensor:
    """``function`` of epochs and other operands, in slices that a CPU can keep in its cache.

    Each fit holds so many numbers per epoch. The result has epochs on ``epoch_axis``.
    """
    x, *others = (values for values, _ in operands)
    batch = _batch(operands)
    n_slices = count_slices(x, batch.numel() * x.shape[-3] * numbers_per_epoch / x.numel())
    if n_slices < 2 or not _plain(operands):
        return function(x, *others)
    if x.ndim > 3 and x.shape[-4] > 1:
        return torch.cat(
            [function(*part) for part in _parts(operands, -1, n_slices)], len(batch) - 1
        )
    return torch.cat(
        [function(part, *others) for part in x.chunk(min(n_slices, x.shape[-3] // 32 + 1), -3)],
        epoch_axis,
    )


def _batch(operands: Operands) -> torch.Size:
    shapes = [values.shape[: values.ndim - own] for values, own in operands]
    return torch.Size(torch.broadcast_shapes(*shapes))


def _plain(operands: Operands) -> bool:
    return all(_on_host(values) is not None for values, _ in operands)


def _parts(operands: Operands, axis: int, count: int) -> list[tuple[Tensor, ...]]:
    """The operands in up to ``count`` parts along a negative batch axis."""
    count = min(count, _batch(operands)[axis])
    pieces = [
        values.tensor_split(count, axis - own)
        if values.ndim >= own - axis and values.shape[axis - own] > 1
        else [values] * count
        for values, own in operands
    ]
    return list(zip(*pieces, strict=True))


def single_core_threads() -> ThreadPoolExecutor | None:
    """As many threads as torch may use, in each of which it uses one core; None if that is one."""
    return _pool(os.getpid(), torch.get_num_threads()) if torch.get_num_threads() > 1 else None


@functools.cache
def _pool(process: int, n_threads: int) -> ThreadPoolExecutor | None:
    """Threads do not survive a fork, so each process has its own."""
    try:
        # OpenMP's limit is per thread, unlike torch.set_num_threads.
        limit_threads = ctypes.CDLL(torch._C.__file__).omp_set_num_threads
    except (OSError, AttributeError):
        return None

    # glibc keeps freed blocks only up to the largest it has unmapped. Without this one, each chunk
    # would fault its working memory in afresh.
    torch.empty(_LARGEST_REUSED_BYTES, dtype=torch.uint8)

    def start() -> None:
        torch.get_num_threads()  # torch sets a new thread's limit on first use
        limit_threads(1)

    return ThreadPoolExecutor(n_threads, "torch_erp", start)


class Subset(NamedTuple):
    """The features ``kept`` by one of the masks, which lies at ``place`` in their ``batch``."""

    batch: torch.Size
    place: tuple[int, ...]
    kept: Tensor

    def of(self, values: Tensor, own: int = 0) -> Tensor:
        """This mask's part of ``values``, which have ``own`` axes after their batch."""
        for axis in range(-len(self.batch), 0):
            if self.batch[axis] > 1 and values.ndim >= own - axis and values.shape[axis - own] > 1:
                values = values.narrow(axis - own, self.place[axis], 1)
        return values

    def square(self, matrix: Tensor) -> Tensor:
        """Its rows and columns of ``matrix``."""
        matrix, count = self.of(matrix, 2), len(self.kept)
        if self.kept.numpy()[-1] == count - 1:
            return matrix[..., :count, :count]
        return matrix.index_select(-2, self.kept).index_select(-1, self.kept)


def subsets(mask: Tensor) -> list[Subset]:
    """The masks ``(..., features)`` one by one, where solving each at its own size is faster.

    That is on a CPU, for a few masks of many features. Elsewhere the list is empty.
    """
    batch = mask.shape[:-1]
    if (
        torch.is_grad_enabled()
        or batch.numel() > 32
        or mask.shape[-1] < 128
        or _on_host(mask) is None
    ):
        return []
    places = itertools.product(*map(range, batch))
    return [
        Subset(batch, place, torch.from_numpy(_on_host(mask)[place].nonzero()[0]))
        for place in places
    ]


def sort(values: Tensor) -> Tensor:
    """``values`` in ascending order along the last axis, with no gradient; NaN comes last."""
    if _on_host(values) is None:
        return values.detach().sort(-1).values
    ordered = values.detach().clone(memory_format=torch.contiguous_format)
    ordered.numpy().sort(-1)
    return ordered


def argsort(values: Tensor) -> Tensor:
    """The stable ascending order along the last axis."""
    if values.dtype != torch.float32 or _on_host(values) is None:
        return values.argsort(dim=-1, stable=True)
    # Sorting alone is far faster, so each value carries its position in the low half of an integer.
    bits = (values.detach() + 0).contiguous().view(torch.int32)
    keys = (
        (bits ^ ((bits >> 31) & 0x7FFFFFFF)).long().mul_(2**32).add_(torch.arange(bits.shape[-1]))
    )
    keys.numpy().sort(-1)
    return keys.bitwise_and_(2**32 - 1)


def _counts_once(weight: Tensor) -> bool:
    """Whether the weights are known to be all 0 or 1."""
    host = _on_host(weight)
    return host is not None and bool(((host == 0) | (host == 1)).all())


def sort_weighted(values: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
    """``values`` in ascending order along the last axis, and ``weight`` in the same order.

    Values without weight are put last, as infinity.
    """
    values = values.where(weight != 0, torch.inf).contiguous()
    if _counts_once(weight) and _on_host(values) is not None:
        values.numpy().sort(-1)
        return values, sort(-weight).neg_()
    order = argsort(values)
    return values.gather(-1, order), weight.expand_as(values).gather(-1, order)


def most_set(flags: Tensor) -> int:
    """A bound on how many ``flags`` any row has set: the exact one where reading it is free."""
    host = _on_host(flags)
    return flags.shape[-1] if host is None else int(host.sum(-1).max(initial=1))


def untied_auc(scores: Tensor, y: Tensor, weight: Tensor) -> tuple[Tensor, Tensor] | None:
    """The AUC by one sort, for 0/1 weights on a CPU; and the rows that it may have got wrong.

    Each score carries its label in its last bit. That bit alone orders scores which are otherwise
    equal, so rows where two classes meet in that way are flagged, as are those not finite.
    """
    if not _counts_once(weight) or _on_host(scores) is None:
        return None
    kind = torch.int32 if scores.dtype == torch.float32 else torch.int64
    counted, labels = weight != 0, (y * weight).to(kind)
    shape = torch.broadcast_shapes(scores.shape, labels.shape)
    # Epochs that do not count go to the end. Adding zero to the others turns -0.0 into 0.0.
    beyond = (1 - weight) * (torch.finfo(scores.dtype).max / 2)
    keys = torch.addcmul(beyond, scores.expand(shape), weight, out=scores.new_empty(shape))
    bits = keys.view(kind).bitwise_and_(-2).bitwise_or_(labels)
    keys.numpy().sort(-1)
    ordered = bits.numpy()
    doubtful = ((ordered[..., 1:] ^ ordered[..., :-1]) == 1).any(-1)
    doubtful = torch.as_tensor(doubtful) | ~(keys[..., 0].isfinite() & keys[..., -1].isfinite())
    # Sums of places are exact in float32 up to a few thousand epochs.
    exact = torch.float32 if shape[-1] <= 4096 else torch.float64
    places = bits.bitwise_and_(1).to(exact) @ torch.arange(shape[-1], dtype=exact)
    targets = labels.sum(-1).double()
    return (places - targets * (targets - 1) / 2) / (
        targets * (counted.sum(-1) - targets)
    ), doubtful


def search_between(ordered: Tensor, low: Tensor, high: Tensor) -> tuple[Tensor, Tensor]:
    """How many of each ``ordered`` row lie below ``low``, and how many at most at ``high``."""
    below = torch.searchsorted(ordered, low.contiguous())
    if _on_host(ordered) is not None and _on_host(high) is not None:
        # Few values lie between the two, so stepping past them beats a second search.
        up_to, last = below, ordered.shape[-1] - 1
        for _ in range(6):
            inside = (ordered.gather(-1, up_to.clamp_max(last)) <= high) & (up_to <= last)
            if not inside.numpy().any():
                return below, up_to
            up_to = up_to + inside
    return below, torch.searchsorted(ordered, high.contiguous(), right=True)
