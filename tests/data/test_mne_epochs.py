import mne
import numpy as np
import pandas as pd
import pytest

from torch_erp.data.erp_data import ERPData

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

SAMPLES = 100 + 50 * np.arange(24)
CODES = np.tile([1, 2, 3], 8)
EVENTS = {"Target": 1, "NonTarget/left": 2, "NonTarget/right": 3}
TYPES = {"Fz": "eeg", "Cz": "eeg", "Pz": "eeg", "eye": "eog", "STI": "stim"}


@pytest.fixture(autouse=True)
def quiet():
    with mne.use_log_level("error"):
        yield


def make(events=EVENTS, types=TYPES, **kwargs):
    signal = np.random.default_rng(0).standard_normal((len(types), 1500)) * 1e-5
    signal[0, SAMPLES[4] + 5] = 1e-3
    raw = mne.io.RawArray(signal, mne.create_info(list(types), 200.0, list(types.values())))
    table = np.c_[SAMPLES, 0 * SAMPLES, CODES]
    return mne.Epochs(raw, table, events, -0.04, 0.2, **{"preload": True, **kwargs})


def test_signal_axes_and_onsets():
    epochs = make()
    epochs.info["bads"] = ["Cz"]
    data = ERPData.from_mne(epochs)
    assert data.ch_names == ["Fz", "Pz"]
    np.testing.assert_array_equal(data.X, epochs.get_data()[:, [0, 2]])
    np.testing.assert_allclose(data.times, epochs.times, atol=1e-12)
    np.testing.assert_array_equal(data.onset, SAMPLES / 200)
    assert data.y.tolist() == ["Target", "NonTarget", "NonTarget"] * 8
    assert data.run is None
    data.X.zero_()
    assert epochs.get_data().all()


@pytest.mark.parametrize("target", ["left", "NonTarget/left", "left/NonTarget", "LEFT", 2, [2]])
def test_events_by_name_tag_or_code_keep_their_names(target):
    data = ERPData.from_mne(make(), target, nontarget="right", run=np.arange(24))
    assert data.classes == ("NonTarget/right", "NonTarget/left")
    assert data.is_target.tolist() == [True, False] * 8
    np.testing.assert_array_equal(data.run, np.flatnonzero(CODES > 1))
    np.testing.assert_array_equal(data.onset, SAMPLES[CODES > 1] / 200)


