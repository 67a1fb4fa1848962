"""The paper's tokeniser: STFT magnitudes through the dynamic CNN."""

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx

from jaxeeg.models.contract import Mode
from jaxeeg.models.layers.basic import Dense, LayerNorm
from jaxeeg.models.layers.filters import pad_time, toeplitz
from jaxeeg.models.layers.matmul import product
from jaxeeg.models.layers.random import Initialiser, zeros
from jaxeeg.models.platform import on_one_cpu
from jaxeeg.models.tsp.settings import BINS, FRAMES, TSPSettings

KERNELS = tuple(BINS // 2**scale for scale in (1, 2, 3))


class DynamicCNN(nnx.Module):
    """Three kernel lengths along the flattened spectrogram, pooled, joined and mixed (the paper's Eq. 1 and 2)."""

    def __init__(self, settings: TSPSettings, init: Initialiser) -> None:
        self.pool = settings.cnn_pool
        filters, features = settings.cnn_filters, settings.cnn_features
        joined = sum((FRAMES * BINS - length + 1) // self.pool for length in KERNELS)
        self.taps = nnx.List([init.fan_in((filters, length), length) for length in KERNELS])
        self.tap_bias = zeros(len(KERNELS), filters)
        self.joined_norm = LayerNorm(joined)
        self.mixing = init.fan_in((features, filters), filters)
        self.mixing_bias = zeros(features)
        self.norm = LayerNorm(features * (joined // self.pool))
        self.projection = Dense(features * (joined // self.pool), settings.width, init, bias=False, glorot=True)

    def __call__(self, spectra: jax.Array, mode: Mode) -> jax.Array:
        """(batch, channels, FRAMES, BINS) -> (batch, channels, width).

        Tokens lie along the last axis throughout, so that every shift, pool and norm moves whole rows. That axis is
        never merged behind another on a mesh, where each device would have to gather the whole batch for it.
        """
        batch, channels = spectra.shape[:2]
        blocks = -(-FRAMES * BINS // self.pool)
        flat = pad_time(spectra.reshape(batch * channels, -1), 0, blocks * self.pool - FRAMES * BINS)
        phases = flat.reshape(batch * channels, blocks, self.pool).T.astype(mode.dtype)  # (pool, blocks, tokens)
        scales = [self._scale(phases, taps[...], self.tap_bias[i], mode) for i, taps in enumerate(self.taps)]
        joined = _normalised_rows(jnp.concatenate(scales, axis=1), self.joined_norm)  # (filters, steps, tokens)
        pooled = self._mixed(joined[:, : joined.shape[1] // self.pool * self.pool], mode)
        return self.projection(self.norm(pooled.reshape(-1, batch * channels).T.reshape(batch, channels, -1)), mode)

    def _scale(self, phases: jax.Array, taps: jax.Array, bias: jax.Array, mode: Mode) -> jax.Array:
        """-> (filters, steps, tokens). One Toeplitz product gives all the outputs that a pool averages."""
        pool, length = self.pool, taps.shape[1]
        steps, span = (FRAMES * BINS - length + 1) // pool, pool + length - 1
        pieces = jnp.concatenate([phases[: span - pool * i, i : i + steps] for i in range(-(-span // pool))])
        return self._pooled(toeplitz(taps, pool), bias, pieces, mode)

    def _mixed(self, joined: jax.Array, mode: Mode) -> jax.Array:
        """The pointwise convolution and its pool: (filters, steps * pool, tokens) -> (features, steps, tokens)."""
        mixing, bias = self.mixing[...], self.mixing_bias[...]
        pools = joined.reshape(len(joined), -1, self.pool, joined.shape[-1])
        if not on_one_cpu():
            mixed = product("mf,fspn->mspn", mixing, pools, mode.dtype)
            return jax.nn.leaky_relu(mixed + bias[:, None, None, None]).mean(2)
        by_place = jnp.kron(mixing, jnp.eye(self.pool)).reshape(len(bias), self.pool, -1)
        return self._pooled(by_place, bias, jax.lax.collapse(pools.swapaxes(1, 2), 0, 2), mode)

    def _pooled(self, matrix: jax.Array, bias: jax.Array, columns: jax.Array, mode: Mode) -> jax.Array:
        """(maps, pool, inputs) times (inputs, steps, tokens), LeakyReLU, each pool's mean -> (maps, steps, tokens)."""
        if not on_one_cpu():
            outputs = product("mpi,isn->mpsn", matrix, columns, mode.dtype)
            return jax.nn.leaky_relu(outputs + bias[:, None, None, None]).mean(1)
        # Flat operands get the fastest kernels. The mean is a product too, because XLA reduces a middle axis slowly.
        outputs = product("oi,in->on", jax.lax.collapse(matrix, 0, 2), jax.lax.collapse(columns, 1), mode.dtype)
        outputs = jax.nn.leaky_relu(outputs + jnp.repeat(bias, self.pool)[:, None])
        averaging = np.kron(np.eye(len(bias)), np.full(self.pool, 1 / self.pool)).astype(np.float32)
        return product("mo,on->mn", jnp.asarray(averaging), outputs, mode.dtype).reshape(-1, *columns.shape[1:])


def _normalised_rows(values: jax.Array, norm: LayerNorm) -> jax.Array:
    """`norm` over the middle axis of (filters, steps, tokens)."""
    centred = values - values.mean(1, keepdims=True)
    normalised = centred * jax.lax.rsqrt((centred**2).mean(1, keepdims=True) + norm.epsilon)
    return normalised * norm.scale[...][:, None] + norm.bias[...][:, None]
