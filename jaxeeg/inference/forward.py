"""The forward pass that validation, evaluation and prediction share."""

import collections
import functools
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np

from jaxeeg.batch import Batch
from jaxeeg.models.contract import Mode
from jaxeeg.models.definition import ModelDef, Weights
from jaxeeg.models.scaling import inputs_of
from jaxeeg.runs.card import ModelCard, model_def_of
from jaxeeg.system import scratch
from jaxeeg.training.devices.mesh import DeviceMesh
from jaxeeg.training.step import Compiled

_IN_FLIGHT = 4  # batches that the devices may be ahead of the host


@functools.lru_cache(16)
def forward_step(model_def: ModelDef, devices: DeviceMesh, piece: int) -> Compiled:
    """(weights, batch) -> outputs (batch, outputs) and features (batch, features), whole on every host."""

    def forward(weights: Weights, batch: Batch) -> tuple[jax.Array, jax.Array]:
        model, mode = model_def.module(devices.gathered(weights)), Mode()
        features = batch.rows["features"] if "features" in batch.rows else model.features(inputs_of(batch, piece), mode)
        return model.classify(features, mode), features.astype(jnp.float32)

    return Compiled(forward, devices, out_shardings=devices.replicated)


@functools.lru_cache(16)
def describe_step(model_def: ModelDef, devices: DeviceMesh, piece: int) -> Compiled:
    """batch -> the network's `describe`, whole on every host."""
    network = model_def.module(model_def.shapes)
    return Compiled(lambda batch: network.describe(inputs_of(batch, piece)), devices, out_shardings=devices.replicated)


class Forward:
    """Runs a network over windows, sharded over the devices. In float32, so that batching cannot move a score."""

    def __init__(self, card: ModelCard, piece: int, devices: DeviceMesh, batch_size: int) -> None:
        self._step = forward_step(model_def_of(card), devices, piece)
        self._devices, self._size = devices, devices.round_up(batch_size)

    def __call__(
        self, weights: Weights, read: Callable[[np.ndarray], Batch], indices: np.ndarray, embed: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """Outputs and features, a row for each of `indices`. The rows that fill up the last batch are dropped."""
        outputs, features = zip(*self._batches(weights, read, indices, embed), strict=True)
        return np.concatenate(outputs)[: len(indices)], np.concatenate(features)[: len(indices)]

    def kept_features(self, weights: Weights, read: Callable[[np.ndarray], Batch], indices: np.ndarray) -> np.ndarray:
        """The features alone, (indices, features), in memory only if the job has room for them."""
        return scratch.concatenate((part for _, part in self._batches(weights, read, indices, True)), len(indices))

    def _batches(
        self, weights: Weights, read: Callable[[np.ndarray], Batch], indices: np.ndarray, embed: bool
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        pending: collections.deque[tuple[jax.Array, jax.Array]] = collections.deque()
        for first in range(0, len(indices), self._size):
            rows = np.resize(indices[first : first + self._size], self._size)[self._devices.own_rows(self._size)]
            pending.append(self._step(weights, self._devices.put(read(rows))))
            while len(pending) > (_IN_FLIGHT if first + self._size < len(indices) else 0):
                outputs, features = pending.popleft()
                yield np.asarray(outputs), np.asarray(features) if embed else np.zeros((self._size, 0), np.float32)
