"""Where in a preprocessed recording no window may lie: across a seam or a gap, or on signal that is marked bad."""

import bisect
import math
from collections.abc import Sequence

import numpy as np

_NOISE = 0.01  # samples; onsets pass through float32 and through text


class Breaks:
    """All places count samples at the stored rate."""

    def __init__(
        self, n_samples: int, gaps: Sequence[Sequence[float]] = (), marks: Sequence[Sequence[int]] = ()
    ) -> None:
        """Both are sorted (start, stop) ranges. A gap's ends may fall between two samples, and a seam's are equal."""
        self.n_samples, self.gaps, self.marks = n_samples, gaps, marks
        edges = [0, *(edge for gap in gaps for edge in gap), n_samples]
        # The unbroken stretches. One holds the samples from the ceiling of its start to before that of its stop.
        self.pieces = [(start, stop) for start, stop in zip(edges[::2], edges[1::2], strict=True) if stop > start]
        self._piece_stops, self._mark_stops = [stop for _, stop in self.pieces], [stop for _, stop in marks]

    def pieces_of(self, onset: float, length: float) -> list[tuple[float, float]]:
        """Those that a trial lies in. Rounding may put the first event of an epoch just before its seam."""
        first = bisect.bisect_right(self._piece_stops, onset + 1)
        last = max(bisect.bisect_left(self._piece_stops, onset + length), first)
        near = self.pieces[first : last + 1]
        return near[:1] + [piece for piece in near[1:] if piece[0] < onset + length]

    def is_marked(self, start: int, stop: int) -> bool:
        following = bisect.bisect_right(self._mark_stops, start)
        return following < len(self.marks) and self.marks[following][0] < stop

    def is_broken(self, start: int, stop: int) -> bool:
        """Only a recording in one piece may be overhung at its ends."""
        if not self.gaps:
            return False
        own = bisect.bisect_right(self._piece_stops, start)
        return own == len(self.pieces) or not self.pieces[own][0] <= start < stop <= math.ceil(self.pieces[own][1])


def covered(onset: float, duration: float, sfreq: float) -> tuple[int, int]:
    """The samples of a mark: at least one, and none that a window which only touches the mark is rounded to hold."""
    start, stop = math.ceil(onset * sfreq - _NOISE), math.floor((onset + duration) * sfreq + _NOISE)
    return (start, stop) if stop > start else (round(onset * sfreq), round(onset * sfreq) + 1)


class MarkedSamples:
    """Ranges of samples for each of some channels."""

    def __init__(self, channels: int, marks: Sequence[tuple[int, int, np.ndarray]]) -> None:
        """Each mark is its start, its stop and the rows that it covers."""
        self._channels, self._rows = channels, [rows for _, _, rows in marks]
        self._starts, self._stops = np.array([mark[:2] for mark in marks], np.int64).reshape(-1, 2).T

    def mask(self, start: int, stop: int) -> np.ndarray | None:
        """(channels, stop - start) bool, or None where nothing is marked."""
        if not (hits := np.flatnonzero((self._starts < stop) & (self._stops > start))).size:
            return None
        mask = np.zeros((self._channels, stop - start), bool)
        for hit in hits.tolist():
            mask[self._rows[hit], max(self._starts[hit] - start, 0) : self._stops[hit] - start] = True
        return mask

    def of_most_channels(self) -> list[tuple[int, int]]:
        """The sorted ranges in which more than half of the channels are marked."""
        changes = [(int(at), 1, hit) for hit, at in enumerate(self._starts)]
        changes += [(int(at), -1, hit) for hit, at in enumerate(self._stops)]
        depths, ranges, since = np.zeros(self._channels, int), [], None
        for at, change, hit in sorted(changes):
            depths[self._rows[hit]] += change
            if 2 * np.count_nonzero(depths) > self._channels:
                since = at if since is None else since
            elif since is not None:
                ranges.append((since, at))
                since = None
        return ranges
