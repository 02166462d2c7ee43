import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.model_selection import GroupKFold, KFold, StratifiedKFold

import torch_erp as te
from tests.examples import small_oddball, small_speller
from torch_erp.sweeps.folds import make_folds


def epochs(count, **columns):
    """One second each."""
    return te.ERPData(
        np.random.default_rng(0).normal(size=(count, 1, 10)),
        np.arange(count) % 2,
        sfreq=10,
        **columns,
    )


@given(st.lists(st.integers(1, 5), min_size=5, max_size=30), st.integers(2, 5))
def test_trial_u_of_U_is_in_fold_u_times_folds_over_U(lengths, n_folds):
    unit = np.repeat(np.arange(len(lengths)), lengths)
    folds = make_folds(epochs(len(unit), trial=100 - 3 * unit), n_folds)
    for fold, (train, test) in enumerate(zip(folds.train, folds.test, strict=True)):
        assert_array_equal(test, np.flatnonzero(unit * n_folds // len(lengths) == fold))
        assert_array_equal(np.flatnonzero(train == 0), test)


@given(st.integers(0, 1000))
def test_exactly_the_overlapping_epochs_are_dropped_even_when_shuffled(seed):
    rng = np.random.default_rng(seed)
    samples, run = np.tile(rng.integers(1, 8, 30).cumsum(), 2), np.repeat([0, 1], 30)
    order = np.r_[0, 1 + rng.permutation(59)]
    samples, run = samples[order], run[order]
    folds = make_folds(epochs(60, onset=samples / 10, run=run), 3)
    for fold, (train, test) in enumerate(zip(folds.train, folds.test, strict=True)):
        assert_array_equal(np.sort(order[test]), np.arange(20 * fold, 20 * fold + 20))
        shares_a_sample = (np.abs(samples - samples[test, None]) < 10) & (run == run[test, None])
        assert_array_equal(train == 0, shares_a_sample.any(0))


def test_a_sweep_with_dropped_epochs_equals_single_fits():
    data = te.simulate("oddball", n_epochs=400, n_channels=4, sfreq=20).to(torch.float64)
    data = te.ERPData(data.X, data.y, sfreq=20, onset=0.2 * np.arange(400))
    decoders = {
        "lda": te.LDA(),
        "cca": te.ERPCCA(contrast=True),
        "csp": te.Decoder(te.CSP(2), te.LDA()),
    }
    frame = te.sweep(decoders, data, cv=5).to_frame()
    train, test = data[np.r_[0:157, 243:400]], data[160:240]
    expected = [
        te.sweep(decoder, train, test=test).to_frame()["auc"][0] for decoder in decoders.values()
    ]
    assert_allclose(frame[frame["fold"] == 2]["auc"], expected)


def test_runs_splitters_and_generators():
    data = small_speller(n_runs=2)
    assert_array_equal(make_folds(data, "run").test[1], np.flatnonzero(data.run == data.run[-1]))
    for test in make_folds(data, GroupKFold(3)).test:
        assert len(test) == np.isin(data.trial_index, data.trial_index[test]).sum()
    subjects = [small_oddball(0), small_oddball(1)]
    by_splitter = te.sweep(te.LDA(), subjects, cv=StratifiedKFold(3)).to_frame()
    by_generator = te.sweep(
        te.LDA(), subjects, cv=StratifiedKFold(3).split(subjects[0].X, subjects[0].y)
    )
    assert by_splitter.equals(by_generator.to_frame())


def test_shuffled_folds_of_overlapping_epochs_get_a_warning():
    with pytest.warns(UserWarning, match="share samples with a training epoch"):
        make_folds(small_speller(), KFold(3, shuffle=True, random_state=0))
