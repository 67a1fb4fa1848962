"""Placing a trial's windows in its recording, clear of seams, gaps and marks. Training and prediction share it."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxeeg.data.preprocessing.breaks import Breaks
from jaxeeg.data.settings import Labelling
from jaxeeg.errors import listed
from jaxeeg.io.recording import Trial
from jaxeeg.progress import log

DEFAULT_WINDOW = 5.0
_LONGEST_WHOLE_TRIAL = 10.0
_ALIKE = 0.8  # a length below this share of the typical one is an exception
MARKED, BROKEN = (
    "overlap signal that is marked as bad",
    "would cross a boundary between epochs, or another break in time",
)
LOUD = "span more microvolts than labels.reject allows"


class LeftOut(NamedTuple):
    """A window that is not used."""

    path: str
    onset: float
    reason: str  # MARKED, BROKEN or LOUD
    split: str
    label: str = ""  # of one that is too loud


class Placed(NamedTuple):
    starts: list[int]
    left_out: list[LeftOut]


def place(path: str, trial: Trial, breaks: Breaks, samples: int, sfreq: int, labelling: Labelling) -> Placed:
    """A trial's windows. They begin anew after each break, and keep their spacing across a mark."""
    start = round((trial.onset + labelling.offset) * sfreq)
    length = samples if trial.duration is None else round(trial.duration * sfreq)
    stop = breaks.n_samples if trial.to_end else start + length
    stride = max(round(labelling.stride * sfreq), 1) if labelling.stride else samples
    starts, broken = _unbroken_starts(start, stop, samples, stride, breaks.n_samples), []
    if breaks.gaps and starts:
        reach = math.inf if trial.to_end else (trial.duration or 0.0) * sfreq
        pieces = breaks.pieces_of(trial.onset * sfreq, reach)
        planned, starts = starts, [at for piece in pieces for at in _starts_in(piece, start, stop, samples, stride)]
        # Resampled epochs leave a fraction of a sample each, which adds up to no window that is lost.
        is_rounding = stride == samples and stop - start - len(starts) * samples <= len(pieces)
        # Nor is what an offset moves beyond the end of a trial that is its whole epoch.
        is_epoch = len(pieces) == 1 and abs(pieces[0][1] - pieces[0][0] - reach) <= 1
        if not (starts and (is_rounding or is_epoch)):
            crossing = [at for at in planned if breaks.is_broken(at, at + samples)] or planned
            broken = crossing[: max(len(planned) - len(starts), 0)]
    marked = {at for at in starts if breaks.is_marked(at, at + samples)}
    reasons = [*((at, MARKED) for at in sorted(marked)), *((at, BROKEN) for at in broken)]
    left_out = [LeftOut(path, at / sfreq, reason, trial.split or "") for at, reason in reasons]
    return Placed([at for at in starts if at not in marked], left_out)


def _unbroken_starts(start: int, stop: int, samples: int, stride: int, n_samples: int) -> list[int]:
    """A lone window may overhang the recording by under half."""
    starts = range(start, stop - samples + 1, stride)
    if len(starts) == 1:
        return [start] if 2 * (min(start + samples, n_samples) - max(start, 0)) > samples else []
    return [first for first in starts if 0 <= first <= n_samples - samples]


def _starts_in(piece: tuple[float, float], start: int, stop: int, samples: int, stride: int) -> range:
    first, last = map(math.ceil, piece)
    # Rounding may put a trial that fills its epoch one sample beyond either end.
    shift = 1 if start == first - 1 else -1 if stop == last + 1 and start > first else 0
    return range(max(start + shift, first), min(stop + shift, last) - samples + 1, stride)


def warn_of_left_out(left_out: Sequence[LeftOut], kept: int) -> None:
    for reason in (MARKED, BROKEN):
        if places := [f"{item.path} at {item.onset:g} s" for item in left_out if item.reason == reason]:
            total = kept + len(left_out)
            log.warning("%d of %d windows %s, and are left out: %s", len(places), total, reason, listed(places, 3))


def why_none_is_left(left_out: Sequence[LeftOut], seconds: float) -> str:
    """The message for data in which every window was left out."""
    reasons = sorted({item.reason for item in left_out})
    return (
        f"All {len(left_out)} windows of {seconds:g} s {', or '.join(reasons)}, as in {left_out[0].path} at "
        f"{left_out[0].onset:g} s. `jaxeeg inspect` shows a file's bad segments and breaks."
    )


def default_window(found: Sequence[tuple[Breaks, Sequence[Trial]]], sfreq: int, offset: float) -> float:
    """In seconds: the length of the trials, or of what their epochs hold of them."""
    lengths = [length for breaks, trials in found for length in _lengths(breaks, trials, sfreq, offset)]
    typical = float(np.median(lengths)) if lengths else math.inf
    if not 0 < typical <= _LONGEST_WHOLE_TRIAL:
        return DEFAULT_WINDOW
    # A few truncated trials must not shorten every window.
    return max(math.floor(min(length for length in lengths if length >= _ALIKE * typical) * sfreq + 1e-6), 1) / sfreq


def _lengths(breaks: Breaks, trials: Sequence[Trial], sfreq: int, offset: float) -> list[float]:
    end, onsets = breaks.n_samples / sfreq, np.unique([trial.onset for trial in trials] + [math.inf])
    lengths, held = [], []
    for trial in trials:
        until_next = onsets[np.searchsorted(onsets, trial.onset, side="right")] - trial.onset
        length = end - trial.onset if trial.to_end else trial.duration or min(until_next, DEFAULT_WINDOW)
        lengths.append(length if trial.duration else min(length, end - trial.onset))
        held.append(_held(breaks, trial, length, sfreq, offset) if breaks.gaps else lengths[-1])
    # Nor must a stray gap: only in an epoched file do breaks end many of the trials.
    cut = sum(part < length - 1e-9 for part, length in zip(held, lengths, strict=True))
    return held if 4 * cut >= len(trials) else lengths


def _held(breaks: Breaks, trial: Trial, length: float, sfreq: int, offset: float) -> float:
    """The seconds of a trial that its usual unbroken stretch holds."""
    start = trial.onset + offset
    pieces = breaks.pieces_of(trial.onset * sfreq, length * sfreq if trial.to_end or trial.duration else 0.0)
    if not (trial.to_end or trial.duration):
        return min(length, pieces[0][1] / sfreq - start) if pieces else length
    parts = np.sort([min(stop / sfreq, start + length) - max(first / sfreq, start) for first, stop in pieces])
    if not (parts := parts[parts > 0]).size:
        return length
    usual = parts[np.searchsorted(np.cumsum(parts), parts.sum() / 2)]
    shortest = float(parts[parts >= _ALIKE * usual][0])
    is_epoched = parts[-1] - parts[0] <= 1 / sfreq
    return shortest if is_epoched or length <= _LONGEST_WHOLE_TRIAL or shortest < DEFAULT_WINDOW else length
