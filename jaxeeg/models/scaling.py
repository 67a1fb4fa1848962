"""From stored samples to a network's input, on the device."""

import jax
import jax.numpy as jnp

from jaxeeg.batch import Batch
from jaxeeg.models.contract import Inputs

LIMIT = 50.0  # in units of the scale; an electrode pop a thousand times the EEG would swamp its whole batch


def scaled(samples: jax.Array, scale: jax.Array) -> jax.Array:
    """Divides by `scale`, which broadcasts. Missing samples, and channels whose scale is zero, become zero."""
    samples, scale = samples.astype(jnp.float32), scale.astype(jnp.float32)
    factor = jnp.where(scale > 0, 1 / scale, 0)
    return jnp.where(jnp.isfinite(samples), jnp.clip(samples * factor, -LIMIT, LIMIT), 0)


def inputs_of(batch: Batch, piece: int) -> Inputs:
    """Scales each `piece` of samples of each channel."""
    scales, positions = batch.rows["scales"], batch.shared["positions"]
    rest = scales[..., 0] > 0, positions, scales, batch.rows.get("described"), batch.rows.get("gains")
    if "signal" not in batch.rows:
        return Inputs(scales[..., :0], *rest)
    signal = batch.rows["signal"].swapaxes(1, 2)
    parts = [scaled(signal[..., i * piece : (i + 1) * piece], scales[..., i, None]) for i in range(scales.shape[-1])]
    return Inputs(jnp.concatenate(parts, axis=-1), *rest)
