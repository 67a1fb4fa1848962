"""Estimating a dead channel from the others.

A network's spatial filters cancel what channels share. A zero in one channel's place lets all of that through, and so
costs far more than that channel knew.
"""

import numpy as np

from jaxeeg.data.scaled_windows import ScaledWindows
from jaxeeg.data.windows import chunks, cleaned

Factors = tuple[tuple[float, ...], ...]  # (channels, 1 + factors): each channel's own deviation, then its loadings

_FACTORS = 16  # a card has no room for a whole covariance matrix
_WINDOWS = 256
_RIDGE = 1e-3  # of a channel's variance


def factors_of(scaled: ScaledWindows, rows: np.ndarray) -> Factors:
    """How the channels vary together in these windows, each of which has the same say."""
    rows = rows[:: -(-len(rows) // _WINDOWS)]
    good = scaled.good[rows]
    # Only windows that have every usual channel: products over different windows would not fit together.
    whole = good[:, good.mean(axis=0) >= 0.5].sum(axis=1)
    rows, total = rows[whole == whole.max()], np.zeros((good.shape[1],) * 2)
    for part in chunks(scaled.windows, rows):
        signal = scaled.microvolts(part).astype(float)
        products = signal @ signal.swapaxes(1, 2)
        total += (products / np.maximum(np.einsum("wii->w", products), 1e-300)[:, None, None]).sum(axis=0)
    covariance = total * len(total) / len(rows)
    strengths, directions = np.linalg.eigh(covariance)
    loadings = (directions * np.sqrt(np.maximum(strengths, 0)))[:, -_FACTORS:]
    own = np.maximum(np.diag(covariance) - (loadings**2).sum(axis=1), _RIDGE * np.diag(covariance) + 1e-6)
    return tuple(map(tuple, np.column_stack([np.sqrt(own), loadings]).round(4).tolist()))


class ImputedWindows:
    """Some scaled windows, whose bad channels are regressed on the good ones if `wanted`, (channels,) bool."""

    def __init__(self, scaled: ScaledWindows, rows: np.ndarray, factors: Factors, wanted: np.ndarray) -> None:
        windows, matrix = scaled.windows, np.array(factors)
        self.montage, self.samples, self.sfreq = windows.montage, windows.samples, windows.sfreq
        self.is_mixed, self.gains = windows.is_mixed, windows.gains[rows]
        self._windows, self._rows, self._good, self._wanted = windows, rows, scaled.good[rows], wanted
        self._covariance = matrix[:, 1:] @ matrix[:, 1:].T + np.diag(matrix[:, 0] ** 2)

    def __len__(self) -> int:
        return len(self._rows)

    def read(self, indices: np.ndarray) -> np.ndarray:
        block = self._windows.read(self._rows[indices])
        limit = np.finfo(block.dtype).max
        for window, good in zip(block, self._good[indices], strict=True):
            if (bad := self._wanted & ~good).any() and good.any():
                weights = np.linalg.solve(self._covariance[np.ix_(good, good)], self._covariance[np.ix_(good, bad)])
                estimate = cleaned(window[None])[0][0, good].T.astype(float) @ weights
                # Where all channels drop out together, these do too.
                window[:, bad] = np.where(np.isnan(window[:, good][:, :1]), np.nan, estimate.clip(-limit, limit))
        return block
