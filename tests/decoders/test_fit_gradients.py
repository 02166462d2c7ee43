"""Gradients through the fits of whole decoders."""

import pytest
import torch

import torch_erp as te
from tests.gradients import (
    N_EPOCHS,
    assert_gradcheck,
    assert_near,
    gradients,
    make_inputs,
)

DECODERS = {
    "cca lda": lambda s: te.Decoder(te.CCA(2, shrinkage=s), te.LDA()),
    "cca window blda": lambda s: te.Decoder(te.CCA(2, window=(0.1, 0.6), shrinkage=s), te.BLDA()),
    "xdawn toeplitz": lambda s: te.Decoder(te.Xdawn(1, shrinkage=s), te.ToeplitzLDA(s)),
    "csp logistic": lambda s: te.Decoder(te.CSP(2, shrinkage=s), te.Logistic(C=s)),
    "wacsp lda": lambda s: te.Decoder(te.WACSP(2, 0.3, 0.1, 2), te.LDA(s)),
    "tangent logistic": lambda s: te.Decoder(te.TangentSpace(1, shrinkage=s), te.Logistic()),
    "standardize svm": lambda s: te.Decoder(te.Standardize(), te.SVM(C=s / 10)),
    "maxauc lda": lambda s: te.Decoder(te.MaxAUC(2, 0.3), te.LDA(s, priors="empirical")),
    "xdawn template": lambda s: te.Decoder(te.Xdawn(1, shrinkage=s), te.Template(combine="mean")),
    "erpcca": lambda s: te.ERPCCA(2, shrinkage=s),
    "erpcca contrast lda": lambda s: te.ERPCCA(2, contrast=True, classifier="lda", shrinkage=s),
    "erpcca waveforms": lambda s: te.ERPCCA(2, features="U", classifier="lda", shrinkage=s),
}


@pytest.fixture
def inputs(device):
    return make_inputs(device)


def as_data(inputs, with_trials=True):
    place = torch.arange(N_EPOCHS)
    task = {"stimulus": place % 3, "trial": place // 6, "target": 0 * place} if with_trials else {}
    return te.ERPData(inputs["x"], inputs["y"].long().cpu(), sfreq=10, **task)


@pytest.mark.parametrize("name", DECODERS)
@pytest.mark.parametrize("with_trials", [False, True])
def test_gradcheck_through_fit(name, with_trials, inputs):
    def fitted_scores(inputs):
        decoder = DECODERS[name](inputs["shrinkage"])
        return decoder.fit(as_data(inputs, with_trials), inputs["weight"])(inputs["x"][:5])

    assert_gradcheck(fitted_scores, inputs, ["x", "weight", "shrinkage"], name)


@pytest.mark.parametrize("name", DECODERS)
def test_a_batch_of_folds_has_the_gradients_of_single_fits(name, inputs):
    folds = (torch.arange(N_EPOCHS) // 6 != torch.arange(3).unsqueeze(-1)).to(inputs["x"])

    def fitted_scores(inputs, weight):
        return DECODERS[name](inputs["shrinkage"]).fit(as_data(inputs), weight)(inputs["x"])

    keys = ["x", "shrinkage"]
    expected = gradients(lambda i: torch.stack([fitted_scores(i, w) for w in folds]), inputs, keys)
    for key, found in gradients(lambda i: fitted_scores(i, folds), inputs, keys).items():
        # The SVM's solver stops at a gap of 1e-9, and its stiff last step magnifies the rounding.
        assert_near(found, expected[key], 1e-4 if "svm" in name else 1e-5)


@pytest.mark.parametrize("name", DECODERS)
def test_decoders_in_volts_under_half_precision_autocast(name, inputs, device):
    def fitted_scores(inputs):
        return DECODERS[name](inputs["shrinkage"]).fit(as_data(inputs))(inputs["x"])

    def under_autocast(inputs):
        with torch.autocast(device.type, dtype=torch.float16):
            return fitted_scores(inputs)

    inputs["x"] = (inputs["x"] * 1e-6).float()
    assert_near(under_autocast(inputs), fitted_scores(inputs), 1e-5)
    expected = gradients(fitted_scores, inputs, ["x"])["x"]
    assert expected.abs().max() > 0
    assert_near(gradients(under_autocast, inputs, ["x"])["x"], expected, 1e-4)


def test_gradcheck_of_soft_maxauc_through_fit(inputs):
    def channel_scores(inputs):
        step = te.MaxAUC(2, 0.3, temperature=inputs["temperature"])
        return step.fit(as_data(inputs), inputs["weight"]).scores_

    assert_gradcheck(channel_scores, inputs, ["x", "weight", "temperature"])
