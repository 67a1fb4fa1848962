"""The target contract. Reports use it too, so nothing here imports JAX."""

from typing import Any, ClassVar, Self

import numpy as np

from jaxeeg.evaluation import metrics
from jaxeeg.settings import Settings


class Target(Settings):
    """What a label is. Its fields hold what `fit` learns, have defaults, and are saved with the weights.

    `text` is (windows,) labels as the data spells them, and `labels` is what `encode` makes of them.
    """

    measures: ClassVar[dict[str, str]] = {}  # the keys of `scores`, with their titles; the first leads
    example_labels: ClassVar[tuple[str, ...]] = ("1", "2", "3")  # for the contract checks

    @property
    def outputs(self) -> int:
        """How many numbers the network gives for a window."""
        return 1

    def fit(self, text: np.ndarray) -> Self:
        """A copy that has learnt from the training labels, such as their mean. `outputs` must not change."""
        return self

    def encode(self, text: np.ndarray) -> np.ndarray:
        """-> (windows, ...) numbers, the same before and after `fit`, because the folds are scored together."""
        raise NotImplementedError

    def loss(self, outputs: Any, labels: Any) -> Any:
        """(batch, outputs) and (batch, ...) -> (batch,). JAX traces it."""
        raise NotImplementedError

    def predict(self, outputs: np.ndarray) -> np.ndarray:
        """(windows, outputs) -> (windows, any) predictions. Those of several models are averaged."""
        return outputs

    def scores(self, labels: np.ndarray, predictions: np.ndarray) -> dict[str, Any]:
        """A number for each of `measures`, or NaN where it is undefined."""
        raise NotImplementedError

    def columns(self, predictions: np.ndarray) -> dict[str, np.ndarray]:
        """The (windows,) columns of a table of predictions, `predicted` first."""
        return {"predicted": predictions[:, 0]}

    def details(self, labels: np.ndarray, predictions: np.ndarray) -> dict[str, Any]:
        """Further plain data for `result.json`, which `report` can draw."""
        return {}

    @classmethod
    def report(cls, result: dict[str, Any]) -> list[Any]:
        """Its section of the report: paragraphs, `table_block`s and `figure_block`s."""
        return []

    # The rest follows from the above, and is there for built-in targets to do better or faster.

    def loss_weights(self, labels: np.ndarray) -> np.ndarray:
        """(windows, terms or 1): what balances the loss over these windows. They average one."""
        return np.ones((len(labels), 1))

    def unfitted(self, labels: np.ndarray) -> tuple[Self, np.ndarray]:
        """A target and labels that give the same loss. If it holds nothing learnt, folds share one compiled step."""
        return self, labels

    def agreement(self, labels: np.ndarray, predictions: np.ndarray, weights: np.ndarray) -> np.ndarray | None:
        """(windows,), linear in the predictions, for `explain`. None if the labels are not like the predictions.

        Its mean under `weights` is 1 for perfect predictions, and 0 for any that have nothing to do with the labels.
        """
        true = labels.reshape(len(labels), -1).astype(float)
        if true.shape != predictions.shape:
            return None
        true -= (mean := np.average(true, axis=0, weights=weights))
        return (true * (predictions - mean)).sum(1) / np.average((true**2).sum(1), weights=weights)

    def details_of_people(
        self, people: np.ndarray, seeds: np.ndarray, labels: np.ndarray, predictions: np.ndarray
    ) -> dict[str, Any]:
        """As `details`, given the person and the seed of each row."""
        return {}

    def validation_scores(self, labels: np.ndarray, predictions: np.ndarray) -> dict[str, Any]:
        return metrics.defined(self.scores(labels, predictions))

    def scores_by(self, groups: np.ndarray, labels: np.ndarray, predictions: np.ndarray) -> dict[Any, dict[str, Any]]:
        each = metrics.rows_by(groups).items()
        return {name: metrics.defined(self.scores(labels[rows], predictions[rows])) for name, rows in each}

    def score_intervals(self, people: np.ndarray, labels: np.ndarray, predictions: np.ndarray) -> dict | None:
        return metrics.bootstrap(lambda rows: self.scores(labels[rows], predictions[rows]), people)
