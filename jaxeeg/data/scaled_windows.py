"""Batches of windows for a network, with the scales that the device divides them by."""

import functools

import numpy as np

from jaxeeg.batch import Batch
from jaxeeg.data.preprocessing.preprocess import DEAD
from jaxeeg.data.preprocessing.scales import percentile_95
from jaxeeg.data.windows import Windows, chunks, cleaned, microvolts

_FLOOR = 1e-3  # of the window's median scale, so that a nearly silent piece is not blown up
_COMPARED = 128  # samples of a window that suffice to tell


class ScaledWindows:
    """Goes through the windows once, for each channel's 95th percentile over each `piece` of samples."""

    def __init__(self, windows: Windows, piece: int | None = None) -> None:
        self.windows, self.piece = windows, piece or windows.samples
        starts = range(0, windows.samples, self.piece)
        # (windows, channels, pieces), in the units of `windows.read`; zero for a bad channel
        self._levels = np.zeros((len(windows), len(windows.montage.channels), len(starts)), np.float32)
        for indices in chunks(windows, np.arange(len(windows))):
            signal, good = cleaned(windows.read(indices))
            levels = np.stack([percentile_95(signal[..., start : start + self.piece]) for start in starts], axis=-1)
            floor = np.maximum(_FLOOR * np.median(levels, axis=(1, 2), keepdims=True), 1e-30)
            good &= _is_alive(signal, good)
            self._levels[indices] = np.maximum(levels, floor) * good[..., None]

    @functools.cached_property
    def good(self) -> np.ndarray:
        """(windows, channels) bool."""
        return self._levels[..., 0] > 0

    def microvolts(self, indices: np.ndarray) -> np.ndarray:
        """(len(indices), channels, samples) float32, with every channel that is not `good` zeroed."""
        return microvolts(self.windows, indices) * self.good[indices, :, None]

    def amplitude(self, indices: np.ndarray) -> float:
        """A typical standard deviation of these windows in microvolts: half their median 95th percentile."""
        levels = self._levels[indices] * self.windows.gains[indices, None, None]
        return float(np.median(levels[levels > 0])) / 2 if levels.any() else 1.0

    def amplitudes(self, indices: np.ndarray) -> np.ndarray:
        """(len(indices),): the same for each window, from its good channels; NaN if it has none."""
        levels = np.ma.masked_equal(self._levels[indices].reshape(len(indices), -1), 0)
        return np.ma.filled(np.ma.median(levels, axis=1), np.nan) * self.windows.gains[indices] / 2

    def batch(self, indices: np.ndarray, amplitude: float | None) -> Batch:
        """With an `amplitude` all channels share that scale; with None each has its own."""
        scales = self._levels[indices]
        if amplitude is not None:
            scales = (scales > 0) * (amplitude / self.windows.gains[indices, None, None]).astype(np.float32)
        rows = {"signal": self.windows.read(indices), "scales": scales, "gains": self.windows.gains[indices]}
        return Batch(rows, {"positions": self.windows.montage.positions.astype(np.float32)})


def _is_alive(signal: np.ndarray, good: np.ndarray) -> np.ndarray:
    """(windows, channels, samples) -> (windows, channels) bool."""
    some = np.sort(np.random.default_rng(0).permutation(signal.shape[2])[:_COMPARED])  # a stride could alias a rhythm
    deviations = signal[..., some].astype(np.float32).std(axis=2)
    middle = np.maximum(good.sum(axis=1, keepdims=True) - 1, 0) // 2  # the lower one, so that loud ones kill no other
    ordered = np.sort(np.where(good, deviations, np.inf), axis=1)
    return deviations > DEAD * np.take_along_axis(ordered, middle, axis=1)
