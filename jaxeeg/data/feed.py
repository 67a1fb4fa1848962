"""Batches of windows for a network, with the scales that the device divides them by."""

import numpy as np

from jaxeeg.batch import Batch
from jaxeeg.data.scales import percentile_95
from jaxeeg.data.windows import Windows, chunks, cleaned

_FLOOR = 1e-3  # of the window's median scale, below it lies what filters and rounding leave of a flat channel


class Feed:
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
            good &= (levels >= floor).any(axis=2) | (levels == 0).all(axis=2)
            self._levels[indices] = np.maximum(levels, floor) * good[..., None]

    @property
    def good(self) -> np.ndarray:
        """(windows, channels) bool."""
        return self._levels[..., 0] > 0

    def amplitude(self, indices: np.ndarray) -> float:
        """A typical standard deviation of these windows in microvolts: half their median 95th percentile."""
        levels = self._levels[indices] * self.windows.gains[indices, None, None]
        return float(np.median(levels[levels > 0])) / 2 if levels.any() else 1.0

    def batch(self, indices: np.ndarray, amplitude: float | None) -> Batch:
        """With an `amplitude` all channels share that scale; with None each has its own."""
        scales = self._levels[indices]
        if amplitude is not None:
            scales = (scales > 0) * (amplitude / self.windows.gains[indices, None, None]).astype(np.float32)
        rows = {"signal": self.windows.read(indices), "scales": scales}
        return Batch(rows, {"positions": self.windows.montage.positions.astype(np.float32)})