def test_several_events_make_one_class():
    np.testing.assert_array_equal(ERPData.from_mne(make(), ["left", 3]).is_target, CODES > 1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"target": "Targt"}, "Did you mean 'Target'.*NonTarget/left=2"),
        ({"target": 9}, "Target=1"),
        ({"target": []}, "names no event"),
        ({"target": "left", "nontarget": "NonTarget"}, "both"),
        ({"target": None, "nontarget": 2}, "needs target"),
        ({"trails": CODES}, "Did you mean 'trial'"),
        ({"trial": "letter"}, "metadata"),
        ({"trial": [1, 2]}, "2 entries"),
        ({"picks": ["Fz", "Oz"]}, "Oz"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        ERPData.from_mne(make(), **arguments)


def test_each_way_in_points_to_the_other():
    with pytest.raises(TypeError, match=r"needs mne\.Epochs"):
        ERPData.from_mne(make().average())
    with pytest.raises(TypeError, match="from_mne"):
        ERPData(make(), sfreq=200)


def test_the_task_comes_from_metadata():
    trial = np.arange(24) // 12
    table = pd.DataFrame({"lit": [[c, c + 3] for c in CODES], "letter": trial, "goal": trial + 4})
    data = ERPData.from_mne(
        make(metadata=table),
        None,
        stimulus="lit",
        trial="letter",
        target_item="goal",
        alphabet="ABCDEF",
    )
    assert data.spell(data.trial_targets) == "DE"
    np.testing.assert_array_equal(data.y, trial + 1 == CODES)
    with pytest.raises(ValueError, match="Did you mean 'letter'"):
        ERPData.from_mne(make(metadata=table), trial="leter")


def test_lazy_rejection_keeps_columns_aligned_and_the_epochs_untouched():
    epochs = make(preload=False, reject={"eeg": 5e-4})
    data = ERPData.from_mne(epochs, run=np.arange(24))
    kept = np.delete(np.arange(24), 4)
    np.testing.assert_array_equal([data.run, data.is_target], [kept, CODES[kept] == 1])
    assert len(epochs.events) == 24
    with pytest.raises(ValueError, match="all were dropped"):
        ERPData.from_mne(make(preload=False, reject={"eeg": 1e-9}))


@pytest.mark.parametrize("picks", [None, "eeg", ["eeg"]])
def test_a_trigger_typed_as_eeg_is_dropped(picks):
    with pytest.warns(UserWarning, match="Dropped 'FeedBackEvent'") as caught:
        data = ERPData.from_mne(make(types=TYPES | {"FeedBackEvent": "eeg"}), picks=picks)
    assert data.ch_names == ["Fz", "Cz", "Pz"]
    assert caught[0].filename == __file__


@pytest.mark.parametrize("picks", [["STI", "Cz"], [4, 1]])
def test_what_is_picked_by_name_or_index_stays(picks):
    epochs = make()
    epochs.info["bads"] = ["Cz"]
    with pytest.warns(UserWarning, match="Suspect"):
        data = ERPData.from_mne(epochs, picks=picks)
    assert data.ch_names == ["STI", "Cz"]
    np.testing.assert_array_equal(data.X, epochs.get_data()[:, [4, 1]])


def test_mixed_units_get_a_warning():
    with pytest.warns(UserWarning, match="different units"):
        ERPData.from_mne(make(types={"Cz": "eeg", "MEG 0111": "mag"}))


@pytest.mark.parametrize("lower", [lambda e: e.decimate(4), lambda e: e.resample(50)])
def test_onsets_survive_a_lower_rate_and_saving(lower, tmp_path):
    epochs = lower(make())
    epochs.save(tmp_path / "a-epo.fif")
    for version in (epochs, mne.read_epochs(tmp_path / "a-epo.fif", preload=False)):
        data = ERPData.from_mne(version)
        assert data.sfreq == 50
        np.testing.assert_allclose(data.onset, SAMPLES / 200)


def test_joined_recordings_keep_their_intervals():
    joined = mne.concatenate_epochs([make().decimate(4), make().decimate(4)])
    gaps = np.diff(ERPData.from_mne(joined).onset)
    np.testing.assert_allclose(np.delete(gaps, 23), 0.25)
    assert gaps[23] > 1


def test_a_clock_that_restarts_begins_a_run_even_after_shuffling():
    second = make()
    second.events[:, 0] += 1
    order = np.random.default_rng(0).permutation(48)
    joined = mne.concatenate_epochs([make(), second], add_offset=False)
    np.testing.assert_array_equal(ERPData.from_mne(joined[order]).run, order // 24)


def test_one_recording_in_another_order_stays_one_run():
    epochs = make()
    by_class = mne.concatenate_epochs([epochs["Target"], epochs["NonTarget"]], add_offset=False)
    for reordered in (by_class, epochs[np.roll(np.arange(24), 12)]):
        data = ERPData.from_mne(reordered)
        assert data.run is None
        np.testing.assert_array_equal(np.sort(data.onset), SAMPLES / 200)


def test_numbered_events_are_no_onsets():
    source = make()
    events = np.c_[np.arange(24), 0 * CODES, CODES]
    epochs = mne.EpochsArray(source.get_data(), source.info, events, event_id=EVENTS)
    for version in (epochs, epochs[::5], epochs[0], mne.concatenate_epochs([epochs, epochs])):
        assert ERPData.from_mne(version).onset is None


def test_real_error_potentials(recordings):
    epochs = mne.read_epochs(recordings / "inria-errp" / "S02_Sess01-epo.fif")
    with pytest.warns(UserWarning, match="Dropped 'EOG'"):
        data = ERPData.from_mne(epochs, "bad")
    assert (data.X.shape, data.classes) == ((49, 56, 141), ("good", "bad"))
    assert data.is_target.sum() == 10
    assert "FeedBackEvent" not in data.ch_names
