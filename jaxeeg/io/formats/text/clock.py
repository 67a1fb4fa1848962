"""Works out the sampling rate and the gaps from a column of timestamps."""

import itertools
import math
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxeeg.io import limits

DRIFT = "The timestamps drift"
_COMMON_RATES = (100, 125, 128, 160, 200, 220, 250, 256, 300, 500, 512, 1000, 1024, 2000, 2048)
_SAMPLE = 2**20  # steps that are enough to tell what is usual
_SHORTEST_UNSTEADY_GAP = 0.25  # seconds; wireless packets arrive late by less
_NOTABLE_DRIFT = 0.005  # seconds; a sample of a store at the default rate
_LONGEST_BURST = 0.3  # seconds; a longer run of close stamps is a stretch of signal
_LONGEST_WAIT = 2.5  # seconds between bursts
_UNIX_TIME = 1e8  # a larger first timestamp counts from 1970


class Clock(NamedTuple):
    sfreq: float | None
    stretches: list[tuple[int, int, int]]  # (first sample on the clock, first stored sample, length)
    warnings: list[str]


def read_clock(
    path: Path,
    first: float,
    steps: np.ndarray,
    *,
    unit: float | None,
    stated: float | None,
    given: float | None,
    rates: Sequence[float] = (),
) -> Clock:
    """`steps` is (samples - 1,), from each timestamp to the next, and is rescaled in place.

    `unit` is the seconds per timestamp unit, if the header says; `stated` is the file's own rate, `given` the user's,
    and `rates` are those that the device can have.
    """
    whole = [(0, 0, len(steps) + 1)]
    untimed = Clock(stated or assumed_rate(rates, given), whole, [])
    rising = steps[:_SAMPLE][steps[:_SAMPLE] > 0]
    if not rising.size:
        return untimed
    warnings: list[str] = []
    usual = float(np.quantile(rising, 0.9, method="lower"))
    wait = _wait_between_bursts(first, steps[:_SAMPLE], unit, stated or given)
    usual = max(usual, wait)
    mean = float(np.clip(steps[:_SAMPLE], -3 * usual, 3 * usual).mean(dtype=float))
    unit = unit or _guess_unit(first, mean, stated or given, warnings)
    if unit is None:  # the column counts samples
        unit = 1 / rate if (rate := stated or given) else None
        if unit is None:
            return Clock(None, whole, [])
    steps *= unit
    usual, wait = usual * unit, wait * unit

    head = steps[:_SAMPLE]
    is_steady = np.mean(head < 0.45 * usual) < 0.0002 + 1.5 / len(head)
    breaks = _losses(steps, usual) if is_steady else _long_breaks(steps, usual)
    # Where stamps repeat or come in bursts, only the stretch from the first tick to the last is timed exactly.
    ticking = np.abs(steps) > wait / 4
    # A burst is stamped when its last sample has been taken.
    low, high = int(ticking.argmax()) + (not wait), len(steps) - int(ticking[::-1].argmax()) - bool(wait)
    low, high = (0, len(steps)) if ticking.all() or low >= high else (low, high)
    inner = breaks[(breaks >= low) & (breaks < high)]
    span = float(steps[low:high].sum(dtype=float) - steps[inner].sum(dtype=float))
    if span <= 0:
        return untimed
    # The last burst before a break has no wait after it.
    measured = (high - low) / (span + len(inner) * wait) if wait else (high - low - len(inner)) / span
    doubt = 0.002 + min(usual * math.sqrt(len(breaks) + 1) / span, 0.05)
    # Two rates can be told apart once they drift by more than the timestamps scatter.
    precision = (2 * _scatter(steps, breaks) * math.sqrt(len(breaks) + 1) + 0.001) / span
    sfreq = stated or (given if given and abs(measured / given - 1) < 0.01 + doubt else None)
    if not sfreq and (rates or not is_steady):
        sfreq = _rate_despite_losses(measured, doubt, rates, given, warnings)
    if sfreq and abs(measured / sfreq - 1) > 0.02 + doubt:
        source = "The file states" if stated else "--sfreq gives" if sfreq == given else "This device has"
        warnings.append(f"{source} {sfreq:g} Hz, which was used, but its timestamps give {measured:.4g} Hz.")
    elif sfreq and (drift := abs(measured / sfreq - 1) * span) > max(precision * span, _NOTABLE_DRIFT):
        warnings.append(
            f"{DRIFT}: they give {measured:.7g} Hz, and it is read at {sfreq:g} Hz. Onsets in an event file or a "
            f"manifest that follow them are off by up to {drift:.2g} s. Marker columns are not affected."
        )
    if not sfreq and not is_steady and doubt > 0.02:
        warnings.append(
            "The timestamps are too few or too coarse to give the rate exactly. If it is off, pass --sfreq."
        )
    sfreq = sfreq or _rounded(measured, doubt, precision)
    if stated and measured < limits.MIN_SFREQ:
        sfreq = measured  # values taken at intervals, whatever the header says
    limits.check_timing(path, sfreq, len(steps) + 1)

    stretches, onset, start = [], 0, 0
    for index in breaks.tolist():
        limits.check_duration(path, float(steps[index]))
        stretches.append((onset, start, index + 1 - start))
        onset += index + 1 - start + max(round((float(steps[index]) - wait) * sfreq) - (not wait), 0)
        start = index + 1
    stretches.append((onset, start, len(steps) + 1 - start))
    if backwards := int((steps[breaks] < 0).sum()):
        warnings.append(f"The timestamps jump back {backwards} time(s). The signal is not continuous there.")
    return Clock(sfreq, stretches, warnings)


