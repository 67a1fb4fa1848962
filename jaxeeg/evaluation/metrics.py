"""Scores over pooled predictions, with intervals and comparisons that treat the person as the unit."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

RESAMPLES = 2000
TITLES = {
    "balanced_accuracy": "Balanced accuracy",
    "accuracy": "Accuracy",
    "kappa": "Kappa",
    "f1": "F1",
    "auroc": "AUROC",
}


def confusion(labels: np.ndarray, predicted: np.ndarray, classes: int) -> np.ndarray:
    """(classes, classes) counts, with the true class down and the predicted across."""
    return np.bincount(labels * classes + predicted, minlength=classes**2).reshape(classes, classes)


def confusion_by(groups: np.ndarray, labels: np.ndarray, predicted: np.ndarray, classes: int) -> dict[Any, np.ndarray]:
    names, index = np.unique(groups, return_inverse=True)
    counts = np.bincount((index * classes + labels) * classes + predicted, minlength=len(names) * classes**2)
    return dict(zip(names.tolist(), counts.reshape(-1, classes, classes), strict=True))


# These take (..., classes, classes), so that a whole bootstrap is one call. They are tested against scikit-learn.


def accuracy(counts: np.ndarray) -> np.ndarray:
    return np.einsum("...ii->...", counts) / counts.sum((-2, -1))


def balanced_accuracy(counts: np.ndarray) -> np.ndarray:
    """The mean recall of the classes that occur."""
    support = counts.sum(-1)
    return (np.einsum("...ii->...i", counts) / np.maximum(support, 1)).sum(-1) / (support > 0).sum(-1)


def kappa(counts: np.ndarray) -> np.ndarray:
    """Cohen's kappa; 0 where one class fills both truth and prediction, which leaves it undefined."""
    expected = (counts.sum(-1) * counts.sum(-2)).sum(-1) / counts.sum((-2, -1)) ** 2
    return (accuracy(counts) - expected) / np.where(expected < 1, 1 - expected, 1)


def f1(counts: np.ndarray) -> np.ndarray:
    """The unweighted mean over the classes that occur or are predicted."""
    total = counts.sum(-1) + counts.sum(-2)
    return (2 * np.einsum("...ii->...i", counts) / np.maximum(total, 1)).sum(-1) / (total > 0).sum(-1)


MEASURES: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    measure.__name__: measure for measure in (balanced_accuracy, accuracy, kappa, f1)
}


def auroc(labels: np.ndarray, probabilities: np.ndarray) -> float | None:
    """Each class that occurs against the rest, averaged. None where only one occurs."""
    if len(present := np.unique(labels)) < 2:
        return None
    return float(np.mean([_ranked_above(labels == label, probabilities[:, label]) for label in present]))


def _ranked_above(is_member: np.ndarray, values: np.ndarray) -> float:
    """The share of pairs in which the member has the higher value, a tie counting half.

    scikit-learn gives the same, but importing it would add a second to every command that scores.
    """
    others = np.sort(np.asarray_chkfinite(values)[~is_member])
    below, not_above = (np.searchsorted(others, values[is_member], side) for side in ("left", "right"))
    return float((below + not_above).mean() / (2 * len(others)))


def scores(labels: np.ndarray, probabilities: np.ndarray) -> dict[str, Any]:
    """(windows,) and (windows, classes) -> every headline measure."""
    counts = confusion(labels, probabilities.argmax(1), probabilities.shape[1])
    found = {name: float(measure(counts)) for name, measure in MEASURES.items()}
    return {**found, "auroc": auroc(labels, probabilities)}


def chance(labels: np.ndarray) -> dict[str, float]:
    """What the best guess that ignores the signal scores."""
    counts = np.bincount(labels)
    balanced, plain = float(1 / np.count_nonzero(counts)), float(counts.max() / counts.sum())
    return {"balanced_accuracy": balanced, "accuracy": plain, "kappa": 0.0, "auroc": 0.5}


