"""Brings a slow channel up to the rate of the others, with the same values however it is sliced."""

from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from jaxeeg.io.raw_file import RowReader

_REACH = 16  # input samples on each side of an output sample
_TAPS = np.arange(1 - _REACH, _REACH + 1)


def upsampled(read_rows: RowReader, ratio: float, n_slow: int, gaps: Sequence[tuple[int, int]]) -> RowReader:
    """A reader at 1 / `ratio` times the rate. `gaps` count fast samples, and nothing is interpolated across them."""
    step = Fraction(ratio).limit_denominator(100_000)
    distances = _TAPS - np.arange(step.denominator)[:, None] / step.denominator  # (phases, taps)
    weights = np.sinc(distances) * np.i0(8 * np.sqrt(1 - (distances / _REACH) ** 2))
    weights /= weights.sum(axis=1, keepdims=True)  # so that an offset passes without ripple
    resumes = np.array([0, *(stop for _, stop in gaps)])
    firsts = np.minimum(np.round(resumes * ratio).astype(int), n_slow - 1)
    lasts = np.maximum(np.array([*(round(start * ratio) for start, _ in gaps), n_slow]) - 1, firsts)

    def read(rows: Sequence[int], start: int, stop: int) -> np.ndarray:
        wanted = np.arange(start, stop)
        before, phase = np.divmod(wanted * step.numerator, step.denominator)
        stretch = np.searchsorted(resumes, wanted, side="right") - 1
        first, last = firsts[stretch], lasts[stretch]
        low = int(np.clip(before[0] - _REACH, first[0], last[0]))
        high = int(np.clip(before[-1] + _REACH, first[-1], last[-1])) + 1
        slow = read_rows(rows, low, high)
        fast = np.zeros((len(rows), stop - start))
        for column, tap in enumerate(_TAPS):
            fast += slow[:, np.clip(before + tap, first, last) - low] * weights[phase, column]
        return fast

    return read
