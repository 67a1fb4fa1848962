"""The target `number`: a measurement, such as an age, a rating or a reaction time."""

from typing import Any, Self

import numpy as np

from jaxeeg.evaluation import metrics, regression
from jaxeeg.targets.contract import Target

_PLOTTED = 1500


class Number(Target):
    """The squared error, in units of the training labels' standard deviation. Labels are (windows,)."""

    measures = regression.TITLES
    mean: float = 0.0
    deviation: float = 1.0

    def fit(self, text: np.ndarray) -> Self:
        values = self.encode(text)
        return self.replace(mean=float(values.mean()), deviation=float(values.std()) or 1.0)

    def encode(self, text: np.ndarray) -> np.ndarray:
        return text.astype(float)

    def loss(self, outputs: Any, labels: Any) -> Any:
        return (outputs[:, 0] - self.standardised(labels)) ** 2

    def standardised(self, labels: Any) -> Any:
        return (labels - self.mean) / self.deviation

    def unfitted(self, labels: np.ndarray) -> tuple[Self, np.ndarray]:
        return type(self)(), self.standardised(labels)

    def predict(self, outputs: np.ndarray) -> np.ndarray:
        return self.mean + self.deviation * outputs

    def scores(self, labels: np.ndarray, predictions: np.ndarray) -> dict[str, Any]:
        return regression.scores(labels, predictions[:, 0])

    def details(self, labels: np.ndarray, predictions: np.ndarray) -> dict[str, Any]:
        rows = np.sort(np.random.default_rng(0).permutation(len(labels))[:_PLOTTED])
        shown = {"true": labels[rows], "predicted": predictions[rows, 0]}
        return {"sample": {name: [float(f"{value:.6g}") for value in own] for name, own in shown.items()}}

    def details_of_people(
        self, people: np.ndarray, seeds: np.ndarray, labels: np.ndarray, predictions: np.ndarray
    ) -> dict[str, Any]:
        return {"by_person": regression.of_means(people, seeds, labels, predictions[:, 0])}

    @classmethod
    def report(cls, result: dict[str, Any]) -> list[Any]:
        from jaxeeg.report.regression import regression_blocks

        return regression_blocks(result)

    def scores_by(self, groups: np.ndarray, labels: np.ndarray, predictions: np.ndarray) -> dict[Any, dict[str, Any]]:
        values = np.column_stack([regression.terms(labels, predictions[:, 0]), labels, predictions[:, 0]])
        names, sums = regression.sums_by(groups, values)
        found = regression.measures(sums[:, :-2]) | dict(
            zip(("true", "predicted"), sums.T[-2:] / sums[:, 0], strict=True)
        )
        return {name: metrics.defined({key: own[i] for key, own in found.items()}) for i, name in enumerate(names)}

    def score_intervals(self, people: np.ndarray, labels: np.ndarray, predictions: np.ndarray) -> dict | None:
        return regression.intervals(regression.sums_by(people, regression.terms(labels, predictions[:, 0]))[1])
