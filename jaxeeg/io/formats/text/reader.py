"""Signals in CSV, TSV and text files, such as the exports of headsets and boards."""

import dataclasses
import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np

from jaxeeg.errors import InputError, listed
from jaxeeg.io import limits
from jaxeeg.io.channels.names import canonical_name, is_not_eeg
from jaxeeg.io.channels.triggers import with_trigger_events
from jaxeeg.io.formats.lazy import Spool, from_stretches
from jaxeeg.io.formats.text.cells import parse_block, parse_numbers
from jaxeeg.io.formats.text.clock import Clock, assumed_rate, paused, read_clock
from jaxeeg.io.formats.text.columns import counts_evenly, find_roles, is_unix_time
from jaxeeg.io.formats.text.layout import MISSING, Layout, find_layout, is_comment, is_number
from jaxeeg.io.formats.text.markers import MarkerColumn, listed_notes
from jaxeeg.io.formats.text.openbci_sd import is_openbci_sd, open_openbci_sd
from jaxeeg.io.formats.text.repairs import find_repair, without_summaries
from jaxeeg.io.marks import annotated
from jaxeeg.io.options import ReadOptions
from jaxeeg.io.raw_file import RawFile, RowReader, warned
from jaxeeg.io.tables.cells import split_lines
from jaxeeg.io.tables.text import line_blocks

_DAY = 86400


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
        if not times.all() and is_unix_time(times):
            times = np.where(times == 0, np.nan, times)
        self.missing += int((~np.isfinite(times)).sum())
        with np.errstate(all="ignore"):
            steps = np.diff(times, prepend=self._latest) if self._steps else np.diff(times)
            if dated:
                steps[(steps < -_DAY / 2) & (steps > -_DAY)] += _DAY  # midnight, in a column without dates
            self.first = self.first if self._steps else float(times[np.isfinite(times).argmax()])
            self._steps.append(steps.astype(np.float32))
        self._latest = times[-1]

    def take_steps(self) -> np.ndarray:
        """(samples - 1,), with the usual step next to a missing timestamp."""
        steps, self._steps = np.concatenate(self._steps), []
        unknown = ~np.isfinite(steps)
        if unknown.any():
            steps[unknown] = 0 if unknown.mean() > 0.5 else np.median(steps[~unknown][: 2**20])
        return steps


def open_text(path: Path, options: ReadOptions) -> RawFile:
    if is_openbci_sd(path):
        return open_openbci_sd(path, options)
    warnings: list[str] = []
    blocks = line_blocks(path)
    head = list(itertools.islice(blocks, 3))
    if repair := find_repair(head[0]):
        head, blocks = [list(map(repair, lines)) for lines in head], (list(map(repair, lines)) for lines in blocks)
    n_names = len(options.channels or ())
    layout = find_layout(path, [line for block in head for line in block], whole=len(head) < 3, n_names=n_names)
    blocks = itertools.chain(head, blocks)
    if layout.sideways:
        return _open_sideways(path, _numbered(blocks, layout.first_line), layout, options)
    numbered = _numbered(without_summaries(blocks, warnings), layout.first_line)
    return _open_upright(path, numbered, layout, options, warnings)


def _open_upright(
    path: Path, numbered: Iterable[tuple[int, list[str]]], layout: Layout, options: ReadOptions, warnings: list[str]
) -> RawFile:
    """A table with a line for each sample."""
    spool, stamps = Spool(len(layout.signals)), _Timestamps()
    markers = {column: MarkerColumn(path, layout.labels[column]) for column in layout.markers}
    stops: list[tuple[int, float]] = []
    events: list[Sequence[str]] = []
    is_cut = False
    for number, lines in numbered:
        is_cut = bool(lines[-1].strip()) and len(next(split_lines(lines[-1:], layout.separator))) < len(layout.labels)
        if is_cut and layout.device.is_ragged and len(lines) == 1:
            continue  # the recorder was closed in mid-line, perhaps in mid-number
        block = parse_block(path, lines, number, layout)
        for (column, marker), codes in zip(markers.items(), block.codes.T, strict=True):
            marker.append(codes, [(sample, word) for own, sample, word in block.words if own == column])
        stops += [(spool.length + sample, time) for sample, time in block.stops]
        events += block.events
        limits.check_events(path, len(events) + len(stops))
        spool.append(block.signal)
        if block.times is not None:
            stamps.append(block.times, block.dated)
    if not spool.length:
        raise InputError(f"{path} has a header and no samples. Export it again.")

    sfreq, stretches, clock_warnings = _clock(path, layout, stamps, stops, spool.length, options.sfreq)
    warnings += [*layout.device.warnings, *clock_warnings]
    if stamps.missing:
        warnings.append(f"{stamps.missing} row(s) have no timestamp, so gaps beside them cannot be seen.")
    if odd := sum(math.isnan(time) and 0 < sample < spool.length for sample, time in stops):
        warnings.append(f"{odd} line(s) between the samples are incomplete or repeat the header, and were left out.")
    if is_cut:
        warnings.append("The last line is incomplete, so the file may be truncated.")
    places = {column: place for place, column in enumerate(layout.signals)}

    def read_stored(rows: Sequence[int], start: int, stop: int) -> np.ndarray:
        return spool.read([places[row] for row in rows], start, stop)

    raw_file = from_stretches(path, read_stored, stretches, sfreq=sfreq, labels=layout.labels)
    kinds = tuple("" if column in places else "misc" for column in range(len(layout.labels)))
    raw_file = dataclasses.replace(raw_file, units=layout.units, kinds=kinds)
    if not layout.is_known:
        raw_file, found = _sorted_by_values(raw_file, read_stored, spool.length, options.channels)
        markers |= found
    if sfreq:
        notes = [note for marker in markers.values() for note in marker.notes(stretches, sfreq, warnings)]
        raw_file = annotated(raw_file, [*notes, *listed_notes(path, events, stamps.first)])
    return dataclasses.replace(raw_file, warnings=(*warnings, *raw_file.warnings))


