"""The three convolutions with which CBraMod and LaBraM turn a patch into a token."""

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx

from jaxeeg.models.contract import Mode
from jaxeeg.models.layers.basic import TORCH_EPSILON, gelu
from jaxeeg.models.layers.matmul import product
from jaxeeg.models.layers.random import Initialiser, zeros
from jaxeeg.models.wave.settings import PATCH


def taps_between(inputs: int, length: int, stride: int = 1) -> np.ndarray:
    """(length, inputs, outputs): 1 where a tap of a centred filter joins an input step to an output step."""
    offsets = np.arange(inputs)[:, None] - np.arange(0, inputs, stride) + length // 2
    return (offsets == np.arange(length)[:, None, None]).astype(np.float32)


class PatchConv(nnx.Module):
    """(..., steps * inputs) -> (..., steps / stride * filters). For so few steps, one dense product is fastest."""

    def __init__(self, inputs: int, filters: int, length: int, stride: int, init: Initialiser) -> None:
        self.stride = stride
        self.kernel, self.bias = init.fan_in((length, inputs, filters), length * inputs), zeros(filters)

    def __call__(self, maps: jax.Array, mode: Mode) -> jax.Array:
        length, inputs, _ = self.kernel.shape
        taps = taps_between(maps.shape[-1] // inputs, length, self.stride)
        dense = jnp.einsum("kst,kio->sito", taps, self.kernel[...], precision="highest").reshape(maps.shape[-1], -1)
        outputs = product("...i,io->...o", maps, dense, mode.dtype, row_major=True)
        return outputs + jnp.tile(self.bias[...], taps.shape[2])


class WindowGroupNorm(nnx.Module):
    """Its statistics span all patches of all channels of a window, so absent channels must be left out of them."""

    def __init__(self, filters: int, groups: int) -> None:
        self.groups = groups
        self.scale, self.bias = nnx.Param(jnp.ones(filters, jnp.float32)), zeros(filters)

    def __call__(self, maps: jax.Array, present: jax.Array) -> jax.Array:
        """(batch, channels, patches, steps * filters) and (batch, channels) -> the same as the first."""
        filters = self.scale.shape[0]
        steps, shares = maps.shape[-1] // filters, present / jnp.maximum(present.sum(1, keepdims=True), 1)

        def group_mean(values: jax.Array) -> jax.Array:
            means = (values * shares[..., None, None]).sum(1).mean(1)
            by_group = means.reshape(len(maps), steps, self.groups, -1).mean((1, 3))
            return jnp.tile(jnp.repeat(by_group, filters // self.groups, axis=1), steps)[:, None, None]

        centred = maps - group_mean(maps)
        gain = jax.lax.rsqrt(group_mean(centred**2) + TORCH_EPSILON) * jnp.tile(self.scale[...], steps)
        return centred * gain + jnp.tile(self.bias[...], steps)


class Stem(nnx.Module):
    def __init__(self, width: int, length: int, stride: int, groups: int, init: Initialiser) -> None:
        self.filters = filters = width * stride // PATCH
        sizes = (1, filters, length, stride), (filters, filters, 3, 1), (filters, filters, 3, 1)
        self.convs = nnx.List(PatchConv(*own, init) for own in sizes)
        self.norms = nnx.List(WindowGroupNorm(filters, groups) for _ in sizes)

    def __call__(self, maps: jax.Array, present: jax.Array, mode: Mode) -> jax.Array:
        """(batch, channels, patches, PATCH) -> (batch, channels, patches, steps, filters)."""
        for conv, norm in zip(self.convs, self.norms, strict=True):
            maps = gelu(norm(conv(maps, mode), present))
        return maps.reshape(*maps.shape[:3], -1, self.filters)
