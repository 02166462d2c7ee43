"""Sorting and searching. On a CPU, NumPy sorts many times faster than torch."""

import torch
from torch import Tensor

from torch_erp.functional.backends import host


def sort(values: Tensor) -> Tensor:
    """``values`` in ascending order along the last axis, with no gradient; NaN comes last."""
    if host.view(values) is None:
        return values.detach().sort(-1).values
    ordered = values.detach().clone(memory_format=torch.contiguous_format)
    ordered.numpy().sort(-1)
    return ordered


def argsort(values: Tensor) -> Tensor:
    """The stable ascending order along the last axis."""
    if values.dtype != torch.float32 or host.view(values) is None:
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
    known = host.view(weight)
    return known is not None and bool(((known == 0) | (known == 1)).all())


def sort_weighted(values: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
    """``values`` in ascending order along the last axis, and ``weight`` in the same order.

    Values without weight are put last, as infinity.
    """
    values = values.where(weight != 0, torch.inf).contiguous()
    if _counts_once(weight) and host.view(values) is not None:
        values.numpy().sort(-1)
        return values, sort(-weight).neg_()
    order = argsort(values)
    return values.gather(-1, order), weight.expand_as(values).gather(-1, order)


def most_set(flags: Tensor) -> int:
    """A bound on how many ``flags`` any row has set: the exact one where reading it is free."""
    known = host.view(flags)
    return flags.shape[-1] if known is None else int(known.sum(-1).max(initial=1))


def untied_auc(scores: Tensor, y: Tensor, weight: Tensor) -> tuple[Tensor, Tensor] | None:
    """The AUC by one sort, for 0/1 weights on a CPU; and the rows that it may have got wrong.

    Each score carries its label in its last bit. That bit alone orders scores which are otherwise
    equal, so rows where two classes meet in that way are flagged, as are those not finite.
    """
    if not _counts_once(weight) or host.view(scores) is None:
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
    wins = places.double() - targets * (targets - 1) / 2
    return wins / (targets * (counted.sum(-1) - targets)), doubtful


def search_between(ordered: Tensor, low: Tensor, high: Tensor) -> tuple[Tensor, Tensor]:
    """How many of each ``ordered`` row lie below ``low``, and how many at most at ``high``."""
    below = torch.searchsorted(ordered, low.contiguous())
    if host.view(ordered) is not None and host.view(high) is not None:
        # Few values lie between the two, so stepping past them beats a second search.
        up_to, last = below, ordered.shape[-1] - 1
        for _ in range(6):
            inside = (ordered.gather(-1, up_to.clamp_max(last)) <= high) & (up_to <= last)
            if not inside.numpy().any():
                return below, up_to
            up_to = up_to + inside
    return below, torch.searchsorted(ordered, high.contiguous(), right=True)
