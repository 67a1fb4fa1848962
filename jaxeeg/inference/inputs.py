"""What a model needs of each window, worked out once for all epochs, folds and seeds."""

import functools
from collections.abc import Callable

import numpy as np

from jaxeeg.batch import Batch
from jaxeeg.data.scaled_windows import ScaledWindows
from jaxeeg.data.windows import MaskedWindows, Windows, chunks
from jaxeeg.models.definition import ModelDef
from jaxeeg.models.registry import model_class
from jaxeeg.models.scaling import inputs_of
from jaxeeg.runs.card import ModelCard, caches_features, model_def_of, pipeline_of
from jaxeeg.system import scratch
from jaxeeg.training.compiling import Compiled
from jaxeeg.training.devices.mesh import DeviceMesh, devices

_PER_DEVICE = 32  # windows at a time; fixed, so that a batch size cannot move a score


@functools.lru_cache(16)
def describe_step(model_def: ModelDef, devices: DeviceMesh, piece: int) -> Compiled:
    """batch -> the network's `describe`, whole on every host."""
    network = model_def.module(model_def.shapes)
    return Compiled(lambda batch: network.describe(inputs_of(batch, piece)), devices, out_shardings=devices.replicated)


class FeatureCache:
    """A network's weightless first stage, for every window."""

    def __init__(self, scaled: ScaledWindows, model_def: ModelDef) -> None:
        self._scaled, mesh, count = scaled, devices(), len(scaled.windows)
        self._is_enough = model_def.module(model_def.shapes).reads_only_described
        self._present = scaled.good[..., None].astype(np.float32)
        step, size = describe_step(model_def, mesh, scaled.piece), _PER_DEVICE * mesh.count
        groups = (np.resize(np.arange(first, min(first + size, count)), size) for first in range(0, count, size))
        parts = (np.asarray(step(mesh.put(scaled.batch(rows[mesh.own_rows(size)], None)))) for rows in groups)
        self._values = scratch.concatenate(parts, count, np.float32)  # (windows, channels, ...)

    def batch(self, indices: np.ndarray) -> Batch:
        positions = self._scaled.windows.montage.positions.astype(np.float32)
        bare = Batch({"scales": self._present[indices]}, {"positions": positions})
        batch = bare if self._is_enough else self._scaled.batch(indices, None)
        batch.rows["described"] = np.asarray(self._values[indices])
        return batch

    def align(self, people: np.ndarray) -> None:
        """Takes each person's mean out of their windows, channel by channel. Bad channels are zero, and stay so."""
        good = self._scaled.good.reshape(*self._values.shape[:2], *[1] * (self._values.ndim - 2))
        for person in np.unique(people):
            own = np.flatnonzero(people == person)
            total = sum(self._values[rows].sum(0, dtype=float) for rows in chunks(self._scaled.windows, own))
            mean = total / np.maximum(good[own].sum(0), 1)
            for rows in chunks(self._scaled.windows, own):
                self._values[rows] -= mean * good[rows]


class ModelInputs:
    """Windows with what a kind of model needs of each, which is worked out once for all folds and seeds."""

    def __init__(self, windows: Windows, card: ModelCard, people: np.ndarray | None = None) -> None:
        """`people`, (windows,), matters only to an aligned model. Without it, all windows are one person's."""
        self.windows, self._card = windows, card.replace(samples=windows.samples)
        self._masked: dict[tuple[str, ...], ModelInputs] = {}
        self._people = np.zeros(len(windows)) if people is None else people

    def without(self, channels: tuple[str, ...]) -> "ModelInputs":
        """The same with these channels missing."""
        if not channels or not self.scaled.good[:, np.isin(self.windows.montage.channels, channels)].any():
            return self
        if channels not in self._masked:  # only the last is kept: each holds all the windows' descriptions
            self._masked = {channels: ModelInputs(MaskedWindows(self.windows, channels), self._card, self._people)}
        return self._masked[channels]

    @functools.cached_property
    def scaled(self) -> ScaledWindows:
        seconds = model_class(self._card.model).piece
        return ScaledWindows(self.windows, round(seconds * self.windows.sfreq) if seconds else None)

    @functools.cached_property
    def described(self) -> np.ndarray:
        pipeline, everything = pipeline_of(self._card), np.arange(len(self.windows))
        parts = (pipeline.describe(self.scaled.microvolts(part)) for part in chunks(self.windows, everything))
        return scratch.concatenate(parts, len(everything))

    def reader(self, card: ModelCard) -> Callable[[np.ndarray], Batch]:
        """Indices -> the batch. That function starts no work on the devices, so any thread may call it."""
        if caches_features(card):
            return self._cache.batch
        amplitude = card.amplitude if model_class(card.model).scaling == "global" else None
        return functools.partial(self.scaled.batch, amplitude=amplitude)

    @functools.cached_property
    def _cache(self) -> FeatureCache:
        descriptions = FeatureCache(self.scaled, model_def_of(self._card))
        if self._card.align:
            descriptions.align(self._people)
        return descriptions
