"""The 95th-percentile scales. They are computed on the host, once, because sorting is slow on devices."""

from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from jaxeeg.data.preprocessing.preprocess import TYPICAL_STORED
from jaxeeg.data.settings import HALF_SECONDS

_FLOOR = TYPICAL_STORED / 1024  # in stored units, so that a nearly silent channel is not blown up


def percentile_95(signal: np.ndarray, omitted: int = 0) -> np.ndarray:
    """(..., samples) -> (...) float32: the 95th percentile of the absolute value, or NaN if a sample is not finite.

    `omitted` counts further samples that are known to lie below it.
    """
    position = 0.95 * (signal.shape[-1] + omitted - 1)
    largest = _largest(signal, signal.shape[-1] + omitted - int(position))
    rest = largest[..., min(1, largest.shape[-1] - 1) :]
    low, high, top = (
        np.asarray(part).view(signal.dtype).astype(np.float32)
        for part in (largest[..., 0], rest.min(axis=-1), rest.max(axis=-1))
    )
    with np.errstate(invalid="ignore"):
        return np.where(np.isfinite(top), low + (high - low) * np.float32(position % 1), np.float32(np.nan))


def _largest(signal: np.ndarray, count: int) -> np.ndarray:
    """(..., samples) -> (..., count): the bits of the largest magnitudes, with the least of them first."""
    # Without their sign, floats sort as their bits do, and integers partition several times faster than float16.
    bits = np.dtype(f"u{signal.itemsize}")
    wide = np.promote_types(bits, np.uint32)  # NumPy has vector code for 16 bits only on a few processors
    magnitudes = np.bitwise_and(signal.view(bits), np.iinfo(bits).max >> 1, dtype=wide, order="C")
    magnitudes.partition(-count, axis=-1)
    return magnitudes[..., -count:].astype(bits, copy=False)


class ScaleGrid:
    """Each channel's scale over the half window that starts at each whole second, from consecutive blocks."""

    def __init__(self, channels: int, sfreq: int) -> None:
        self._sfreq = sfreq
        self._tail = np.zeros((channels, 0), np.float16)
        self._rows = [np.zeros((0, channels), np.float16)]

    def update(self, block: np.ndarray) -> None:
        """Adds (channels, samples) float16."""
        signal = np.concatenate([self._tail, block], axis=1)
        starts = max(signal.shape[1] // self._sfreq - HALF_SECONDS + 1, 0)
        if starts:
            # The halves overlap, so each second is first cut down to the samples that could matter to one.
            half = HALF_SECONDS * self._sfreq
            kept = min(half - int(0.95 * (half - 1)), self._sfreq)
            seconds = signal[:, : (starts - 1) * self._sfreq + half].reshape(len(signal), -1, self._sfreq)
            peaks = _largest(seconds, kept).reshape(len(signal), -1).view(signal.dtype)
            halves = sliding_window_view(peaks, HALF_SECONDS * kept, axis=1)[:, ::kept]
            scales = percentile_95(halves, omitted=half - HALF_SECONDS * kept)
            self._rows.append(np.nan_to_num(np.maximum(scales, _FLOOR)).T.astype(np.float16))
        self._tail = signal[:, starts * self._sfreq :].copy()

    def scales(self) -> np.ndarray:
        """(seconds, channels) float16 in stored units; zero where the channel has a bad sample in that half."""
        return np.ascontiguousarray(np.concatenate(self._rows))


def usable_starts(scales: np.ndarray, gaps: Sequence[tuple[int, int]], sfreq: int) -> list[tuple[int, int]]:
    """The ranges of whole seconds at which a pretraining window may start: no gap, and most channels good."""
    good = ((scales[:-HALF_SECONDS] > 0) & (scales[HALF_SECONDS:] > 0)).sum(axis=1)
    usable = (good >= 2) & (2 * good >= scales.shape[1])
    for start, stop in gaps:
        usable[max(start // sfreq - 2 * HALF_SECONDS + 1, 0) : -(-stop // sfreq)] = False
    edges = np.flatnonzero(np.diff(usable, prepend=False, append=False)).tolist()
    return list(zip(edges[::2], edges[1::2], strict=True))
