"""Initial weights and dropout, from a keyed hash of each element's index.

Threefry is slow to run and to compile on CPU. The hash takes two multiplications, fuses into whatever uses it, and
gives the same values on any number of devices.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx

from jaxeeg.models.contract import Mode

Shape = tuple[int, ...]


class Initialiser:
    """Draws all of a network's initial weights from one key."""

    def __init__(self, key: jax.Array) -> None:
        self._seed = jax.random.key_data(key)
        self._drawn = 0

    def uniform(self, shape: Shape, bound: float) -> nnx.Param:
        start = np.uint32(self._drawn % 2**32)
        self._drawn += math.prod(shape)
        return nnx.Param(_uniform(self._seed, start, bound, shape))

    def glorot(self, shape: Shape, fan_in: int, fan_out: int) -> nnx.Param:
        """Keras' default."""
        return self.uniform(shape, math.sqrt(6 / (fan_in + fan_out)))

    def fan_in(self, shape: Shape, fan_in: int) -> nnx.Param:
        """PyTorch's default."""
        return self.uniform(shape, fan_in**-0.5)


def zeros(*shape: int) -> nnx.Param:
    return nnx.Param(jnp.zeros(shape, jnp.float32))


def dropout(values: jax.Array, rate: float, mode: Mode) -> jax.Array:
    """In training, zeroes this share of the values at random and scales up the rest. Otherwise it does nothing."""
    if not mode.training or rate == 0:
        return values
    bits = _random_bits(jax.random.key_data(mode.next_key()), np.uint32(0), values.shape)
    return jnp.where(bits >= np.uint32(rate * 2**32), values * (1 / (1 - rate)), 0)


@functools.partial(jax.jit, static_argnames="shape")
def _uniform(seed: jax.Array, start: np.uint32, bound: float, shape: Shape) -> jax.Array:
    top_bits = (_random_bits(seed, start, shape) >> 8).astype(jnp.float32)  # as many as float32 holds
    return (top_bits * 2**-23 - 1) * bound


def _random_bits(seed: jax.Array, start: np.uint32, shape: Shape) -> jax.Array:
    """uint32 of `shape`: MurmurHash3's finaliser over a counter, with a word of the seed entering each round."""
    counter = seed[0] + seed[-1] * np.uint32(0x9E3779B9) + start  # the keys of small seeds differ only in a few bits
    for axis in range(len(shape)):
        stride = np.uint32(math.prod(shape[axis + 1 :]) % 2**32)
        counter = counter + jax.lax.broadcasted_iota(jnp.uint32, shape, axis) * stride
    bits = (counter ^ (counter >> 16)) * np.uint32(0x85EBCA6B) + seed[-1]
    bits = (bits ^ (bits >> 13)) * np.uint32(0xC2B2AE35)
    return bits ^ (bits >> 16)
