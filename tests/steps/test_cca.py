import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from sklearn.cross_decomposition import CCA as SklearnCCA

import torch_erp as te
from tests import literal
from tests.examples import small_oddball, with_signal


@pytest.mark.parametrize("model", ["impulse", "average"])
@pytest.mark.parametrize("contrast", [False, True])
@pytest.mark.parametrize("shrinkage", [0.0, 0.3])
def test_matches_concatenating_and_decomposing(device, model, contrast, shrinkage):
    data = small_oddball(n_channels=6)
    fitted = te.CCA(4, model, contrast, (0.08, 0.56), shrinkage).fit(data.to(device)).cpu()
    X = data.X.numpy()[..., 2:14]
    A, B, correlations = literal.cca(X, data.y, 4, model, contrast, shrinkage)
    signs = np.sign((fitted.filters_.numpy() * A.T).sum(1, keepdims=True))
    assert_allclose(fitted.correlations_, correlations, atol=1e-9)
    assert_allclose(fitted.filters_, signs * A.T, atol=1e-8)
    assert_allclose(
        fitted.waveforms_, signs * (literal.model_signals(X, data.y, model)[0] @ B).T, atol=1e-8
    )
    assert_allclose(fitted(data.X), signs * (A.T @ X), atol=1e-7)


def test_matches_scikit_learn():
    data = small_oddball(n_channels=5)
    targets = data.X.numpy()[data.y == 1]
    brain, impulses = np.hstack(targets).T, np.tile(np.eye(16)[:, 1:], (len(targets), 1))
    u, v = SklearnCCA(2, tol=1e-14, max_iter=5000).fit_transform(brain, impulses)
    expected = [np.corrcoef(u[:, k], v[:, k])[0, 1] for k in range(2)]
    assert_allclose(te.CCA(2).fit(data).correlations_, expected, atol=1e-6)


@pytest.mark.parametrize("shrinkage", [0.0, 0.5])
def test_patterns_regress_the_channels_on_the_components(shrinkage):
    data = small_oddball()
    fitted = te.CCA(3, shrinkage=shrinkage).fit(data)
    brain = np.hstack(data.X.numpy()[data.y == 1]).T
    brain -= brain.mean(0)
    assert_allclose(
        fitted.patterns_, np.linalg.lstsq(brain @ fitted.filters_.numpy().T, brain)[0], atol=1e-9
    )


@given(st.integers(0, 1000), st.integers(3, 20))
def test_without_contrast_both_models_agree(seed, n_channels):
    data = small_oddball(seed, n_channels=n_channels, n_times=12)
    impulse, average = (te.CCA(3, model).fit(data) for model in ("impulse", "average"))
    assert_allclose(impulse.correlations_, average.correlations_, atol=1e-8)
    assert_allclose(impulse.filters_, average.filters_, atol=1e-6)


@given(st.integers(0, 1000), st.booleans())
def test_correlations_ignore_any_mixing_of_the_channels(seed, contrast):
    data = small_oddball(seed, n_channels=5)
    # Eight channels that span the same five: the rank is lost, the answer is not.
    mixed = with_signal(
        data, torch.tensor(np.random.default_rng(seed).normal(size=(8, 5))) @ data.X
    )
    expected = te.CCA(5, contrast=contrast).fit(data).correlations_
    found = te.CCA(7, contrast=contrast).fit(mixed)
    assert_allclose(found.correlations_[:5], expected, atol=1e-7)
    assert not found.filters_[5:].any()


def test_float32_finds_the_rank_and_keeps_quiet_channels():
    data = small_oddball(n_epochs=2000)
    referenced = data.X.float() - data.X.float().mean(1, keepdim=True)
    assert (te.CCA(10).fit(with_signal(data, referenced)).correlations_ > 0).sum() == 9
    loud = data.X.clone()
    loud[:, 0] *= 1e4
    found = te.CCA(3).fit(with_signal(data, loud.float())).correlations_
    assert_allclose(found, te.CCA(3).fit(data).correlations_, rtol=1e-3)


@pytest.mark.parametrize("strength", [0.0, 0.3, 1.0])
def test_a_p_value_keeps_what_bartletts_test_finds(strength):
    data = small_oddball(strength=strength)
    correlations = literal.cca(data.X.numpy(), data.y, 10)[2]
    expected = literal.bartlett_count(correlations, data.y.sum() * 16, 10, 15, 0.01)
    fitted = te.CCA(0.01).fit(data)
    assert fitted.filters_.shape == (expected, 10)
    assert_allclose(fitted.correlations_, correlations[:expected])


def test_the_function_equals_the_step():
    data = small_oddball()
    fit = te.functional.cca(data.X, torch.tensor(data.y), contrast=True, shrinkage=0.1)
    assert_allclose(fit.filters, te.CCA(contrast=True, shrinkage=0.1).fit(data).filters_)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"n_components": 11}, "n_components=11 is more than the data's 10 channels"),
        ({"n_components": 0}, "whole number from 1"),
        ({"n_components": 2.5}, "whole number from 1"),
        ({"model": "impluse"}, "Did you mean 'impulse'"),
        ({"window": (0.2, 0.9)}, "outside the epoch"),
        ({"window": (0.2, 0.24)}, "at least two samples"),
        ({"window": 0.3}, r"\(start, stop\)"),
        ({"shrinkage": 1.5}, "between 0 and 1"),
        ({"shrinkage": float("nan")}, "between 0 and 1"),
        ({"contrast": "no"}, "True or False"),
    ],
)
def test_bad_settings_name_their_cause(settings, message):
    with pytest.raises(ValueError, match=message):
        te.CCA(**settings).fit(small_oddball())
