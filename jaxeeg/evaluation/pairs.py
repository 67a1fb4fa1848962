"""Comparing two results person by person, whether they are of classes or of numbers."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxeeg.evaluation import metrics

Result = Mapping[str, Any]


def paired_measure(result: Result) -> str | None:
    """What it is compared by. None where its target gives no way to."""
    return "balanced_accuracy" if "confusion" in result else "mae" if "by_person" in result else None


def paired_results(one: Result, other: Result) -> dict[str, Any]:
    """The first minus the second, which must have the same `paired_measure`."""
    if (measure := paired_measure(one)) == "mae":
        return metrics.paired(_errors_by_person(one), _errors_by_person(other), _mean_error) | {"measure": measure}
    return metrics.paired(metrics.confusion_by_person(one), metrics.confusion_by_person(other))


def _errors_by_person(result: Result) -> dict[str, np.ndarray]:
    return {item["person"]: item["windows"] * np.array([1, item["mae"]]) for item in result["per_person"]}


def _mean_error(sums: np.ndarray) -> np.ndarray:
    return sums[..., 1] / sums[..., 0]
