import mne
import numpy as np
import pytest

from torch_erp.datasets import read_inria_errp

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

X = np.random.default_rng(0).standard_normal((3, 4, 141)) * 1e-6


def save(path, sfreq=200.0, names=("bad", "good")):
    info = mne.create_info(["Cz", "EOG", "Pz", "FeedBackEvent"], sfreq, "eeg")
    events = np.array([[400, 0, 1], [2000, 0, 0], [3600, 0, 1]])
    event_id = {name: code for code, name in enumerate(names)}
    epochs = mne.EpochsArray(X, info, events, -0.1, event_id, verbose="error")
    epochs.save(path, fmt="double", overwrite=True, verbose="error")


@pytest.mark.parametrize("subject", [2, "02", "S02", "s2"])
def test_sessions_become_runs(tmp_path, subject):
    for name in ("S02_Sess02", "S02_Sess01", "S12_Sess01"):
        save(tmp_path / f"{name}-epo.fif")
    data = read_inria_errp(tmp_path, subject)
    np.testing.assert_array_equal(data.X, np.tile(X[:, ::2, 20:140:4], (2, 1, 1)))
    assert (data.y.tolist(), data.onset.tolist()) == ([0, 1, 0] * 2, [2, 10, 18] * 2)
    assert (data.run.tolist(), data.sfreq, data.tmin) == ([0, 0, 0, 1, 1, 1], 50, 0)


def test_wrong_folders_and_files(tmp_path):
    path = tmp_path / "S02_Sess01-epo.fif"
    save(path)
    with pytest.raises(FileNotFoundError, match="Its subjects: 'S02'"):
        read_inria_errp(tmp_path, 3)
    with pytest.raises(FileNotFoundError, match="no folder"):
        read_inria_errp(path, 2)
    path.write_bytes(path.read_bytes()[:-5000])
    with pytest.raises(ValueError, match=r"Sess01.*truncated"):
        read_inria_errp(tmp_path, 2)
    for change, message in [({"sfreq": 100.0}, "200 Hz"), ({"names": "ab"}, "good and bad")]:
        save(path, **change)
        with pytest.raises(ValueError, match=message):
            read_inria_errp(tmp_path, 2)


def test_real_recordings(recordings):
    data = read_inria_errp(recordings / "inria-errp", 2)
    assert (data.X.shape, data.y.sum(), data.run.max()) == ((299, 56, 30), 114, 4)
