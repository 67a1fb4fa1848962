import mne
import numpy as np
import pytest
from imblearn.pipeline import make_pipeline
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import cross_val_predict
from sklearn.preprocessing import FunctionTransformer
from sklearn.svm import SVC

from jaxeeg import MICES, InputError
from jaxeeg.methods.mices.selection import MOTOR_STRIP
from selection.simulated import SFREQ, simulated_person

X, Y, GOOD = simulated_person(0, trials=100)
CODES = (Y == "right_hand") + 1


def sampler(**more):
    return MICES(**{"sfreq": SFREQ, "channels": MOTOR_STRIP, "score": "cosine", **more})


def log_variance(trials):
    return np.log((trials if isinstance(trials, np.ndarray) else np.vstack([e.get_data() for e in trials])).var(2))


@pytest.fixture
def epochs():
    events = np.stack([SFREQ * np.arange(len(X)), 0 * CODES, CODES], 1)
    info = mne.create_info(list(MOTOR_STRIP), SFREQ, "eeg")
    return mne.EpochsArray(X * 1e-6, info, events, event_id={"left": 1, "right": 2}, verbose=False)


def test_a_pipeline_trains_on_the_kept_trials_and_predicts_all():
    pipeline = clone(make_pipeline(sampler(), FunctionTransformer(log_variance), SVC())).fit(X, Y)
    assert pipeline[-1].shape_fit_[0] == len(pipeline[0].sample_indices_) < len(X)
    assert (cross_val_predict(pipeline, X, Y, cv=2) == Y)[GOOD].mean() > 0.8


def test_epochs_select_as_their_array_does(epochs):
    expected = sampler().fit(X, Y).sample_indices_
    kept, labels = MICES(score="cosine").fit_resample(epochs)
    np.testing.assert_allclose(kept.get_data(), X[expected] * 1e-6)
    assert labels.tolist() == CODES[expected].tolist()
    pipeline = make_pipeline(MICES(score="cosine"), FunctionTransformer(log_variance), SVC())
    assert cross_val_predict(pipeline, epochs[:20], CODES[:20], cv=2).shape == (20,)


def test_a_single_window_is_scored_on_the_fitted_scale():
    fitted = sampler(score="frobenius").fit(X[:80], Y[:80])
    assert fitted.score_window(X[3], Y[3]) == pytest.approx(fitted.scores_[3], abs=1e-5)
    assert fitted.score_window(X[90], Y[90]) == pytest.approx(fitted.score_samples(X[80:], Y[80:])[10], abs=1e-5)
    assert (fitted.score_window(100 * X[90], Y[90]), fitted.score_window(X[90] / 100, Y[90])) == (1, 0)
    with pytest.raises(InputError, match="no trial of 'feet'"):
        fitted.score_window(X[0], "feet")
    with pytest.raises(NotFittedError):
        clone(fitted).score_window(X[0], Y[0])


def test_a_loud_person_does_not_crowd_out_a_quiet_one():
    both, labels, people = np.vstack([X, 8 * X]), np.tile(Y, 2), np.repeat(["quiet", "loud"], len(X))
    fitted = sampler(score="frobenius").fit(both, labels, people)
    np.testing.assert_allclose(fitted.scores_[: len(X)], fitted.scores_[len(X) :], atol=1e-5)
    assert fitted.score_window(X[3], Y[3], group="quiet") == pytest.approx(fitted.scores_[3], abs=1e-5)


def test_numbers_and_channel_order_change_nothing():
    turned = sampler(channels=[name.upper() for name in MOTOR_STRIP[::-1]], classes={1: "left_hand", 2: "right_hand"})
    np.testing.assert_allclose(turned.fit(X[:, ::-1], CODES).scores_, sampler().fit(X, Y).scores_)


@pytest.mark.parametrize(
    ("changes", "labels", "message"),
    [
        ({}, CODES, r"classes=\{1: 'left_hand'"),
        ({}, Y[1:], "y has the shape"),
        ({"sfreq": None}, Y, "Give sfreq and channels"),
        ({"channels": ["Oz", *MOTOR_STRIP[1:]]}, Y, "X lacks FC3.*selection.channels"),
        ({"threshold": 1}, Y, "empties every class"),
        ({"score": "dot"}, Y, "selection.score = 'dot'"),
    ],
)
def test_bad_input_says_what_to_set(changes, labels, message):
    with pytest.raises(InputError, match=message):
        sampler(**changes).fit(X, labels)
