"""A few figures that describe a signal, and the range that they have over a model's training recordings."""

import itertools
import weakref
from typing import NamedTuple

import numpy as np

from jaxeeg.data.scaled_windows import ScaledWindows
from jaxeeg.io.sources.grouping import grouped
from jaxeeg.settings import Settings

BANDS = ((0, 2), (2, 4), (4, 8), (8, 16), (16, 32), (32, 45), (45, 55), (55, 65), (65, 100))  # Hz
_WINDOWS = 16  # measured of each recording
_RECORDINGS = 48  # measured of a training set
_PARTS = 8  # that stand in for the recordings of an array
_DEAD = 0.1  # a channel that is good in a smaller share of the windows counts as dead


class Profile(Settings):
    """The low and the high end of each of `Figures`' fields, value by value; None where it was never measured."""

    neighbours: tuple[int, ...]  # for each channel, the one most like it
    low: dict[str, tuple[float | None, ...]]
    high: dict[str, tuple[float | None, ...]]


class Figures(NamedTuple):
    """Medians over some windows; NaN where unknown. All but `likeness` are logarithms to base 10 of amplitudes."""

    amplitude: np.ndarray  # (1,): a channel's standard deviation in microvolts
    channels: np.ndarray  # (channels,): each one's against that
    offset: np.ndarray  # (1,): a channel's mean against its standard deviation, from one up
    bands: np.ndarray  # (BANDS,): each band's against the middle one of them
    common: np.ndarray  # (1,): the channels' average against a channel, which shows the reference
    likeness: np.ndarray  # (1,): the mean correlation of a channel with its neighbour, which shows their order


# Folds and seeds share their recordings.
_KNOWN: weakref.WeakKeyDictionary[ScaledWindows, dict[bytes, tuple[Figures, np.ndarray]]] = weakref.WeakKeyDictionary()


def by_recording(rows: np.ndarray, paths: np.ndarray) -> dict[str, np.ndarray]:
    """`rows`, grouped by their entry of `paths`, (windows,)."""
    return {path: np.array(own) for path, own in grouped(rows.tolist(), paths.item).items()}


def dead_channels(scaled: ScaledWindows, rows: np.ndarray) -> tuple[str, ...]:
    """Those that these windows say too little about. Where caps differ, a rare channel is no dead one."""
    share = scaled.good[rows].mean(axis=0)
    is_dead = share == 0 if scaled.windows.is_mixed else share < _DEAD * share.max()
    return tuple(itertools.compress(scaled.windows.montage.channels, is_dead))


def profile_of(scaled: ScaledWindows, rows: np.ndarray, paths: np.ndarray | None) -> Profile:
    if paths is None:
        groups = np.array_split(rows, np.clip(len(rows) // _WINDOWS, 1, _PARTS))
    else:
        groups = list(by_recording(rows, paths).values())
    measured = [_measured(scaled, groups[i]) for i in _spread(len(groups), _RECORDINGS)]
    neighbours = np.nan_to_num(_quantile([correlations for _, correlations in measured], 0.5), nan=-1).argmax(axis=1)
    each = [_with_likeness(*pair, neighbours) for pair in measured]

    def end(share: float) -> dict[str, tuple[float | None, ...]]:
        ends = (_quantile(values, share).round(2).tolist() for values in zip(*each, strict=True))
        return {
            name: tuple(value if np.isfinite(value) else None for value in values)
            for name, values in zip(Figures._fields, ends, strict=True)
        }

    return Profile(neighbours=tuple(neighbours.tolist()), low=end(0.05), high=end(0.95))


def figures_of(scaled: ScaledWindows, rows: np.ndarray, profile: Profile) -> Figures:
    return _with_likeness(*_measured(scaled, rows), np.array(profile.neighbours))


def _with_likeness(figures: Figures, correlations: np.ndarray, neighbours: np.ndarray) -> Figures:
    pairs = correlations[np.arange(len(neighbours)), neighbours]
    known = pairs[np.isfinite(pairs)]
    return figures._replace(likeness=np.array([known.mean() if known.size > 3 else np.nan]))


def _measured(scaled: ScaledWindows, rows: np.ndarray) -> tuple[Figures, np.ndarray]:
    """The figures but `likeness`, and the channels' correlations, (channels, channels), with a NaN diagonal."""
    rows, known = rows[_spread(len(rows), _WINDOWS)], _KNOWN.setdefault(scaled, {})
    found = known.get(key := rows.tobytes()) or _measure(scaled, rows)
    if len(known) < 4 * _RECORDINGS:
        known[key] = found
    return found


def _measure(scaled: ScaledWindows, rows: np.ndarray) -> tuple[Figures, np.ndarray]:
    good = scaled.good[rows]
    signal = scaled.microvolts(rows)
    means = signal.mean(axis=2)
    signal -= means[..., None]
    with np.errstate(divide="ignore", invalid="ignore"):
        deviations = np.where(good, _norms(signal) / np.float32(signal.shape[2] ** 0.5), np.nan)
        typical = _quantile(deviations.T, 0.5)[:, None]  # (windows, 1)
        average = signal.sum(axis=1) / np.maximum(good.sum(axis=1, keepdims=True, dtype=np.float32), 1)
        common = np.where(good.sum(axis=1) > 2, average.std(axis=1) / typical[:, 0], np.nan)
        bands = _band_amplitudes(signal[good] / deviations[good, None], scaled.windows.sfreq)
        figures = Figures(
            amplitude=np.log10(_quantile(typical, 0.5)),
            channels=np.log10(_quantile(deviations / typical, 0.5)),
            offset=np.log10(np.maximum(_quantile((np.abs(means) / deviations).reshape(-1, 1), 0.5), 1)),
            bands=np.log10(bands / _quantile(bands, 0.5)),
            common=np.log10(np.maximum(_quantile(common[:, None], 0.5), 0.02)),
            likeness=np.full(1, np.nan),
        )
        own = (signal - average[:, None]) * good[..., None]  # whatever the reference was
        own /= _norms(own)[..., None]
        correlations = _quantile(own @ own.swapaxes(1, 2), 0.5)
    np.fill_diagonal(correlations, np.nan)
    return figures, correlations


def _band_amplitudes(signal: np.ndarray, sfreq: float) -> np.ndarray:
    """(rows, samples) of unit variance -> (BANDS,). What a filter has left of a band is floored: that is rounding."""
    import scipy.fft

    samples = signal.shape[1]
    spectra = scipy.fft.rfft(signal * np.hanning(samples).astype(np.float32))
    power = (spectra.real**2 + spectra.imag**2) / samples
    frequencies = np.fft.rfftfreq(samples, 1 / sfreq)
    inside = np.array([(frequencies > low) & (frequencies <= high) for low, high in BANDS])
    means = power @ (inside / inside.sum(axis=1, keepdims=True)).T.astype(np.float32)
    return np.sqrt(np.maximum(_quantile(means, 0.5), 1e-5))


def _norms(signal: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("wcs,wcs->wc", signal, signal))


def _spread(count: int, most: int) -> np.ndarray:
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


def _quantile(values: object, share: float) -> np.ndarray:
    """Along the first axis, over what is not NaN. NumPy's own takes the columns one at a time, and warns."""
    ordered = np.sort(np.asarray(values, float), axis=0)
    if not len(ordered):
        return np.full(ordered.shape[1:], np.nan)
    place = share * np.maximum((~np.isnan(ordered)).sum(axis=0, keepdims=True) - 1, 0)
    below, above = (np.take_along_axis(ordered, whole(place).astype(int), axis=0) for whole in (np.floor, np.ceil))
    return (below + (above - below) * (place % 1))[0]
