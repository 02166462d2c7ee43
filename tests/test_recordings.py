"""The figures that the methods must reach on real EEG."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis

import torch_erp as te
from benchmarks import accuracy, erpcca_paper, maxauc_paper
from benchmarks import recordings as public

# From plain NumPy: without contrast, and with it.
CORRELATIONS = {
    "s6": ([0.11768, 0.10130, 0.07998], [0.06743, 0.04697, 0.04222]),
    "s7": ([0.19608, 0.13009, 0.07581], [0.11005, 0.07024, 0.03565]),
    "s8": ([0.28567, 0.14052, 0.08578], [0.15927, 0.07683, 0.04818]),
}


@pytest.fixture(scope="module")
def guger(recordings):
    return public.guger(recordings / "guger2009", "paper")


@pytest.fixture(scope="module")
def eight(recordings):
    return {name: data.to(torch.float32) for name, data in public.all_eight(recordings).items()}


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_guger_correlations(guger, dtype):
    for name, expected in CORRELATIONS.items():
        found = [te.CCA(contrast=c).fit(guger[name].to(dtype)).correlations_ for c in (False, True)]
        assert_allclose(found, expected, atol=1e-5)


def test_guger_letters(guger):
    table = erpcca_paper.letters_right(guger)
    assert table.loc["R/max"].tolist() == [3, 7, 7, 4, 9, 9, 8, 10, 10]
    assert table.index.tolist() == erpcca_paper.PAIRS
    by_repetitions = table.T.groupby("repetitions").sum().T
    assert (by_repetitions[15] > 20).all()
    assert (by_repetitions[15] > by_repetitions[5]).all()


@pytest.mark.parametrize(
    ("name", "least"),
    [
        ("LDA", 0.812),
        ("xDAWN + LDA", 0.843),
        ("tangent space + logistic", 0.848),
        ("Toeplitz LDA", 0.848),
        ("template", 0.681),
        ("AutoDecoder", 0.868),
    ],
)
def test_mean_auc_on_eight_recordings(eight, name, least):
    assert te.sweep(accuracy.DECODERS[name], eight, metrics="auc").summary()["auc"][0] >= least


def test_wacsp_variances_are_weaker_than_its_waveforms(eight):
    features = {
        "variance": [te.WACSP()],
        "waveform": [te.WACSP(features="waveform")],
        "plain CSP": [te.CSP(features="waveform"), te.Variance(4)],
    }
    peer = LinearDiscriminantAnalysis("lsqr", "auto")
    decoders = {name: te.Decoder(*steps, peer) for name, steps in features.items()}
    subjects = {name: data for name, data in eight.items() if name.startswith("inria")}
    assert_allclose(te.sweep(decoders, subjects).summary()["auc"], [0.70, 0.84, 0.69], atol=0.01)


def test_maxauc_wins_with_one_electrode_and_loses_with_eight(eight):
    # The last figure is that of scikit-learn's BayesianRidge on the paper's standard eight.
    summary = maxauc_paper.electrode_sets(eight["2b"], [1, 8]).set_index("decoder")["auc"]
    assert_allclose(
        np.r_[summary["maxAUC-P, no regions"], summary["standard"]],
        [0.71, 0.79, 0.65, 0.854],
        atol=0.015,
    )
