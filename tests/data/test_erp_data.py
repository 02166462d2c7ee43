import copy
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import torch

from torch_erp.data.erp_data import ERPData, time_order

pytestmark = pytest.mark.filterwarnings("error")

X = np.random.default_rng(0).standard_normal((12, 3, 5))
Y = np.arange(12) % 2
TASK = {
    "stimulus": np.tile([10, -3, 7], 4),
    "trial": np.repeat(["b", "a"], 6),
    "target": np.repeat([7, 10], 6),
}


def make(X=X, y=Y, **kwargs):
    return ERPData(X, y, **{"sfreq": 10, **kwargs})


def speller(**changes):
    return make(y=None, **{**TASK, "alphabet": "XYZ", "ch_names": ["Fz", "Cz", "Pz"], **changes})


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float32])
def test_a_tensor_keeps_device_precision_and_gradient(dtype, device):
    leaf = torch.tensor(X, dtype=dtype, device=device, requires_grad=True)
    data = make(leaf)[[1, 3]].pick([2])
    assert (data.X.dtype, data.X.device) == (dtype, leaf.device)
    data.X.sum().backward()
    assert leaf.grad.sum() == leaf.grad[[1, 3], 2].sum() == 10


def test_a_list_of_tensors_keeps_its_gradient():
    assert make(list(torch.tensor(X, requires_grad=True))).X.requires_grad


def test_meta_tensors_pass():
    assert make(torch.empty(12, 3, 5, device="meta"))[:4].X.shape == (4, 3, 5)


@pytest.mark.parametrize(
    "saved",
    [
        X.tolist(),
        np.asfortranarray(X),
        X.astype(">f8"),
        X[::-1].copy()[::-1],
        np.ma.array(X),
        np.broadcast_to(X, X.shape),
    ],
)
def test_any_layout_gives_the_same_values(saved):
    np.testing.assert_array_equal(make(saved).X, X)


@pytest.mark.parametrize("convert", [np.asarray, torch.as_tensor])
def test_large_integer_counts_are_exact(convert):
    counts = (2**30 + X * 100).astype(np.int32)
    np.testing.assert_array_equal(make(convert(counts)).X, counts)


@pytest.mark.parametrize(("scale", "offset"), [(1e-13, 0), (1e-6, 0), (1, 1e4), (1e37, 1e38)])
def test_any_unit_passes_unchanged_and_without_warning(scale, offset):
    values = (X * scale + offset).astype(np.float32)
    np.testing.assert_array_equal(make(values).X, values)


@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf])
def test_non_finite_values_are_located(value):
    broken = X.copy()
    broken[7, 1, 4] = value
    with pytest.raises(ValueError, match=r"epoch 7, channel 1 \('Cz'\), sample 4"):
        make(broken, ch_names=["Fz", "Cz", "Pz"])


def test_masked_values_are_not_unmasked():
    with pytest.raises(ValueError, match="epoch 3, channel 2"):
        make(np.ma.masked_equal(X, X[3, 2, 0]))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"X": X[0]}, r"axes \(epochs, channels, times\)"),
        ({"X": X.transpose(1, 2, 0)}, "Axis 2 has that length"),
        ({"X": X.transpose(0, 2, 1), "ch_names": list("abc")}, "Axis 2 has that length"),
        ({"X": X[:0], "y": None}, "no epochs"),
        ({"X": X * 1j}, "real numbers"),
        ({"X": [X[0], X[1, :, :3]]}, "ragged"),
        ({"X": [torch.ones(2, 3), torch.ones(2, 4)]}, "ragged"),
        ({"y": Y[:-1]}, "11 entries"),
        ({"y": np.eye(2)[Y]}, "one entry per epoch"),
        ({"sfreq": 0}, "sfreq"),
        ({"sfreq": "10"}, "sfreq"),
        ({"sfreq": None}, "sfreq"),
        ({"tmin": np.nan}, "tmin"),
        ({"ch_names": ["Cz", "Cz", "Pz"]}, "repeats 'Cz'"),
        ({"run": [0.0] * 11 + [np.nan]}, "run is missing for epoch 11"),
        ({"trial": ["a"] * 11 + [np.nan]}, "trial is missing for epoch 11"),
        ({"trial": ["a"] * 11 + [1]}, "mixes"),
        ({"onset": [0] * 11 + [np.inf]}, "epoch 11"),
        ({"onset": ["0:01"] * 12}, "seconds"),
        ({"stimulus": np.arange(12) / 2}, "epoch 1 has 0.5"),
        ({"stimulus": np.full(12, 1e30)}, "integer ids"),
        ({"stimulus": list("abcdefghijkl")}, "integer ids"),
        ({"stimulus": [[1, 2]] * 11 + [[1]]}, "ragged"),
        ({"stimulus": np.empty((12, 0))}, "one entry per epoch"),
        ({"target": Y}, "need stimulus"),
        (TASK, "y contradicts"),
    ],
)
def test_bad_input_names_its_cause(arguments, message):
    with pytest.raises(ValueError, match=message):
        make(**arguments)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"target": np.full(12, 8)}, "item 8, which no stimulus shows"),
        ({"trial": np.zeros(12)}, "several targets: 7, 10"),
        ({"alphabet": "XY"}, "2 symbols, but the data show 3"),
        ({"alphabet": {7: "X"}}, "no symbol for the items -3, 10"),
        ({"positive": 0}, "needs y"),
    ],
)
def test_inconsistent_tasks_are_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        speller(**changes)


