"""What ``torch-erp bench`` measures: each workload, and growth with fits, epochs and channels."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas  # noqa: F401 (its import must not count as a sweep's memory)
import torch

from torch_erp.cli.bench.measure import in_new_process, peak_bytes, seconds
from torch_erp.cli.bench.workloads import WORKLOADS, Workload

# Of the mean difference in AUC. Rounding may swap two close scores, or two close channels.
TOLERANCE = 1e-3


def _cases(quick: bool) -> Iterator[tuple[str, Any, Workload]]:
    small = {"n_subjects": 1, "n_epochs": 240, "n_times": 20, "n_folds": 3} if quick else {}
    sized = {name: replace(workload, **small) for name, workload in WORKLOADS.items()}  # type: ignore[arg-type]
    yield from (("workload", name, workload) for name, workload in sized.items())
    base = sized["erpcca"]
    for count in (1, 10) if quick else (1, 5, 25, 125):
        grown = replace(
            base, grid=base.grid | {"shrinkage": np.linspace(0.01, 0.6, count).tolist()}
        )
        yield "fits", 20 * count * base.n_subjects * base.n_folds, grown
    for count in (120, 480) if quick else (600, 2400, 9600, 24000):
        yield "epochs", count, replace(base, n_epochs=count)
    # CUDA's eigensolver changes its method above 32 x 32.
    for count in (8, 33) if quick else (8, 16, 32, 33, 64, 128, 256):
        yield "channels", count, replace(base, n_channels=count)


def measure(workload: Workload, device: torch.device, repeats: int) -> dict[str, Any]:
    """Time a workload, and compare its first subject with the same sweep on the CPU in float64."""
    subjects = workload.subjects()
    frame, peak = peak_bytes(lambda: workload.run(subjects, device=device), device)
    taken = seconds(lambda: workload.run(subjects, device=device), repeats, device)
    exact = workload.run([subjects[0].to(torch.float64)], device="cpu")["auc"]
    error = float(np.abs(frame["auc"].to_numpy()[: len(exact)] - exact.to_numpy()).mean())
    return {"fits": len(frame), "seconds": taken, "peak_bytes": peak, "auc_error": error}


def run_suite(device: torch.device, quick: bool) -> Iterator[dict[str, Any]]:
    """A row per case. In a full run each has a process of its own, for its peak memory's sake."""
    for series, value, workload in _cases(quick):
        found = (
            measure(workload, device, 1) if quick else in_new_process(measure, workload, device, 3)
        )
        sizes = {
            k: getattr(workload, k)
            for k in ("n_subjects", "n_epochs", "n_channels", "n_times", "n_folds")
        }
        yield {"series": series, "value": value, **sizes, **found}
