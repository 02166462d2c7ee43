"""The sweeps that the benchmarks time, on simulated data."""

from dataclasses import dataclass
from typing import Any

import numpy as np

import torch_erp as te

WINDOWS = [(0.0, 0.8), (0.0, 0.6), (0.1, 0.7), (0.2, 0.6)]
SHRINKAGES = [0.01, 0.05, 0.1, 0.3, 0.6]


@dataclass(frozen=True)
class Workload:
    """A decoder and its grid, on subjects of one shape."""

    decoder: Any
    grid: dict[str, list[Any]]
    n_subjects: int = 4
    n_epochs: int = 2400
    n_channels: int = 32
    n_times: int = 40
    n_folds: int = 10

    def subjects(self) -> list[te.ERPData]:
        """Oddball epochs of 0.8 s in float32, without onsets, so that plain folds serve a peer."""
        shape = {
            "n_epochs": self.n_epochs,
            "n_channels": self.n_channels,
            "sfreq": self.n_times / 0.8,
        }
        simulated = (te.simulate("oddball", seed, **shape) for seed in range(self.n_subjects))  # type: ignore[arg-type]
        return [
            te.ERPData(data.X, data.y, sfreq=data.sfreq, ch_names=data.ch_names)
            for data in simulated
        ]

    def run(self, subjects: list[te.ERPData], **options: Any) -> Any:
        """The whole of what a user waits for: the sweep with its default metrics, as a frame."""
        return te.sweep(
            self.decoder, subjects, self.grid, cv=self.n_folds, progress=False, **options
        ).to_frame()


WORKLOADS = {
    "erpcca": Workload(
        te.ERPCCA(contrast=True),
        {"window": WINDOWS, "shrinkage": SHRINKAGES, "n_components": [1, 2, 3, 4, 5]},
    ),
    "lda": Workload(
        te.LDA(), {"shrinkage": np.linspace(0.01, 0.96, 20).tolist()}, n_channels=16, n_times=20
    ),
    "xdawn": Workload(
        te.Decoder(te.Xdawn(), te.LDA()),
        {"xdawn__n_components": [1, 2, 3, 4], "lda__shrinkage": SHRINKAGES},
    ),
    "csp": Workload(
        te.Decoder(te.CSP(), te.LDA()),
        {"csp__n_components": [2, 4, 6, 8], "lda__shrinkage": SHRINKAGES},
    ),
    "wacsp": Workload(
        te.Decoder(te.WACSP(), te.LDA()),
        {
            "wacsp__n_windows": [1, 2, 3, 4],
            "wacsp__n_components": [2, 4, 6, 8],
            "lda__shrinkage": SHRINKAGES,
        },
    ),
    "maxauc": Workload(
        te.Decoder(te.MaxAUC(), te.BLDA()),
        {"maxauc__polarity": ["negative", "positive"], "maxauc__n_channels": [1, 2, 3, 4, 8, 10]},
    ),
    "template": Workload(
        te.Template(),
        {"window": WINDOWS, "combine": ["rank", "mean"], "n_best": [1, 2, 4, 8, 16, 32]},
    ),
}
