"""What a report shows of the inside of a model: which channels it leans on, and how its embeddings fall."""

from typing import Any

import numpy as np

from jaxeeg.data.examples import Examples
from jaxeeg.inference import importance
from jaxeeg.inference.inputs import ModelInputs
from jaxeeg.inference.trained import TrainedModel

_FORWARD_BUDGET = 768  # windows run for the channel importance
_PLOTTED = 400


def diagnostics(
    model: TrainedModel, examples: Examples, inputs: ModelInputs, rows: np.ndarray, batch_size: int
) -> dict[str, Any]:
    """Measured on `rows`, which the model was not trained on."""
    shown = np.random.default_rng(0).permutation(rows)[:_PLOTTED]
    embeddings = model.outputs(inputs, shown, batch_size=batch_size, embed=True).embeddings
    points = np.zeros((len(shown), 2))
    if min(embeddings.shape) > 1 and embeddings.std(0).any():
        points = _principal_components(embeddings, 2)
    return {
        "channels": list(model.card.channels),
        "positions": list(model.card.positions),
        "measure": "agreement",
        "importance": _channel_importance(model, examples, inputs, rows, batch_size),
        "embedding": {
            "points": points.astype(float).round(4).tolist(),
            "labels": [examples.classes[label] for label in examples.labels[shown]],
            "people": examples.people[shown].tolist(),
        },
    }


def _principal_components(values: np.ndarray, count: int) -> np.ndarray:
    """(rows, features) -> (rows, count), as scikit-learn's PCA gives them, but without its second of importing."""
    left, sizes, axes = np.linalg.svd(values - values.mean(0, np.float64), full_matrices=False)
    signs = np.sign(axes[np.arange(count), np.abs(axes[:count]).argmax(1)])
    return left[:, :count] * sizes[:count] * signs


def _channel_importance(
    model: TrainedModel, examples: Examples, inputs: ModelInputs, pool: np.ndarray, batch_size: int
) -> list[float] | None:
    """As `explain` measures it, on a few windows. None where they all have one label."""
    parts, labels, people = importance.electrodes(model.card.channels), examples.labels, examples.people
    most = int(np.clip(_FORWARD_BUDGET // len(parts), 8, 64))
    rows = importance.sampled(pool, labels, people, most, bool(model.card.classes))
    if len(set(labels[rows])) < 2:
        return None
    donors = importance.donors_for(rows, pool, labels, people)
    predictions = importance.swapped_predictions(model, inputs.scaled, rows, donors, people, parts, batch_size)
    if (lost := importance.agreement_lost(model, predictions, examples.texts[rows], people[rows])) is None:
        return None
    return np.mean(list(importance.means_by(people[rows], lost[1:]).values()), axis=0).round(6).tolist()
