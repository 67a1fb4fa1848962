"""Puts the samples of an LSL stream on a steady clock, and finds the sample at which a marker fell.

LSL mostly stamps samples as they arrive, so the stamps jitter and come in bursts. What counts is their lag behind a
steady clock: it recovers after a stall, and stays higher after a loss.
"""

import itertools
import math
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxeeg.errors import InputError, counted
from jaxeeg.io import limits

_WINDOW = 4.0  # seconds within which late samples have caught up
_KNOT_SECONDS = 10.0  # jitter is averaged over this long
_NOMINAL_TOLERANCE = 2e-3  # a board without a crystal, such as OpenBCI's, is off by half of this
_JUMP_BACK = 1.0  # seconds; the stamps of successive chunks overlap by less


class Timeline(NamedTuple):
    sfreq: float
    stretches: list[tuple[int, int, int]]  # (first sample on the clock, first stored sample, length)
    # For each run between jumps back: (knots,) rising stamps, and their (knots,) places on the clock in samples.
    runs: list[tuple[np.ndarray, np.ndarray]]
    warnings: list[str]

    def onsets(self, stamps: np.ndarray) -> np.ndarray:
        """(stamps,) seconds from the first sample. NaN where the clock jumped back and the place cannot be told."""
        places = np.empty((len(self.runs), len(stamps)))
        inside = np.empty(places.shape, bool)
        for run, (times, samples) in enumerate(self.runs):
            beyond = stamps - np.clip(stamps, times[0], times[-1])
            places[run] = np.interp(stamps, times, samples) + beyond * self.sfreq
            inside[run] = np.abs(beyond) <= 1 / self.sfreq
        own_run = np.cumsum(np.diff(stamps, prepend=stamps[:1]) < -_JUMP_BACK)
        if len(self.runs) == 1:
            onsets = places[0]
        else:
            if own_run.max(initial=0) + 1 == len(self.runs):  # the markers' clock jumped with it
                inside &= own_run == np.arange(len(self.runs))[:, None]
            onsets = np.where(inside.sum(axis=0) == 1, (places * inside).sum(axis=0), np.nan)
        # Jitter can put a marker of the first sample just before it.
        return np.where(onsets > -1, np.maximum(onsets, 0), onsets) / self.sfreq


def read_timeline(path: Path, stamps: np.ndarray, nominal: float) -> Timeline:
    """`stamps` is (samples,) in seconds. `nominal` is the rate that the stream declares, or 0."""
    if not np.isfinite(stamps).all():
        raise InputError(f"{path} has timestamps that are not numbers. Copy or export it again.")
    stamps, warnings = _without_strays(stamps)
    if not (period := _rough_period(stamps)):
        if not nominal:
            raise InputError(f"{path} gives no sampling rate, and its timestamps stand still. Pass it with --sfreq.")
        period, stamps = 1 / nominal, stamps[0] + np.arange(len(stamps)) / nominal
        warnings.append("The timestamps of the EEG stand still, so markers may be misplaced.")
    if period * nominal > 1 + _NOMINAL_TOLERANCE / 4 and _loses_packets(stamps, 1 / nominal):
        period = 1 / nominal
    stamps = _without_stalls(stamps, period)
    edges = [0, *_breaks(stamps, period), len(stamps)]
    knots = [_knots(stamps[start:stop], period) for start, stop in itertools.pairwise(edges)]
    span = sum(float(times[-1] - times[0]) for times, _ in knots)
    measured = (len(stamps) - len(knots)) / span if span > 0 else 1 / period
    doubt = _NOMINAL_TOLERANCE + _scatter(stamps, edges, knots) / max(span, period)
    sfreq = nominal
    if abs(nominal / measured - 1) > doubt:
        sfreq = round(measured, 0 if abs(round(measured) / measured - 1) < 2e-4 else 3)
    if nominal and sfreq != nominal:
        warnings.append(f"The stream declares {nominal:g} Hz, but its timestamps give {sfreq:g} Hz, which was used.")
    limits.check_timing(path, sfreq, len(stamps))

    stretches: list[tuple[int, int, int]] = []
    runs: list[list[tuple[np.ndarray, np.ndarray]]] = []
    onset, last = 0, math.inf
    for (start, stop), (times, samples) in zip(itertools.pairwise(edges), knots, strict=True):
        if times[0] < last - _JUMP_BACK:
            runs.append([])
        else:
            limits.check_duration(path, times[0] - last)
            onset += max(round((times[0] - last) * sfreq) - 1, 0)
        stretches.append((onset, start, stop - start))
        runs[-1].append((times, onset + samples))
        onset, last = onset + stop - start, times[-1]
    if len(runs) > 1:
        warnings.append(f"The timestamps jump back {len(runs) - 1} time(s). The signal is not continuous there.")
    joined = [np.hstack([np.array(pair) for pair in run]) for run in runs]
    return Timeline(sfreq, stretches, [(np.maximum.accumulate(times), samples) for times, samples in joined], warnings)


