import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.stats import percentileofscore, rankdata
from sklearn.metrics import roc_auc_score

import torch_erp as te
from tests import literal
from tests.examples import small_oddball


@pytest.fixture
def parts():
    data = small_oddball(n_epochs=200, n_channels=5)
    return data[:120], data[120:]


@given(st.integers(0, 1000))
def test_template_scores_and_thresholds_are_the_papers(seed):
    data = small_oddball(seed)
    X = data.X.numpy()[..., 2:12]
    scores, template, threshold = literal.template(X, data.y)
    fitted = te.Template((0.08, 0.48)).fit(data)
    assert_allclose(fitted.template_, template, atol=1e-12)
    assert_allclose(fitted.threshold_, threshold, atol=1e-12)
    assert_allclose(fitted.channel_scores(data.X), scores(X), atol=1e-12)


def test_ranks_are_taken_among_the_training_scores(parts, device):
    train, test = parts
    scores = literal.template(train.X.numpy(), train.y)[0]
    known, new = scores(train.X.numpy()), scores(test.X.numpy())
    expected = np.mean([percentileofscore(known[:, c], new[:, c]) for c in (1, 3)], axis=0) / 100
    found = te.Template(channels=["Cz", 3]).fit(train.to(device)).decision_function(test)
    assert_allclose(found - found.mean(), expected - expected.mean(), atol=1e-12)


def test_one_sensor_is_decided_at_its_threshold(parts):
    train, test = parts
    scores, _, threshold = literal.template(train.X.numpy(), train.y)
    expected = scores(test.X.numpy())[:, 2] > threshold[2]
    assert (te.Template(channels="C3", combine="mean").fit(train).predict(test) == expected).all()


def test_sensors_pairs_and_the_papers_mean_rank(parts):
    train, test = parts
    scores = literal.template(train.X.numpy(), train.y)[0](test.X.numpy())
    ranks, fitted = rankdata(scores, axis=0), te.Template().fit(train)
    pairs = [[roc_auc_score(test.y, a + b) for a in ranks.T] for b in ranks.T]
    assert_allclose(fitted.pair_auc(test), pairs)
    assert_allclose(fitted.sensor_auc(test), np.diag(pairs))
    assert_allclose(
        te.functional.mean_rank(torch.tensor(scores.round(1))),
        rankdata(scores.round(1), axis=0).mean(1),
    )


def test_the_best_sensor_is_chosen_on_the_training_data(parts):
    train, _ = parts
    scores = literal.template(train.X.numpy(), train.y)[0](train.X.numpy())
    best = np.argmax([roc_auc_score(train.y, column) for column in scores.T])
    assert te.Template(n_best=1).fit(train).channel_weights_.tolist() == np.eye(5)[best].tolist()


def test_the_grand_average_counts_subjects_alike():
    subjects = [small_oddball(0, n_epochs=40), small_oddball(1, n_epochs=200)]
    expected = np.mean([literal.template(s.X.numpy(), s.y)[1] for s in subjects], axis=0)
    assert_allclose(te.Template().fit_grand_average(subjects).template_, expected, atol=1e-12)


def test_updates_move_the_averages_epoch_by_epoch(parts):
    train, new = parts
    means = [train.X.numpy()[train.y == label].mean(0) for label in (0, 1)]
    for epoch, label in zip(new.X.numpy(), new.y, strict=True):
        means[label] = 0.9 * means[label] + 0.1 * epoch
    _, template, threshold = literal.template(np.array(means), np.array([0, 1]))
    fitted = te.Template(combine="mean").fit(train).update(new, rate=0.1)
    assert_allclose(fitted.template_, template, atol=1e-12)
    assert_allclose(fitted.threshold_, threshold, atol=1e-12)


def test_sliding_auc_matches_scikit_learn(parts):
    data, _ = parts
    means = np.lib.stride_tricks.sliding_window_view(data.X.numpy(), 3, axis=-1).mean(-1)
    expected = np.apply_along_axis(lambda values: roc_auc_score(data.y, values), 0, means)
    assert_allclose(te.sliding_auc(data, 0.1), expected)
    smooth = te.functional.sliding_auc(data.X, torch.tensor(data.y), width=3, temperature=1e-5)
    assert_allclose(smooth, expected, atol=1e-3)
