"""From stored samples to a network's input, on the device."""

import jax
import jax.numpy as jnp

LIMIT = 50.0  # in units of the scale; an electrode pop a thousand times the EEG would swamp its whole batch


def scaled(samples: jax.Array, scale: jax.Array) -> jax.Array:
    """Divides by `scale`, which broadcasts. Missing samples, and channels whose scale is zero, become zero."""
    samples, scale = samples.astype(jnp.float32), scale.astype(jnp.float32)
    factor = jnp.where(scale > 0, 1 / scale, 0)
    return jnp.where(jnp.isfinite(samples), jnp.clip(samples * factor, -LIMIT, LIMIT), 0)
