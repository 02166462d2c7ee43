import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import brentq
from sklearn import metrics

from torch_erp import functional as F
from torch_erp.functional.metrics import confusion


@given(
    st.integers(0, 1000),
    st.sampled_from([0, 1, 8]),
    st.sampled_from([torch.float32, torch.float64]),
    st.sampled_from(["none", "mask", "any"]),
)
def test_auc_matches_scikit_learn_with_ties_and_weights(seed, decimals, dtype, weighting):
    rng = np.random.default_rng(seed)
    scores = torch.tensor(rng.normal(size=(3, 2, 40)).round(decimals), dtype=dtype)
    y = rng.permuted(np.tile(np.arange(40) < 15, (2, 1)), axis=1)
    weight = {
        "none": np.ones((2, 40)),
        "mask": rng.random((2, 40)) < 0.8,
        "any": rng.random((2, 40)),
    }[weighting]
    found = F.roc_auc(
        scores, torch.tensor(y), None if weighting == "none" else torch.tensor(weight)
    )
    expected = [
        [metrics.roc_auc_score(y[j], row[j], sample_weight=weight[j]) for j in range(2)]
        for row in scores
    ]
    assert_allclose(found, expected, atol=1e-6)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_auc_at_the_edges(device, dtype):
    def auc(scores, y, counted=(1, 1, 1, 1)):
        tensors = torch.tensor(scores, dtype=dtype), torch.tensor(y), torch.tensor(counted).bool()
        return F.roc_auc(*(tensor.to(device) for tensor in tensors)).item()

    assert auc([0.0, -0.0, 0.0, -0.0], [1, 0, 1, 0]) == 0.5
    assert auc([-np.inf, 1, np.inf, np.inf], [0, 1, 0, 1]) == 0.625
    assert auc([0, 1, 2, np.nan], [0, 1, 1, 0], (1, 1, 1, 0)) == 1
    assert np.isnan(auc([0, 1, 2, np.nan], [0, 1, 1, 0]))
    assert np.isnan(auc([0, 1, 2, 3], [1, 1, 1, 1]))


@given(st.integers(0, 1000))
def test_error_rates_match_scikit_learns_curve(seed):
    y = np.arange(60) % 3 == 0
    scores = (np.random.default_rng(seed).normal(size=60) + y).round(1)
    false, true, _ = metrics.roc_curve(y, scores)
    along = false + true
    crossing = brentq(lambda s: np.interp(s, along, false) - 1 + np.interp(s, along, true), 0, 2)
    tensors = torch.tensor(scores), torch.tensor(y)
    assert F.equal_error_rate(*tensors).item() == pytest.approx(np.interp(crossing, along, false))
    assert F.balanced_error_rate(*tensors).item() == pytest.approx(
        1 - metrics.balanced_accuracy_score(y, scores > 0)
    )


def test_rates_match_values_worked_by_hand():
    accuracy = torch.tensor([1.0, 0.8, 0.5, 0.25, 0.1, 0.0], dtype=torch.float64)
    assert_allclose(F.itr(accuracy, 4, 30), [4, 2 * 0.961079, 2 * 0.207519, 0, 0, 0], atol=1e-5)
    assert_allclose(F.utility(accuracy, 9, 60), [3, 1.8, 0, 0, 0, 0])
    assert F.precision_gain(accuracy[:2], accuracy[1:3]).item() == pytest.approx(0.25)


def test_shares_of_float32_scores_are_exact():
    scores, y = torch.tensor([1.0, -1.0, -1.0] * 10), torch.ones(30)
    assert confusion(scores, y).accuracy().item() == 1 / 3


@pytest.mark.parametrize("decimals", [0, 3])
def test_auc_of_many_tied_scores_matches_scikit_learn(decimals):
    rng = np.random.default_rng(0)
    y, weight = rng.random(9000) < 0.3, rng.integers(0, 3, 9000)
    scores = (rng.normal(size=(3, 9000)) + y).round(decimals)
    expected = [metrics.roc_auc_score(y, row, sample_weight=weight) for row in scores]
    assert_allclose(F.roc_auc(*map(torch.tensor, (scores, y, weight))), expected)
