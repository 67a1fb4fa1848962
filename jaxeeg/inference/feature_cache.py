"""A network's weightless first stage, worked out once for all epochs, folds and seeds."""

import numpy as np

from jaxeeg.batch import Batch
from jaxeeg.data.scaled_windows import ScaledWindows
from jaxeeg.data.windows import chunks
from jaxeeg.models.definition import ModelDef
from jaxeeg.objectives.supervised import describe_step
from jaxeeg.system import scratch
from jaxeeg.training.devices.mesh import devices

_PER_DEVICE = 32  # windows at a time; fixed, so that a batch size cannot move a score


class FeatureCache:
    def __init__(self, scaled: ScaledWindows, model_def: ModelDef) -> None:
        self._scaled, mesh, count = scaled, devices(), len(scaled.windows)
        self._present = scaled.good[..., None].astype(np.float32)
        step, size = describe_step(model_def, mesh, scaled.piece), _PER_DEVICE * mesh.count
        groups = (np.resize(np.arange(first, min(first + size, count)), size) for first in range(0, count, size))
        parts = (np.asarray(step(mesh.put(scaled.batch(rows[mesh.own_rows(size)], None)))) for rows in groups)
        self._values = scratch.concatenate(parts, count, np.float32)  # (windows, channels, ...)

    def batch(self, indices: np.ndarray) -> Batch:
        rows = {"described": np.asarray(self._values[indices]), "scales": self._present[indices]}
        return Batch(rows, {"positions": self._scaled.windows.montage.positions.astype(np.float32)})

    def align(self, people: np.ndarray) -> None:
        """Takes each person's mean out of their windows, channel by channel. Bad channels are zero, and stay so."""
        good = self._scaled.good.reshape(*self._values.shape[:2], *[1] * (self._values.ndim - 2))
        for person in np.unique(people):
            own = np.flatnonzero(people == person)
            total = sum(self._values[rows].sum(0, dtype=float) for rows in chunks(self._scaled.windows, own))
            mean = total / np.maximum(good[own].sum(0), 1)
            for rows in chunks(self._scaled.windows, own):
                self._values[rows] -= mean * good[rows]
