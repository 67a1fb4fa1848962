"""Signals in CSV, TSV and text files, such as Emotiv, OpenBCI, Muse, Mind Monitor and DSI exports."""

import bisect
import dataclasses
import itertools
import tempfile
import threading
import weakref
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np

from jaxeeg import scratch
from jaxeeg.errors import InputError
from jaxeeg.io import limits
from jaxeeg.io.cells import split_lines
from jaxeeg.io.channels import is_not_eeg
from jaxeeg.io.formats.clock import Clock, read_clock
from jaxeeg.io.formats.lazy import gaps_between, read_frames, read_stretches
from jaxeeg.io.formats.text_cells import parse_block, parse_numbers
from jaxeeg.io.formats.text_layout import MISSING, Layout, counts_evenly, find_layout, is_comment, is_number
from jaxeeg.io.marks import annotated
from jaxeeg.io.options import ReadOptions
from jaxeeg.io.stored import Note, Stored, from_reader
from jaxeeg.io.text import line_blocks
from jaxeeg.io.triggers import with_trigger_events

_SPOOL_IN_MEMORY_BYTES = 2**20
_DAY = 86400


class _Spool:
    """The parsed samples, in a temporary file once they are many, so that the text is parsed only once."""

    def __init__(self, width: int) -> None:
        self.width, self.length = width, 0
        folder = scratch.disk_folder() if scratch.is_in_memory(Path(tempfile.gettempdir())) else None
        self._file = tempfile.SpooledTemporaryFile(_SPOOL_IN_MEMORY_BYTES, dir=str(folder) if folder else None)  # noqa: SIM115
        self._lock = threading.Lock()
        weakref.finalize(self, self._file.close)

    def append(self, frames: np.ndarray) -> None:
        """Adds (samples, width)."""
        with np.errstate(over="ignore"):
            self._file.write(frames.astype(np.float32, order="C").tobytes())
        self.length += len(frames)

    def read(self, rows: Sequence[int], start: int, stop: int) -> np.ndarray:
        with self._lock:
            return read_frames(self._file, 0, np.dtype(np.float32), self.width, rows, start, stop)


class _Timestamps:
    """Keeps the steps between timestamps, which need half the bytes of the timestamps themselves."""

    def __init__(self) -> None:
        self.first = self._latest = np.nan
        self.dated = False
        self.missing = 0
        self._steps: list[np.ndarray] = []

    def append(self, times: np.ndarray, dated: bool) -> None:
        if not len(times):
            return
        self.dated |= dated
        self.missing += int((~np.isfinite(times)).sum())
        with np.errstate(all="ignore"):
            steps = np.diff(times, prepend=self._latest) if self._steps else np.diff(times)
            if dated:
                steps[(steps < -_DAY / 2) & (steps > -_DAY)] += _DAY  # midnight, in a column without dates
            self.first = self.first if self._steps else float(times[0])
            self._steps.append(steps.astype(np.float32))
        self._latest = times[-1]

    def take_steps(self) -> np.ndarray:
        """(samples - 1,), with the usual step next to a missing timestamp."""
        steps, self._steps = np.concatenate(self._steps), []
        unknown = ~np.isfinite(steps)
        if unknown.any():
            steps[unknown] = 0 if unknown.mean() > 0.5 else np.median(steps[~unknown][: 2**20])
        return steps


