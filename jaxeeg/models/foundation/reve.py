"""REVE (El Ouahidi et al. 2025): attention over overlapping patches, each coded by its place in space and time."""

import itertools
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
import pydantic
from flax import nnx
from pydantic import Field, PositiveInt

from jaxeeg.io.channels.electrodes import to_template_frame
from jaxeeg.models.contract import InputSpec, Mode
from jaxeeg.models.foundation.base import Foundation, FoundationSettings
from jaxeeg.models.layers.attention import attend, split_heads
from jaxeeg.models.layers.basic import Dense, LayerNorm, gelu
from jaxeeg.models.layers.filters import frames, pooled_steps
from jaxeeg.models.layers.random import Initialiser
from jaxeeg.models.wave.settings import PATCH

_EPSILON = 1e-6
_CLIP = 15.0  # standard deviations
_MARGIN = 0.4  # metres that are added to each coordinate
_TIME_STEP = 0.1  # what a patch counts for, beside metres


class REVESettings(FoundationSettings):
    width: int = Field(default=512, gt=0, multiple_of=2)
    """Width of a token."""
    depth: PositiveInt = 22
    """Transformer blocks."""
    heads: PositiveInt = 8
    """Attention heads."""
    head_size: PositiveInt = 64
    """Features of each head."""
    feed_forward: PositiveInt = 1361
    """Width of the feed-forward layers, after their gate."""
    frequencies: PositiveInt = 4
    """Frequencies of the position code along each of its four axes."""

    @pydantic.model_validator(mode="after")
    def _code_fills_width(self) -> Self:
        if 2 * self.frequencies**4 < self.width:
            raise ValueError(
                f"{self.frequencies} frequencies fill only a width of {2 * self.frequencies**4}; raise "
                "network.frequencies"
            )
        return self


class RMSNorm(nnx.Module):
    def __init__(self, width: int) -> None:
        self.scale = nnx.Param(jnp.ones(width, jnp.float32))

    def __call__(self, values: jax.Array) -> jax.Array:
        return values * jax.lax.rsqrt((values**2).mean(-1, keepdims=True) + _EPSILON) * self.scale[...]


class GegluBlock(nnx.Module):
    def __init__(self, settings: REVESettings, init: Initialiser) -> None:
        self.heads, width, inner = settings.heads, settings.width, settings.heads * settings.head_size
        self.attention_norm, self.feed_forward_norm = RMSNorm(width), RMSNorm(width)
        self.qkv, self.output = Dense(width, 3 * inner, init, bias=False), Dense(inner, width, init, bias=False)
        self.expand = Dense(width, 2 * settings.feed_forward, init, bias=False)
        self.contract = Dense(settings.feed_forward, width, init, bias=False)

    def __call__(self, tokens: jax.Array, present: jax.Array, mode: Mode) -> jax.Array:
        """(batch, tokens, width) and (batch, tokens) -> the same as the first."""
        parts = split_heads(self.qkv(self.attention_norm(tokens), mode), self.heads)
        tokens += self.output(attend(parts, mode, present), mode)
        values, gates = jnp.split(self.expand(self.feed_forward_norm(tokens), mode), 2, axis=-1)
        return tokens + self.contract(values * gelu(gates), mode)


class PlaceCode(nnx.Module):
    def __init__(self, settings: REVESettings, init: Initialiser) -> None:
        self.frequencies = settings.frequencies
        self.dense = Dense(4, settings.width, init, bias=False)
        self.dense_norm, self.norm = LayerNorm(settings.width), LayerNorm(settings.width)

    def __call__(self, positions: jax.Array, patches: int) -> jax.Array:
        """(channels, 2, 3) in the head frame -> (channels, patches, width). A bipolar pair lies at its midpoint."""
        with jax.default_matmul_precision("highest"):  # fewer digits would move the electrodes
            # REVE learnt the template's own coordinates, which lie some 5 cm from those of the head frame.
            points = jnp.repeat(to_template_frame(jnp.nan_to_num(positions).mean(1))[:, None], patches, axis=1)
            times = jnp.broadcast_to(jnp.arange(patches, dtype=jnp.float32)[:, None], (len(points), patches, 1))
            learned = self.dense_norm(gelu(self.dense(jnp.concatenate([points, times], axis=-1), Mode())))
            orders = np.array(list(itertools.product(range(self.frequencies), repeat=4)))[: learned.shape[-1] // 2]
            waves = (2 * np.pi / (1 + 2 * _MARGIN) * orders.T).astype(np.float32)
            angles = (jnp.concatenate([points, _TIME_STEP * times], axis=-1) + _MARGIN) @ waves
        return self.norm(jnp.concatenate([jnp.cos(angles), jnp.sin(angles)], axis=-1) + learned)


class REVE(Foundation):
    Settings = REVESettings
    preprocessing = {"highpass": 0.5, "lowpass": 99.5, "zscore": True, "template_positions": True}
    unit = 1.0
    hop = 180

    def __init__(self, spec: InputSpec, settings: REVESettings, rngs: nnx.Rngs) -> None:
        super().__init__(spec, settings, init := Initialiser(rngs.params()))
        self.projection = Dense(PATCH, settings.width, init)
        self.place_code = PlaceCode(settings, init)
        self.blocks = nnx.List(GegluBlock(settings, init) for _ in range(settings.depth))

    def encode(self, signal: jax.Array, present: jax.Array, positions: jax.Array, mode: Mode) -> jax.Array:
        count = pooled_steps(max(signal.shape[-1], PATCH), PATCH, self.hop)
        patches = frames(jnp.clip(signal, -_CLIP, _CLIP), count, PATCH, self.hop)
        tokens = self.projection(patches, mode) + self.place_code(positions, count)
        sequence, visible = tokens.reshape(len(tokens), -1, tokens.shape[-1]), jnp.repeat(present, count, axis=1)
        return self.through_blocks(sequence, visible, mode).reshape(tokens.shape)