def _without_strays(stamps: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """Replaces single stamps from another clock, which a source gets when it pushes a sample without a stamp."""
    from scipy.ndimage import median_filter

    if (np.abs(np.diff(stamps)) <= _JUMP_BACK).all():
        return stamps, []
    around = median_filter(stamps, 5, mode="mirror")
    strays = np.abs(stamps - around) > _JUMP_BACK
    warning = (
        f"{counted(int(strays.sum()), 'timestamp')} of the EEG lay far from the neighbouring ones, whose median was "
        "used instead."
    )
    return np.where(strays, around, stamps), [warning] if strays.any() else []


def _without_stalls(stamps: np.ndarray, period: float) -> np.ndarray:
    """Spreads out the samples that arrive at once after a long stall, which would otherwise pass for a pause."""
    stamps, steps = stamps.copy(), np.diff(stamps)
    for last in np.flatnonzero(steps > _WINDOW / 2).tolist():
        end = last + round(steps[last] / period)
        if last + 1 < end < len(stamps) and abs(stamps[end] - stamps[last + 1]) < steps[last] / 4:
            stamps[last:end] = np.linspace(stamps[last], stamps[end], end - last, endpoint=False)
    return stamps


def _loses_packets(stamps: np.ndarray, period: float) -> bool:
    """Whether frequent losses, and not a lower rate, make the stream slower than this period.

    At a lower rate the lag grows between the breaks too or, if chunks are dated back from their ends at the declared
    rate, each break is in proportion to the chunk after it.
    """
    breaks = np.array(_breaks(stamps, period), int)
    lag = stamps - stamps[0] - np.arange(len(stamps)) * period
    steps = np.diff(lag)
    jumps, lengths = steps[breaks - 1], np.diff(breaks, append=len(stamps))
    brief = (jumps > 0) & (jumps < _WINDOW)
    if brief.sum() < 3:
        return False
    jumps, lengths, growth = jumps[brief], lengths[brief], lag[-1] - jumps[~brief].sum()
    jitter = -np.median(early) if (early := steps[steps < -period / 100]).size else 0.0
    is_clear = np.median(jumps) > max(0.9 * period, 5 * jitter)
    is_random = np.median(np.abs(jumps - lengths * jumps.sum() / lengths.sum())) > np.median(jumps) / 4
    return bool(is_clear and is_random and abs(jumps.sum() - growth) < growth / 10)


def _rough_period(stamps: np.ndarray) -> float:
    """The usual seconds per sample, over spans that outlast a burst and mostly miss the gaps. 0 if there is none."""
    steps = np.diff(stamps)
    if not (rising := steps[steps > 0]).size:
        return 0.0
    usual = np.quantile(rising, 0.995, method="lower")
    mean = float(np.clip(steps, -usual, usual).mean())
    if mean <= 0:
        return 0.0
    # Spans run from the end of one burst to the end of another, so that they hold whole bursts.
    ends = np.flatnonzero(steps > 2 * mean)
    if steps[ends].clip(max=usual).sum() < mean * len(steps) / 2 or len(ends) < 3:
        ends = np.arange(len(stamps))
    reach = max(min(round(_WINDOW / mean * len(ends) / len(stamps)), len(ends) // 8), 1)
    early, late = ends[:-reach], ends[reach:]
    return max(float(np.median((stamps[late] - stamps[early]) / (late - early))), 0.0)


def _breaks(stamps: np.ndarray, period: float) -> list[int]:
    """The samples that follow a loss, a pause or a jump back."""
    lag = stamps - stamps[0] - np.arange(len(stamps)) * period
    edges = [0, *(np.flatnonzero(np.diff(stamps) < -_JUMP_BACK) + 1).tolist(), len(stamps)]
    window = max(min(round(_WINDOW / period), len(stamps)), 2)
    losses = [
        start + loss for start, stop in itertools.pairwise(edges) for loss in _losses(lag[start:stop], period, window)
    ]
    return sorted([*edges[1:-1], *losses])


def _losses(lag: np.ndarray, period: float, window: int) -> list[int]:
    """The indices in (samples,) `lag` from which it stays higher than it has lately been."""
    from scipy.ndimage import minimum_filter1d

    ahead = minimum_filter1d(lag, window, mode="nearest", origin=-(window // 2))
    behind = minimum_filter1d(lag, window, mode="nearest", origin=(window - 1) // 2)
    # A loss shows only if it exceeds the usual scatter. A steady clock has none, and shows every lost sample.
    tolerance = max(0.6 * period, 1.25 * float(np.quantile(lag - ahead, 0.9)))
    found: list[int] = []
    for index in (np.flatnonzero((np.diff(ahead) > tolerance) & (ahead[1:] - behind[:-1] > tolerance)) + 1).tolist():
        # One early stamp, or a late one at the very end, is no loss.
        before, after = lag[max(index - window, found[-1] if found else 0) : index], lag[index : index + window]
        rise = np.median(after) - np.median(before)
        if rise > tolerance and (len(after) * period > 4 * tolerance or rise > 10 * tolerance):
            found.append(index)
    return found


def _knots(stamps: np.ndarray, period: float) -> tuple[np.ndarray, np.ndarray]:
    """(knots,) stamps without jitter and their (knots,) indices, from the first sample to the last.

    They follow the stamps piece by piece, so a rate that wanders does not move the markers.
    """
    indices = np.arange(len(stamps))
    lag = stamps - indices * period
    count = min(
        max(round(len(stamps) * period / _KNOT_SECONDS), 2 if len(stamps) * period > _WINDOW else 1), len(stamps)
    )
    middles = np.array([part.mean() for part in np.array_split(indices, count)])
    # A congested link delays most samples, so the earliest show the clock. The usual delay is put back, as in pyxdf.
    parts = np.array_split(lag, count)
    levels = np.array([np.quantile(part, 0.05) for part in parts])
    levels += np.median([np.median(part) for part in parts] - levels)
    slopes = np.diff(levels) / np.diff(middles) if count > 1 else np.zeros(1)
    first, last = levels[0] - slopes[0] * middles[0], levels[-1] + slopes[-1] * (indices[-1] - middles[-1])
    places = np.array([0, *middles, indices[-1]])
    return np.array([first, *levels, last]) + places * period, places


def _scatter(stamps: np.ndarray, edges: list[int], knots: list[tuple[np.ndarray, np.ndarray]]) -> float:
    """How far the ends of the stretches may be off, in seconds."""
    strays = [
        float(np.median(np.abs(stamps[start:stop] - np.interp(np.arange(stop - start), samples, times))))
        for (start, stop), (times, samples) in zip(itertools.pairwise(edges), knots, strict=True)
    ]
    return 2 * math.hypot(*strays)
