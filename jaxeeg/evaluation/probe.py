"""Ridge models of fixed features. Cross-validation over people weighs their groups and picks the penalty."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy  # its parts load on first use

from jaxeeg.evaluation import metrics

PENALTIES = (0.0005, 0.0016, 0.005, 0.016, 0.05)  # on the mean loss, for features whose variances add up to one
# A number is often not predictable at all, and the largest of these then leaves little but its mean.
NUMBER_PENALTIES = (0.00016, *PENALTIES, 0.16, 0.5, 1.6, 5.0, 16.0)
_GROUP_PENALTY = 0.005  # with which each group is tried alone
_POWER = 3  # a group's weight is this power of how well it predicts alone
_FLOOR = 0.1  # of a group's mean deviation
_ROUNDING = 1e-6
_FREE_INTERCEPT = 1e4  # the variance of a constant feature, which the penalty then hardly touches
_MOST_FOLDS = 12
_MOST_TUNED = 1500  # windows that choose; all of them are then fitted
_CHUNK = 1024


class Probe(NamedTuple):
    kernel: np.ndarray  # (features, outputs), which gives logits or a number
    bias: np.ndarray  # (outputs,)
    penalty: float
    score: float  # the balanced accuracy, or R², in cross-validation


def fit_probe(
    features: np.ndarray,
    labels: np.ndarray,
    weights: np.ndarray,
    people: np.ndarray,
    classes: int,
    groups: Sequence[int] = (),
) -> Probe:
    """`features` is (windows, features), and may lie on disk. `groups` are the sizes of its consecutive kinds.

    `labels`, `weights` and `people` are (windows,). Windows are in the order in which they were recorded.
    """
    weights = weights / weights.sum()
    targets = np.eye(classes)[labels]
    targets -= (prior := weights @ targets)
    rows = sample_rows(labels, _MOST_TUNED)
    trial = _CrossValidation(targets[rows], weights[rows], people[rows])
    mean, scales, kernel = _weighed(features, weights, rows, groups, trial)
    held_out = {penalty: trial.predictions(kernel, penalty) for penalty in PENALTIES}
    penalty = max(PENALTIES, key=lambda penalty: trial.merit(held_out[penalty]))
    predicted = held_out[penalty] + np.where(prior > 0, prior, -np.inf)
    score = float(metrics.balanced_accuracy(metrics.confusion(labels[rows], predicted.argmax(1), classes)))
    ridge = _ridge(features, mean, scales, targets, weights, penalty)
    sharpness = _sharpness(predicted, labels[rows], weights[rows])
    bias = np.where(prior > 0, sharpness * (prior - mean @ ridge), -30)  # an unseen class is never predicted
    return Probe((sharpness * ridge).astype(np.float32), bias.astype(np.float32), penalty, score)


def fit_ridge(features: np.ndarray, values: np.ndarray, people: np.ndarray, groups: Sequence[int] = ()) -> Probe:
    """The same for (windows,) numbers. The penalty is that with the least squared error on left-out people."""
    weights, targets = np.full(len(values), 1 / len(values)), (values - values.mean())[:, None]
    rows = sample_rows(np.zeros(len(values)), _MOST_TUNED)
    trial = _CrossValidation(targets[rows], weights[rows], people[rows])
    mean, scales, kernel = _weighed(features, weights, rows, groups, trial)
    errors = {own: np.mean((trial.predictions(kernel, own) - targets[rows]) ** 2) for own in NUMBER_PENALTIES}
    penalty = min(errors, key=errors.__getitem__)
    ridge = _ridge(features, mean, scales, targets, weights, penalty)
    score = float(1 - errors[penalty] / max(targets[rows].var(), 1e-30))
    return Probe(ridge.astype(np.float32), (values.mean() - mean @ ridge).astype(np.float32), penalty, score)


def _weighed(
    features: np.ndarray, weights: np.ndarray, rows: np.ndarray, groups: Sequence[int], trial: "_CrossValidation"
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each feature's mean, what it is then multiplied by, and the products of the windows `rows` after both."""
    sizes = list(groups) or [features.shape[1]]
    mean = np.sum([weights[part] @ features[part] for part in _chunks(len(weights))], axis=0)
    parts = np.split((features[rows] - mean).astype(np.float32), np.cumsum(sizes)[:-1], axis=1)
    units = [_units(part) for part in parts]
    kernels = [(standard := part / own) @ standard.T for part, own in zip(parts, units, strict=True)]
    spreads = np.array([max(np.trace(kernel) / len(rows), 1) for kernel in kernels])
    gains = 1 / spreads
    if len(sizes) > 1:
        merits = [trial.merit(trial.predictions(k / s, _GROUP_PENALTY)) for k, s in zip(kernels, spreads, strict=True)]
        shares = (np.maximum(merits, 0) + 1e-3) ** _POWER
        gains *= shares / shares.sum()
    scales = np.repeat(np.sqrt(gains), sizes) / np.concatenate(units)
    return mean, scales, np.tensordot(gains.astype(np.float32), kernels, 1)


