import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import logsumexp
from sklearn.metrics import roc_auc_score

import torch_erp as te
from torch_erp import nn


@pytest.fixture(scope="module")
def speller():
    return te.simulate("matrix", n_trials=3, n_repetitions=2, n_channels=4, sfreq=20).to(
        torch.float64
    )


def random_scores(n, seed=0):
    return torch.from_numpy(np.random.default_rng(seed).standard_normal(n))


def test_cca_loss_is_one_less_the_correlations(speller):
    fitted = te.CCA(2, contrast=True).fit(speller).correlations_
    loss = nn.cca_loss(speller.X, speller.y, n_components=2, contrast=True)
    torch.testing.assert_close(loss, 1 - fitted.mean())


@given(st.integers(0, 1000))
def test_a_cold_auc_loss_is_one_less_the_auc(seed):
    scores, y, weight = random_scores(20, seed), np.arange(20) % 3 == 0, 1 + np.arange(20.0)
    expected = 1 - roc_auc_score(y, scores, sample_weight=weight)
    assert float(nn.auc_loss(scores, y, weight, temperature=1e-9)) == pytest.approx(expected)


@pytest.mark.parametrize("y", [[0], [1], [0, 0, 0], [1, 1, 1]])
def test_one_class_costs_nothing(y):
    scores = random_scores(len(y)).requires_grad_()
    loss = nn.auc_loss(scores, y)
    loss.backward()
    assert loss == 0
    assert not scores.grad.any()


def test_cca_loss_without_targets_has_a_finite_gradient(speller):
    x = speller.X.clone().requires_grad_()
    nn.cca_loss(x, 0 * speller.y).backward()
    assert not x.grad.any()


def literal_item_loss(scores, data):
    losses = []
    for trial in np.unique(data.trial_index):
        here = data.trial_index == trial
        showing = {item: here & (data.stimulus == item).any(1) for item in data.items}
        showing = {item: mask for item, mask in showing.items() if mask.any()}
        count = np.mean([mask.sum() for mask in showing.values()])
        logits = {item: count * scores[mask].mean() for item, mask in showing.items()}
        if (target := data.target[here][0]) in logits:
            losses.append(logsumexp(list(logits.values())) - logits[target])
    return np.mean(losses) if losses else 0.0


@given(seed=st.integers(0, 1000), kept=st.integers(1, 72))
def test_item_loss_on_whole_and_broken_trials(speller, seed, kept):
    data = speller[np.sort(np.random.default_rng(seed).permutation(72)[:kept])]
    scores = random_scores(kept, seed).requires_grad_()
    loss = nn.item_loss(scores, data)
    loss.backward()
    assert loss.item() == pytest.approx(literal_item_loss(scores.detach().numpy(), data))
    assert scores.grad.isfinite().all()


def test_item_loss_at_chance_and_with_held_out_epochs(speller):
    assert float(nn.item_loss(torch.zeros(72), speller)) == pytest.approx(np.log(36))
    scores, kept = random_scores(72), np.arange(72) >= 30
    expected = nn.item_loss(scores[kept], speller[kept])
    torch.testing.assert_close(nn.item_loss(scores, speller, kept), expected)


LOSSES = {
    "cca": lambda x, data: nn.cca_loss(x, data.y, n_components=2),
    "auc": lambda x, data: nn.auc_loss(x[..., 0, 5], data.y),
    "items": lambda x, data: nn.item_loss(x[..., 0, 5], data),
}


@pytest.mark.parametrize("name", LOSSES)
def test_gradcheck_and_batches(name, speller, device):
    x = (speller.X * 1e5).to(device).requires_grad_()
    assert torch.autograd.gradcheck(lambda x: LOSSES[name](x, speller), x, fast_mode=True)
    several = torch.stack([x, x.flip(0)])
    expected = torch.stack([LOSSES[name](one, speller) for one in several])
    torch.testing.assert_close(LOSSES[name](several, speller), expected)
    torch.testing.assert_close(
        torch.func.vmap(lambda x: LOSSES[name](x, speller))(several), expected
    )


@pytest.mark.parametrize(
    ("misuse", "message"),
    [
        (lambda data: nn.auc_loss(torch.zeros(72, 1), data.y), "y has shape"),
        (lambda data: nn.auc_loss(torch.zeros(72), data.y, temperature=0), "temperature"),
        (lambda data: nn.cca_loss(data.X, data.y, n_components=5), "4 channels"),
        (lambda data: nn.item_loss(torch.zeros(71), data), "72 epochs"),
        (lambda data: nn.item_loss(torch.zeros(72), te.ERPData(data.X, sfreq=1)), "needs trials"),
    ],
)
def test_misuse_is_named(misuse, message, speller):
    with pytest.raises(ValueError, match=message):
        misuse(speller)
