import numpy as np
import pytest
import scipy.stats
from sklearn import metrics as reference
from sklearn.linear_model import Ridge

from jaxeeg.evaluation import metrics, regression
from jaxeeg.evaluation.probe import fit_ridge

RNG = np.random.default_rng(0)
PEOPLE = np.arange(240) // 20
TRUE = 1e6 + RNG.normal(size=12)[PEOPLE] + RNG.normal(size=240)
PREDICTED = TRUE + RNG.normal(0.3, 1, 240)


def expected(true, predicted):
    return {
        "mae": reference.mean_absolute_error(true, predicted),
        "rmse": reference.root_mean_squared_error(true, predicted),
        "r2": reference.r2_score(true, predicted),
        "pearson": scipy.stats.pearsonr(true, predicted).statistic,
    }


def test_the_scores_are_scikit_learns_even_far_from_zero():
    assert regression.scores(TRUE, PREDICTED) == pytest.approx(expected(TRUE, PREDICTED))


def test_what_does_not_vary_has_no_score():
    assert regression.scores(TRUE, np.full(240, 1e6 + 0.1))["pearson"] is None
    constant = regression.scores(np.full(240, 0.1), PREDICTED - 1e6)
    assert (constant["r2"], constant["pearson"]) == (None, None)


def test_the_intervals_are_those_of_a_plain_bootstrap_over_people():
    plain = metrics.bootstrap(lambda rows: regression.scores(TRUE[rows], PREDICTED[rows]), PEOPLE)
    found = regression.intervals(regression.sums_by(PEOPLE, regression.terms(TRUE, PREDICTED))[1])
    for name, (low, high) in plain.items():
        assert found[name] == pytest.approx([low, high], abs=0.1 * (high - low))


def test_scores_by_person_average_the_seeds_scores_and_not_their_predictions():
    errors = PREDICTED - TRUE
    both = np.tile(PEOPLE, 2), np.repeat([0, 1], 240), np.tile(TRUE, 2), np.r_[TRUE + errors, TRUE - errors]
    true, predicted = (own.reshape(12, 20).mean(1) for own in (TRUE, PREDICTED))
    assert regression.of_means(*both)["mae"] == pytest.approx(expected(true, predicted)["mae"])


def test_a_ridge_is_scikit_learns_at_the_penalty_that_it_chose():
    features = RNG.normal(size=(240, 30))
    features /= features.std(0)
    values = features[:, :3].sum(1) + RNG.normal(size=240) + 5
    kernel, bias, penalty, score = fit_ridge(features, values, PEOPLE)
    plain = Ridge(penalty * 240 * 30).fit(features, values)  # on the mean loss, for variances that add up to one
    np.testing.assert_allclose((features @ kernel + bias)[:, 0], plain.predict(features), atol=0.01)
    assert 0.6 < score < 0.8


def test_features_that_only_tell_people_apart_are_shrunk_away():
    features = RNG.normal(size=(12, 50))[PEOPLE] + 0.1 * RNG.normal(size=(240, 50))
    assert fit_ridge(features, RNG.normal(size=12)[PEOPLE], PEOPLE).score < 0.1
