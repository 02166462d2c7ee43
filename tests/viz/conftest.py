import matplotlib
import pytest
import torch

import torch_erp as te

matplotlib.use("agg")


@pytest.fixture(autouse=True)
def close_figures():
    from matplotlib import pyplot

    yield
    pyplot.close("all")


@pytest.fixture(scope="session")
def spellers():
    small = {"n_trials": 6, "n_repetitions": 3, "n_channels": 8, "sfreq": 20.0, "snr": 1.5}
    return {
        f"s{seed}": te.simulate("matrix", seed, dtype=torch.float64, **small) for seed in range(3)
    }


@pytest.fixture(scope="session")
def data(spellers):
    return spellers["s0"]


@pytest.fixture(scope="session")
def results(spellers):
    grid = {
        "n_components": [3, 1, 2],
        "shrinkage": [0.01, 0.5],
        "repetitions": [3, 1],
        "train_size": [2, 4],
    }
    return te.sweep({"cca": te.ERPCCA(), "lda": te.LDA()}, spellers, grid, cv=3)