def test_matlab_shapes_are_accepted():
    data = make(
        y=Y[None] * 1.0, sfreq=np.array([[20]], np.uint8), stimulus=Y[None] + 1.0, run=Y[:, None]
    )
    assert (data.sfreq, data.stimulus.dtype) == (20, np.int64)
    np.testing.assert_array_equal([data.is_target, data.stimulus - 1, data.run], [Y] * 3)


def test_pandas_columns_are_accepted():
    table = pd.DataFrame(TASK, index=np.arange(12)[::-1]).astype(
        {"stimulus": object, "trial": "category", "target": "Int64"}
    )
    assert speller(**table).y.tolist() == speller().y.tolist()
    assert make(stimulus=pd.Series([[1, 2]] * 12)).stimulus.shape == (12, 2)


def test_the_task_is_derived():
    data = speller()
    assert data.y.tolist() == [0, 0, 1] * 2 + [1, 0, 0] * 2
    assert data.repetition.tolist() == [0, 0, 0, 1, 1, 1] * 2
    assert data.trial_index.tolist() == [0] * 6 + [1] * 6
    assert data.spell(data.trial_targets) == "YZ"
    assert data.spell(torch.tensor(-3)) == "X"
    assert repr(data) == "ERPData(12 × 3 × 5 at 10 Hz, 4 targets, 2 trials, 3 items)"
    with pytest.raises(ValueError, match="no symbol for the items 0"):
        data.spell([0])


def test_trial_ids_may_restart_in_each_run():
    assert speller(trial=np.ones(12), run=TASK["trial"]).trial_targets.tolist() == [7, 10]


def test_repetitions_follow_onsets_not_positions():
    data = speller(onset=np.arange(12.0)[::-1])
    assert data.repetition.tolist() == [1, 1, 1, 0, 0, 0] * 2
    assert time_order(data).tolist() == list(range(11, -1, -1))


def test_what_is_unknown_says_how_to_give_it():
    data = make(y=None)
    with pytest.raises(ValueError, match="no labels"):
        _ = data.is_target
    with pytest.raises(ValueError, match="no attended items"):
        _ = data.trial_targets
    with pytest.raises(ValueError, match="no alphabet"):
        data.spell([0])


@pytest.mark.parametrize(
    "index", [3, -1, slice(None, None, -2), [5, 5, 0], Y == 1, torch.tensor([2, 9]), range(4)]
)
def test_indexing_keeps_every_column_aligned(index):
    data = speller(run=np.arange(12) // 6, onset=np.arange(12) / 2)
    part, rows = data[index], np.atleast_1d(np.arange(12)[index])
    np.testing.assert_array_equal(part.X, X[rows])
    for name in ("y", "stimulus", "trial", "target", "repetition", "run", "onset"):
        np.testing.assert_array_equal(getattr(part, name), getattr(data, name)[rows])
    assert part.items.tolist() == [-3, 7, 10]
    assert len(data) == 12


def test_one_epoch_alone_keeps_both_classes():
    assert make(y=Y + 1, positive=1)[1].classes == (2, 1)


@pytest.mark.parametrize("index", [(0, 1), "Target", [[0, 1]], None, True, 12, [0.5], [True]])
def test_bad_indices_are_refused(index):
    with pytest.raises(IndexError):
        make()[index]


def test_an_empty_selection_is_refused():
    with pytest.raises(ValueError, match="no epochs"):
        make()[[]]


def test_pick_and_to_leave_the_original_alone():
    data = speller(tmin=-0.1)
    picked = data.pick(["pz", 0]).to(torch.float32)
    assert (picked.ch_names, data.ch_names) == (["Pz", "Fz"], ["Fz", "Cz", "Pz"])
    np.testing.assert_array_equal(picked.X, X[:, [2, 0]].astype(np.float32))
    np.testing.assert_allclose(picked.times, [-0.1, 0, 0.1, 0.2, 0.3])
    with pytest.raises(ValueError, match="float type"):
        data.to(torch.int32)


def test_columns_are_copied():
    y = Y.copy()
    data = make(y=y)
    y[:] = 0
    assert data.is_target.sum() == 6


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda data: pickle.loads(pickle.dumps(data))])
def test_data_can_be_sent_to_a_worker(clone):
    other = clone(speller())
    assert other.spell(other.trial_targets) == "YZ"
    np.testing.assert_array_equal(other.X, X)


def test_warnings_point_at_the_caller():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        make(ch_names=["Fz", "Cz", "EOG"])
    assert [warning.filename for warning in caught] == [__file__]
