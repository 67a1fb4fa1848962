"""Windows of equal length on the same channels, from a store or from memory."""

from collections.abc import Iterator, Sequence
from typing import Any, Protocol

import numpy as np

from jaxeeg.data.store import maps
from jaxeeg.data.store.records import Montage, Record
from jaxeeg.data.store.shards import SAMPLE

_CHUNK_VALUES = 2_000_000


class Windows(Protocol):
    montage: Montage
    samples: int
    sfreq: float
    is_mixed: bool  # whether some of their recordings have other channels than the montage
    gains: np.ndarray  # (windows,): microvolts per unit of what `read` gives

    def __len__(self) -> int: ...

    def read(self, indices: np.ndarray) -> np.ndarray:
        """(len(indices), samples, channels), NaN where bad or missing."""


class StoredWindows:
    """Channels are matched by name; one that a recording lacks is missing. Beyond a recording's ends lie zeros."""

    def __init__(
        self,
        records: Sequence[Record],
        owners: np.ndarray,
        starts: np.ndarray,
        samples: int,
        sfreq: float,
        montage: Montage,
    ) -> None:
        self.montage, self.samples, self.sfreq = montage, samples, sfreq
        self._records, self._owners, self._starts = records, owners, starts
        self.gains = np.array([record.place.gain for record in records], np.float32)[owners]
        layouts = {record.montage.channels for record in records} - {montage.channels}
        self.is_mixed = any(set(names) != set(montage.channels) for names in layouts)
        self._columns = {names: _columns(names, montage.channels) for names in layouts}

    def __len__(self) -> int:
        return len(self._starts)

    def read(self, indices: np.ndarray) -> np.ndarray:
        block = np.empty((len(indices), self.samples, len(self.montage.channels)), SAMPLE)
        records = [self._records[owner] for owner in self._owners[indices].tolist()]
        starts = self._starts[indices].tolist()
        pieces = [
            record.rows(max(start, 0), min(max(start + self.samples, 0), record.place.n_samples))
            for record, start in zip(records, starts, strict=True)
        ]
        maps.request(pieces)
        for window, record, start, piece in zip(block, records, starts, pieces, strict=True):
            columns = self._columns.get(record.montage.channels)
            if len(piece) < self.samples:
                window[:] = 0
                inside = window[max(-start, 0) :][: len(piece)]
            else:
                inside = window
            if columns is None:
                inside[:] = piece
            else:
                inside[:] = piece.take(columns, axis=1)
                window[:, columns < 0] = np.nan
        return block


class ArrayWindows:
    is_mixed = False

    def __init__(self, microvolts: np.ndarray, sfreq: float, montage: Montage, dtype: Any = np.float32) -> None:
        """`microvolts` is (windows, channels, samples). As float16 it shares a store's compiled steps."""
        gain = 1.0 if dtype == np.float32 else 2.0 ** np.ceil(np.log2(max(np.abs(microvolts).max(), 1e-30) / 2**15))
        self._block = np.ascontiguousarray((microvolts if gain == 1 else microvolts / gain).swapaxes(1, 2), dtype)
        self.montage, self.samples, self.sfreq = montage, microvolts.shape[2], sfreq
        self.gains = np.full(len(microvolts), gain, np.float32)

    def __len__(self) -> int:
        return len(self._block)

    def read(self, indices: np.ndarray) -> np.ndarray:
        return self._block[indices]


class MaskedWindows:
    """Other windows, with some channels missing."""

    def __init__(self, windows: Windows, channels: Sequence[str]) -> None:
        self.montage, self.samples, self.sfreq = windows.montage, windows.samples, windows.sfreq
        self.is_mixed, self.gains = windows.is_mixed, windows.gains
        self._windows, self._masked = windows, np.isin(windows.montage.channels, channels)

    def __len__(self) -> int:
        return len(self._windows)

    def read(self, indices: np.ndarray) -> np.ndarray:
        block = self._windows.read(indices)
        return np.where(self._masked, block.dtype.type(np.nan), block)


class BaselinedWindows:
    """Other windows, less each channel's mean over the samples from `start` to `stop`."""

    def __init__(self, windows: Windows, start: int, stop: int) -> None:
        self.montage, self.samples, self.sfreq = windows.montage, windows.samples, windows.sfreq
        self.is_mixed, self.gains = windows.is_mixed, windows.gains
        self._windows, self._baseline = windows, slice(start, stop)

    def __len__(self) -> int:
        return len(self._windows)

    def read(self, indices: np.ndarray) -> np.ndarray:
        block = self._windows.read(indices)
        signal, limit = block.astype(np.float32), np.finfo(block.dtype).max
        known = np.isfinite(baseline := signal[:, self._baseline])
        signal -= baseline.sum(1, where=known, keepdims=True) / np.maximum(known.sum(1, keepdims=True), 1)
        return signal.clip(-limit, limit).astype(block.dtype)


def baselined(windows: Windows, baseline: tuple[int, int] | None) -> Windows:
    return BaselinedWindows(windows, *baseline) if baseline else windows


def chunks(windows: Windows, indices: np.ndarray) -> Iterator[np.ndarray]:
    """`indices` in pieces whose windows take little memory."""
    size = max(_CHUNK_VALUES // (windows.samples * len(windows.montage.channels)), 1)
    return (indices[first : first + size] for first in range(0, len(indices), size))


def cleaned(block: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(windows, samples, channels) -> (windows, channels, samples) with bad channels zeroed, and which are good.

    A channel is bad if it is constant, or has a bad sample of its own. Where all channels drop out together, for less
    than half the window, only that stretch is zeroed.
    """
    signal = np.ascontiguousarray(block.swapaxes(1, 2))
    bits = signal.view(f"u{signal.itemsize}")  # NumPy is slow at float16, and quick at its bits
    infinity = np.array(np.inf, signal.dtype).view(bits.dtype)
    good = np.ones(signal.shape[:2], bool)
    if _has_missing(signal):
        missing = (bits & infinity) == infinity
        dropout = missing.all(axis=1, keepdims=True)
        good = ~(missing & ~dropout).any(axis=2) & (dropout.mean(axis=2) < 0.5)
        signal = np.where(missing | ~good[..., None], signal.dtype.type(0), signal)
        bits = signal.view(bits.dtype)
    return signal, good & (bits.min(axis=2) != bits.max(axis=2))


def _has_missing(signal: np.ndarray) -> bool:
    """Infinities and NaNs have the largest bits of their sign, so two maxima find them without a temporary array."""
    ends = np.array([np.inf, -np.inf], signal.dtype)
    kinds = f"i{signal.itemsize}", f"u{signal.itemsize}"
    return any(signal.view(kind).max(initial=0) >= end.view(kind) for end, kind in zip(ends, kinds, strict=True))


def microvolts(windows: Windows, indices: np.ndarray) -> np.ndarray:
    """(len(indices), channels, samples) float32, with bad channels zeroed."""
    signal, good = cleaned(windows.read(indices))
    return signal.astype(np.float32) * (good * windows.gains[indices, None])[..., None]


def _columns(available: Sequence[str], wanted: Sequence[str]) -> np.ndarray:
    places = {name: column for column, name in enumerate(available)}
    return np.array([places.get(name, -1) for name in wanted])
