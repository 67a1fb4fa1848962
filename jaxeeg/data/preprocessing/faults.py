"""Finding the samples that hold no EEG."""

import numpy as np

KINDS = ("flat", "clipped", "non_finite")
FLAT, CLIPPED, NON_FINITE = 1, 2, 3

_FLAT_SECONDS = 0.25
_CLIPPED_SECONDS = 0.04
_SHORTEST_RUN = 4  # coarse quantisation alone often repeats a value two or three times


def find_faults(signal: np.ndarray, sfreq: float, extremes: np.ndarray | None = None) -> np.ndarray | None:
    """Marks each sample of (channels, samples) with 0 or its kind of fault. Returns None where all are good.

    A channel is flat where it holds one value for a quarter of a second, and clipped where it holds one of its
    `extremes`, (channels, 2), for 40 ms.
    """
    marks = None
    rows, starts, stops = _constant_runs(signal)
    flat = stops - starts >= max(_FLAT_SECONDS * sfreq, 2 * _SHORTEST_RUN)
    clipped = np.zeros_like(flat)
    if extremes is not None:
        at_extreme = (signal[rows, starts, None] == extremes[rows]).any(axis=1)
        clipped = at_extreme & (stops - starts >= _CLIPPED_SECONDS * sfreq)
    if (faulty := np.flatnonzero(flat | clipped)).size:
        marks = np.zeros(signal.shape, np.uint8)
        for run in faulty:
            marks[rows[run], starts[run] : stops[run]] = FLAT if flat[run] else CLIPPED
    finite = np.isfinite(signal)
    if not finite.all():
        marks = np.zeros(signal.shape, np.uint8) if marks is None else marks
        marks[~finite] = NON_FINITE
    return marks


def _constant_runs(signal: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The row, start and stop of every run of at least `_SHORTEST_RUN` equal samples."""
    same = signal[:, 1:] == signal[:, :-1]
    begins_run = np.zeros(signal.shape, bool)  # the spare columns keep runs of different rows apart
    begins_run[:, : max(signal.shape[1] - 3, 0)] = same[:, :-2] & same[:, 1:-1] & same[:, 2:]
    hits = np.flatnonzero(begins_run)
    first = hits[np.diff(hits, prepend=-2) > 1]
    last = hits[np.diff(hits, append=begins_run.size + 1) > 1]
    rows, starts = np.divmod(first, signal.shape[1])
    return rows, starts, starts + last - first + _SHORTEST_RUN


def bridge(signal: np.ndarray, bad: np.ndarray) -> None:
    """Replaces bad samples in place by straight lines, so that a filter has no step to ring at."""
    for row in np.flatnonzero(bad.any(axis=1)):
        good, missing = np.flatnonzero(~bad[row]), np.flatnonzero(bad[row])
        signal[row, missing] = np.interp(missing, good, signal[row, good]) if good.size else 0.0
