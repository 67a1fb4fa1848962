"""Each class's average response, for the report."""

from typing import Any

import numpy as np

from jaxeeg.data.examples import Examples
from jaxeeg.data.scaled_windows import ScaledWindows
from jaxeeg.data.windows import chunks

_MOST_CLASSES, _MOST_WINDOWS, _CHANNELS, _POINTS = 10, 3000, 4, 200


def is_event_locked(examples: Examples) -> bool:
    """Whether every trial gives one window, and recordings hold several, as is the case around events."""
    return len(np.unique(examples.trials)) == len(examples) > len(examples.records)


def average_responses(examples: Examples, scaled: ScaledWindows, start: float) -> dict[str, Any] | None:
    """At the channels where the classes differ most, with standard errors over windows. None for many classes.

    `start` is the seconds from an event to its window.
    """
    if len(labels := np.unique(examples.labels)) > _MOST_CLASSES:
        return None
    step = -(-examples.samples // _POINTS)
    points = examples.samples // step
    means, errors, counts = [], [], []
    for label in labels:
        rows = np.flatnonzero(examples.labels == label)
        rows, sums = rows[:: -(-len(rows) // _MOST_WINDOWS)], np.zeros((2, len(scaled.good[0]), points))
        for part in chunks(scaled.windows, rows):
            signal = scaled.microvolts(part)[..., : points * step]
            signal = signal.reshape(*signal.shape[:2], points, step).mean(-1, dtype=float)
            sums += signal.sum(0), (signal**2).sum(0)
        good = np.maximum(scaled.good[rows].sum(0), 1)[:, None]
        means.append(mean := sums[0] / good)
        errors.append(np.sqrt(np.maximum(sums[1] / good - mean**2, 0) / np.maximum(good - 1, 1)))
        counts.append(len(rows))
    contrast = np.var(means, axis=0).sum(1) / np.maximum(np.square(errors).sum((0, 2)), 1e-30)
    shown = np.sort(np.argsort(-contrast, kind="stable")[:_CHANNELS])
    times = start + (np.arange(points) * step + (step - 1) / 2) / examples.sfreq
    return {
        "classes": [examples.classes[label] for label in labels],
        "windows": counts,
        "channels": [scaled.windows.montage.channels[row] for row in shown],
        "times": times.round(4).tolist(),
        "means": np.array(means)[:, shown].round(4).tolist(),  # (classes, channels, times)
        "errors": np.array(errors)[:, shown].round(4).tolist(),
    }
