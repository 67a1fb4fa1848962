"""The supervised objective, and the forward pass that validation, evaluation and prediction share."""

import functools
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import optax

from jaxeeg.batch import Batch
from jaxeeg.models.contract import Inputs, Mode, Network
from jaxeeg.models.definition import ModelDef, Weights
from jaxeeg.models.scaling import scaled
from jaxeeg.training.devices.mesh import DeviceMesh
from jaxeeg.training.step import Compiled


def inputs_of(batch: Batch, piece: int) -> Inputs:
    """Scales each `piece` of samples of each channel."""
    scales, positions = batch.rows["scales"], batch.shared["positions"]
    if "described" in batch.rows:
        return Inputs(scales[..., :0], scales[..., 0] > 0, positions, scales, batch.rows["described"])
    signal = batch.rows["signal"].swapaxes(1, 2)
    parts = [scaled(signal[..., i * piece : (i + 1) * piece], scales[..., i, None]) for i in range(scales.shape[-1])]
    return Inputs(jnp.concatenate(parts, axis=-1), scales[..., 0] > 0, positions, scales)


def by_head(logits: Any, heads: tuple[int, ...]) -> list[Any]:
    """(batch, outputs) -> each head's (batch, classes)."""
    return [logits[:, sum(heads[:i]) : sum(heads[: i + 1])] for i in range(len(heads))]


@dataclass(frozen=True)
class Classification:
    """Weighted cross-entropy, summed over the heads."""

    heads: tuple[int, ...]  # classes of each
    piece: int
    frozen: bool = False  # the backbone runs as in evaluation

    def __call__(self, model: Network, batch: Batch, mode: Mode) -> tuple[jax.Array, dict[str, jax.Array]]:
        if "features" in batch.rows:
            features = batch.rows["features"]
        else:
            features = model.features(inputs_of(batch, self.piece), Mode(None, mode.dtype) if self.frozen else mode)
        labels, weights = batch.rows["labels"], batch.rows["weights"]  # (batch, heads)
        losses = [
            (
                weights[:, head] * optax.softmax_cross_entropy(logits, jax.nn.one_hot(labels[:, head], logits.shape[1]))
            ).mean()
            for head, logits in enumerate(by_head(model.classify(features, mode), self.heads))
        ]
        return sum(losses[1:], losses[0]) + model.penalty(), {}


@functools.lru_cache(16)
def forward_step(model_def: ModelDef, devices: DeviceMesh, piece: int) -> Compiled:
    """(weights, batch) -> logits (batch, outputs) and features (batch, features), whole on every host."""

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
