"""The TSP encoder: a token for each channel, a code for where it lies, and a transformer over them."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx

from jaxeeg.models.contract import Inputs, Mode
from jaxeeg.models.layers.basic import Dense
from jaxeeg.models.layers.filters import pad_time
from jaxeeg.models.layers.random import Initialiser
from jaxeeg.models.tsp.descriptors import Channels, Descriptors, describe
from jaxeeg.models.tsp.dynamic_cnn import DynamicCNN
from jaxeeg.models.tsp.settings import BINS, FRAME, FRAMES, HOP, SAMPLES, TSPSettings
from jaxeeg.models.tsp.sites import site_shares
from jaxeeg.models.tsp.transformer import Transformer

_WAVES = 24
_UNPLACED_CODES = 256


def _wave_vectors() -> np.ndarray:
    """(3, waves) in radians per metre: directions spread over the sphere, wavelengths from 60 cm down to 6 cm."""
    turns = np.arange(_WAVES)
    height = 2 * (turns * math.sqrt(2) % 1) - 1
    angle = turns * math.pi * (3 - math.sqrt(5))
    directions = np.stack([np.sqrt(1 - height**2) * np.cos(angle), np.sqrt(1 - height**2) * np.sin(angle), height])
    return (2 * np.pi * directions / np.geomspace(0.6, 0.06, _WAVES)).astype(np.float32)


def whole_frames(samples: int) -> int:
    """How many frames of the spectrogram fit into so many samples; at least one."""
    return max((samples - FRAME) // HOP + 1, 1)


def _piece_lengths(samples: int) -> list[int]:
    """After a whole piece, a remainder of under a frame is left out."""
    whole, rest = divmod(samples, SAMPLES)
    return [SAMPLES] * whole + [rest] * (rest >= FRAME or not whole)


def piece_shares(samples: int) -> np.ndarray:
    """(pieces, 1): each one's share of the window's frames."""
    frames = np.array([[whole_frames(length)] for length in _piece_lengths(samples)], np.float32)
    return frames / frames.sum()


def describe_pieces(describe: Callable[[Channels], jax.Array], inputs: Inputs) -> jax.Array:
    """-> (batch, channels, pieces, ...). The whole pieces go through together, and a shorter last one alone."""
    (batch, channels), lengths = inputs.present.shape, _piece_lengths(inputs.signal.shape[-1])
    scales = jnp.ones((batch, channels, len(lengths))) if inputs.scales is None else inputs.scales
    shares, parts = site_shares(inputs.positions), []
    for length in dict.fromkeys(lengths):
        first, count = lengths.index(length), lengths.count(length)
        signal = inputs.signal[..., first * SAMPLES :][..., : count * length]
        signal = signal.reshape(batch, channels, count, length).swapaxes(1, 2).reshape(-1, channels, length)
        own_scales = scales[..., first : first + count].swapaxes(1, 2).reshape(-1, channels)
        present = jnp.repeat(inputs.present, count, axis=0)
        described = describe(Channels(signal, own_scales, present, shares))
        parts.append(described.reshape(batch, count, *described.shape[1:]).swapaxes(1, 2))
    return jnp.concatenate(parts, axis=2)


def frame_magnitudes(signal: jax.Array) -> jax.Array:
    """(..., SAMPLES) -> (..., FRAMES, BINS): BIOT's rectangular frames, for the paper's tokeniser and its targets.

    A frame is two hops, so each hop is transformed once, as a matrix product, and neighbours are added. The second
    lies half a frame later, which turns the sign of the odd bins.
    """
    angles = 2 * np.pi / FRAME * np.outer(np.arange(HOP), np.arange(BINS))
    basis = np.concatenate([np.cos(angles), np.sin(angles)], axis=1).astype(np.float32)
    turn = np.tile((-1.0) ** np.arange(BINS), 2).astype(np.float32)
    hops = jnp.matmul(signal.reshape(*signal.shape[:-1], FRAMES + 1, HOP), basis, precision=jax.lax.Precision.HIGHEST)
    parts = hops[..., :-1, :] + turn * hops[..., 1:, :]
    return jnp.sqrt(parts[..., :BINS] ** 2 + parts[..., BINS:] ** 2)


class ChannelCode(nnx.Module):
    """What tells a token which channel it stands for."""

    def __init__(self, settings: TSPSettings, init: Initialiser) -> None:
        self.width, self.by_position = settings.width, settings.channel_code == "position"
        if self.by_position:
            self.projection = Dense(4 * _WAVES, settings.width, init, bias=False, glorot=True)
            self.unplaced_tokens = init.uniform((_UNPLACED_CODES, settings.width), 1.0)

    def __call__(self, positions: jax.Array) -> jax.Array:
        """(channels, 2, 3), both ends of each channel -> (channels, width)."""
        if not self.by_position:
            angles = np.outer(np.arange(len(positions)), 10_000.0 ** (-np.arange(0, self.width, 2) / self.width))
            return jnp.asarray(np.concatenate([np.sin(angles), np.cos(angles)], axis=1), jnp.float32)
        placed = jnp.isfinite(positions).all((1, 2))
        phases = (jnp.nan_to_num(positions)[..., None] * _wave_vectors()).sum(-2).reshape(len(positions), -1)
        # Channels without coordinates take learned codes in the order in which they come.
        turns = jax.nn.one_hot((jnp.cumsum(~placed) - 1) % _UNPLACED_CODES, _UNPLACED_CODES)
        # The devices sum the codes' gradient. A TPU would do so in bfloat16 if only bfloat16 products took it.
        with jax.default_matmul_precision("highest"):
            code = self.projection(jnp.concatenate([jnp.sin(phases), jnp.cos(phases)], axis=1), Mode())
            learned = turns @ self.unplaced_tokens[...]
        return jnp.where(placed[:, None], code, learned)


class ChannelEncoder(nnx.Module):
    def __init__(self, settings: TSPSettings, init: Initialiser) -> None:
        self.rematerialize = settings.rematerialize
        self.has_descriptors = settings.tokenizer == "descriptors"
        self.tokenizer = (Descriptors if self.has_descriptors else DynamicCNN)(settings, init)
        self.code = ChannelCode(settings, init)
        self.class_token = init.uniform((settings.width,), 0.03)
        self.transformer = Transformer(settings, settings.encoder_layers, init)
        for block in self.transformer.blocks:
            block.soften(settings.branch_gain)

    def describe(self, channels: Channels) -> jax.Array:
        """What the tokeniser takes, (batch, channels, ...). No weight enters it."""
        if self.has_descriptors:
            return describe(channels)
        samples = channels.signal.shape[-1]
        # Frames that reach into the padding are masked.
        whole = np.arange(FRAMES) < whole_frames(samples)
        return frame_magnitudes(pad_time(channels.signal, 0, SAMPLES - samples)) * whole[:, None]

    def tokenize(self, described: jax.Array, mode: Mode) -> jax.Array:
        """-> (batch, channels, width)."""
        apply: Any = type(self.tokenizer).__call__
        return (nnx.remat(apply, static_argnums=2) if self.rematerialize else apply)(self.tokenizer, described, mode)

    def __call__(self, tokens: jax.Array, present: jax.Array, mode: Mode) -> tuple[jax.Array, jax.Array]:
        """Coded tokens, (batch, channels, width) -> the class token, (batch, width), and the channels' embeddings."""
        first = jnp.broadcast_to(self.class_token[...], (len(tokens), 1, tokens.shape[-1]))
        present = jnp.pad(present, ((0, 0), (1, 0)), constant_values=True)
        encoded = self.transformer(jnp.concatenate([first, tokens], axis=1), present, mode)
        return encoded[:, 0], encoded[:, 1:]
