"""Turns the marker columns of a signal table into notes."""

import bisect
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np

from jaxeeg.errors import InputError
from jaxeeg.io import limits
from jaxeeg.io.channels.triggers import with_trigger_events
from jaxeeg.io.raw_file import Note, from_reader

_FEW = 30  # changes, which are too few for noise
_LONGEST_MARK = 3  # samples


class MarkerColumn:
    """One column: its words, and its numbers as the stretches over which they stay the same."""

    def __init__(self, path: Path, label: str) -> None:
        self.path, self.label, self.length = path, label, 0
        self._words: list[list] = []  # [first sample, length, word]
        self._starts, self._codes = [np.zeros(1, int)], [np.zeros(1)]
        self._latest = 0.0

    def append(self, numbers: np.ndarray, words: Iterable[tuple[int, str]] = ()) -> None:
        """Adds (samples,) numbers, and the (sample, word) pairs among them."""
        for sample, word in words:
            at = self.length + sample
            if self._words and self._words[-1][2] == word and sum(self._words[-1][:2]) == at:
                self._words[-1][1] += 1
            else:
                self._words.append([at, 1, word])
        limits.check_events(self.path, len(self._words))
        numbers = np.nan_to_num(numbers, posinf=0, neginf=0)
        changes = np.flatnonzero(np.diff(numbers, prepend=self._latest))
        self._starts.append(self.length + changes)
        self._codes.append(numbers[changes])
        self._latest = numbers[-1] if len(numbers) else self._latest
        self.length += len(numbers)

    def notes(self, stretches: Sequence[tuple[int, int, int]], sfreq: float, warnings: list[str]) -> list[Note]:
        """On the true clock. Numbers that a program noted are taken as they are, and others as a trigger line."""
        starts, codes = np.concatenate(self._starts), np.concatenate(self._codes)
        lengths = np.diff(starts, append=self.length)
        if _are_noted(lengths, codes, sfreq):
            limits.check_events(self.path, int(np.count_nonzero(codes)))
            found = zip(*(values[codes != 0].tolist() for values in (starts, lengths, codes)), strict=True)
            runs = [(start, length, f"{code:.15g}") for start, length, code in found]
        else:

            def read(rows: Sequence[int], start: int, stop: int) -> np.ndarray:
                return codes[np.searchsorted(starts, np.arange(start, stop), "right") - 1][None]

            line = from_reader(self.path, read, (1, self.length), sfreq=sfreq, labels=[self.label])
            line = with_trigger_events(line)
            warnings += line.warnings
            runs = [(round(onset * sfreq), round(duration * sfreq), name) for onset, duration, name in line.events]
        firsts = [first for _, first, _ in stretches]

        def place(sample: int) -> int:
            onset, first, _ = stretches[bisect.bisect_right(firsts, sample) - 1]
            return onset + sample - first

        return [
            Note(place(at) / sfreq, (place(at + length - 1) + 1 - place(at)) / sfreq if length > 1 else 0.0, name)
            for at, length, name in (*self._words, *runs)
        ]


def listed_notes(path: Path, cells: Iterable[Sequence[str]], first: float) -> Iterator[Note]:
    """OpenViBE's events. A row lists any number of codes, times and durations, with colons between them."""
    for row in cells:
        try:
            for code, time, duration in zip(*(cell.replace(",", ".").split(":") for cell in row), strict=True):
                yield Note(float(time) - first, float(duration), code.removesuffix(".0"))
        except ValueError:
            raise InputError(
                f"{path} has the event {', '.join(row)[:60]!r}, which is not a code, a time and a duration. Correct it."
            ) from None


def _are_noted(lengths: np.ndarray, codes: np.ndarray, sfreq: float) -> bool:
    """Whether these stretches are single marks, or steady values such as 7.5, that rounding or smoothing would harm."""
    total = lengths.sum()
    if len(codes) > max(min(total / 4, 100 * total / sfreq), _FEW):
        return False
    is_set = codes != 0
    marked = np.cumsum(lengths * is_set)
    spans = np.diff(marked[~is_set], prepend=0, append=marked[-1])  # from one zero to the next
    if spans.max() <= _LONGEST_MARK:
        return True
    return bool((codes != np.rint(codes)).any() and (lengths[is_set] > _LONGEST_MARK).mean() > 0.9)
