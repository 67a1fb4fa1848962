"""The target `class`: one of a few names."""

from typing import Any

import numpy as np
import scipy

from jaxeeg.evaluation import metrics
from jaxeeg.targets.contract import Target


def by_head(values: Any, heads: tuple[int, ...]) -> list[Any]:
    """(batch, outputs) -> each head's (batch, classes)."""
    return [values[:, sum(heads[:i]) : sum(heads[: i + 1])] for i in range(len(heads))]


class Classes(Target):
    """Cross-entropy over the data's classes. Labels are (windows, heads) class numbers, and only a speller has two."""

    measures = metrics.TITLES
    classes: tuple[str, ...] = Target.example_labels
    heads: tuple[int, ...] = (len(Target.example_labels),)  # how many of the classes, in order, belong to each

    @property
    def outputs(self) -> int:
        return len(self.classes)

    def encode(self, text: np.ndarray) -> np.ndarray:
        heads, columns = by_head(np.array([self.classes], object), self.heads), text.reshape(len(text), -1).T
        numbers = [{name: number for number, name in enumerate(names)} for (names,) in heads]
        return np.array([[own[x] for x in column.tolist()] for own, column in zip(numbers, columns, strict=True)]).T

    def loss(self, outputs: Any, labels: Any) -> Any:
        """-> (batch, heads)."""
        import jax

        # Validation has its outputs on the host, where JAX would compile each operation for each fold's size.
        xp, softmax = (np, scipy.special) if isinstance(outputs, np.ndarray) else (jax.numpy, jax.nn)
        heads = [softmax.log_softmax(logits, axis=1) for logits in by_head(outputs, self.heads)]
        picked = [xp.where(labels[:, i, None] == np.arange(own.shape[1]), own, 0) for i, own in enumerate(heads)]
        return -xp.stack([own.sum(1) for own in picked], axis=1)

    def predict(self, outputs: np.ndarray) -> np.ndarray:
        return np.hstack([scipy.special.softmax(logits, axis=1) for logits in by_head(outputs, self.heads)])

    def scores(self, labels: np.ndarray, predictions: np.ndarray) -> dict[str, Any]:
        return metrics.scores(labels[:, 0], predictions)

    def columns(self, predictions: np.ndarray) -> dict[str, np.ndarray]:
        chances = {f"p_{name}": column for name, column in zip(self.classes, predictions.T, strict=True)}
        return {"predicted": np.array(self.classes)[predictions.argmax(1)], **chances}

    def details(self, labels: np.ndarray, predictions: np.ndarray) -> dict[str, Any]:
        counts = metrics.confusion(labels[:, 0], predictions.argmax(1), self.outputs)
        return {"chance": metrics.chance(labels[:, 0]), "classes": list(self.classes), "confusion": counts.tolist()}

    @classmethod
    def report(cls, result: dict[str, Any]) -> list[Any]:
        from jaxeeg.report.scores import confusion_figure, people_figure

        return [confusion_figure(result), people_figure(result)]

    def loss_weights(self, labels: np.ndarray) -> np.ndarray:
        counts = [np.bincount(head) for head in labels.T]
        return np.stack([len(labels) / (np.count_nonzero(n) * n[h]) for n, h in zip(counts, labels.T, strict=True)], 1)

    def agreement(self, labels: np.ndarray, predictions: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The probability of the true class, with all classes weighed alike, from chance to certainty."""
        shares = np.bincount(labels[:, 0], weights, self.outputs) / weights.sum()
        present, own = shares > 0, predictions[np.arange(len(labels)), labels[:, 0]]
        return (own - predictions[:, present].mean(1)) / (present.sum() - 1) / shares[labels[:, 0]]

    def validation_scores(self, labels: np.ndarray, predictions: np.ndarray) -> dict[str, Any]:
        """Averaged over the heads."""
        heads = zip(labels.T, by_head(predictions, self.heads), strict=True)
        counts = [metrics.confusion(true, head.argmax(1), head.shape[1]) for true, head in heads]
        return {key: float(np.mean([*map(metrics.MEASURES[key], counts)])) for key in ("balanced_accuracy", "kappa")}

    def scores_by(self, groups: np.ndarray, labels: np.ndarray, predictions: np.ndarray) -> dict[Any, dict[str, Any]]:
        return {
            name: {key: float(measure(counts)) for key, measure in metrics.MEASURES.items()}
            | {"confusion": counts.tolist()}
            for name, counts in metrics.confusion_by(groups, labels[:, 0], predictions.argmax(1), self.outputs).items()
        }

    def score_intervals(self, people: np.ndarray, labels: np.ndarray, predictions: np.ndarray) -> dict | None:
        counts = metrics.confusion_by(people, labels[:, 0], predictions.argmax(1), self.outputs)
        return metrics.intervals(list(counts.values()))
