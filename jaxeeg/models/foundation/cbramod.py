"""CBraMod (Wang et al. 2025): half of each token attends across the channels, and the other half across time."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
import pydantic
from flax import nnx
from pydantic import Field, PositiveInt

from jaxeeg.errors import listed
from jaxeeg.io.channels.electrodes import positions_of
from jaxeeg.models.contract import InputSpec, Mode
from jaxeeg.models.foundation.base import Foundation, FoundationSettings, heads_divide_width, patches_of
from jaxeeg.models.foundation.stem import Stem, taps_between
from jaxeeg.models.layers.attention import Attention, FeedForward
from jaxeeg.models.layers.basic import Dense, DropoutRate, LayerNorm
from jaxeeg.models.layers.filters import spectrogram
from jaxeeg.models.layers.matmul import product
from jaxeeg.models.layers.random import Initialiser, dropout, zeros
from jaxeeg.models.wave.settings import PATCH

PRETRAINING_ORDER = (
    *("Fp1", "Fp2", "F3", "F4", "C3", "C4", "P3", "P4", "O1", "O2"),
    *("F7", "F8", "T7", "T8", "P7", "P8", "Fz", "Cz", "Pz"),
)
_CHANNEL_TAPS, _PATCH_TAPS = 19, 7
_SAME_PLACE = 1e-3  # metres


class CBraModSettings(FoundationSettings):
    width: int = Field(default=200, gt=0, multiple_of=40)
    """Width of a token."""
    depth: PositiveInt = 12
    """Transformer blocks."""
    heads: int = Field(default=8, gt=0, multiple_of=2)
    """Attention heads: half across the channels, and half across time."""
    feed_forward: PositiveInt = 800
    """Width of the feed-forward layers."""
    block_dropout: DropoutRate = 0.1
    """Dropout within the encoder."""

    _check = pydantic.model_validator(mode="after")(heads_divide_width)


class CrissCrossBlock(nnx.Module):
    def __init__(self, settings: CBraModSettings, init: Initialiser) -> None:
        self.rate, width, size = settings.block_dropout, settings.width, settings.width // settings.heads
        self.attention_norm, self.feed_forward_norm = LayerNorm(width), LayerNorm(width)
        self.across_channels = Attention(width // 2, settings.heads // 2, size, size, self.rate, init)
        self.across_time = Attention(width // 2, settings.heads // 2, size, size, self.rate, init)
        self.feed_forward = FeedForward(width, settings.feed_forward, self.rate, init)

    def __call__(self, tokens: jax.Array, present: jax.Array, mode: Mode) -> jax.Array:
        """(batch, channels, patches, width) and (batch, channels) -> the same as the first."""
        batch, channels, patches, _ = tokens.shape
        first, second = jnp.split(self.attention_norm(tokens), 2, axis=-1)
        rows = first.swapaxes(1, 2).reshape(batch * patches, channels, -1)
        rows = self.across_channels(rows, mode, jnp.repeat(present, patches, axis=0))
        first = rows.reshape(batch, patches, channels, -1).swapaxes(1, 2)
        second = self.across_time(second.reshape(batch * channels, patches, -1), mode).reshape(second.shape)
        tokens += dropout(jnp.concatenate([first, second], axis=-1), self.rate, mode)
        return tokens + dropout(self.feed_forward(self.feed_forward_norm(tokens), mode), self.rate, mode)


class GridConv(nnx.Module):
    """The position code: a depthwise convolution over channels and patches. Nothing else depends on their order."""

    def __init__(self, width: int, init: Initialiser) -> None:
        self.kernel = init.fan_in((_PATCH_TAPS, _CHANNEL_TAPS, width), _PATCH_TAPS * _CHANNEL_TAPS)
        self.bias = zeros(width)

    def __call__(self, tokens: jax.Array, present: jax.Array, positions: jax.Array, mode: Mode) -> jax.Array:
        """(batch, channels, patches, width) -> the same. As products, since XLA's depthwise gradient is slow."""
        _, channels, patches, _ = tokens.shape
        # Absent channels get no row, and so leave no hole between the others.
        rows = (comes_before(positions) & present[:, None]).sum(-1)
        placing = jax.nn.one_hot(jnp.where(present, rows, -1), channels)
        grid = jnp.einsum("bcr,bcpd->dbrp", placing, tokens, precision="highest")
        grid = jnp.pad(grid, ((0, 0), (0, 0), (_CHANNEL_TAPS // 2,) * 2, (0, 0)))
        copies = jnp.concatenate([grid[:, :, tap : tap + channels] for tap in range(_CHANNEL_TAPS)], axis=-1)
        dense = jnp.einsum("jpq,jkd->dkpq", taps_between(patches, _PATCH_TAPS), self.kernel[...], precision="highest")
        code = product("dbri,diq->dbrq", copies, dense.reshape(len(dense), -1, patches), mode.dtype)
        return jnp.einsum("bcr,dbrq->bcqd", placing, code, precision="highest") + self.bias[...]


def comes_before(positions: jax.Array) -> jax.Array:
    """(channels, 2, 3) -> (channels, channels) bool: whether the second comes before the first.

    The electrodes of pretraining lead, in its order. Others follow in the order of the nearest of those, and channels
    without a position come last, as they are given.
    """
    offsets = positions[:, None] - positions_of(PRETRAINING_ORDER).astype(np.float32)
    distances = jnp.sqrt((offsets**2).sum(-1)).mean(-1)  # under 1
    least, count = distances.min(1), len(PRETRAINING_ORDER)
    keys = distances.argmin(1) + jnp.where(least < _SAME_PLACE, 0, count + least)
    keys = jnp.where(jnp.isfinite(positions).all((1, 2)), keys, 2 * count + 1)
    return (keys < keys[:, None]) | ((keys == keys[:, None]) & jnp.tri(len(keys), k=-1, dtype=bool))


class CBraMod(Foundation):
    Settings = CBraModSettings
    preprocessing = {"highpass": 0.3, "lowpass": 75.0, "notch": 60.0, "template_positions": True}
    needs_positions = False

    def __init__(self, spec: InputSpec, settings: CBraModSettings, rngs: nnx.Rngs) -> None:
        super().__init__(spec, settings, init := Initialiser(rngs.params()))
        self.stem = Stem(settings.width, length=49, stride=25, groups=5, init=init)
        self.spectrum = Dense(PATCH // 2 + 1, settings.width, init)
        self.position_code = GridConv(settings.width, init)
        self.blocks = nnx.List(CrissCrossBlock(settings, init) for _ in range(settings.depth))

    @classmethod
    def channel_notes(cls, channels: Sequence[str], positions: np.ndarray) -> list[str]:
        if not (others := [name for name in channels if name not in PRETRAINING_ORDER]):
            return []
        return [
            f"These channels are not among the 19 that CBraMod was pretrained on: {listed(others, 12)}. They are "
            "still used, and are placed after those 19."
        ]

    def encode(self, signal: jax.Array, present: jax.Array, positions: jax.Array, mode: Mode) -> jax.Array:
        patches = patches_of(signal)
        tokens = self.stem(patches, present, mode).swapaxes(3, 4).reshape(*patches.shape[:3], -1)  # filter by filter
        spectra = spectrogram(patches.reshape(*present.shape, -1), PATCH, PATCH) / PATCH
        tokens += dropout(self.spectrum(spectra, mode), self.settings.block_dropout, mode)
        return self.through_blocks(tokens + self.position_code(tokens, present, positions, mode), present, mode)