def _units(centred: np.ndarray) -> np.ndarray:
    """(windows, features) -> what to divide each feature by. One that hardly varies is not blown up."""
    deviations = centred.std(0)
    return deviations + _FLOOR * deviations.mean() + _ROUNDING


class _CrossValidation:
    """Ridge regression in its dual form, where one inverse gives the predictions for every left-out fold."""

    def __init__(self, targets: np.ndarray, weights: np.ndarray, people: np.ndarray) -> None:
        self._roots = np.sqrt(weights / weights.sum())[:, None]
        self._targets = targets * self._roots
        folds = np.unique(people, return_inverse=True)[1] % _MOST_FOLDS
        if folds.max() < 2:  # too few people, so stretches of time stand in for them
            folds = np.arange(len(people)) * _MOST_FOLDS // len(people)
        self._folds = list(metrics.rows_by(folds).values())

    def predictions(self, kernel: np.ndarray, penalty: float) -> np.ndarray:
        """(windows, classes): each window's, from the model that its fold was left out of."""
        # Each model needs its own intercept. Centred on all windows, the rest would give a left-out fold's labels away.
        kernel = kernel.astype(float) + _FREE_INTERCEPT
        inverse = np.linalg.inv(self._roots * kernel * self._roots.T + penalty * np.eye(len(kernel)))
        duals, predicted = inverse @ self._targets, self._targets.copy()
        for rows in self._folds:
            predicted[rows] -= np.linalg.solve(inverse[np.ix_(rows, rows)], duals[rows])
        return predicted / self._roots

    def merit(self, predicted: np.ndarray) -> float:
        """The correlation with the targets, which is steadier than a count of errors."""
        predicted = predicted * self._roots
        return (predicted * self._targets).sum() / max(np.linalg.norm(predicted) * np.linalg.norm(self._targets), 1e-30)


def _ridge(
    features: np.ndarray, mean: np.ndarray, scales: np.ndarray, targets: np.ndarray, weights: np.ndarray, penalty: float
) -> np.ndarray:
    """-> (features, classes). By conjugate gradients, which need no copy of the features and no square of them."""
    shape, mean = (len(scales), targets.shape[1]), mean.astype(np.float32)

    def centred() -> Iterator[tuple[slice, np.ndarray]]:
        return ((rows, features[rows] - mean) for rows in _chunks(len(targets)))

    def normal(flat: np.ndarray) -> np.ndarray:
        kernel = (scales[:, None] * flat.reshape(shape)).astype(np.float32)
        back = sum(part.T @ (weights[rows, None] * (part @ kernel)).astype(np.float32) for rows, part in centred())
        return (scales[:, None] * back).ravel() + penalty * flat

    right = scales[:, None] * sum(part.T @ (weights[rows, None] * targets[rows]) for rows, part in centred())
    operator = scipy.sparse.linalg.LinearOperator((right.size, right.size), normal, dtype=float)
    return scales[:, None] * scipy.sparse.linalg.cg(operator, right.ravel(), rtol=1e-4, maxiter=500)[0].reshape(shape)


def _sharpness(predicted: np.ndarray, labels: np.ndarray, weights: np.ndarray) -> float:
    """The factor that turns held-out predictions into the most likely logits."""

    def loss(factor: float) -> float:
        return -weights @ scipy.special.log_softmax(factor * predicted, axis=1)[np.arange(len(labels)), labels]

    return float(scipy.optimize.minimize_scalar(loss, bounds=(0.1, 30), method="bounded").x)


def sample_rows(labels: np.ndarray, most: int) -> np.ndarray:
    """At most so many rows, or a few more, in order and with every class."""
    share, rng = min(most / len(labels), 1), np.random.default_rng(0)
    each = [rng.permutation(rows)[: max(round(share * len(rows)), 10)] for rows in metrics.rows_by(labels).values()]
    return np.sort(np.concatenate(each))


def _chunks(count: int) -> Iterator[slice]:
    return (slice(first, first + _CHUNK) for first in range(0, count, _CHUNK))