def intervals(by_person: Sequence[np.ndarray]) -> dict[str, list[float]] | None:
    """95% intervals of the pooled measures, from resampling people. None for a single person."""
    if len(by_person) < 2:
        return None
    pooled = resampled(np.stack(by_person))
    return {name: middle_95(measure(pooled)) for name, measure in MEASURES.items()}


def bootstrap(scores_of: Callable[[np.ndarray], dict[str, Any]], people: np.ndarray) -> dict[str, list[float]] | None:
    """The same for any measures, given a function from rows to their scores, and the person of each row."""
    if len(each := list(rows_by(people).values())) < 2:
        return None
    draws = np.random.default_rng(0).integers(len(each), size=(RESAMPLES, len(each)))
    found = [defined(scores_of(np.concatenate([each[number] for number in draw]))) for draw in draws]
    values = {name: [scores[name] for scores in found if scores[name] is not None] for name in found[0]}
    return {name: middle_95(np.array(own)) for name, own in values.items() if own}


def rows_by(groups: np.ndarray) -> dict[Any, np.ndarray]:
    names, counts = np.unique(groups, return_counts=True)
    return dict(zip(names.tolist(), np.split(np.argsort(groups, kind="stable"), counts.cumsum()[:-1]), strict=True))


def defined(scores: dict[str, Any]) -> dict[str, float | None]:
    """As JSON can hold them."""
    return {name: float(x) if x is not None and np.isfinite(x) else None for name, x in scores.items()}


def paired(
    first: dict[Any, np.ndarray],
    second: dict[Any, np.ndarray],
    measure: Callable[[np.ndarray], np.ndarray] = balanced_accuracy,
) -> dict[str, Any]:
    """The first's pooled `measure` minus the second's, given each one's sums by person, such as confusion counts.

    Both are resampled with the same people. The p-value is Wilcoxon's, over the people's own differences.
    """
    import scipy.stats

    people = sorted(first.keys() & second.keys())
    if not people:
        return {"people": 0, "difference": None, "low": None, "high": None, "p_value": None}
    one, other = (np.stack([counts[person] for person in people]) for counts in (first, second))
    difference = float(measure(one.sum(0)) - measure(other.sum(0)))
    if len(people) < 2:
        return {"people": 1, "difference": difference, "low": None, "high": None, "p_value": None}
    low, high = middle_95(measure(resampled(one)) - measure(resampled(other)))
    each = measure(one) - measure(other)
    p_value = float(scipy.stats.wilcoxon(each).pvalue) if each.any() else 1.0
    return {"people": len(people), "difference": difference, "low": low, "high": high, "p_value": p_value}


def mean_paired(firsts: Sequence[Mapping[str, Any]], seconds: Sequence[Mapping[str, Any]]) -> dict[str, float]:
    """The mean of that difference over tasks, given their results. Each task's people are resampled on their own."""
    rng, draws, differences = np.random.default_rng(0), [], []
    for pair in zip(firsts, seconds, strict=True):
        first, second = map(confusion_by_person, pair)
        people = sorted(first.keys() & second.keys())
        counts = np.array([[side[person] for side in (first, second)] for person in people], float)
        draws.append(balanced_accuracy(resampled(counts, rng)) @ [1, -1])
        differences.append(balanced_accuracy(counts.sum(0)) @ [1, -1])
    low, high = middle_95(np.mean(draws, axis=0))
    return {"difference": float(np.mean(differences)), "low": low, "high": high}


def confusion_by_person(result: Mapping[str, Any]) -> dict[str, np.ndarray]:
    """What `paired` takes, from a result."""
    return {item["person"]: np.array(item["confusion"]) for item in result["per_person"]}


def resampled(counts: np.ndarray, seed: int | np.random.Generator = 0) -> np.ndarray:
    """(people, ...) -> (RESAMPLES, ...). With a number as `seed`, the draws depend only on the number of people."""
    draws = np.random.default_rng(seed).multinomial(len(counts), np.full(len(counts), 1 / len(counts)), RESAMPLES)
    return np.tensordot(draws.astype(float), counts.astype(float), 1)


def middle_95(values: np.ndarray) -> list[float]:
    return np.percentile(values, [2.5, 97.5]).tolist()