def _clock(
    path: Path, layout: Layout, stamps: _Timestamps, stops: list[tuple[int, float]], length: int, given: float | None
) -> Clock:
    rates, warnings = layout.device.rates, []
    if layout.device.restarts:
        steps, timed = stamps.take_steps(), {sample for sample, _ in stops}
        # A packet that was lost is numbered 0 too, and the count then goes on where it was.
        is_zero, goes_on = stamps.first + steps.cumsum() == 0, np.append(np.isin(steps[1:], (1, 2)), False)
        restarts = np.flatnonzero(is_zero & goes_on & (steps < -2) & (steps > -190)) + 1
        untimed = [(sample, 0.0) for sample in restarts.tolist() if sample not in timed]
        stops = sorted([*stops, *untimed], key=lambda stop: stop[0])
    elif layout.time is not None:
        unit = 1.0 if stamps.dated else layout.time_unit
        steps = stamps.take_steps()
        # A column that only looks like a clock may hold the start of each trial, and so overrules nobody.
        known = (layout.sfreq or given) if layout.time_is_guessed else None
        try:
            clock = read_clock(path, stamps.first, steps, unit=unit, stated=layout.sfreq, given=given, rates=rates)
        except InputError:
            if not known:
                raise
        else:
            if not known or clock.sfreq in (None, known):
                return clock._replace(sfreq=clock.sfreq or given)
        warnings.append(f"Column {layout.time + 1} looks like times, but does not fit {known:g} Hz, and was not used.")
    sfreq = layout.sfreq or assumed_rate(rates, given)
    return Clock(sfreq, paused(stops, length, sfreq or 0), warnings)


def _sorted_by_values(
    raw_file: RawFile, read: RowReader, length: int, names: Sequence[str] | None
) -> tuple[RawFile, dict[int, MarkerColumn]]:
    """Sets aside the rows whose values show that they are no EEG, and gives those that hold markers."""
    labels = {
        row: label for row, label in enumerate(raw_file.labels) if not raw_file.kinds[row] and not is_not_eeg(label)
    }
    roles = find_roles(read, length, labels, [row for row, label in labels.items() if not canonical_name(label)])
    varying = {row: role for row, role in roles.items() if role != "constant"}
    if names:  # the user's names say how many rows are meant
        fitting = (own for own in (roles, varying, {}) if len(names) == len(labels) - len(own))
        roles = {} if len(names) == len(raw_file.labels) else next(fitting, roles)
    if not roles:
        return raw_file, {}
    markers = {row: MarkerColumn(raw_file.path, "Marker") for row, role in roles.items() if role == "markers"}
    for row, marker in markers.items():
        marker.append(read([row], 0, length)[0])
    kinds = tuple("misc" if row in roles else kind for row, kind in enumerate(raw_file.kinds))
    told = [f"{raw_file.labels[row] or f'ch{row + 1}'} ({role})" for row, role in sorted(roles.items())]
    warning = (
        f"Judging by their values, these columns are not EEG: {listed(told)}. To decide yourself, name every column "
        "with --channels."
    )
    return warned(dataclasses.replace(raw_file, kinds=kinds), warning), markers


def _numbered(blocks: Iterable[list[str]], skip: int) -> Iterator[tuple[int, list[str]]]:
    """The blocks after the first `skip` lines, each with the number of its first line."""
    seen = 0
    for lines in blocks:
        if seen + len(lines) > skip:
            yield max(seen, skip) + 1, lines[max(skip - seen, 0) :]
        seen += len(lines)


def _open_sideways(
    path: Path, numbered: Iterable[tuple[int, list[str]]], layout: Layout, options: ReadOptions
) -> RawFile:
    """A table with a line for each channel, which may start with the channel's name."""
    labels: list[str] = []
    spool, length, clock = Spool(1), 0, None
    for first_number, lines in numbered:
        for number, cells in enumerate(split_lines(lines, layout.separator), first_number):
            if not any(cells) or is_comment(cells[0]):
                continue
            label = "" if is_number(cells[0]) or (cells[0] and cells[0].casefold() in MISSING) else cells.pop(0)
            cells = cells if cells[-1] else cells[:-1]
            values = parse_numbers(path, cells, [number] * len(cells), label or "the row", layout)
            if length and len(values) != length:
                raise InputError(
                    f"{path}, line {number} has {len(values):,} samples where the lines above have {length:,}. "
                    "If the file is truncated, copy it again."
                )
            is_time = (not length and counts_evenly(values)) or is_unix_time(values)
            if is_time and (not label or is_not_eeg(label)):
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

    raw_file = from_stretches(
        path, read_stored, stretches, sfreq=sfreq or options.sfreq, labels=labels, unit=layout.units[0]
    )
    raw_file, markers = _sorted_by_values(raw_file, read_stored, length, options.channels)
    warnings.append(f"Each line was read as a channel: {len(labels)} channels of {length:,} samples.")
    if raw_file.sfreq > 0:
        notes = [note for marker in markers.values() for note in marker.notes(stretches, raw_file.sfreq, warnings)]
        raw_file = annotated(raw_file, notes)
    return with_trigger_events(dataclasses.replace(raw_file, warnings=(*warnings, *raw_file.warnings)))
