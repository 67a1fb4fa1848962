"""LaBraM (Jiang et al. 2024): attention over all patches of all channels, with a learned token for each electrode."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pydantic
from flax import nnx
from pydantic import Field, PositiveInt

from jaxeeg.errors import InputError, listed
from jaxeeg.io.channels.electrodes import electrode_name, positions_of
from jaxeeg.models.contract import InputSpec, Mode
from jaxeeg.models.foundation.base import Foundation, FoundationSettings, heads_divide_width, patches_of
from jaxeeg.models.foundation.stem import Stem
from jaxeeg.models.layers.attention import FeedForward, attend, split_heads
from jaxeeg.models.layers.basic import Dense, DropoutRate, LayerNorm
from jaxeeg.models.layers.random import Initialiser, dropout
from jaxeeg.models.wave.settings import PATCH


def _across(row: str) -> list[str]:
    return [f"{row}{place}" for place in (9, 7, 5, 3, 1, "z", 2, 4, 6, 8, 10)]


# The rows of the published table of channel tokens, after the class token's.
TOKEN_CHANNELS = (
    *("Fp1", "Fpz", "Fp2", *_across("AF"), *_across("F")),
    *("FT9", "FT7", *_across("FC")[2:-2], "FT8", "FT10"),
    *("T9", "T7", *_across("C")[2:-2], "T8", "T10"),
    *("TP9", "TP7", *_across("CP")[2:-2], "TP8", "TP10"),
    *(*_across("P"), *_across("PO"), "O1", "Oz", "O2", "O9", "CB1", "CB2", "Iz", "O10"),
    *("T3", "T5", "T4", "T6", "M1", "M2", "A1", "A2"),
    *(f"{row}{place}" for row in ("CFC", "CCP") for place in range(1, 9)),
    *("T1", "T2", "FTT9h", "TTP7h", "TPP9h", "FTT10h", "TPP8h", "TPP10h"),
    *("Fp1-F7", "F7-T7", "T7-P7", "P7-O1", "Fp2-F8", "F8-T8", "T8-P8", "P8-O2"),
)
_RENAMED = {"T3": "T7", "T4": "T8", "T5": "P7", "T6": "P8"}
_EPSILON = 1e-6
_TOKEN_BOUND = 0.035  # for a deviation of 0.02
_BRANCH_GAIN = 0.1


class LaBraMSettings(FoundationSettings):
    width: int = Field(default=200, gt=0, multiple_of=100)
    """Width of a token."""
    depth: PositiveInt = 12
    """Transformer blocks."""
    heads: PositiveInt = 10
    """Attention heads."""
    feed_forward: PositiveInt = 800
    """Width of the feed-forward layers."""
    patches: PositiveInt = 16
    """The longest window in seconds: there is one learned time embedding for each second."""
    old_names: bool = False
    """Give T7, T8, P7 and P8 the tokens of T3, T4, T5 and T6, as clinical recordings had in pretraining."""
    path_dropout: DropoutRate = 0.05
    """Chance that a window skips a branch of a block. The authors let it rise from 0 to 0.1 over the blocks."""

    _check = pydantic.model_validator(mode="after")(heads_divide_width)


class GatedBlock(nnx.Module):
    """Pre-norm, with normalised queries and keys, and a learned gain on each branch."""

    def __init__(self, settings: LaBraMSettings, init: Initialiser) -> None:
        self.heads, self.rate, width = settings.heads, settings.path_dropout, settings.width
        self.attention_norm, self.feed_forward_norm = LayerNorm(width, _EPSILON), LayerNorm(width, _EPSILON)
        self.qkv, self.output = Dense(width, 3 * width, init, bias=False), Dense(width, width, init)
        self.query_norm, self.key_norm = (LayerNorm(width // self.heads, _EPSILON) for _ in range(2))
        self.feed_forward = FeedForward(width, settings.feed_forward, 0.0, init)
        self.attention_gain, self.feed_forward_gain = (
            nnx.Param(jnp.full(width, _BRANCH_GAIN, jnp.float32)) for _ in range(2)
        )

    def __call__(self, tokens: jax.Array, present: jax.Array, mode: Mode) -> jax.Array:
        """(batch, tokens, width) and (batch, tokens) -> the same as the first."""
        queries, keys, values = split_heads(self.qkv(self.attention_norm(tokens), mode), self.heads)
        mixed = attend([self.query_norm(queries), self.key_norm(keys), values], mode, present)
        kept = dropout(jnp.ones((len(tokens), 2, 1)), self.rate, mode)
        tokens += kept[:, :1] * self.attention_gain[...] * self.output(mixed, mode)
        branch = self.feed_forward(self.feed_forward_norm(tokens), mode)
        return tokens + kept[:, 1:] * self.feed_forward_gain[...] * branch


@functools.cache
def _token_places(old_names: bool) -> np.ndarray:
    """(rows, 2, 3). Rows that are not to be used, and those of unknown position, lie far away."""
    places = positions_of([electrode_name(name) or name for name in TOKEN_CHANNELS])
    places[np.isin(TOKEN_CHANNELS, list(_RENAMED.values() if old_names else _RENAMED))] = np.nan
    return np.nan_to_num(places, nan=10.0).astype(np.float32)


def token_rows(positions: Any, old_names: bool = False) -> Any:
    """(channels, 2, 3) -> (channels,): the nearest of `TOKEN_CHANNELS`. A named electrode lies exactly on its own."""
    return ((positions[:, None] - _token_places(old_names)) ** 2).sum((2, 3)).argmin(1)


class LaBraM(Foundation):
    Settings = LaBraMSettings
    preprocessing = {"highpass": 0.1, "lowpass": 75.0, "notch": 50.0, "template_positions": True}

    def __init__(self, spec: InputSpec, settings: LaBraMSettings, rngs: nnx.Rngs) -> None:
        super().__init__(spec, settings, init := Initialiser(rngs.params()))
        self._check_length(spec.samples)
        self.stem = Stem(settings.width, length=15, stride=8, groups=4, init=init)
        self.class_token = init.uniform((settings.width,), _TOKEN_BOUND)
        self.channel_tokens = init.uniform((1 + len(TOKEN_CHANNELS), settings.width), _TOKEN_BOUND)
        self.time_tokens = init.uniform((settings.patches, settings.width), _TOKEN_BOUND)
        self.blocks = nnx.List(GatedBlock(settings, init) for _ in range(settings.depth))
        self.norm = LayerNorm(settings.width, _EPSILON)

    @classmethod
    def channel_notes(cls, channels: Sequence[str], positions: np.ndarray) -> list[str]:
        nearest = (TOKEN_CHANNELS[row] for row in token_rows(positions))
        moved = [
            f"{name} as {token}"
            for name, token, at in zip(channels, nearest, positions, strict=True)
            if name != (electrode_name(token) or token) and np.isfinite(at).all()
        ]
        note = f"LaBraM has no token for some channels, and takes the nearest that it has: {listed(moved, 64)}."
        return super().channel_notes(channels, positions) + [note] * bool(moved)

    def encode(self, signal: jax.Array, present: jax.Array, positions: jax.Array, mode: Mode) -> jax.Array:
        self._check_length(signal.shape[-1])
        patches, table = patches_of(signal), self.channel_tokens[...]
        (batch, _, count, _), width = patches.shape, self.settings.width
        tokens = self.stem(patches, present, mode).reshape(*patches.shape[:3], width)
        tokens += table[1 + token_rows(positions, self.settings.old_names), None] + self.time_tokens[...][:count]
        first = jnp.broadcast_to(self.class_token[...] + table[0], (batch, 1, width))
        sequence = jnp.concatenate([first, tokens.reshape(batch, -1, width)], axis=1)
        visible = jnp.pad(jnp.repeat(present, count, axis=1), ((0, 0), (1, 0)), constant_values=True)
        return self.norm(self.through_blocks(sequence, visible, mode)[:, 1:]).reshape(tokens.shape)

    def _check_length(self, samples: int) -> None:
        if samples > (most := self.settings.patches) * PATCH:
            raise InputError(
                f"This LaBraM takes windows of at most {most} s (network.patches), and these last {samples / PATCH:g} "
                "s. Shorten them, as with labels.window, or use cbramod or reve."
            )
