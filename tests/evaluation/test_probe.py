import numpy as np
import pytest
from sklearn.linear_model import Ridge

from jaxeeg.evaluation import probe
from jaxeeg.evaluation.probe import fit_probe, sample_rows

PEOPLE = np.arange(240) // 20


def noise(features, seed=0):
    return np.random.default_rng(seed).standard_normal((240, features)).astype(np.float32)


def test_one_inverse_gives_what_refitting_without_each_person_gives():
    features, weights = noise(9).astype(float), np.random.default_rng(1).uniform(0.5, 2, 240)
    targets = features[:, :2] + noise(2, seed=2)
    found = probe._CrossValidation(targets, weights, PEOPLE).predictions(features @ features.T, 0.05)
    for person in (0, 7):
        rest, ridge = person != PEOPLE, Ridge(alpha=0.05 * weights.sum())
        ridge.fit(features[rest], targets[rest], weights[rest])
        np.testing.assert_allclose(found[~rest], ridge.predict(features[~rest]), atol=1e-5)


def test_the_ridge_in_chunks_is_scikit_learns(monkeypatch):
    monkeypatch.setattr(probe, "_CHUNK", 70)
    features, weights, scales = noise(9) + 4, np.full(240, 1 / 240), np.linspace(0.1, 1, 9)
    targets = features[:, :2] - features[:, :2].mean(0)
    expected = Ridge(alpha=0.05).fit(features * scales, targets, weights).coef_.T * scales[:, None]
    np.testing.assert_allclose(
        probe._ridge(features, features.mean(0), scales, targets, weights, 0.05), expected, atol=2e-3
    )


def test_a_small_telling_group_is_not_drowned_by_a_large_loud_one():
    labels = np.arange(240) % 2

    def features(seed):
        return np.hstack([100 * noise(2000, seed), noise(2, seed + 1) + 2 * labels[:, None], np.ones((240, 3))])

    def accuracy(groups):
        kernel, bias, *_ = fit_probe(features(0), labels, np.ones(240), PEOPLE, 2, groups)
        return ((features(5) @ kernel + bias).argmax(1) == labels).mean()

    assert accuracy((2000, 2, 3)) > 0.88 > 0.75 > accuracy(())


def test_knowing_the_person_does_not_score():
    features, labels = 5 * noise(300)[PEOPLE] + noise(300, seed=1), PEOPLE % 2
    assert fit_probe(features, labels, np.ones(240), PEOPLE, 2).score < 0.7
    assert fit_probe(features, labels, np.ones(240), np.arange(240), 2).score == 1


def test_a_class_without_windows_is_never_predicted_and_the_rest_are_calibrated():
    labels = np.arange(240) % 2 * 2
    features = noise(1) + labels[:, None]  # the best logit is twice the distance from 1
    kernel, bias, *_ = fit_probe(features, labels, np.ones(240), np.zeros(240), 3)
    assert 1 not in (features @ kernel + bias).argmax(1)
    assert kernel[0, 2] - kernel[0, 0] == pytest.approx(2, abs=0.5)


def test_a_sample_of_rows_keeps_a_rare_class():
    labels = np.r_[np.zeros(5000, int), np.ones(12, int)]
    assert np.bincount(labels[sample_rows(labels, 100)]).tolist() == [100, 10]