def assumed_rate(rates: Sequence[float], given: float | None) -> float | None:
    """For a table without timestamps: the user's rate, or else the only one that the device has."""
    return given or (float(rates[0]) if len(rates) == 1 else None)


def paused(stops: Sequence[tuple[int, float]], length: int, sfreq: float) -> list[tuple[int, int, int]]:
    """The stretches between (sample, seconds) stops. Two times at one sample give the length of a pause."""
    stretches, onset, start = [], 0, 0
    for sample, group in itertools.groupby(stops, key=lambda stop: stop[0]):
        if 0 < sample < length:
            times = [time for _, time in group]
            stretches.append((onset, start, sample - start))
            onset += sample - start + (round((times[-1] - times[0]) * sfreq) if times[-1] > times[0] else 0)
            start = sample
    return [*stretches, (onset, start, length - start)]


def _wait_between_bursts(first: float, steps: np.ndarray, unit: float | None, rate: float | None) -> float:
    """The usual step from one burst of samples to the next, in the unit of `steps`; 0 if they do not come in bursts."""
    steps = np.maximum(steps, 0)
    if unit is None:
        rank = min(max(len(steps) // 100, 3), 10, len(steps))  # the few longest steps may be pauses
        mean = float(np.minimum(steps, np.partition(steps, -rank)[-rank]).mean(dtype=float))
        unit = _guess_unit(first, mean, rate, []) or 1e-3
    for _ in range(8):
        is_long = steps > 1.5 * steps.mean(dtype=float)
        waits, inside = steps[is_long], steps[~is_long]
        if not len(waits):
            break
        wait, burst = float(np.median(waits)), float(inside.sum(dtype=float)) / (len(waits) + 1)
        if len(waits) >= 3 and burst * unit < _LONGEST_BURST and wait * unit <= _LONGEST_WAIT:
            # Lost samples make long steps too, but the short ones then have the right length.
            is_hasty = rate is not None and inside.mean(dtype=float) * unit * rate < 0.8
            if burst < wait or is_hasty:
                return float(waits[waits < 1.9 * wait].mean(dtype=float))
        steps = inside  # those were pauses or losses
    return 0.0


def _guess_unit(first: float, step: float, rate: float | None, warnings: list[str]) -> float | None:
    """Seconds per timestamp unit, or None for a column that counts samples."""
    units = (1.0, 1e-3, 1e-6, 1e-9)
    if rate and (fitting := [unit for unit in units if abs(step * unit * rate - 1) < 0.2]):
        return fitting[0]
    if first > _UNIX_TIME and (dated := [unit for unit in units if 5e8 < first * unit < 5e9]):
        return dated[0]
    if step < 0.2:
        return 1.0
    if abs(step - 1) < 0.02:
        return None
    unit, name = (1e-3, "milliseconds") if step < 100 else (1e-6, "microseconds")
    warnings.append(f"The time column gives no unit, and was read as {name}.")
    return unit


def _rate_despite_losses(
    measured: float, doubt: float, rates: Sequence[float], given: float | None, warnings: list[str]
) -> float | None:
    """Stamps of arrival hide short losses, and so give too low a rate. None if the measured one is to be used."""
    nominal = min(rates or _COMMON_RATES, key=lambda rate: abs(math.log(rate / measured)))
    if abs(measured / nominal - 1) < 0.01 + doubt:
        return float(nominal) if rates else None
    for rate in (given, *(rate for rate in rates if rate > measured)):
        if rate and 0.55 < measured / rate < 1.03:
            return float(rate)
    if rates and abs(measured / nominal - 1) < 0.05:
        return float(nominal)
    warnings.append(f"The timestamps give the unusual rate of {measured:.4g} Hz. If samples were lost, pass --sfreq.")
    return None


def _losses(steps: np.ndarray, usual: float) -> np.ndarray:
    """The indices of the steps of a steady clock at which samples are missing, be it only one."""
    is_late = steps > 1.55 * usual
    head = steps[:_SAMPLE]
    pace = float(head[(head > 0) & ~is_late[:_SAMPLE]].mean(dtype=float))

    def lasts(index: int) -> bool:
        # After a late stamp the clock catches up, at once or by degrees. After a loss it stays ahead.
        excess = float(steps[index]) - pace
        following = steps[index + 1 : index + 1 + int(min(16 * excess / pace, 512))]
        following = np.where((following > 1.55 * usual) | (following < -excess - pace), pace, following)
        regained = np.cumsum(pace - following)[len(following) // 2 :]
        return not regained.size or bool(regained.mean() < excess / 2)

    late = np.array([index for index in np.flatnonzero(is_late).tolist() if lasts(index)], int)
    return np.union1d(late, np.flatnonzero(steps < -_SHORTEST_UNSTEADY_GAP))


def _long_breaks(steps: np.ndarray, usual: float) -> np.ndarray:
    """The indices of the steps of an unsteady clock at which the recording was interrupted."""
    head = steps[:_SAMPLE]
    threshold = max(_SHORTEST_UNSTEADY_GAP, 1.9 * usual)
    jumps = np.flatnonzero((steps > threshold) | (steps < -threshold))
    mean = max(float(np.clip(head, -threshold, threshold).mean(dtype=float)), 1 / limits.MAX_SFREQ)

    def lasts(index: int) -> bool:
        # After a stall, buffered samples arrive at once and the clock catches up. After a loss it stays ahead.
        reach = int(min(2 * abs(steps[index]), 10) / mean) + 2
        following = steps[index + 1 : index + reach]
        following = following[np.abs(following) <= threshold]
        return bool(steps[index] < 0 or steps[index] + (following - mean).sum(dtype=float) > steps[index] / 2)

    return np.array([index for index in jumps.tolist() if lasts(index)], int)


def _scatter(steps: np.ndarray, breaks: np.ndarray) -> float:
    """How far the timestamps stray from a steady clock, in seconds."""
    head = np.delete(steps[:_SAMPLE], breaks[breaks < _SAMPLE]).astype(float)
    return float(np.ptp(np.cumsum(head - head.mean()))) if head.size else 0.0


def _rounded(measured: float, doubt: float, precision: float) -> float:
    """The round rate that the measured one cannot be told from. `doubt` and `precision` are relative."""
    nearest = min(_COMMON_RATES, key=lambda rate: abs(rate - measured))
    whole = round(measured)
    if abs(whole - measured) > 1e-4 and abs(nearest / measured - 1) < min(doubt, precision):
        return float(nearest)
    if abs(whole / measured - 1) < min(2e-4, precision):
        return float(whole)
    return next((rate for n in range(3, 7) if abs((rate := round(measured, n)) / measured - 1) < precision), measured)
