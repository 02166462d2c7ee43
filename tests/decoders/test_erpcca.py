import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis

import torch_erp as te
from tests import literal
from tests.examples import small_oddball, small_speller


def literal_rows(train, test, features, model, contrast):
    X = train.X.numpy()
    A, B, _ = literal.cca(X, train.y, 3, model, contrast)
    signals = literal.model_signals(X, train.y, model)
    return [literal.erpcca_rows(data, features, A, B, signals, contrast) for data in (train, test)]


@pytest.fixture(scope="module")
def halves():
    data = small_speller(snr=1)
    # The last trial is cut short, so trials differ in length.
    return data[data.trial_index < 4], data[data.trial_index >= 4][:-12]


@pytest.mark.parametrize("model", ["impulse", "average"])
@pytest.mark.parametrize("contrast", [False, True])
def test_max_is_the_mean_correlation_with_each_items_sequence(halves, device, model, contrast):
    train, test = halves
    expected = literal_rows(train, test, "R", model, contrast)[1].mean(-1)
    fitted = te.ERPCCA(3, model, contrast).fit(train.to(device))
    assert_allclose(fitted.item_scores(test), expected, atol=1e-9)
    assert_array_equal(fitted.predict_items(test), test.items[expected.argmax(1)])
    assert_allclose(
        fitted.item_scores(test, 1),
        fitted.item_scores(test[test.repetition == test.repetition.min()]),
    )


@pytest.mark.parametrize(("features", "contrast"), [("R", False), ("R", True), ("U", False)])
def test_classifiers_train_on_a_row_per_trial_and_item(halves, features, contrast):
    train, test = halves
    rows, new = literal_rows(train, test, features, "impulse", contrast)
    y = (train.items == train.trial_targets[:, None]).ravel().astype(int)
    coef, intercept = literal.lda(rows.reshape(len(y), -1), y)
    fitted = te.ERPCCA(features=features, contrast=contrast, classifier="lda").fit(train)
    assert_allclose(fitted.item_scores(test), new @ coef + intercept, atol=1e-6)


def test_the_users_classifier_gets_the_same_rows(halves):
    train, test = halves
    theirs = te.ERPCCA(classifier=LinearDiscriminantAnalysis("lsqr", 0.1)).fit(train)
    ours = te.ERPCCA(classifier=te.LDA(0.1, priors="empirical")).fit(train)
    assert_allclose(theirs.item_scores(test), ours.item_scores(test), atol=1e-8)


@pytest.mark.parametrize("classifier", ["max", "lda", "svm", "nb"])
def test_held_out_trials_do_not_reach_the_classifier(classifier):
    data = small_speller()
    weight = data.trial_index != np.array([[0], [5]])
    batch = te.ERPCCA(contrast=True, classifier=classifier).fit(data, weight).item_scores(data)
    alone = te.ERPCCA(contrast=True, classifier=classifier).fit(data[weight[1]]).item_scores(data)
    assert_allclose(batch[1], alone, atol=1e-5)


@pytest.mark.parametrize("contrast", [False, True])
def test_without_trials_each_epoch_is_a_row(contrast):
    data = small_oddball(strength=1)
    X = data.X.numpy()
    A, B, _ = literal.cca(X, data.y, 3, contrast=contrast)
    signals = literal.model_signals(X, data.y, "impulse")
    expected = np.array(
        [literal.r_features(x[None], np.array([True]), A, B, signals, False).mean() for x in X]
    )
    fitted = te.ERPCCA(contrast=contrast).fit(data)
    scores = fitted.decision_function(data)
    assert_allclose(scores - scores.mean(), expected - expected.mean(), atol=1e-9)
    assert min((scores[data.y == 1] > 0).mean(), (scores[data.y == 0] < 0).mean()) > 0.85


def test_lateralised_responses_gain_from_contrast():
    data = te.simulate("n2pc", 0)
    results = te.sweep(te.ERPCCA(), data, {"contrast": [False, True]}, metrics="item_accuracy")
    without, with_contrast = results.summary()["item_accuracy"]
    assert with_contrast > max(0.9, without)


def test_it_offers_the_fitted_values_of_its_cca():
    data = small_oddball()
    fitted, cca = te.ERPCCA(2, window=(0, 0.4)).fit(data), te.CCA(2, window=(0, 0.4)).fit(data)
    for name in ("filters_", "patterns_", "waveforms_", "correlations_"):
        assert_array_equal(getattr(fitted, name), getattr(cca, name))


def test_assigning_a_setting_takes_effect():
    decoder = te.ERPCCA()
    decoder.n_components = 2
    assert len(decoder.fit(small_oddball()).filters_) == 2


def test_max_needs_correlations():
    with pytest.raises(ValueError, match='needs features="R"'):
        te.ERPCCA(features="U")
