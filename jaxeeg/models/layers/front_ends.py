"""The two front ends, in which a temporal convolution is followed by a spatial one.

Both layers are linear, so neither front end builds the (batch, filters, channels, samples) tensor between them.
"""

from typing import Any

import jax
import jax.numpy as jnp
from flax import nnx

from jaxeeg.models.contract import Mode
from jaxeeg.models.layers.basic import KERAS_EPSILON, BatchNorm
from jaxeeg.models.layers.filters import EXACT
from jaxeeg.models.layers.fusion import stored
from jaxeeg.models.layers.long_filters import depthwise_filter, filtered_moments, mixing_filter
from jaxeeg.models.layers.random import Initialiser, zeros
from jaxeeg.models.layers.wide_matmul import mix_channels


class DepthwiseFrontEnd(nnx.Module):
    """EEGNet's: temporal filters, batch norm, CASE if any, `depth` spatial filters for each, and batch norm."""

    def __init__(self, channels: int, filters: int, length: int, depth: int, init: Initialiser) -> None:
        self.temporal = init.glorot((filters, length), length, length * filters)
        self.temporal_norm = BatchNorm(filters, KERAS_EPSILON)
        self.spatial = init.glorot((filters, depth, channels), channels * filters, channels * depth)
        self.spatial_norm = BatchNorm(filters * depth, KERAS_EPSILON)

    def __call__(self, signal: jax.Array, mode: Mode, prior: Any = None) -> jax.Array:
        """(batch, channels, samples) -> (filters * depth, samples, batch)."""
        taps, spatial, norm = self.temporal[...], self.spatial[...], self.temporal_norm
        _, depth, channels = spatial.shape
        signal = stored(signal.transpose(2, 0, 1))  # or each of its readers would transpose it anew
        if mode.training:
            mean, variance = filtered_moments(signal, taps)
            norm.record(mean, variance)
        else:
            mean, variance = norm.mean[...], norm.variance[...]
        gain, offset = norm.affine(mean, variance)
        gain, offset = gain[:, None], offset[:, None]
        if prior is not None:
            shift = prior().T  # (filters, channels)
            gain, offset = (gain * (1 + shift), offset * (1 + shift)) if prior.gates else (gain, offset + shift)
        weights = (spatial * gain[:, None]).reshape(-1, channels)
        sources = mix_channels(weights, signal, mode.dtype)
        filtered = depthwise_filter(sources, jnp.repeat(taps, depth, axis=0), mode.dtype)
        return self.spatial_norm(filtered + (spatial * offset[:, None]).sum(-1).reshape(-1, 1, 1), mode)


class DenseFrontEnd(nnx.Module):
    """ShallowConvNet's: unpadded temporal filters, spatial filters over all of their outputs, and batch norm."""

    def __init__(
        self, channels: int, filters: int, length: int, maps: int, init: Initialiser, *, spatial_bias: bool = False
    ) -> None:
        self.temporal = init.glorot((filters, length), length, length * filters)
        self.temporal_bias = zeros(filters)
        self.spatial = init.glorot((maps, filters, channels), channels * filters, channels * maps)
        self.spatial_bias = zeros(maps) if spatial_bias else None
        self.norm = BatchNorm(maps)

    def __call__(self, signal: jax.Array, mode: Mode) -> jax.Array:
        """(batch, channels, samples) -> (maps, samples - length + 1, batch)."""
        kernel = jnp.einsum("mfc,fk->mck", self.spatial[...], self.temporal[...], precision=EXACT)
        offset = (self.spatial[...].sum(-1) * self.temporal_bias[...]).sum(-1)
        if self.spatial_bias is not None:
            offset += self.spatial_bias[...]
        filtered = mixing_filter(signal.transpose(1, 2, 0), kernel, (0, 0), mode.dtype)
        return self.norm(filtered + offset[:, None, None], mode)
