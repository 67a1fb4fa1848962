"""The default tokeniser: fixed descriptors of a channel among the others, through a gated linear map.

Magnitudes alone lose amplitude, phase and the relations between channels. The descriptors keep them.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx

from jaxeeg.models.contract import Mode
from jaxeeg.models.layers.fusion import stored
from jaxeeg.models.layers.matmul import product
from jaxeeg.models.layers.random import Initialiser, zeros
from jaxeeg.models.platform import on_cpu, on_one_cpu
from jaxeeg.models.tsp.settings import SAMPLES, SFREQ, TSPSettings
from jaxeeg.models.tsp.sites import SITES, site_weights

BANDS = ((1, 3), (4, 7), (8, 12), (13, 29), (30, 45))  # first and last whole hertz; above lies the mains
WAVEFORM_STEPS = 25
SHRINKAGE = 1e-4  # of a band's power over all channels, added to each direction
Bands = tuple[tuple[int, int], ...]


def sizes_of(bands: Bands) -> dict[str, int]:
    spectra = dict.fromkeys(("spectrum", "whitened", "peaks"), bands[-1][1])
    return {**spectra, "covariance": len(bands) * len(SITES), "waveform": WAVEFORM_STEPS, "amplitude": 1}


SIZES = sizes_of(BANDS)
WIDTH = sum(SIZES.values())

_PER_HERTZ = SAMPLES // SFREQ
_FIRST_BIN = _PER_HERTZ - _PER_HERTZ // 2
_SQUARINGS = 15  # enough to resolve eigenvalues down to SHRINKAGE
_LADDERS, _MANY_CHANNELS = 16, 48  # with fewer channels, the products are too quick to repay compiling so many
_SILENCE = 1e-5  # power per channel under which a band counts as filtered out, and is not whitened back up
_GATE_PACE = 10  # the few gates have to move faster than the weights behind them
_exact_product = functools.partial(jnp.matmul, precision=jax.lax.Precision.HIGHEST)


class Channels(NamedTuple):
    """Up to five seconds of some channels."""

    signal: jax.Array  # (batch, channels, samples), each channel divided by its scale
    scales: jax.Array  # (batch, channels), in any unit
    present: jax.Array  # (batch, channels) bool; the others reach no descriptor
    shares: jax.Array  # ([batch,] channels, sites)


class Transforms(NamedTuple):
    """What the descriptors take of each channel by itself, whichever others are present."""

    coefficients: jax.Array  # (batch, channels, 2 * bins)
    means: jax.Array  # (batch, channels, WAVEFORM_STEPS)


@functools.partial(jax.jit, static_argnames="bands")
def transformed(signal: jax.Array, bands: Bands = BANDS) -> Transforms:
    """Of (batch, channels, samples)."""
    signal = stored(signal)
    signal -= signal.mean(-1, keepdims=True)
    steps = np.repeat(np.eye(WAVEFORM_STEPS, dtype=np.float32), SAMPLES // WAVEFORM_STEPS, 0)
    means = _exact_product(signal, (steps / steps.sum(0))[: signal.shape[-1]])
    return Transforms(_fourier(signal, bands[-1][1]), means)


@functools.partial(jax.jit, static_argnames="bands")
def describe(channels: Channels, bands: Bands = BANDS, known: Transforms | None = None) -> jax.Array:
    """-> (batch, channels, descriptors), as `sizes_of` has them. The constants bring each kind to a spread near one.

    `known` spares transforming the signal again.
    """
    (signal, scales, present, shares), hertz = channels, bands[-1][1]
    count = jnp.maximum(present.sum(1), 1)[:, None, None]
    level = jnp.log(jnp.where(present, scales, 1).astype(jnp.float32))[..., None]
    level -= level.sum(1, keepdims=True) / count
    coefficients, means = (own * (jnp.exp(level) * present[..., None]) for own in known or transformed(signal, bands))
    means -= jnp.where(count > 1, means.sum(1, keepdims=True) / count, 0)
    logarithms, whitened = _whitened(coefficients, present, count, bands)
    loudest = (
        ((whitened**2).sum(1, keepdims=True) / count).reshape(len(signal), 1, hertz, _PER_HERTZ, 2).sum(-1).max(-1)
    )
    rows = logarithms @ site_weights(shares, present)[:, None]  # (batch, bands, channels, sites)
    slope = 1.5 * np.log(np.arange(1, hertz + 1, dtype=np.float32) / 8)  # takes out the usual 1/f fall
    parts = {
        "spectrum": jnp.log(_power(coefficients) + 1e-4) + slope + 1,
        "whitened": 2 * jnp.log(_power(whitened) + 1e-2) + 0.4,
        "peaks": jnp.broadcast_to(5 * jnp.log(loudest + 1e-2) - 0.7, (*present.shape, hertz)),
        "covariance": 4 * rows.swapaxes(1, 2).reshape(*present.shape, -1),
        "waveform": 1.5 * jnp.arcsinh(4 * means),
        "amplitude": 3 * level,
    }
    return jnp.concatenate([parts[name] for name in SIZES], axis=-1) * present[..., None]


def _fourier(signal: jax.Array, hertz: int = BANDS[-1][1]) -> jax.Array:
    """(..., samples) -> (..., 2 * bins): real and imaginary parts in turn, at the full resolution of five seconds."""
    samples = signal.shape[-1]
    from_edge = np.minimum(np.arange(samples), np.arange(samples)[::-1]) + 0.5
    taper = np.sin(np.pi / 2 * np.minimum(from_edge / (0.05 * samples), 1)) ** 2 / np.sqrt(samples)
    if on_one_cpu():  # elsewhere XLA would gather the whole batch on every device for an FFT
        bins = jnp.fft.rfft(signal * taper.astype(np.float32), SAMPLES)[..., _FIRST_BIN:][..., : hertz * _PER_HERTZ]
        return jnp.stack([bins.real, bins.imag], axis=-1).reshape(*signal.shape[:-1], -1)
    angles = 2 * np.pi / SAMPLES * np.outer(np.arange(samples), _FIRST_BIN + np.arange(hertz * _PER_HERTZ))
    basis = np.stack([np.cos(angles), -np.sin(angles)], axis=-1).reshape(samples, -1) * taper[:, None]
    return _exact_product(signal, basis.astype(np.float32))


def _power(coefficients: jax.Array) -> jax.Array:
    """(..., 2 * bins) -> (..., hertz). On CPU the mean is a product, because XLA reduces a short axis slowly there."""
    hertz = coefficients.shape[-1] // (2 * _PER_HERTZ)
    if not on_cpu():
        return (coefficients**2).reshape(*coefficients.shape[:-1], hertz, -1).sum(-1) / _PER_HERTZ
    return _exact_product(coefficients**2, np.repeat(np.eye(hertz, dtype=np.float32), 2 * _PER_HERTZ, 0) / _PER_HERTZ)


def _whitened(
    coefficients: jax.Array, present: jax.Array, count: jax.Array, edges: Bands
) -> tuple[jax.Array, jax.Array]:
    """The logarithm of each band's covariance, (batch, bands, channels, channels), without its mean diagonal; and the
    coefficients with the channels decorrelated in each band, which lifts a narrow rhythm out of shared noise."""
    bands = [coefficients[..., 2 * _PER_HERTZ * (low - 1) : 2 * _PER_HERTZ * high] for low, high in edges]
    covariances = jnp.stack([_exact_product(band, band.swapaxes(1, 2)) * (2 / band.shape[-1]) for band in bands], 1)
    total = (jnp.trace(covariances, axis1=2, axis2=3)[..., None] + _SILENCE * count)[..., None]
    logarithms, roots = matrix_functions(covariances / total)
    identity = (jnp.eye(present.shape[1]) * present[..., None])[:, None]
    logarithms -= (jnp.trace(logarithms, axis1=2, axis2=3)[..., None] / count)[..., None] * identity
    roots *= jax.lax.rsqrt(total)
    return logarithms, jnp.concatenate([_exact_product(roots[:, i], band) for i, band in enumerate(bands)], axis=-1)


def matrix_functions(matrices: jax.Array) -> tuple[jax.Array, jax.Array]:
    """For symmetric X with eigenvalues from 0 to 1, log(I + X / SHRINKAGE) and (X + SHRINKAGE I) ** -1/2.

    Eigendecomposition is slow on accelerators. X -> 2X - X² turns an eigenvalue x into 1 - (1 - x) ** 2 ** k after k
    rounds: a ladder of soft thresholds, each half as high as the last, of which both functions are weighted sums.
    """
    for_logarithm, for_root = _ladder_weights()

    def climb(rung: jax.Array, logarithm: jax.Array, root: jax.Array, weights: Any) -> Any:
        rung = 2 * rung - _exact_product(rung, rung)
        return rung, logarithm + weights[0] * rung, root + weights[1] * rung

    # On CPU a batch of products runs on one core. Of many separate batches, some go to other cores.
    is_split = on_one_cpu() and matrices.ndim > 2 and matrices.shape[-1] >= _MANY_CHANNELS and len(matrices) >= _LADDERS
    parts = [*map(stored, jnp.array_split(matrices, _LADDERS))] if is_split else [matrices]
    identity = SHRINKAGE**-0.5 * jnp.eye(matrices.shape[-1])
    ladders, _ = jax.lax.scan(
        lambda ladders, weights: ([climb(*ladder, weights) for ladder in ladders], None),
        [(part, for_logarithm[0] * part, identity + for_root[0] * part) for part in parts],
        (for_logarithm[1:], for_root[1:]),
    )
    _, logarithms, roots = zip(*ladders, strict=True)
    return jnp.concatenate(logarithms), jnp.concatenate(roots)


@functools.cache
def _ladder_weights() -> tuple[np.ndarray, np.ndarray]:
    """Least squares over the eigenvalues' range; for the root, of the relative error."""
    values = np.geomspace(SHRINKAGE / 100, 1, 1000)
    rungs = 1 - (1 - values[:, None]) ** 2.0 ** np.arange(_SQUARINGS + 1)
    root = (values + SHRINKAGE) ** -0.5
    for_logarithm = np.linalg.lstsq(rungs, np.log1p(values / SHRINKAGE))[0]
    for_root = np.linalg.lstsq(rungs / root[:, None], 1 - SHRINKAGE**-0.5 / root)[0]
    return for_logarithm.astype(np.float32), for_root.astype(np.float32)


class Descriptors(nnx.Module):
    """A task mostly needs one or two kinds of descriptor, and a gate for each kind lets it mute the rest."""

    def __init__(self, settings: TSPSettings, init: Initialiser) -> None:
        self.gates = zeros(len(SIZES))
        self.kernel = init.glorot((WIDTH, settings.width), WIDTH, settings.width)
        self.bias = zeros(settings.width)

    def __call__(self, descriptors: jax.Array, mode: Mode) -> jax.Array:
        """(batch, channels, WIDTH) -> (batch, channels, width)."""
        gates = jax.nn.softmax(_GATE_PACE * self.gates[...])
        gates = jnp.repeat(gates * jax.lax.rsqrt((gates**2).mean()), np.array(list(SIZES.values())))
        # Gating the kernel spares the backward pass a gradient for the descriptors.
        kernel = gates[:, None] * self.kernel[...]
        return product("bcd,dw->bcw", descriptors, kernel, mode.dtype, row_major=True) + self.bias[...]
