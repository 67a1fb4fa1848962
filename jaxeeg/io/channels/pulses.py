"""Finds the pulses on an analog trigger line, under its noise, hum and offset."""

from typing import NamedTuple

import numpy as np

RECOVERY = 0.025  # seconds; what recurs sooner is noise or mains hum
_RISE = 0.02  # seconds
_PROBE = 2**20  # samples that the resting level is estimated from


class Pulse(NamedTuple):
    start: int
    length: int
    height: float  # above the resting level, or negative below it


def find_pulses(line: np.ndarray, sfreq: float) -> tuple[list[Pulse], float]:
    """The pulses of a (samples,) float32 line, which is overwritten, and the level at which it rests.

    A threshold serves if nine crossings in ten go straight on to twice its height. Noise, hum, drift and
    physiological signals have no such threshold, and so no pulses.
    """
    known = np.isfinite(line)
    if not known.any():
        return [], 0.0
    probe = line[known][:: len(line) // _PROBE + 1]
    # Not the plain median, since pulses may fill over half of the time.
    distances = np.abs(probe - np.median(probe[: max(round(0.1 * sfreq), 1)]))
    rest = float(np.median(probe[distances <= np.median(distances)]))
    line -= rest
    line[~known] = 0
    size = np.abs(line)
    top = float(size.max())
    threshold = max(4 * float(np.quantile(np.abs(probe - rest), 0.25)), top / 2**12)
    best: list[Pulse] = []
    while 0 < 2 * threshold < top:
        spans = _excursions(size, threshold, sfreq)
        if len(spans) > len(best):  # too low a threshold joins pulses, and too high a one misses the small
            best = max(best, _without_undershoots([_pulse(line, *span, sfreq) for span in spans]), key=len)
        threshold *= 2**0.5
    return best, rest


def levels_of(pulses: list[Pulse]) -> np.ndarray:
    """(pulses,) the height that each shares with its like. Heights that form no distinct groups are one level."""
    heights = np.array([pulse.height for pulse in pulses])
    order = np.sort(heights)
    steps = np.diff(order)
    # A filter leaves the height of a very short pulse to chance.
    apart = 0.12 if np.median([pulse.length for pulse in pulses]) > 2 else 1.0
    groups = np.split(order, np.flatnonzero(steps > apart * np.maximum(abs(order[1:]), abs(order[:-1]))) + 1)
    medians = np.array([np.median(group) for group in groups])
    return medians[np.searchsorted([group[-1] for group in groups], heights)]


def _excursions(size: np.ndarray, threshold: float, sfreq: float) -> list[tuple[int, int]]:
    """(start, stop) of the pulses at this threshold, or none if it does not part pulses from noise."""

    def rises(above: np.ndarray) -> np.ndarray:
        return np.flatnonzero(np.diff(above.view(np.int8), prepend=np.int8(0)) == 1)

    # An excursion lasts until the line is back at half the threshold, so noise on its flank starts no other.
    ends = np.append(rises(size <= threshold / 2), len(size))
    crossings, doubles = rises(size > threshold), np.append(rises(size > 2 * threshold), len(size))
    stops, first = np.unique(ends[np.searchsorted(ends, crossings)], return_index=True)
    starts = crossings[first]
    reached = doubles[np.searchsorted(doubles, starts)]
    is_sharp = (reached < stops) & (reached - starts <= max(_RISE * sfreq, 1))
    is_hasty = np.diff(starts) < RECOVERY * sfreq
    if is_sharp.sum() < 0.9 * len(starts) or is_hasty.sum() > 0.05 * len(starts):
        return []
    return list(zip(starts[is_sharp].tolist(), stops[is_sharp].tolist(), strict=True))


def _pulse(line: np.ndarray, start: int, stop: int, sfreq: float) -> Pulse:
    """Timed at half its height, where a filter leaves an edge in its place, and measured from just before it."""
    before = line[max(start - round(RECOVERY * sfreq) - 1, 0) : start]
    excursion = line[start:stop] - (before[np.abs(before).argmin()] if len(before) else 0)
    size = np.abs(excursion)
    high = size >= size.max() / 2
    high &= np.sign(excursion) == np.sign(excursion[high.argmax()])
    height = float(np.median(excursion[high]))
    above = np.flatnonzero(excursion / height >= 0.5)
    return Pulse(start + int(above[0]), int(above[-1] - above[0]) + 1, height)


def _without_undershoots(pulses: list[Pulse]) -> list[Pulse]:
    """An input that blocks DC shows the end of each pulse as a second one, of the other sign."""
    signs = np.sign([pulse.height for pulse in pulses])
    return pulses[::2] if len(pulses) > 1 and (signs[1:] != signs[:-1]).all() else pulses
