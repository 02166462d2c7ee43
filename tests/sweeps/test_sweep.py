"""A sweep's rows equal single fits judged by scikit-learn, whatever is batched."""

import warnings
import weakref

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose
from sklearn import metrics

import torch_erp as te
from tests.dispatch import Operations, PeakBytes
from tests.examples import small_oddball, small_speller
from torch_erp.functional import backends

WINDOWS = [None, (0.1, 0.5), (0.2, 0.6)]
GRIDS = {
    "erpcca": (
        te.ERPCCA(contrast=True),
        {"window": WINDOWS, "shrinkage": [0, 0.3], "n_components": [1, 3, 0.01]},
    ),
    "erpcca heads": (
        te.ERPCCA(2, classifier="lda"),
        {
            "features": ["R", "U"],
            "classifier": ["lda", "nb", "svm"],
            "n_components": [1, 2],
            "window": WINDOWS[1:],
        },
    ),
    "erpcca nested": (
        te.ERPCCA(classifier=te.LDA()),
        {"classifier__shrinkage": [0.1, 0.6], "model": ["impulse", "average"]},
    ),
    "cca": (
        te.Decoder(te.CCA(), te.LDA()),
        {"cca__window": WINDOWS, "cca__n_components": [1, 3], "lda__shrinkage": ["auto", 0.1, 0.5]},
    ),
    "xdawn": (
        te.Decoder(te.Xdawn(), te.LDA()),
        {
            "xdawn__n_components": [1, 2, 4],
            "xdawn__shrinkage": [0, 0.5],
            "lda": [te.LDA(0.1), te.BLDA(), te.Logistic(), te.ToeplitzLDA()],
        },
    ),
    "csp": (
        te.Decoder(te.CSP(), te.LDA()),
        {
            "csp__n_components": [1, 2, 5],
            "csp__features": ["logvar", "waveform"],
            "csp__shrinkage": [0, 0.5],
        },
    ),
    "wacsp": (
        te.Decoder(te.WACSP(), te.LDA(0.2)),
        {
            "wacsp__n_windows": [1, 3],
            "wacsp__n_components": [2, 4],
            "wacsp__features": ["var", "waveform"],
        },
    ),
    "maxauc": (
        te.Decoder(te.MaxAUC(), te.BLDA()),
        {"maxauc__n_channels": [1, 2, 4], "maxauc__polarity": ["positive", "negative"]},
    ),
    "template": (
        te.Template(),
        {
            "window": WINDOWS,
            "combine": ["rank", "mean"],
            "channels": [None, [0, 2], [3]],
            "n_best": [None, 1, 2],
        },
    ),
    "points": (
        te.Decoder(te.WaveletPoints(), te.SVM()),
        {"waveletpoints__n_points": [3, 9], "svm__C": [None, 0.01, 1.0]},
    ),
    "pca": (te.Decoder(te.PCA(), te.Variance(), te.NaiveBayes()), {"pca__n_components": [2, 4]}),
    "toeplitz": (te.ToeplitzLDA(), {"shrinkage": ["auto", 0.01, 0.5]}),
    "list of grids": (
        te.ERPCCA(),
        [{"shrinkage": [0.1, 0.2]}, {"window": WINDOWS, "contrast": [True]}, {"n_components": [1]}],
    ),
    "random": (
        te.ERPCCA(),
        te.sample_grid(
            {
                "shrinkage": np.linspace(0, 1, 9),
                "window": WINDOWS,
                "contrast": [False, True],
                "n_components": [1, 2, 3],
            },
            12,
        ),
    ),
}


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


def test_lazy_subjects_are_loaded_once_and_one_by_one():
    loaded = []

    def loader(seed):
        def load():
            assert all(reference() is None for reference in loaded)
            data = small_oddball(seed)
            loaded.append(weakref.ref(data))
            return data

        return load

    lazy = te.sweep(te.LDA(), {seed: loader(seed) for seed in range(3)}).to_frame()
    pd.testing.assert_frame_equal(
        lazy, te.sweep(te.LDA(), [small_oddball(seed) for seed in range(3)]).to_frame()
    )
    assert len(loaded) == 3


def test_the_decoder_and_the_data_are_left_alone():
    data, decoder = small_oddball(), te.ERPCCA()
    before = data.X.clone()
    te.sweep(decoder, data, {"window": WINDOWS})
    assert torch.equal(data.X, before)
    assert not list(decoder.buffers())


@pytest.mark.parametrize("name", ["erpcca", "cca", "wacsp", "template"])
def test_results_do_not_depend_on_the_chunks(name):
    subjects = [small_oddball(seed, 60 + 4 * seed, 6) for seed in range(2)]
    frames = []
    for memory in (None, "1MB", 1):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "One fit may take")
            frames.append(
                te.sweep(GRIDS[name][0], subjects, GRIDS[name][1], cv=2, memory=memory).to_frame()
            )
    for frame in frames[1:]:
        pd.testing.assert_frame_equal(frame, frames[0], atol=1e-9)


@pytest.mark.parametrize("trials", [False, True])
def test_tensors_stay_within_the_budget(trials):
    make = small_speller if trials else small_oddball
    subjects = [make(seed, n_channels=8).to(torch.float32) for seed in range(3)]
    grid = {
        "shrinkage": np.linspace(0, 1, 6 if trials else 40),
        "window": WINDOWS,
        "n_components": [1, 2, 3],
    }
    grid |= {"repetitions": [1, 2, 3]} if trials else {}
    peaks = []
    for memory in (None, "4MB"):
        with PeakBytes() as watch:
            te.sweep(te.ERPCCA(), subjects, grid, cv=3, memory=memory, device="cpu")
        peaks.append(watch.peak)
    assert peaks[0] > 4e6 > peaks[1]


@pytest.mark.parametrize(
    ("decoder", "grid"),
    [
        (
            te.ERPCCA(contrast=True),
            lambda n: {
                "shrinkage": np.linspace(0, 0.5, n),
                "n_components": range(1, n + 1),
                "window": [(0.05 * i, 0.6) for i in range(n)],
                "repetitions": [1, 2, 3, None][:n],
            },
        ),
        (
            te.LDA(),
            lambda n: {
                "shrinkage": np.linspace(0.1, 1, 10 * n),
                "train_size": np.linspace(0.5, 1, n),
            },
        ),
        (
            te.Decoder(te.Xdawn(), te.LDA()),
            lambda n: {
                "xdawn__n_components": range(1, n + 1),
                "lda__shrinkage": np.linspace(0.1, 1, n),
            },
        ),
        (
            te.Decoder(te.CSP(), te.LDA()),
            lambda n: {
                "csp__n_components": range(1, n + 1),
                "channels": [[i, 4, 5, 6] for i in range(n)],
            },
        ),
    ],
)
@pytest.mark.parametrize("as_on_a_gpu", [True, False])
def test_operations_do_not_grow_with_subjects_folds_or_grid(
    decoder, grid, as_on_a_gpu, monkeypatch
):
    if as_on_a_gpu:
        monkeypatch.setattr(backends.host, "is_plain", lambda values: False)
    counts = []
    for size in (2, 4):
        subjects = [small_speller(seed, 8, 7, sfreq=10).to(torch.float32) for seed in range(size)]
        with Operations() as operations:
            te.sweep(decoder, subjects, grid(size), cv=2 * size, device="cpu", memory="8GB")
        counts.append(len(operations.names))
    # Sixteen times the fits, and more; each subject is checked for NaN on its way in.
    # On a CPU, tied scores anywhere in the batch cost one more pass of the AUC.
    assert counts[1] <= counts[0] + (30 if as_on_a_gpu else 80)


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
