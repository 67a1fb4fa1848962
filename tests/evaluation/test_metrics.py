import numpy as np
import pytest
import sklearn.metrics
from hypothesis import given
from hypothesis import strategies as st

from jaxeeg.evaluation import metrics


@pytest.mark.filterwarnings("ignore:y_pred contains classes")
@given(st.integers(0, 1000), st.integers(2, 5))
def test_scores_are_scikit_learns(seed, classes):
    rng = np.random.default_rng(seed)
    labels, probabilities = np.r_[0, 1, rng.integers(classes, size=10)], rng.dirichlet(np.ones(classes), 12)
    ours, predicted = metrics.scores(labels, probabilities), probabilities.argmax(1)
    assert ours["balanced_accuracy"] == pytest.approx(sklearn.metrics.balanced_accuracy_score(labels, predicted))
    assert ours["accuracy"] == pytest.approx(sklearn.metrics.accuracy_score(labels, predicted))
    assert ours["kappa"] == pytest.approx(sklearn.metrics.cohen_kappa_score(labels, predicted))
    assert ours["f1"] == pytest.approx(sklearn.metrics.f1_score(labels, predicted, average="macro"))
    if len(set(labels)) == classes:
        theirs = sklearn.metrics.roc_auc_score(
            labels, probabilities if classes > 2 else probabilities[:, 1], multi_class="ovr"
        )
        assert ours["auroc"] == pytest.approx(theirs)


@given(st.integers(0, 1000))
def test_auroc_counts_a_tie_as_half(seed):
    rng = np.random.default_rng(seed)
    labels, high = np.r_[0, 1, rng.integers(2, size=20)], rng.integers(5, size=22) / 4
    assert metrics.auroc(labels, np.c_[1 - high, high]) == pytest.approx(sklearn.metrics.roc_auc_score(labels, high))


def test_auroc_refuses_probabilities_that_are_not_numbers():
    with pytest.raises(ValueError, match="NaN"):
        metrics.auroc(np.array([0, 1]), np.array([[0.5, 0.5], [np.nan, np.nan]]))


def test_one_class_gives_no_nan():
    scores = metrics.scores(np.zeros(4, int), np.tile([0.9, 0.1], (4, 1)))
    assert scores == {"balanced_accuracy": 1, "accuracy": 1, "kappa": 0, "f1": 1, "auroc": None}


def test_the_interval_resamples_people_not_windows():
    right, wrong = np.array([[500, 0], [0, 500]]), np.array([[0, 500], [500, 0]])
    assert metrics.intervals([right] * 5 + [wrong] * 5)["balanced_accuracy"] == pytest.approx([0.2, 0.8])
    assert metrics.intervals([right + wrong] * 10)["balanced_accuracy"] == [0.5, 0.5]
    assert metrics.intervals([right]) is None


def test_a_paired_comparison_sees_a_small_gain_that_every_person_shares():
    def counts(correct):
        return np.array([[correct, 100 - correct], [100 - correct, correct]])

    worse, better = ({person: counts(40 + 5 * person + gain) for person in range(10)} for gain in (0, 2))
    comparison = metrics.paired(better, worse)
    assert [comparison[key] for key in ("difference", "low", "high")] == pytest.approx([0.02] * 3)
    assert comparison["p_value"] < 0.01 < metrics.paired(worse, worse)["p_value"]
