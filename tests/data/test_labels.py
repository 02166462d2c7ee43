import numpy as np
import pandas as pd
import pytest
import torch

from torch_erp.data.erp_data import ERPData
from torch_erp.data.labels import Classes


def labelled(y, positive=None):
    return ERPData(np.zeros((len(y), 1, 2)), y, sfreq=1, positive=positive)


@pytest.mark.parametrize("wrap", [list, np.array, pd.Series, pd.Categorical])
@pytest.mark.parametrize(
    ("negative", "positive", "told"),
    [
        (0, 1, False),
        (0.0, 1.0, False),
        (-1, 1, False),
        (False, True, False),
        ("NonTarget", "Target", False),
        ("non-target", "TARGET", False),
        (1, 2, True),
        (1, 0, True),
        (True, False, True),
        ("good", "bad", True),
        ("Target", "NonTarget", True),
    ],
)
def test_any_two_labels_come_back_as_given(wrap, negative, positive, told):
    y = [positive, negative, negative]
    data = labelled(wrap(y), positive if told else None)
    assert data.is_target.tolist() == [True, False, False]
    decoded = Classes(*data.classes).decode(data.is_target).tolist()
    assert [(label, type(label)) for label in decoded] == [(label, type(label)) for label in y]


def test_a_word_and_a_number_stay_what_they_are():
    data = labelled([0, "hit"], "hit")
    assert Classes(*data.classes).decode(data.is_target).tolist() == [0, "hit"]


def test_tensors_are_labels_too():
    assert labelled(torch.tensor([1, 2]), torch.tensor(2)).classes == (1, 2)


@pytest.mark.parametrize("y", [[1, 2], [0, 2], [-1, 0], ["good", "bad"], ["0", "1"], [2, 2]])
def test_ambiguous_labels_ask_for_positive(y):
    with pytest.raises(ValueError, match="positive="):
        labelled(y)


@pytest.mark.parametrize(
    ("y", "positive", "classes"),
    [
        ([0], None, (0, 1)),
        ([-1], None, (-1, 1)),
        (["NonTarget"], None, ("NonTarget", "Target")),
        (["Target"], "Target", ("NonTarget", "Target")),
        ([1], 2, (1, 2)),
        ([0], 0, (1, 0)),
    ],
)
def test_one_class_may_be_absent(y, positive, classes):
    assert labelled(y, positive).classes == classes


@pytest.mark.parametrize(
    "y",
    [
        [0, np.nan],
        [0, None],
        ["Target", np.nan],
        pd.array([1, None]),
        pd.array(["a", None]),
        pd.array([True, None]),
    ],
)
def test_a_missing_label_is_located(y):
    with pytest.raises(ValueError, match="y is missing for epoch 1"):
        labelled(y)


@pytest.mark.parametrize(
    ("y", "positive", "message"),
    [([0, 1, 2], 2, "has 3: 0, 1, 2"), ([1, 2], 3, "not among"), ([2, 2], "2", "not among")],
)
def test_impossible_classes_are_refused(y, positive, message):
    with pytest.raises(ValueError, match=message):
        labelled(y, positive)
