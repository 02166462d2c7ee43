"""A sweep's rows equal single fits judged by scikit-learn, whatever is batched."""

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose
from sklearn import metrics

import torch_erp as te
from tests.examples import small_oddball, small_speller
from tests.sweeps.grids import GRIDS, WINDOWS


def points(grid):
    for product in grid if isinstance(grid, list) else [grid]:
        for places in np.ndindex(*map(len, product.values())):
            yield {key: product[key][place] for key, place in zip(product, places, strict=True)}


def auc(decoder, train, test):
    return metrics.roc_auc_score(test.y, decoder.clone().fit(train).decision_function(test))


@pytest.mark.parametrize("name", GRIDS)
def test_every_grid_point_equals_its_single_fit(name, device):
    decoder, grid = GRIDS[name]
    subjects = {
        "a": small_oddball(0, 96, 6, strength=0.3),
        "b": small_oddball(1, 81, 6, strength=0.3),
    }
    frame = te.sweep(decoder, subjects, grid, cv=3, metrics="auc", device=device).to_frame()
    data = subjects["b"]
    train = data[np.r_[0:27, 54:81]]
    expected = [auc(decoder.clone(**point), train, data[27:54]) for point in points(grid)]
    assert_allclose(frame.query("subject == 'b' and fold == 1")["auc"], expected, atol=1e-9)


def test_the_frame_has_the_documented_rows_and_columns():
    grid = {"window": [(0, 0.4), None], "n_components": [1, 2]}
    frame = te.sweep(
        te.ERPCCA(), {"x": small_oddball(), "y": small_oddball(1)}, grid, cv=2
    ).to_frame()
    epoch_metrics = ["auc", "accuracy", "balanced_accuracy", "f1", "sensitivity", "specificity"]
    assert list(frame) == ["subject", "decoder", "fold", *grid, *epoch_metrics]
    assert frame.iloc[:, :5].to_numpy().tolist() == [
        [subject, "ERPCCA", fold, window, count]
        for subject in "xy"
        for window in grid["window"]
        for count in (1, 2)
        for fold in (0, 1)
    ]


def test_epoch_metrics_match_scikit_learn():
    data = small_oddball(strength=0.2)
    row = te.sweep(te.LDA(), data, cv=[(np.arange(70), np.arange(70, 120))]).to_frame().iloc[0]
    y, predicted = data.y[70:], te.LDA().fit(data[:70]).predict(data[70:])
    assert row["accuracy"] == pytest.approx(metrics.accuracy_score(y, predicted))
    assert row["balanced_accuracy"] == pytest.approx(metrics.balanced_accuracy_score(y, predicted))
    assert row["f1"] == pytest.approx(metrics.f1_score(y, predicted))
    assert row["sensitivity"] == pytest.approx(metrics.recall_score(y, predicted))
    assert row["specificity"] == pytest.approx(metrics.recall_score(y, predicted, pos_label=0))


@pytest.mark.parametrize(
    "decoder", [te.LDA(), te.ERPCCA(contrast=True), te.ERPCCA(features="U", classifier="nb")]
)
def test_item_metrics_over_repetitions_with_ragged_subjects(decoder):
    subjects = {
        0: small_speller(0, 8, snr=0.8),
        1: small_speller(1, 6, snr=0.8, n_repetitions=2),
        2: te.simulate(
            "rsvp", n_trials=4, n_repetitions=3, n_channels=6, sfreq=20, dtype=torch.float64
        ),
    }
    frame = te.sweep(decoder, subjects, {"repetitions": [1, 2, None]}, cv=2, pause=2.0).to_frame()
    for subject, data in subjects.items():
        late = data.trial_index > data.trial_index.max() // 2
        fitted, test = decoder.clone().fit(data[~late]), data[late]
        expected = [
            np.mean(fitted.predict_items(test, n) == test.trial_targets) for n in (1, 2, None)
        ]
        assert_allclose(
            frame[(frame["subject"] == subject) & (frame["fold"] == 1)]["item_accuracy"], expected
        )
    row, pace = frame.iloc[3], np.diff(subjects[0].onset[:36]).mean()
    bits = te.functional.itr(torch.tensor(row["item_accuracy"]), 36, 24 * pace + 2)
    assert row["itr"] == pytest.approx(bits.item(), rel=1e-2)


def test_subjects_may_differ_in_channels_rate_and_precision():
    subjects = {
        "a": small_oddball(0, 90, 5),
        "b": small_oddball(1, 120, 8, 20).to(torch.float32),
        "c": small_speller(),
    }
    together = te.sweep(te.ERPCCA(), subjects, cv=3).to_frame()
    for name, data in subjects.items():
        assert_allclose(
            together[together["subject"] == name]["auc"],
            te.sweep(te.ERPCCA(), data, cv=3).to_frame()["auc"],
        )
    assert together["item_accuracy"].notna().tolist() == [False] * 6 + [True] * 3


def test_several_decoders_take_the_keys_they_have():
    decoders, data = {"lda": te.LDA(), "template": te.Template()}, small_oddball()
    summary = te.sweep(decoders, data, {"shrinkage": [0.1, 0.9]}).summary()
    assert summary["decoder"].tolist() == ["lda", "lda", "template"]
    by_name = te.sweep(decoders, data, {"lda": {"shrinkage": [0.1, 0.9]}}).summary()
    pd.testing.assert_frame_equal(summary, by_name)


def test_channels_and_train_size():
    data = small_oddball(strength=0.3)
    grid = {"channels": [["Cz", "Pz"], [0, 7], "Oz", None], "train_size": [40, 0.75, None]}
    frame = te.sweep(te.LDA(), data, grid, cv=3).to_frame()
    expected = []
    for channels in grid["channels"]:
        picked = data if channels is None else data.pick(channels)
        expected += [auc(te.LDA(), picked[40:][:size], picked[:40]) for size in (40, 60, 80)]
    assert_allclose(frame[frame["fold"] == 0]["auc"], expected)


def test_across_subjects_and_across_recordings():
    a, b, c = (small_oddball(0, 300)[start : start + 100] for start in (0, 100, 200))
    subjects = {"a": a, "b": b.pick(b.ch_names[::-1]), "c": c.pick(c.ch_names[:8])}
    frame = te.sweep(te.LDA(), subjects, cv="subject").to_frame()
    assert frame["subject"].tolist() == ["a", "b", "c"]
    common = c.ch_names[:8]
    assert frame["auc"][1] == pytest.approx(
        auc(te.LDA(), te.concatenate([a, c]).pick(common), b.pick(common))
    )
    transfer = te.sweep(te.LDA(), {"s": a}, test={"s": subjects["b"]}).to_frame()
    assert transfer["auc"].tolist() == [pytest.approx(auc(te.LDA(), a, b))]


def test_the_decoder_and_the_data_are_left_alone():
    data, decoder = small_oddball(), te.ERPCCA()
    before = data.X.clone()
    te.sweep(decoder, data, {"window": WINDOWS})
    assert torch.equal(data.X, before)
    assert not list(decoder.buffers())


def test_progress_counts_the_rows():
    seen = []
    te.sweep(
        te.LDA(),
        small_oddball(),
        {"shrinkage": ["auto", 0.1]},
        progress=lambda *done: seen.append(done),
    )
    assert seen[-2:] == [(5, 10), (10, 10)]


def test_a_bar_shows_only_when_asked_or_on_a_terminal(capsys):
    te.sweep(te.LDA(), small_oddball())
    assert capsys.readouterr().err == ""
    te.sweep(te.LDA(), small_oddball(), progress=True)
    assert "5/5" in capsys.readouterr().err
