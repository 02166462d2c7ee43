import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torch_erp.data.axes import Axes

AXES = Axes(100.0, -0.1, ("Fz", "Cz", "Pz"))


@given(st.integers(0, 49), st.integers(1, 50), st.floats(-0.45, 0.45), st.floats(1, 5000))
def test_each_end_of_a_window_goes_to_the_nearest_sample(start, length, error, sfreq):
    window = (-0.2 + (start + error) / sfreq, -0.2 + (start + length - error) / sfreq)
    assert Axes(sfreq, -0.2).samples(window, 99) == (start, start + length)


@pytest.mark.parametrize("wrap", [tuple, list, np.array, torch.tensor])
def test_windows_are_half_open(wrap):
    assert AXES.samples(wrap([0, 0.4]), 50) == (10, 50)
    assert AXES.samples(None, 50) == (0, 50)


@pytest.mark.parametrize(
    ("window", "message"),
    [
        ((0, 0.41), "runs from -0.1 to 0.4 s"),
        ((-0.2, 0.1), "outside"),
        ((0.1, 0.102), "no sample"),
        ((0.3, 0.1), "start before"),
        ((0, np.nan), "in seconds"),
        (np.array(0.3), "in seconds"),
        ("ab", "in seconds"),
    ],
)
def test_bad_windows(window, message):
    with pytest.raises(ValueError, match=message):
        AXES.samples(window, 50)


def test_lengths_are_made_odd_by_adding_one():
    assert [AXES.odd_length(seconds) for seconds in (0, 0.1, 0.11)] == [1, 11, 11]


@pytest.mark.parametrize(
    "channels",
    [
        ["Fz", "PZ"],
        [0, -1],
        ("fz", 2),
        np.array([0, 2]),
        torch.tensor([0, 2]),
        range(0, 3, 2),
        [True, False, True],
        np.array([True, False, True]),
        np.array(["Fz", "Pz"]),
    ],
)
def test_ways_to_name_channels(channels):
    assert AXES.indices(channels, 3) == [0, 2]


@pytest.mark.parametrize("channel", ["Cz", 1, np.int64(1)])
def test_one_channel_needs_no_list(channel):
    assert AXES.indices(channel, 3) == [1]


@pytest.mark.parametrize(
    ("channels", "message"),
    [
        ("CPz", "Did you mean"),
        (["Cz", 1], "twice"),
        ([], "empty"),
        ([3], "no index"),
        (0.5, "no index"),
        ([True, False], "mask"),
    ],
)
def test_bad_channels(channels, message):
    with pytest.raises(ValueError, match=message):
        AXES.indices(channels, 3)


def test_names_need_ch_names():
    with pytest.raises(ValueError, match="no ch_names"):
        Axes(1.0).indices("Cz", 3)
