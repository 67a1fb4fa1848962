"""One set of weights with its card, and running it over windows. Networks and pipelines look the same here."""

import collections
import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxeeg.batch import Batch
from jaxeeg.data.imputation import ImputedWindows
from jaxeeg.inference.inputs import ModelInputs
from jaxeeg.models.classical import PIPELINES
from jaxeeg.models.contract import Mode
from jaxeeg.models.definition import ModelDef, Weights
from jaxeeg.models.registry import MODELS
from jaxeeg.models.scaling import inputs_of
from jaxeeg.plugins import BY_KEY, TARGETS
from jaxeeg.runs.card import ModelCard, model_def_of, pipeline_of, target_of
from jaxeeg.system import scratch
from jaxeeg.training.compiling import Compiled
from jaxeeg.training.devices.mesh import DeviceMesh, devices

_IN_FLIGHT = 4  # batches that the devices may be ahead of the host


@functools.lru_cache(16)
def forward_step(model_def: ModelDef, devices: DeviceMesh, piece: int) -> Compiled:
    """(weights, batch) -> outputs (batch, outputs) and features (batch, features), whole on every host."""

    def forward(weights: Weights, batch: Batch) -> tuple[jax.Array, jax.Array]:
        model, mode = model_def.module(devices.gathered(weights)), Mode()
        features = batch.rows["features"] if "features" in batch.rows else model.features(inputs_of(batch, piece), mode)
        return model.classify(features, mode), features.astype(jnp.float32)

    return Compiled(forward, devices, out_shardings=devices.replicated)


class Forward:
    """Runs a network over windows, sharded over the devices. In float32, so that batching cannot move a score."""

    def __init__(self, card: ModelCard, piece: int, devices: DeviceMesh, batch_size: int) -> None:
        self._step = forward_step(model_def_of(card), devices, piece)
        self._devices, self._size = devices, devices.round_up(batch_size)

    def __call__(
        self,
        weights: Weights,
        read: Callable[[np.ndarray], Batch],
        indices: np.ndarray,
        embed: bool = False,
        probe: tuple[np.ndarray, np.ndarray] | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Outputs and features, a row for each of `indices`. The rows that fill up the last batch are dropped.

        A `probe`, a kernel and a bias, gives the outputs in place of the head.
        """
        batches = self._batches(weights, read, indices, embed or bool(probe))
        if probe:
            kernel = probe[0].astype(float)
            batches = ((own @ kernel + probe[1], own if embed else own[:, :0].copy()) for _, own in batches)
        outputs, features = zip(*batches, strict=True)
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


class Outputs(NamedTuple):
    predictions: np.ndarray  # (windows, any), as the target gives them: for classes, their probabilities
    embeddings: np.ndarray  # (windows, features); with no columns unless they were asked for


@dataclass(frozen=True, eq=False)
class TrainedModel:
    card: ModelCard
    weights: Mapping[str, np.ndarray]

    def outputs(
        self, inputs: ModelInputs, indices: np.ndarray | None = None, *, batch_size: int = 32, embed: bool = False
    ) -> Outputs:
        indices = np.arange(len(inputs.windows)) if indices is None else indices
        inputs = inputs.without(self.card.dead_channels)
        if self.card.model in PIPELINES:
            features = pipeline_of(self.card).features(self.weights, inputs.described[indices])
            logits = features @ self.weights["kernel"].astype(float) + self.weights["bias"]
            return Outputs(self._predictions(logits), features[:, : None if embed else 0].astype(np.float32))
        wanted = ~np.isin(self.card.channels, self.card.dead_channels)
        if self.card.factors and not inputs.scaled.good[indices][:, wanted].all():
            inputs = ModelInputs(ImputedWindows(inputs.scaled, indices, self.card.factors, wanted), self.card)
            indices = np.arange(len(indices))
        sized = self.card.replace(samples=inputs.windows.samples)  # a pretrained encoder takes any length
        forward = Forward(sized, inputs.scaled.piece, devices(), batch_size)
        probe = (self.weights["probe/kernel"], self.weights["probe/bias"]) if self.card.probe else None
        logits, features = forward(self._placed, inputs.reader(self.card), indices, embed, probe)
        return Outputs(self._predictions(logits), features)

    def _predictions(self, outputs: np.ndarray) -> np.ndarray:
        return np.asarray(target_of(self.card).predict(outputs.astype(float))) if self.card.is_tuned else outputs

    @functools.cached_property
    def _placed(self) -> Weights:
        # A pretrained encoder has no head, and only its embeddings are used.
        shapes = model_def_of(self.card).shapes
        blank = {name: np.zeros(shape.shape, shape.dtype) for name, shape in shapes.items() if name.startswith("head/")}
        return devices().put_weights({name: {**blank, **self.weights}[name] for name in shapes})

    def __getstate__(self) -> dict[str, Any]:
        """scikit-learn sends fitted estimators to other processes, which must learn of a user's classes."""
        names = {"model": self.card.model, "target": self.card.target}
        own = [(key, name, BY_KEY[key][name]) for key, name in names.items() if name not in (*MODELS, *TARGETS)]
        return {"card": self.card, "weights": self.weights, "classes": own}

    def __setstate__(self, state: dict[str, Any]) -> None:
        for key, name, cls in state.pop("classes", ()):
            BY_KEY[key].register(cls, name)
        vars(self).update(state)


def joint_outputs(
    models: Sequence[TrainedModel], inputs: ModelInputs, *, batch_size: int = 32, embed: bool = False
) -> Outputs:
    """The mean of their predictions or, to `embed`, the first one's outputs alone."""
    each = [model.outputs(inputs, batch_size=batch_size, embed=embed) for model in models[: 1 if embed else None]]
    return Outputs(np.mean([outputs.predictions for outputs in each], axis=0), each[0].embeddings)
