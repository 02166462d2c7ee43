import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import softmax

import torch_erp as te
from tests.online.streams import assert_close, decisions, epochs, item_scores
from torch_erp.functional import stopping as kernels
from torch_erp.online import OnlineDecoder, Stopping, calibrate_stopping, evaluate_stopping


def literal_stop(scores, rule):
    """The repetitions and the item of one trial's ``(repetitions, items)``."""
    for count, row in enumerate(scores[: rule.most], start=1):
        logits = np.sort(rule.scale * count * row)
        sure = softmax(logits)[-1] if rule.rule == "posterior" else logits[-1] - logits[-2]
        if count >= rule.least and sure >= rule.threshold:
            break
    return count, row.argmax()


def by_repetition(decoder, data):
    counts = range(1, data.repetition.max() + 2)
    return np.stack([decoder.item_scores(data, count) for count in counts], axis=1)


def normal_scores(separation, n_trials, noise=1.0):
    rng = np.random.default_rng(0)
    single = rng.normal(size=(n_trials, 6, 8)) + separation * (np.arange(8) == 0)
    return torch.tensor(noise * single.cumsum(1) / np.arange(1, 7)[:, None])


@pytest.mark.parametrize("noise", [1e-6, 1.0, 1e6])
def test_the_scale_of_normal_scores_is_their_gap_over_their_variance(noise, device):
    scores = normal_scores(0.8, 3000, noise).float().to(device)
    target = torch.zeros(3000, dtype=torch.long, device=device)
    scale = kernels.evidence_scale(scores, target, scores.new_ones(3000, 6))
    assert scale.item() == pytest.approx(0.8 / noise, rel=0.05)


def test_the_scale_is_finite_without_errors_and_zero_without_evidence():
    target, weight = torch.zeros(5, dtype=torch.long), torch.ones(5, 6)
    assert 0 < kernels.evidence_scale(normal_scores(30, 5), target, weight) < 30
    assert kernels.evidence_scale(normal_scores(-1, 5), target, weight) == 0
    assert kernels.evidence_scale(torch.zeros(5, 6, 8), target, weight) == 0


def test_the_scale_ignores_unshown_items_and_unweighted_trials():
    scores, target = normal_scores(1, 20), torch.zeros(20, dtype=torch.long)
    padded = torch.nn.functional.pad(scores, (0, 2), value=-torch.inf)
    padded[10:] = torch.nan
    weight = (torch.arange(20) < 10).double()[:, None].expand(20, 6)
    expected = kernels.evidence_scale(scores[:10], target[:10], weight[:10])
    assert kernels.evidence_scale(padded, target, weight).item() == pytest.approx(expected.item())


def test_kernels_read_nothing_on_the_host():
    scores = torch.empty(2, 5, 6, 8, device="meta")
    scale = kernels.evidence_scale(scores, scores[..., 0, 0].long(), scores[..., 0])
    logits = kernels.item_logits(scores, 3, scale[:, None, None])
    sure = kernels.margin(logits) + kernels.posterior(logits)
    assert kernels.stopping_points(sure, scale, 1, scores[..., 0, 0].long()).shape == (2, 5)


@given(
    rule=st.sampled_from([("posterior", 0.5), ("posterior", 0.99), ("margin", 2.0)]),
    least=st.integers(1, 3),
    most=st.integers(3, 6),
    scale=st.floats(0, 3),
)
def test_stopping_points_match_a_loop(rule, least, most, scale):
    scores, stopping = normal_scores(1, 30), Stopping(*rule, least, most, scale)
    sure = getattr(kernels, rule[0])(kernels.item_logits(scores, torch.arange(1, 7), scale))
    found = kernels.stopping_points(sure, torch.tensor(rule[1]), least, torch.tensor(most))
    assert found.tolist() == [literal_stop(trial, stopping)[0] for trial in scores.numpy()]


@pytest.mark.parametrize("decoder", [te.LDA(), te.ERPCCA(contrast=True)])
@pytest.mark.parametrize("rule", [Stopping(), Stopping("margin", 6, least=2, most=4)])
def test_online_stops_where_the_offline_scores_say(speller, decoder, rule):
    decoder = decoder.clone().fit(speller.training)
    rule = calibrate_stopping(decoder, speller.training, rule)
    results = speller.play(OnlineDecoder(decoder, stopping=rule))
    expected = [literal_stop(trial, rule) for trial in by_repetition(decoder, speller.data)]
    assert [(d.repetitions, d.item) for d in decisions(results)] == expected
    assert rule.rule in {decision.reason for decision in decisions(results)}
    counts = [count for count, _ in expected]
    assert sum(epoch.counted for epoch in epochs(results)) == 12 * sum(counts) < 240
    # The decision comes with its repetition's last epoch, and waits for no later one.
    assert results.index(decisions(results)[0]) == 12 * counts[0]


