"""The two operations whose best form depends on the device: eigh and sorting."""

import torch
from torch import Tensor

# cuSOLVER has been reported to fail on batches near 32,000 matrices.
_LARGEST_CUDA_BATCH = 16384


def eigh(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """``torch.linalg.eigh`` on any device, for a batch of any size."""
    if matrix.device.type == "mps":
        values, vectors = torch.linalg.eigh(matrix.cpu())
        return values.to(matrix.device), vectors.to(matrix.device)
    if matrix.device.type == "cuda" and matrix.shape[:-2].numel() > _LARGEST_CUDA_BATCH:
        return _eigh_in_parts(matrix, _LARGEST_CUDA_BATCH)
    values, vectors = torch.linalg.eigh(matrix)
    return values, vectors


def _eigh_in_parts(matrix: Tensor, size: int) -> tuple[Tensor, Tensor]:
    parts = [torch.linalg.eigh(part) for part in matrix.flatten(0, -3).split(size)]
    values, vectors = (torch.cat(pieces) for pieces in zip(*parts, strict=True))
    return values.view(matrix.shape[:-1]), vectors.reshape(matrix.shape)


def argsort(values: Tensor) -> Tensor:
    """The stable ascending order along the last axis."""
    return values.argsort(dim=-1, stable=True)


def sort_weighted(values: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
    """``values`` in ascending order along the last axis, and ``weight`` in the same order."""
    order = argsort(values)
    return values.gather(-1, order), weight.expand_as(values).gather(-1, order)
