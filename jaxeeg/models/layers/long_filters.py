"""Long filters and pools on (features, time, batch). Accelerators convolve; on CPU, where that is slow, they multiply.

With the batch last, cutting time into frames moves whole vectors, and no product has to transpose a large operand.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxeeg.models.layers import filters
from jaxeeg.models.layers.filters import EXACT, Padding, frames, pad_time, same_padding, toeplitz
from jaxeeg.models.layers.fusion import stored
from jaxeeg.models.layers.matmul import convolution
from jaxeeg.models.layers.wide_matmul import mix_rows, row_products
from jaxeeg.models.platform import on_cpu


def depthwise_filter(signal: jax.Array, taps: jax.Array, dtype: jax.typing.DTypeLike) -> jax.Array:
    """(features, time, batch) with taps (features, length) -> (features, time, batch), with same padding."""
    if on_cpu():
        return _depthwise_product(signal, taps, dtype)
    return native_filter(signal, taps[:, None], same_padding(taps.shape[-1]), dtype)


@functools.partial(jax.custom_vjp, nondiff_argnums=(2,))
def _depthwise_product(signal: jax.Array, taps: jax.Array, dtype: jax.typing.DTypeLike) -> jax.Array:
    return _toeplitz_filter(signal, taps, same_padding(taps.shape[-1])[0], dtype)


def _depthwise_forward(signal: jax.Array, taps: jax.Array, dtype: jax.typing.DTypeLike) -> tuple[jax.Array, Any]:
    before = same_padding(taps.shape[-1])[0]
    filtered, pull_back = jax.vjp(lambda taps: _toeplitz_filter(signal, taps, before, dtype), taps)
    return filtered, (taps, pull_back)


def _depthwise_backward(dtype: jax.typing.DTypeLike, kept: Any, cotangent: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The signal's gradient is the same filter run backwards, which is quicker than adding up overlapping frames."""
    taps, pull_back = kept
    (of_taps,) = pull_back(cotangent)
    return _toeplitz_filter(cotangent, taps[:, ::-1], same_padding(taps.shape[-1])[1], dtype), of_taps


_depthwise_product.defvjp(_depthwise_forward, _depthwise_backward)