def test_a_fixed_number_of_repetitions(speller):
    results = speller.play(OnlineDecoder(speller.decoder, stopping=Stopping("fixed", most=2)))
    assert_close(item_scores(results), speller.decoder.item_scores(speller.data, 2))
    assert {decision.reason for decision in decisions(results)} == {"repetitions"}


def test_no_stop_while_an_item_lacks_evidence(speller):
    signal = speller.run.signal.copy()
    signal[:, : speller.run.samples[9]] = np.nan
    live = OnlineDecoder(speller.decoder, stopping=Stopping(threshold=0, scale=1.0))
    assert [d.repetitions for d in decisions(speller.play(live, signal=signal))] == [2, 1, 1, 1]


def test_evaluation_equals_separate_fits_and_calibrations():
    data = te.simulate("matrix", n_trials=12, n_repetitions=4, n_channels=4, snr=0.8).to(
        torch.float64
    )
    thresholds = {"posterior": [0.6, 0.9], "margin": [1.5]}
    table = evaluate_stopping(te.LDA(), data, thresholds, least=2, cv="run", pause=3)
    for row in table[table.rule != "fixed"].itertuples():
        stops = []
        for run in (0, 1):
            training, test = data[data.run != run], data[data.run == run]
            rule = calibrate_stopping(te.LDA(), training, Stopping(row.rule, row.threshold, 2))
            stops += [literal_stop(s, rule) for s in by_repetition(te.LDA().fit(training), test)]
        counts, items = np.array(stops).T
        assert row.repetitions == pytest.approx(counts.mean())
        assert row.item_accuracy == pytest.approx((items == data.trial_targets).mean())
        assert row.seconds == pytest.approx(12 * 0.175 * counts.mean() + 3)
    swept = te.sweep(te.LDA(), data, {"repetitions": [1, 2, 3, 4]}, cv="run").to_frame()
    fixed = table[table.rule == "fixed"]
    assert_close(fixed.item_accuracy, swept.groupby("repetitions").item_accuracy.mean().values)
    p = fixed.item_accuracy.iloc[0]
    bits = np.log2(36) + p * np.log2(p) + (1 - p) * np.log2((1 - p) / 35)
    assert fixed.itr.iloc[0] == pytest.approx(bits * 60 / (2.1 + 3))


def test_a_threshold_is_kept_as_a_probability():
    data = te.simulate("matrix", n_trials=120, n_repetitions=12, n_channels=4, sfreq=20, snr=0.7)
    table = evaluate_stopping(te.LDA(), data, {"posterior": [0.9]}, cv=2)
    assert 0.87 < table.item_accuracy[0] <= 1
    assert table.repetitions[0] < 8


def test_noise_never_looks_sure_although_the_decoder_fits_it():
    data = te.simulate("matrix", n_trials=10, n_repetitions=5, snr=0)
    decoder = te.LDA(1e-3).fit(data)
    assert (decoder.predict_items(data) == data.trial_targets).all()
    table = evaluate_stopping(decoder, data, {"posterior": [0.9]})
    assert table.repetitions[0] == 5
    assert table.item_accuracy.max() <= 0.3
    assert calibrate_stopping(decoder, data).scale < 0.05


def test_trials_of_unequal_length():
    data = te.simulate("matrix", n_trials=6, n_repetitions=4, n_channels=4)
    data = data[(data.trial > 2) | (data.repetition < 2)]
    table = evaluate_stopping(te.ERPCCA(), data, {"margin": [1e9]})
    assert table.repetitions.tolist() == [3, 1, 2, 2.5, 3]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"rule": "posteroir"}, "Did you mean 'posterior'"),
        ({"threshold": 95}, "between 0 and 1"),
        ({"rule": "margin", "threshold": -1}, "zero or more"),
        ({"least": 4, "most": 3}, "fewer than"),
        ({"least": 0}, "whole number"),
        ({"rule": "fixed"}, "takes most="),
        ({"scale": float("nan")}, "scale"),
    ],
)
def test_bad_rules(arguments, message):
    with pytest.raises(ValueError, match=message):
        Stopping(**arguments)


def test_data_that_allow_no_held_out_scores(speller):
    data = speller.training
    with pytest.raises(ValueError, match="needs trials"):
        calibrate_stopping(te.LDA(), te.simulate("oddball", n_epochs=50))
    with pytest.raises(ValueError, match="at least two trials"):
        calibrate_stopping(te.LDA(), data[:60])
    with pytest.raises(ValueError, match="at least two trials"):
        evaluate_stopping(te.LDA(), data[:120])
    with pytest.raises(ValueError, match="part of a trial"):
        evaluate_stopping(te.LDA(), data, cv=[(np.arange(400), np.arange(410, 540))])
