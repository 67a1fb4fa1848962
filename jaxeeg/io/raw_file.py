"""What a file holds, before channels are chosen and units are settled, and small corrections to it."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxeeg.errors import InputError
from jaxeeg.io.recording import Event

# (rows, start, stop) -> (rows, stop - start) in the stored unit, a new array each time. The rows share one rate, and
# the range counts samples at that rate.
RowReader = Callable[[Sequence[int], int, int], np.ndarray]
_CHUNK = 2**18  # samples


class Note(NamedTuple):
    """An annotation of any kind, in seconds from the first sample."""

    onset: float
    duration: float
    name: str
    rows: tuple[int, ...] = ()  # those that it concerns, or none for all; by number, since labels may yet change


def lasting(length: int, sfreq: float) -> float:
    """The duration of an event of this many samples. One of a single sample is an instant."""
    return length / sfreq if length > 1 else 0.0


@dataclass(frozen=True, kw_only=True, eq=False)
class RawFile:
    """Every row of a file. A corpus reader corrects it with `dataclasses.replace` before it is assembled."""

    path: Path
    labels: tuple[str, ...]  # as spelled; "" for a row without a name
    units: tuple[str | None, ...]  # as spelled; None where the format has no place for one
    kinds: tuple[str, ...]  # "eeg", "eog", "stim" and so on; "" where the file does not say
    rates: tuple[float, ...]  # Hz; NaN where the file does not say
    n_samples: int  # at the highest rate, gaps included
    read_rows: RowReader = field(repr=False)
    events: tuple[Event, ...] = ()
    gaps: tuple[tuple[int, int], ...] = ()  # sample ranges at the highest rate; an empty one is a seam
    marks: tuple[Note, ...] = ()  # of bad signal
    epoch_start: float = 0.0  # as in `Recording`
    bad: tuple[str, ...] = ()  # labels
    positions: Mapping[str, Sequence[float] | np.ndarray] = field(default_factory=dict, repr=False)  # by label
    warnings: tuple[str, ...] = ()

    @property
    def sfreq(self) -> float:
        """The highest rate."""
        return max(self.rates)

    def samples_of(self, row: int) -> int:
        """The length of one row, at its own rate."""
        slower = self.rates[row] < self.sfreq
        return round(self.n_samples * self.rates[row] / self.sfreq) if slower else self.n_samples


def row_chunks(read_rows: RowReader, rows: Sequence[int], length: int) -> Iterator[tuple[int, np.ndarray]]:
    """A few whole rows, a piece at a time: its first sample, and (rows, samples)."""
    for start in range(0, length, _CHUNK):
        yield start, read_rows(rows, start, min(start + _CHUNK, length))


def from_array(
    path: Path,
    array: np.ndarray,
    *,
    sfreq: float | None,
    labels: Sequence[str] | None,
    unit: str | None,
    events: Iterable[Event] = (),
    gaps: Iterable[tuple[int, int]] = (),
) -> RawFile:
    """Wraps a (rows, samples) array. None leaves the rate, the labels or the unit to the read options."""
    if array.ndim != 2 or array.dtype.kind not in "iuf":
        raise InputError(
            f"{path} holds an array of shape {array.shape} and type {array.dtype}. "
            "Save real numbers as channels by samples."
        )

    def read_rows(rows: Sequence[int], start: int, stop: int) -> np.ndarray:
        return array[list(rows), start:stop]

    raw_file = from_reader(path, read_rows, array.shape, sfreq=sfreq, labels=labels, unit=unit, gaps=gaps)
    return replace(raw_file, events=tuple(events))


def from_reader(
    path: Path,
    read_rows: RowReader,
    shape: tuple[int, ...],
    *,
    sfreq: float | None,
    labels: Sequence[str] | None,
    unit: str | None = None,
    gaps: Iterable[tuple[int, int]] = (),
) -> RawFile:
    """Like `from_array`, for (rows, samples) that are read on demand."""
    count, n_samples = shape
    if labels is not None and len(labels) != count:
        raise InputError(
            f"{path} holds {count:,} rows of {n_samples:,} samples, but there are {len(labels)} channel names. "
            "Give one name per row."
        )
    return RawFile(
        path=Path(path),
        labels=("",) * count if labels is None else tuple(labels),
        units=(unit,) * count,
        kinds=("",) * count,
        rates=(np.nan if sfreq is None else float(sfreq),) * count,
        n_samples=n_samples,
        read_rows=read_rows,
        gaps=tuple(gaps),
    )


def warned(file: RawFile, *warnings: str) -> RawFile:
    return replace(file, warnings=(*file.warnings, *warnings))


def with_added_events(file: RawFile, events: Iterable[Event]) -> RawFile:
    return replace(file, events=(*file.events, *events))


def at_rate(file: RawFile, sfreq: float) -> RawFile:
    return replace(file, rates=(sfreq,) * len(file.rates))


def with_only(file: RawFile, names: Mapping[str, str]) -> RawFile:
    """Renames these labels, and makes every other row something other than EEG."""
    return replace(
        file,
        labels=tuple(names.get(label, label) for label in file.labels),
        kinds=tuple("eeg" if label in names else "misc" for label in file.labels),
        bad=tuple(names[label] for label in file.bad if label in names),
        positions={},
    )
