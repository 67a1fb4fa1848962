"""What a report shows of the inside of a model: which channels it leans on, and how its embeddings fall."""

from typing import Any

import numpy as np

from jaxeeg.data.examples import Examples
from jaxeeg.data.windows import ArrayWindows, microvolts
from jaxeeg.inference.inputs import ModelInputs
from jaxeeg.inference.trained import TrainedModel

_FORWARD_BUDGET = 768  # windows run for the channel importance
_PLOTTED = 400


def diagnostics(
    model: TrainedModel, examples: Examples, inputs: ModelInputs, rows: np.ndarray, batch_size: int
) -> dict[str, Any]:
    """Measured on `rows`, which the model was not trained on."""
    from sklearn.decomposition import PCA

    rows = np.random.default_rng(0).permutation(rows)[:_PLOTTED]
    embeddings = model.outputs(inputs, rows, batch_size=batch_size, embed=True).embeddings
    points = np.zeros((len(rows), 2))
    if min(embeddings.shape) > 1 and embeddings.std(0).any():
        points = PCA(2, random_state=0).fit_transform(embeddings)
    return {
        "channels": list(model.card.channels),
        "positions": list(model.card.positions),
        "importance": channel_importance(model, inputs, rows, batch_size).round(6).tolist(),
        "embedding": {
            "points": points.astype(float).round(4).tolist(),
            "labels": [examples.classes[label] for label in examples.labels[rows]],
            "people": examples.people[rows].tolist(),
        },
    }


def channel_importance(model: TrainedModel, inputs: ModelInputs, rows: np.ndarray, batch_size: int) -> np.ndarray:
    """(channels,): how far the probabilities move when a channel is swapped for the same one of another window."""
    windows, channels = inputs.windows, len(inputs.windows.montage.channels)
    signal = microvolts(windows, rows[: int(np.clip(_FORWARD_BUDGET // channels, 4, 64))])

    def probabilities(block: np.ndarray) -> np.ndarray:
        swapped = ArrayWindows(block, windows.sfreq, windows.montage, windows.read(rows[:1]).dtype)
        return model.outputs(ModelInputs(swapped, model.card), batch_size=batch_size).predictions

    plain, moved = probabilities(signal), []
    at_once = max(batch_size // len(signal), 1)
    for first in range(0, channels, at_once):
        chosen = range(first, min(first + at_once, channels))
        blocks = np.repeat(signal[None], len(chosen), axis=0)
        for block, channel in zip(blocks, chosen, strict=True):
            block[:, channel] = np.roll(signal[:, channel], 1, axis=0)
        changed = probabilities(np.concatenate(blocks)).reshape(len(chosen), *plain.shape)
        moved.append(np.abs(changed - plain).sum(-1).mean(-1) / 2)
    return np.concatenate(moved)
