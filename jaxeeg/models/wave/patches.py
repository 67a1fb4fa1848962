"""From each second of each channel to a token: its waveform, the power of learned filters, and its amplitude."""

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx

from jaxeeg.models.contract import Inputs, Mode, mean_of_present
from jaxeeg.models.layers.basic import Dense
from jaxeeg.models.layers.filters import pad_time
from jaxeeg.models.layers.matmul import product
from jaxeeg.models.layers.random import Initialiser
from jaxeeg.models.tsp.settings import SAMPLES, SFREQ
from jaxeeg.models.wave.settings import PATCH

_RHYTHMS = np.arange(2, 66, 2)  # where the long filters start, in Hz
_TRANSIENTS = np.arange(10, 90, 10)  # and the short ones
TRANSIENT_FILTERS = len(_TRANSIENTS)
_SLOW = 20  # Hz, up to which the waveform's projection starts
_USUAL_MICROVOLTS = 20
_AMPLITUDE_WAVES = np.array([0.5, 1.5], np.float32)  # radians for a factor of e


class FilterBank(nnx.Module):
    """Pairs of filters whose squares add up to a power. They start as windowed cosines and sines."""

    def __init__(self, length: int, hertz: np.ndarray) -> None:
        self.hop = length // 2
        window, angles = np.hanning(length + 2)[1:-1, None], 2 * np.pi / SFREQ * np.outer(np.arange(length), hertz)
        kernel = np.concatenate([np.cos(angles), np.sin(angles)], axis=1) * window / np.linalg.norm(window)
        self.kernel = nnx.Param(jnp.asarray(kernel, jnp.float32))

    def __call__(self, signal: jax.Array, mode: Mode) -> jax.Array:
        """(batch, channels, patches * PATCH) -> (batch, channels, patches, frames, pairs). Frames overlap by half."""
        hops = pad_time(signal, self.hop // 2, self.hop - self.hop // 2).reshape(*signal.shape[:2], -1, self.hop)
        frames = jnp.concatenate([hops[:, :, :-1], hops[:, :, 1:]], axis=-1)
        first, second = jnp.split(product("...i,io->...o", frames, self.kernel[...], mode.dtype, row_major=True), 2, -1)
        return (first**2 + second**2).reshape(*signal.shape[:2], -1, PATCH // self.hop, first.shape[-1])


class PatchEmbedding(nnx.Module):
    """Half of a token is linear in the waveform, and keeps its phase. The other half comes from powers."""

    def __init__(self, width: int, init: Initialiser) -> None:
        self.rhythms, self.transients = FilterBank(100, _RHYTHMS), FilterBank(20, _TRANSIENTS)
        measures = len(_RHYTHMS) + len(_TRANSIENTS) + 2 * len(_AMPLITUDE_WAVES) + 1
        self.powers = Dense(measures, width // 2, init, glorot=True)
        self.waveform = Dense(PATCH, width // 2, init, bias=False)
        # It starts as the slowest cosines. Random weights would mostly pass on the mains.
        orders = np.arange(width // 2)
        cosines = np.cos(np.pi / PATCH * np.outer(np.arange(PATCH) + 0.5, orders)) * np.sqrt(2 / PATCH)
        self.waveform.kernel[...] = jnp.asarray(cosines / (1 + (orders / (2 * _SLOW)) ** 4), jnp.float32)

    def __call__(self, inputs: Inputs, mode: Mode) -> tuple[jax.Array, jax.Array]:
        """The tokens, (batch, channels, patches, width), and how far each short filter's loudest moment in the window
        stands out, (batch, channels, TRANSIENT_FILTERS). A last patch that is short is filled up with zeros."""
        signal, level = _on_one_scale(inputs)
        signal = pad_time(signal, 0, -signal.shape[-1] % PATCH)
        patches = signal.reshape(*level.shape, -1, PATCH)
        slope = np.clip(1.5 * np.log(_RHYTHMS / 8), 0, 2).astype(np.float32)  # takes out the usual 1/f fall
        rhythms = jnp.log(self.rhythms(signal, mode).mean(3) + 1e-3) + slope + 0.5
        brief = self.transients(signal, mode)
        loudest, usual = largest(brief, 3) + 1e-3, brief.mean(3) + 1e-3
        peaks = jnp.log(loudest / usual) - 1.3
        # Bounded, so that a recording in the wrong unit does not swamp its tokens.
        phases = (level[..., None] - np.log(_USUAL_MICROVOLTS)) * _AMPLITUDE_WAVES
        relative = level[..., None] - mean_of_present(level[..., None], inputs.present)[:, None]
        amplitude = jnp.concatenate([jnp.sin(phases), jnp.cos(phases), 2 * relative], axis=-1)[:, :, None]
        measures = [0.7 * rhythms, 2 * peaks, jnp.repeat(amplitude, patches.shape[2], axis=2)]
        # A channel's scale may be that of the mains, which would bury its evoked responses.
        waveform = self.waveform(patches, mode)
        waveform *= jax.lax.rsqrt((waveform**2).mean((2, 3), keepdims=True) + 1e-4)
        halves = [waveform, self.powers(jnp.concatenate(measures, axis=-1), mode)]
        return jnp.concatenate(halves, axis=-1), jnp.log(largest(loudest, 2) / usual.mean(2))


def largest(values: jax.Array, axis: int) -> jax.Array:
    """`max`, whose own gradient is NaN if XLA works the values out again, rounds otherwise, and finds none equal."""
    fixed = jax.lax.stop_gradient(values)
    top = fixed.max(axis, keepdims=True)
    is_top = fixed >= top - 1e-5 * jnp.abs(top)
    return top.squeeze(axis) + ((values - fixed) * is_top).sum(axis) / jnp.maximum(is_top.sum(axis), 1)


def _on_one_scale(inputs: Inputs) -> tuple[jax.Array, jax.Array]:
    """The signal with one scale for all pieces of a channel, and that scale's logarithm, (batch, channels), in µV."""
    signal, samples = inputs.signal * inputs.present[..., None], inputs.signal.shape[-1]
    if inputs.scales is None:
        return signal, jnp.full(inputs.present.shape, np.log(_USUAL_MICROVOLTS), jnp.float32)
    levels = jnp.log(jnp.where(inputs.present[..., None], inputs.scales, 1).astype(jnp.float32))
    lengths = np.diff(np.r_[0:samples:SAMPLES, samples])
    level = (levels * (lengths / samples).astype(np.float32)).sum(-1)
    if len(lengths) > 1:
        signal *= jnp.repeat(jnp.exp(levels - level[..., None]), SAMPLES, axis=-1)[..., :samples]
    return signal, level if inputs.gains is None else level + jnp.log(inputs.gains)[:, None]
