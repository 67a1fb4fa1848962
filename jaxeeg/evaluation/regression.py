"""Scores of predicted numbers. All follow from a few sums, so that a whole bootstrap over people is one call."""

from typing import Any

import numpy as np

from jaxeeg.evaluation import metrics

TITLES = {"mae": "MAE", "rmse": "RMSE", "r2": "R²", "pearson": "Pearson's r"}
_CONSTANT = 1e-12  # a variance below this share of the mean squares is rounding


def terms(true: np.ndarray, predicted: np.ndarray) -> np.ndarray:
    """(rows,) twice -> (rows, 8), whose sums over any rows give those rows' scores."""
    errors, true, predicted = predicted - true, true - true.mean(), predicted - true.mean()
    powers = true, predicted, true**2, predicted**2, true * predicted
    return np.stack([np.ones(len(true)), abs(errors), errors**2, *powers], axis=-1)


def sums_by(groups: np.ndarray, values: np.ndarray) -> tuple[list[Any], np.ndarray]:
    """(rows,) and (rows, any) -> the groups in order, and (groups, any)."""
    names, index = np.unique(groups, return_inverse=True)
    return names.tolist(), np.stack([np.bincount(index, column) for column in values.T], axis=-1)


def measures(sums: np.ndarray) -> dict[str, np.ndarray]:
    """(..., 8) -> (...) for each. NaN where the true values, or for a correlation the predictions, do not vary."""
    _, absolute, squared, true, predicted, trues, predictions, products = np.moveaxis(sums / sums[..., :1], -1, 0)
    variances = trues - true**2, predictions - predicted**2
    of_true, of_predicted = (np.where(own > _CONSTANT * (trues + predictions), own, np.nan) for own in variances)
    pearson = np.clip((products - true * predicted) / np.sqrt(of_true * of_predicted), -1, 1)
    return {"mae": absolute, "rmse": np.sqrt(squared), "r2": 1 - squared / of_true, "pearson": pearson}


def scores(true: np.ndarray, predicted: np.ndarray) -> dict[str, float | None]:
    return metrics.defined(measures(terms(true, predicted).sum(0)))


def intervals(by_person: np.ndarray) -> dict[str, list[float]] | None:
    """95% intervals from resampling people, given the sums of each. None for a single person."""
    if len(by_person) < 2:
        return None
    drawn = {name: own[np.isfinite(own)] for name, own in measures(metrics.resampled(by_person)).items()}
    defined = metrics.defined(measures(by_person.sum(0)))
    return {name: metrics.middle_95(own) for name, own in drawn.items() if own.size and defined[name] is not None}


def of_means(people: np.ndarray, seeds: np.ndarray, true: np.ndarray, predicted: np.ndarray) -> dict[str, Any]:
    """The scores of each person's mean prediction against their mean label, averaged over seeds, with intervals."""
    each = []
    for rows in metrics.rows_by(seeds).values():  # a mean over the seeds' predictions would be another, better model
        _, sums = sums_by(people[rows], np.stack([np.ones(len(rows)), true[rows], predicted[rows]], axis=-1))
        each.append(terms(*(sums[:, 1:] / sums[:, :1]).T))
    by_seed = measures(np.sum(each, axis=1))
    found = metrics.defined({name: own.mean() for name, own in by_seed.items()})
    return {**found, "interval": intervals(np.sum(each, axis=0))}
