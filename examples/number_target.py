"""A target of your own. From this folder: jaxeeg finetune --data D --out RUN --target number_target:Number"""

from typing import Any, Self

import numpy as np

from jaxeeg.extend import Target, table_block


class Number(Target):
    """A label is a number, such as an age. The network sees it standardised."""

    measures = {"mae": "Mean absolute error", "r2": "R²"}
    mean: float = 0.0
    deviation: float = 1.0

    def fit(self, text: np.ndarray) -> Self:
        values = self.encode(text)
        return self.replace(mean=values.mean(), deviation=values.std() or 1.0)

    def encode(self, text: np.ndarray) -> np.ndarray:
        return text.astype(float)

    def loss(self, outputs: Any, labels: Any) -> Any:
        return (outputs[:, 0] - (labels - self.mean) / self.deviation) ** 2

    def predict(self, outputs: np.ndarray) -> np.ndarray:
        return self.mean + self.deviation * outputs

    def scores(self, labels: np.ndarray, predictions: np.ndarray) -> dict[str, float]:
        errors = predictions[:, 0] - labels
        return {"mae": abs(errors).mean(), "r2": 1 - (errors**2).mean() / labels.var() if np.ptp(labels) else np.nan}

    def details(self, labels: np.ndarray, predictions: np.ndarray) -> dict[str, Any]:
        return {"quartiles": np.percentile(predictions[:, 0] - labels, [25, 50, 75]).tolist()}

    @classmethod
    def report(cls, result: dict[str, Any]) -> list[Any]:
        return [table_block(["Lower quartile", "Median", "Upper quartile"], [result["quartiles"]], "Predicted - true.")]