def open_text(path: Path, options: ReadOptions) -> Stored:
    blocks = line_blocks(path)
    head = list(itertools.islice(blocks, 3))
    layout = find_layout(path, [line for block in head for line in block], whole=len(head) < 3)
    numbered = _numbered(itertools.chain(head, blocks), layout.first_line)
    if layout.sideways:
        return _open_sideways(path, numbered, layout, options)

    spool, stamps = _Spool(len(layout.signals)), _Timestamps()
    runs: dict[int, list[list]] = {column: [] for column in layout.markers}  # [first sample, last sample, name]
    last_line = ""
    for number, lines in numbered:
        block = parse_block(path, lines, number, layout)
        for column, sample, name in block.marks:
            earlier, at = runs[column], spool.length + sample
            if earlier and earlier[-1][1:] == [at - 1, name]:
                earlier[-1][1] = at
            else:
                earlier.append([at, at, name])
        limits.check_events(path, sum(map(len, runs.values())))
        spool.append(block.signal)
        if block.times is not None:
            stamps.append(block.times, block.dated)
        last_line = lines[-1]
    if not spool.length:
        raise InputError(f"{path} has a header and no samples. Export it again.")

    clock = Clock(layout.sfreq, [(0, 0, spool.length)], [])
    if layout.time is not None:
        unit = 1.0 if stamps.dated else layout.time_unit
        clock = read_clock(path, stamps.first, stamps.take_steps(), unit=unit, stated=layout.sfreq, given=options.sfreq)
    warnings = list(clock.warnings)
    if stamps.missing:
        warnings.append(f"{stamps.missing} row(s) have no timestamp, so gaps beside them cannot be seen.")
    if last_line.strip() and len(next(split_lines([last_line], layout.separator))) < len(layout.labels):
        warnings.append("The last line is incomplete, so the file may be truncated.")
    sfreq, stretches = clock.sfreq or options.sfreq, clock.stretches
    places = {column: place for place, column in enumerate(layout.signals)}

    def read_rows(rows: Sequence[int], start: int, stop: int) -> np.ndarray:
        return read_stretches(spool.read, stretches, [places[row] for row in rows], start, stop)

    stored = from_reader(
        path,
        read_rows,
        (len(layout.labels), stretches[-1][0] + stretches[-1][2]),
        sfreq=sfreq,
        labels=layout.labels,
        unit=None,
        gaps=gaps_between(stretches),
    )
    kinds = tuple("" if column in places else "misc" for column in range(len(layout.labels)))
    stored = dataclasses.replace(stored, units=layout.units, kinds=kinds, warnings=tuple(warnings))
    return annotated(stored, _notes(itertools.chain(*runs.values()), stretches, sfreq)) if sfreq else stored


def _numbered(blocks: Iterable[list[str]], skip: int) -> Iterator[tuple[int, list[str]]]:
    """The blocks after the first `skip` lines, each with the number of its first line."""
    seen = 0
    for lines in blocks:
        if seen + len(lines) > skip:
            yield max(seen, skip) + 1, lines[max(skip - seen, 0) :]
        seen += len(lines)


def _notes(runs: Iterable[list], stretches: Sequence[tuple[int, int, int]], sfreq: float) -> list[Note]:
    firsts = [first for _, first, _ in stretches]

    def on_clock(sample: int) -> int:
        onset, first, _ = stretches[bisect.bisect_right(firsts, sample) - 1]
        return onset + sample - first

    return [
        Note(on_clock(first) / sfreq, (on_clock(last) + 1 - on_clock(first)) / sfreq if last > first else 0.0, name)
        for first, last, name in runs
    ]


def _open_sideways(
    path: Path, numbered: Iterable[tuple[int, list[str]]], layout: Layout, options: ReadOptions
) -> Stored:
    """A table with a line for each channel, which may start with the channel's name."""
    labels: list[str] = []
    spool, length, clock = _Spool(1), 0, None
    for first_number, lines in numbered:
        for number, cells in enumerate(split_lines(lines, layout.separator), first_number):
            if not any(cells) or is_comment(cells[0]):
                continue
            label = "" if is_number(cells[0]) or (cells[0] and cells[0].casefold() in MISSING) else cells.pop(0)
            cells = cells if cells[-1] else cells[:-1]
            values = parse_numbers(path, cells, [number] * len(cells), label or "the row", layout.decimal)
            if length and len(values) != length:
                raise InputError(
                    f"{path}, line {number} has {len(values):,} samples where the lines above have {length:,}. "
                    "If the file is truncated, copy it again."
                )
            if not length and (not label or is_not_eeg(label)) and counts_evenly(values):
                clock = read_clock(
                    path, values[0], np.diff(values), unit=None, stated=layout.sfreq, given=options.sfreq
                )
            else:
                labels.append(label)
                limits.check_channel_count(path, len(labels))
                spool.append(values[:, None])
            length = len(values)
    sfreq, stretches, warnings = clock or Clock(layout.sfreq, [(0, 0, length)], [])

    def read_stored(rows: Sequence[int], start: int, stop: int) -> np.ndarray:
        return np.concatenate([spool.read([0], row * length + start, row * length + stop) for row in rows])

    stored = from_reader(
        path,
        lambda rows, start, stop: read_stretches(read_stored, stretches, rows, start, stop),
        (len(labels), stretches[-1][0] + stretches[-1][2]),
        sfreq=sfreq or options.sfreq,
        labels=labels,
        unit=layout.units[0],
        gaps=gaps_between(stretches),
    )
    warning = f"Each line was read as a channel: {len(labels)} channels of {length:,} samples."
    return with_trigger_events(dataclasses.replace(stored, warnings=(*warnings, warning)))
