import numpy as np
import pytest
import scipy.signal

from jaxeeg.errors import InputError
from jaxeeg.methods.mices.classifiers import amplitude_spectra
from jaxeeg.methods.mices.selection import (
    HANDS,
    MOTOR_STRIP,
    SelectionSettings,
    ideal_covariances,
    score_windows,
    select_windows,
)
from selection.simulated import detection, simulated_person

PAPER = SelectionSettings()


def filtered(window, band, sfreq):
    return scipy.signal.sosfiltfilt(scipy.signal.butter(4, band, "bandpass", fs=sfreq, output="sos"), window)


def looped_score(trial, ideal, sfreq, score):
    starts = range(0, trial.shape[1] - sfreq + 1, sfreq // 2)
    covariance = np.mean([np.cov(filtered(trial[:, start : start + sfreq], (4, 40), sfreq)) for start in starts], 0)
    product = np.trace(covariance.T @ ideal)
    return product / np.linalg.norm(covariance) / np.linalg.norm(ideal) if score == "cosine" else product


@pytest.mark.parametrize(("score", "sfreq", "seconds"), [("frobenius", 160, 1), ("cosine", 250, 1), ("cosine", 500, 4)])
def test_scores_match_a_scipy_loop(score, sfreq, seconds):
    rng = np.random.default_rng(0)
    # With drift and an offset, as amplifiers give them, and in more than one batch for the longest.
    signal = rng.normal(size=(11, 15, sfreq * seconds)).cumsum(2) + 5000 * rng.normal(size=(11, 15, 1))
    signal, settings = signal.astype(np.float32), SelectionSettings(score=score)
    ideals = ideal_covariances(settings, list(HANDS), sfreq)
    expected = [[looped_score(trial.astype(float), ideal, sfreq, score) for ideal in ideals] for trial in signal]
    np.testing.assert_allclose(score_windows(signal, sfreq, ideals, settings).scores, expected, rtol=1e-4)


def test_spectra_match_a_filter_and_an_fft():
    signal = np.random.default_rng(0).normal(size=(3, 4, 160))
    expected = np.abs(np.fft.rfft(filtered(signal, (6, 20), 160)))[..., 6:21].reshape(3, -1)
    np.testing.assert_allclose(amplitude_spectra(signal, 160, (6, 20)), expected, atol=1e-4)


def test_an_ideal_example_sets_its_active_electrodes_apart():
    settings = SelectionSettings(electrodes={"feet": ["cz"]}, frequencies={"feet": 24})
    ideals = ideal_covariances(settings, ["Left hand", "right", "feet"], 160)
    for ideal, electrodes in zip(ideals, (["FC4", "C4"], ["FC3", "C3"], ["Cz"]), strict=True):
        active = np.isin(MOTOR_STRIP, electrodes)
        np.testing.assert_allclose(ideal, 0.5 * (active[:, None] == active), atol=0.004)


def test_only_frobenius_grows_with_amplitude():
    window = np.random.default_rng(0).normal(size=(15, 160))
    signal, ideals = np.stack([window, 3 * window, 0 * window]), ideal_covariances(PAPER, ["left_hand"], 160)
    frobenius = score_windows(signal, 160, ideals, PAPER).scores[:, 0]
    cosine = score_windows(signal, 160, ideals, PAPER.replace(score="cosine")).scores[:, 0]
    np.testing.assert_allclose(frobenius / frobenius[0], [1, 9, 0], rtol=1e-5)
    np.testing.assert_allclose(cosine / cosine[0], [1, 1, 0], rtol=1e-5)


def test_each_class_of_each_group_has_its_own_scale():
    steps, labels = np.tile([0.0, 2, 3, 4], 4), np.tile(np.repeat([0, 1], 4), 2)
    own = steps * np.repeat([1, 10, 100, 1000], 4) + 7
    scores = np.where(labels[:, None] == [0, 1], own[:, None], -own[:, None])
    selection = select_windows(scores, labels, np.repeat(["ann", "bob"], 8), PAPER)
    np.testing.assert_allclose(selection.normalised, steps / 4)
    assert selection.kept.tolist() == [False, False, True, True] * 4
    assert not selection.topped_up.any()


def test_one_loud_window_does_not_empty_its_class():
    scores = np.array([[1.0], [3], [2], [1000]])
    selection = select_windows(scores, np.zeros(4, int), None, PAPER)
    assert selection.kept.tolist() == [False, True, False, True]
    assert selection.topped_up.tolist() == [False, True, False, False]
    assert select_windows(np.ones((3, 1)), np.zeros(3, int), None, PAPER).kept.all()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"channels": ["C3", "Cz", "C4"]}, r"selection.electrodes.left_hand = \['FC4', 'C4'\]"),
        ({"frequencies": {"left_hand": 10}}, "must differ"),
        ({"band": (4, 90)}, "selection.band .* half the rate"),
        ({"window": 0.1}, "raise selection.window"),
    ],
)
def test_settings_that_cannot_work_are_named(settings, message):
    chosen = SelectionSettings(**settings)
    with pytest.raises(InputError, match=message):
        score_windows(np.ones((1, 15, 160)), 160, ideal_covariances(chosen, list(HANDS), 160), chosen)


@pytest.mark.parametrize("score", ["frobenius", "cosine"])
def test_good_windows_are_found_better_than_at_random(score):
    def means(mu_left):
        each = [detection(simulated_person(seed, mu_left=mu_left), score) for seed in range(8)]
        return {name: np.mean([one[name] for one in each]) for name in each[0]}

    found, without_imagery = means(0.4), means(1.0)
    assert found["precision"] > found["random precision"] + 0.08
    assert found["recall"] > 1.1 * found["random recall"]
    assert without_imagery["precision"] == pytest.approx(without_imagery["random precision"], abs=0.06)
