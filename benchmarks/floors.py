"""The least time in which this machine could run a workload by our method.

Products count at the rate of a large float32 one by torch or NumPy, whichever is faster. That rate,
and those of factorisations and sorts, are one core's times the number of cores. The epochs are read
once to fit and once to score.
"""

import functools
from collections import Counter

import numpy as np
import torch
from threadpoolctl import threadpool_limits

from torch_erp.cli.bench import measure


class Rates:
    """Measured on first use."""

    def __init__(self):
        self.cores = torch.get_num_threads()
        square, long = torch.randn(1536, 1536), torch.randn(2**26)
        with threadpool_limits(1):
            taken = [measure.seconds(lambda a=a: a @ a) for a in (square, square.numpy())]
        self.flops = self.cores * 2 * 1536**3 / min(taken)
        self.bytes = long.nbytes / measure.seconds(long.sum)
        values = np.random.default_rng(0).random((500, 2000), dtype=np.float32)
        self.sorted = self.cores * values.size / measure.seconds(lambda: np.sort(values))
        self.solve = functools.cache(self._solve)

    def _solve(self, kind, size):
        rows = torch.randn(max(4, 2**18 // size**2), size, 2 * size)
        matrices, solver = rows @ rows.mT, getattr(torch.linalg, kind)
        with threadpool_limits(1):
            return measure.seconds(lambda: solver(matrices), 3) / len(matrices) / self.cores

    def __str__(self):
        return (
            f"{self.flops / 1e9:.0f} GFLOP/s, {self.bytes / 1e9:.0f} GB/s, "
            f"{1e6 * self.cores * self.solve('eigh', 32):.0f} µs per 32 x 32 eigh on one core"
        )


def needs(name, workload):
    """Per subject: floating-point operations, values to sort, and solves by (kind, size)."""
    N, C, T, F = workload.n_epochs, workload.n_channels, workload.n_times, workload.n_folds
    grid, trained = workload.grid, N - N // F
    points = int(np.prod([len(values) for values in grid.values()]))
    spans = sum(round((stop - start) * T / 0.8) for start, stop in grid.get("window", ()))
    # A symmetric product of n rows over d columns takes n d², and a general one 2 n d k.
    covariance, linear_scores = N * T * C**2, 2 * points * N * C * T
    sorts, solves = points * N, Counter()
    if name == "erpcca":
        per_window = len(grid["shrinkage"])
        flops = covariance + 2 * per_window * max(grid["n_components"]) * N * spans * (C + 3)
        solves["eigh", C] = F * len(grid["window"]) * (1 + per_window)
    elif name == "lda":
        flops = N * (C * T) ** 2 + linear_scores
        solves["eigh", C * T] = F
    elif name == "xdawn":
        rows = 2 * max(grid["xdawn__n_components"])
        flops = covariance + F * trained * (2 * rows * C * T + (rows * T) ** 2) + linear_scores
        solves["eigh", C] = 3 * F
        solves.update(
            {
                ("cholesky", 2 * k * T): F * len(grid["lda__shrinkage"])
                for k in grid["xdawn__n_components"]
            }
        )
    elif name == "csp":
        flops = covariance + 2 * F * max(grid["csp__n_components"]) * N * T * (C + 1)
        solves["eigh", C] = 2 * F
    elif name == "wacsp":
        windows, length = max(grid["wacsp__n_windows"]), round(0.101 * T / 0.8) | 1
        flops = (
            F * N * (4 * C * T + windows * length * C * (C + 2 * max(grid["wacsp__n_components"])))
        )
        solves["eigh", C] = 2 * F * windows
    elif name == "maxauc":
        fits, sizes = F * len(grid["maxauc__polarity"]), grid["maxauc__n_channels"]
        flops = 2 * N * C * T**2 + fits * trained * (max(sizes) * T) ** 2 + linear_scores
        solves.update({("eigh", size * T): fits for size in sizes})
    else:
        flops = 2 * F * N * C * spans
        sorts += F * len(grid["window"]) * C * trained
    return flops, sorts, solves


def seconds(name, workload, rates):
    """The floor's parts."""
    flops, sorts, solves = needs(name, workload)
    read = 2 * 4 * workload.n_epochs * workload.n_channels * workload.n_times
    parts = {
        "products": flops / rates.flops,
        "solves": sum(count * rates.solve(*key) for key, count in solves.items()),
        "memory and sorts": read / rates.bytes + sorts / rates.sorted,
    }
    return {part: workload.n_subjects * value for part, value in parts.items()}
