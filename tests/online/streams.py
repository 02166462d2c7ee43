"""Simulated recordings, and ways to play them."""

import numpy as np

import torch_erp as te

ALPHABET = "ABCDEFGHIJKLMNOPQRSTUVWXYZ123456789_"
TASK = {"items": "6x6", "trial_gap": 1, "alphabet": ALPHABET}
GUGER = {"keys": {"time": 0, "marker": 9, "label": 10}, "items": "6x6", "trial_gap": 2}


def save_run(path, run, labelled=True):
    marker, label = np.zeros((2, run.signal.shape[1]))
    marker[run.samples], label[run.samples] = run.codes, run.task["y"]
    lines = {"marker": marker, "label": label} if labelled else {"marker": marker}
    np.savez(path, signal=run.signal, sfreq=run.sfreq, ch_names=run.ch_names, **lines)
    return path


class Speller:
    """A training session and a test session of one subject, on disk and read."""

    def __init__(self, folder):
        same = {"n_runs": 1, "n_channels": 6, "sfreq": 64, "n_repetitions": 5, "snr": 1.3}
        (first,) = te.simulate_runs("matrix", 3, text="CALIBRATE", **same)
        (self.run,) = te.simulate_runs("matrix", 3, text="LIVE", session=1, **same)
        self.training_file = save_run(folder / "training.npz", first)
        self.file = save_run(folder / "live.npz", self.run)
        self.training = te.read(self.training_file, causal=True, **TASK)
        self.data = te.read(self.file, preprocessing=self.training.preprocessing)
        self.decoder = te.Decoder(te.Xdawn(2), te.LDA()).fit(self.training)
        self.scores = self.decoder.decision_function(self.data)
        self.markers = list(zip(self.run.samples.tolist(), self.run.codes.tolist(), strict=True))

    def play(self, live, size=16, signal=None, markers=None, lag=0):
        signal = self.run.signal if signal is None else signal
        return play(live, signal, self.markers if markers is None else markers, size, lag)


def play(live, signal, markers, size, lag=0):
    """Push ``signal`` in packets, and each marker ``lag`` samples after its own."""
    results, sent = [], 0
    samples = np.array([getattr(m, "sample", None) or m[0] for m in markers])
    for start in range(0, signal.shape[1], size):
        due = int((samples + lag < start + size).sum())
        results += live.push(signal[:, start : start + size], markers[sent:due])
        sent = due
    return results + live.push(markers=markers[sent:]) + live.finish()


def epochs(results):
    return [r for r in results if isinstance(r, te.online.ScoredEpoch)]


def scores(results):
    return np.array([epoch.score for epoch in epochs(results)])


def decisions(results):
    return [r for r in results if isinstance(r, te.online.Decision)]


def notices(results):
    return " ".join(r.text for r in results if isinstance(r, te.online.Notice))


def item_scores(results):
    return np.array([list(decision.scores.values()) for decision in decisions(results)])


def assert_close(found, expected, tolerance=1e-4):
    scale = np.abs(expected[np.isfinite(expected)]).max()
    np.testing.assert_allclose(found, expected, atol=tolerance * scale, rtol=0)
