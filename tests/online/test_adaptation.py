from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.linalg import sqrtm
from sklearn.metrics import balanced_accuracy_score, roc_auc_score

import torch_erp as te
from tests.online.streams import assert_close, notices, play, save_run, scores
from torch_erp.online import Adaptation, Marker, OnlineDecoder


@pytest.fixture(scope="module")
def labelled(speller):
    task = speller.run.task
    rows = zip(speller.run.samples, task["stimulus"].tolist(), task["y"], strict=True)
    return [Marker(int(at), items=tuple(items), label=bool(y)) for at, items, y in rows]


def adapting(speller, method, decoder=None, **options):
    adaptation = Adaptation(speller.training, method, **options)
    return OnlineDecoder(decoder or speller.decoder, adaptation=adaptation)


@pytest.mark.parametrize("method", ["mean", "covariance"])
def test_running_moments_match_a_literal_loop(speller, method):
    def covariance(x):
        return np.cov(x, bias=True)

    def root(c):
        return sqrtm(0.999 * c + 0.001 * np.trace(c) / 6 * np.eye(6))

    training = speller.training.X.double().numpy()
    mean = reference = training.mean(0)
    spread = start = np.mean([covariance(x - mean) for x in training], axis=0)
    corrected = []
    for x in speller.data.X.double().numpy():
        mixing = root(start) @ np.linalg.inv(root(spread)) if method == "covariance" else np.eye(6)
        corrected.append(reference + mixing @ (x - mean))
        spread = 0.95 * spread + 0.05 * covariance(x - mean)
        mean = 0.95 * mean + 0.05 * x
    found = scores(speller.play(adapting(speller, method, rate=0.05)))
    assert_close(found, speller.decoder.decision_function(np.array(corrected)))


def test_a_refit_is_the_running_update_of_means_and_covariance(speller, labelled):
    live = adapting(speller, "labels", te.LDA(0.2).fit(speller.training), rate=0.005)
    speller.play(live, markers=labelled)
    X, y = speller.training.X.flatten(1).double().numpy(), speller.training.y
    counts = np.bincount(y).astype(float)
    sums, products = np.stack([X[y == 0].sum(0), X[y == 1].sum(0)]), X.T @ X
    for x, label in zip(speller.data.X.flatten(1).double().numpy(), speller.data.y, strict=True):
        counts, sums, products = 0.995 * counts, 0.995 * sums, 0.995 * products + np.outer(x, x)
        counts[label] += 1
        sums[label] += x
    means = sums / counts[:, None]
    within = (products - sums.T @ means) / counts.sum()
    shrunk = 0.8 * within + 0.2 * np.trace(within) / len(within) * np.eye(len(within))
    assert_close(live.decoder.coef_.numpy(), np.linalg.solve(shrunk, means[1] - means[0]), 1e-3)


@pytest.mark.parametrize("decoder", [te.Template(), te.ERPCCA(classifier="lda"), te.AutoDecoder()])
def test_any_decoder_is_refitted_and_the_original_kept(speller, labelled, decoder):
    before = decoder.fit(speller.training).decision_function(speller.data)
    live = adapting(speller, "labels", decoder, rate=0.002)
    assert not notices(speller.play(live, markers=labelled))
    weight = 0.998 ** np.r_[np.full(540, 240), np.arange(240)[::-1]]
    expected = decoder.clone().fit(te.concatenate([speller.training, speller.data]), weight)
    assert_close(
        live.decoder.decision_function(speller.data), expected.decision_function(speller.data), 0.01
    )
    np.testing.assert_array_equal(decoder.decision_function(speller.data), before)


def test_right_decisions_teach_what_labels_do(speller, labelled):
    own = adapting(speller, "decisions")
    found = scores(speller.play(own))
    assert own.text == "LIVE"
    assert_close(found, scores(speller.play(adapting(speller, "labels"), markers=labelled)))
    assert np.abs(found - speller.scores)[60:].max() > 0.1


def test_labels_never_reach_their_own_trial(speller, labelled):
    wrong = labelled[:180] + [replace(m, label=0 in m.items) for m in labelled[180:]]
    runs = [speller.play(adapting(speller, "labels"), markers=m) for m in (labelled, wrong)]
    np.testing.assert_array_equal(*map(scores, runs))


@pytest.mark.parametrize("method", ["mean", "covariance", "labels", "decisions"])
def test_packet_size_and_damage(speller, labelled, method):
    signal = speller.run.signal.copy()
    signal[1, 400], signal[2, 1200] = np.nan, 1e-2
    runs = [speller.play(adapting(speller, method), n, signal, labelled) for n in (5, 10**6)]
    np.testing.assert_array_equal(*map(scores, runs))
    clean = scores(speller.play(adapting(speller, method), markers=labelled))
    assert np.corrcoef(scores(runs[0])[-60:], clean[-60:])[0, 1] > 0.95


def test_missing_labels_are_reported(speller):
    results = speller.play(adapting(speller, "labels"))
    assert "without labels" in notices(results)
    assert_close(scores(results), speller.scores)


def test_old_epochs_are_forgotten(speller, labelled):
    live = adapting(speller, "labels", rate=0.05)
    speller.play(live, markers=labelled)
    assert sum(len(batch.X) for batch in live._adapter._batches) == 120


def test_adaptation_beats_none_under_drift(tmp_path):
    same = {"n_channels": 8, "sfreq": 32, "n_runs": 1}
    (first,) = te.simulate_runs("oddball", n_epochs=600, **same)
    (run,) = te.simulate_runs("oddball", n_epochs=1500, drift=1, session=1, **same)
    data = te.read(save_run(tmp_path / "first.npz", first), 2, 1, causal=True)
    decoder, y = te.LDA().fit(data), run.task["y"][-500:]
    markers = list(zip(run.samples, run.codes, strict=True))

    def late_scores(method):
        live = OnlineDecoder(decoder, adaptation=method and Adaptation(data, method))
        return scores(play(live, run.signal, markers, 512))[-500:]

    none, mean, labels = map(late_scores, (None, "mean", "labels"))
    assert roc_auc_score(y, labels) > roc_auc_score(y, none) + 0.05
    for found in (mean, labels):
        assert balanced_accuracy_score(y, found > 0) > balanced_accuracy_score(y, none > 0) + 0.02


def test_the_running_covariance_undoes_a_changed_gain(speller):
    signal = speller.run.signal * np.array([1, 2, 1, 0.5, 1, 1])[:, None]
    lives = OnlineDecoder(speller.decoder), adapting(speller, "covariance", rate=0.03)
    none, adapted = (
        np.corrcoef(scores(speller.play(live, 512, signal))[120:], speller.scores[120:])[0, 1]
        for live in lives
    )
    assert none < 0.9 < 0.97 < adapted


def test_bad_settings(speller):
    with pytest.raises(ValueError, match="Did you mean 'mean'"):
        Adaptation(speller.training, "means")
    with pytest.raises(ValueError, match="below 1"):
        Adaptation(speller.training, rate=1)
    with pytest.raises(ValueError, match="needs training data with trials"):
        Adaptation(te.simulate("oddball", n_epochs=50), "decisions")
    with pytest.raises(TypeError, match="ERPData"):
        Adaptation(torch.zeros(3, 2, 5))
    with pytest.raises(ValueError, match="lack the channel"):
        OnlineDecoder(speller.decoder, adaptation=Adaptation(speller.training.pick([0, 1])))