def _toeplitz_filter(signal: jax.Array, taps: jax.Array, before: int, dtype: jax.typing.DTypeLike) -> jax.Array:
    features, time, batch = signal.shape
    block = _block_size(time, 40)
    pieces = _frame_rows(signal, -(-time // block), block + taps.shape[-1] - 1, block, before, axis=1)
    filtered = mix_rows(toeplitz(taps, block), pieces, dtype)
    return filtered.swapaxes(1, 2).reshape(features, -1, batch)[:, :time]


def _frame_rows(signal: jax.Array, count: int, width: int, hop: int, before: int, axis: int) -> jax.Array:
    """Frames as (features, width, count, batch), or with `axis` 0 as (width, features, count, batch)."""
    spans = -(-width // hop)
    blocks = pad_time(stored(signal), before, (count + spans - 1) * hop - before - signal.shape[1], axis=1)
    blocks = blocks.reshape(len(signal), -1, hop, signal.shape[2])
    parts = [blocks[:, i : i + count, : min(hop, width - i * hop)] for i in range(spans)]
    return jnp.concatenate([jnp.moveaxis(part, 2, axis) for part in parts], axis)


def _block_size(time: int, wanted: int) -> int:
    """A size near `wanted`; one that divides `time` saves cropping the result, whose gradient is slow."""
    divisors = [size for size in range(wanted * 3 // 5, 2 * wanted) if time % size == 0]
    return min(divisors, key=lambda size: abs(size - wanted), default=min(wanted, time))


def filtered_moments(signal: jax.Array, taps: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The mean and variance, (filters,) each, of every channel under every filter, without filtering anything.

    `signal` is (time, batch, channels) and `taps` is (filters, length), with same padding. The energy of the full
    convolution follows from the signal's autocorrelation; the outputs that overhang each end are then taken off.
    """
    time, length = len(signal), taps.shape[-1]
    before, after = same_padding(length)

    blocks = frames(signal, -(-time // length), length, length, axis=0)
    following = frames(signal, len(blocks), length, length, before=-length, axis=0)
    lagged = jnp.concatenate([row_products(blocks, other).sum(0) for other in (blocks, following)], axis=1)
    autocorrelation = pad_time(lagged.ravel(), 0, length).reshape(length, -1)[:, :length].sum(0)  # sums of diagonals
    lags = np.abs(np.arange(length)[:, None] - np.arange(length))
    energy = jnp.einsum("fi,ij,fj->f", taps, autocorrelation[lags], taps, precision=EXACT)
    total = signal.sum() * taps.sum(-1)

    full = toeplitz(taps, length)
    first = pad_time(signal, 0, after - time, axis=0), full[:, :after, length - 1 : length - 1 + after]
    last = pad_time(signal, before - time, 0, axis=0), full[:, :before, :before]
    for edge, overhang in (first, last):
        energy -= jnp.einsum(
            "fti,ij,ftj->f", overhang, row_products(edge[None], edge[None])[0], overhang, precision=EXACT
        )
        total -= (overhang * edge.sum((1, 2))).sum((1, 2))
    mean = total / signal.size
    return mean, jnp.maximum(energy / signal.size - mean**2, 0)


def mixing_filter(signal: jax.Array, kernel: jax.Array, padding: Padding, dtype: jax.typing.DTypeLike) -> jax.Array:
    """A kernel, (outputs, inputs, length), over (inputs, time, batch) -> (outputs, steps, batch)."""
    return (_mix_spectra if on_cpu() else native_filter)(signal, kernel, padding, dtype)


def native_filter(signal: jax.Array, kernel: jax.Array, padding: Padding, dtype: jax.typing.DTypeLike) -> jax.Array:
    """The filters as accelerators run them. A kernel with fewer inputs than the signal takes them in groups."""
    layout, groups = ("CHN", "OIH", "CHN"), len(signal) // kernel.shape[1]
    return convolution(signal, kernel, dtype, layout, stride=1, padding=[padding], feature_group_count=groups)


def _mix_spectra(signal: jax.Array, kernel: jax.Array, padding: Padding, dtype: jax.typing.DTypeLike) -> jax.Array:
    """Overlap-save with the Fourier transforms as matrix products, which takes about a third of the arithmetic."""
    outputs, _, length = kernel.shape
    steps = signal.shape[1] + sum(padding) - length + 1
    hop = _block_size(steps, max(40, length))
    width = hop + length - 1
    analysis, synthesis = filters.fourier_bases(width, hop)
    pieces = _frame_rows(signal, -(-steps // hop), width, hop, padding[0], axis=0)
    bins, columns = len(analysis), pieces.shape[2:]
    spectra = mix_rows(analysis.reshape(1, -1, width), pieces[None], dtype)
    real, imaginary = jnp.einsum("kpw,oiw->pkoi", analysis[..., :length], kernel, precision=EXACT)
    # Multiplication by the kernel's conjugate spectrum, as a real matrix over (part, feature).
    mixing = jnp.stack([jnp.stack([real, imaginary], axis=2), jnp.stack([-imaginary, real], axis=2)], axis=1)
    mixed = mix_rows(mixing.reshape(bins, 2 * outputs, -1), spectra.reshape(bins, -1, *columns), dtype)
    filtered = mix_rows(synthesis.reshape(1, -1, hop).mT, mixed.reshape(1, -1, outputs, *columns), dtype)[0]
    return filtered.transpose(1, 2, 0, 3).reshape(outputs, -1, signal.shape[2])[:, :steps]


def average_steps(maps: jax.Array, size: int, stride: int | None = None) -> jax.Array:
    """(features, time, batch) -> (features, steps, batch), dropping the remainder."""
    stride = stride or size
    steps = filters.pooled_steps(maps.shape[1], size, stride)
    if stride == size:
        return maps[:, : steps * size].reshape(len(maps), steps, size, maps.shape[2]).mean(2)
    # Overlapping windows share the means of short runs.
    run = int(np.gcd(size, stride))
    window, strides = (1, size // run, 1), (1, stride // run, 1)
    return jax.lax.reduce_window(average_steps(maps, run), 0.0, jax.lax.add, window, strides, "VALID") * (run / size)
