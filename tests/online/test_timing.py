import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.online.streams import assert_close, epochs, notices, scores
from torch_erp.online import OnlineDecoder
from torch_erp.online.timing import Aligner


def decode(speller, stamps, kept=None, size=16, lag=0.0, jitter=0.02, marker_stamps=None):
    """Play the samples ``kept`` with their stamps; markers arrive ``lag`` samples late."""
    live, aligner, results = OnlineDecoder(speller.decoder), Aligner(64, jitter), []
    kept = np.arange(len(stamps)) if kept is None else kept
    marker_stamps = stamps if marker_stamps is None else marker_stamps
    waiting = list(speller.markers)
    for start in range(0, len(kept), size):
        chunk = kept[start : start + size]
        while waiting and waiting[0][0] + lag <= chunk[-1]:
            at, code = waiting.pop(0)
            aligner.add_marker(marker_stamps[at], code)
        for message in aligner.packets(speller.run.signal[:, chunk], stamps[chunk]):
            results += live.handle(message)
    return results + live.handle(aligner.flush()) + live.finish()


def ideal(speller):
    return 5000 + np.arange(speller.run.signal.shape[1]) / 64


@settings(max_examples=6)
@given(size=st.integers(8, 900), lag=st.integers(-100, 40), speed=st.floats(0.99, 1.01))
def test_markers_find_their_samples_on_a_drifting_and_jittery_clock(speller, size, lag, speed):
    true = ideal(speller) * speed
    stamps = true + np.random.default_rng(0).uniform(-0.005, 0.005, len(true))
    results = decode(speller, stamps, size=size, lag=lag, marker_stamps=true)
    assert not notices(results)
    assert_close(scores(results), speller.scores)


@settings(max_examples=6)
@given(at=st.integers(300, 700), length=st.integers(1, 200))
def test_lost_samples_are_counted_exactly(speller, at, length):
    stamps = ideal(speller)
    kept = np.delete(np.arange(len(stamps)), np.s_[at : at + length])
    results = decode(speller, stamps, kept, size=64, jitter=0)
    assert f"Lost {length} samples" in notices(results)
    onsets = speller.run.samples
    assert [epoch.marker.sample for epoch in epochs(results)] == onsets.tolist()
    hit = (onsets < at + length) & (onsets + 50 >= at)
    np.testing.assert_array_equal(np.isnan(scores(results)), hit)


def test_clock_jumps_cost_only_the_epochs_around_them(speller):
    for jump, notice in ((1e7, "Lost 640 samples"), (-4000, "went back")):
        stamps = ideal(speller)
        stamps[400:] += jump
        results = decode(speller, stamps)
        assert notice in notices(results)
        assert 0 < np.isnan(scores(results)).sum() < 7
        assert_close(scores(results)[-60:], speller.scores[-60:])


def test_markers_on_another_clock_are_reported(speller):
    stamps = ideal(speller)
    ahead = decode(speller, stamps, marker_stamps=stamps + 1e9)
    assert notices(ahead).count("ahead of the signal") == 1
    behind = decode(speller, stamps, marker_stamps=stamps - 4000)
    assert notices(behind).count("behind the signal") == 1
    assert np.isnan(scores(ahead + behind)).all()
