"""What the foundation models share: their input, how tokens become features, and the head."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Literal

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx

from jaxeeg.errors import InputError, listed
from jaxeeg.models.contract import Encoder, Inputs, InputSpec, Mode, mean_of_present
from jaxeeg.models.layers.basic import DropoutRate
from jaxeeg.models.layers.filters import pad_time
from jaxeeg.models.layers.random import Initialiser
from jaxeeg.models.layers.stack import through_blocks
from jaxeeg.models.tsp.settings import SAMPLES, SFREQ
from jaxeeg.models.tsp.sites import SITES, site_means
from jaxeeg.models.wave.head import TIME_COURSES, FittedHead, time_basis
from jaxeeg.models.wave.settings import PATCH
from jaxeeg.settings import Settings


class FoundationSettings(Settings):
    pooling: Literal["sites", "mean"] = "sites"
    """With `mean`, the classifier reads the mean of all tokens. `sites` adds local means around twenty fixed scalp
    positions, and their time courses."""
    dropout: DropoutRate = 0.3
    """Share of the head's inputs that are dropped."""
    scan_layers: bool | None = None
    """Loop over the blocks, which compiles faster. By default on for more than four, except on CPU."""
    rematerialize: bool = False
    """Recompute each block in the backward pass, to save memory."""


def heads_divide_width(settings: Any) -> Any:
    if settings.width % settings.heads:
        raise ValueError(f"width ({settings.width}) must be a multiple of heads ({settings.heads})")
    return settings


class Foundation(Encoder):
    """It takes any channels, and gives a token for about each second of each."""

    sfreq = SFREQ
    fits_head = True
    preprocessing: ClassVar[Mapping[str, Any]]  # the recipe keys that prepare a signal as its pretraining did
    unit: ClassVar[float] = 100.0  # what the preprocessed signal is divided by
    hop: ClassVar[int] = PATCH  # samples from one patch to the next
    needs_positions: ClassVar[bool] = True
    blocks: nnx.List

    def __init__(self, spec: InputSpec, settings: Any, init: Initialiser) -> None:
        self.settings, self.by_site = settings, spec.has_labels and settings.pooling == "sites"
        self.head = FittedHead(sum(self.feature_groups), spec.outputs, settings.dropout, init)

    @classmethod
    def channel_notes(cls, channels: Sequence[str], positions: np.ndarray) -> list[str]:
        """What the user must know of how it takes these channels, at (channels, 2, 3). Raises if it can take none."""
        unplaced = [name for name, at in zip(channels, positions, strict=True) if np.isnan(at).any()]
        if not (unplaced and cls.needs_positions):
            return []
        remedy = "Name them with --channels, or place them with --montage (for an array, give `channels`)."
        if len(unplaced) == len(channels):
            raise InputError(
                f"{cls.__name__} must know where channels lie, and none of {listed(channels)} has a position. {remedy}"
            )
        return [f"{cls.__name__} drops {listed(unplaced, 64)}, since they have no position. {remedy}"]

    @property
    def feature_groups(self) -> tuple[int, ...]:
        width = self.settings.width
        return (width, len(SITES) * width, TIME_COURSES * len(SITES) * width) if self.by_site else (width,)

    def encode(self, signal: jax.Array, present: jax.Array, positions: jax.Array, mode: Mode) -> jax.Array:
        """The published network: (batch, channels, samples) in its `unit` -> (batch, channels, patches, width)."""
        raise NotImplementedError

    def tokens(self, inputs: Inputs, mode: Mode) -> jax.Array:
        present = self._used(inputs)
        signal = jnp.where(present[..., None], self.signal_of(inputs), 0)
        return jnp.where(present[..., None, None], self.encode(signal, present, inputs.positions, mode), 0)

    def features(self, inputs: Inputs, mode: Mode) -> jax.Array:
        tokens, present = self.tokens(inputs, mode), self._used(inputs)
        mean, *courses = ((tokens * weights[:, None]).sum(2) for weights in time_basis(tokens.shape[2] * PATCH))
        parts = [mean_of_present(mean, present)]
        if self.by_site:
            sites = site_means(inputs.positions, present)
            parts += [(sites @ values).reshape(len(present), -1) for values in (mean, *courses)]
        return jnp.concatenate(parts, axis=-1)

    def classify(self, features: jax.Array, mode: Mode) -> jax.Array:
        return self.head(features, mode)

    def signal_of(self, inputs: Inputs) -> jax.Array:
        """(batch, channels, samples) in its `unit`. The published weights read amplitudes, which scaling took out."""
        if inputs.scales is None:
            return inputs.signal
        factors = inputs.scales.astype(jnp.float32) / self.unit
        factors = factors if inputs.gains is None else factors * inputs.gains[:, None, None]
        return inputs.signal * jnp.repeat(factors, SAMPLES, axis=-1)[..., : inputs.signal.shape[-1]]

    def through_blocks(self, tokens: jax.Array, present: jax.Array, mode: Mode) -> jax.Array:
        settings = self.settings
        return through_blocks(self.blocks, tokens, present, mode, settings.scan_layers, settings.rematerialize)

    def _used(self, inputs: Inputs) -> jax.Array:
        return inputs.present & jnp.isfinite(inputs.positions).all((1, 2)) if self.needs_positions else inputs.present


def patches_of(signal: jax.Array) -> jax.Array:
    """(batch, channels, samples) -> (batch, channels, patches, PATCH). A short last patch is filled up with zeros."""
    return pad_time(signal, 0, -signal.shape[-1] % PATCH).reshape(*signal.shape[:2], -1, PATCH)
