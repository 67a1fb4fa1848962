"""Turns the lines of a signal table into numbers, times and markers."""

import contextlib
import itertools
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxeeg.errors import InputError
from jaxeeg.io.formats.text.layout import MISSING, Layout, is_comment, is_number, plainly
from jaxeeg.io.tables.cells import SPACES, parse_number, split_lines

_TIME_OF_DAY = re.compile(r"(?:(.*?)[ T])?(\d+):(\d\d):(\d\d(?:[.,]\d+)?) ?([AP]M)?(Z|[+-]\d\d:?\d\d)?", re.IGNORECASE)
_ISO_TIME = re.compile(r"(?:\d{4}-\d\d-\d\d[ T])?\d\d:\d\d:\d\d(?:\.\d+)?")
_DAY = 86400


class Block(NamedTuple):
    signal: np.ndarray  # (samples, signal columns)
    times: np.ndarray | None  # (samples,)
    codes: np.ndarray  # (samples, marker columns): the numbers in them, or zero
    dated: bool = False  # the times were dates or times of day, and are seconds
    words: Sequence[tuple[int, int, str]] = ()  # (column, sample, text) for the other markers
    stops: Sequence[tuple[int, float]] = ()  # (sample, seconds or NaN) where a line interrupts the samples
    events: Sequence[Sequence[str]] = ()  # the cells that list them, if the device dates its events


def parse_block(path: Path, lines: list[str], first_line: int, layout: Layout) -> Block:
    """`first_line` is the number of `lines[0]` in the file, counted from 1."""
    return _parse_plain(path, lines, first_line, layout) or _parse_tolerantly(path, lines, first_line, layout)


def parse_numbers(path: Path, cells: Sequence[str], lines: Sequence[int], name: str, layout: Layout) -> np.ndarray:
    """(cells,) float64, with NaN for missing values. `lines` has the line number of each cell."""
    if layout.decimal != "," and layout.thousands != ".":
        try:
            return np.array(cells, float)
        except ValueError:
            pass
    values = np.empty(len(cells))
    for index, cell in enumerate(cells):
        try:
            missing = cell.casefold() in MISSING or cell.casefold().lstrip("+-") == "inf"
            values[index] = np.nan if missing else parse_number(plainly(cell), layout.decimal, layout.thousands)
        except ValueError as error:
            raise InputError(f"{path}, line {lines[index]}: {cell[:40]!r} in {name} {error}.") from None
    return values


def _parse_plain(path: Path, lines: list[str], first_line: int, layout: Layout) -> Block | None:
    """The fast way, for lines of equal length that hold numbers wherever they matter."""
    separator, device, time = None if layout.separator == SPACES else layout.separator, layout.device, layout.time
    widths = {line.count(separator) + 1 if separator else len(line.split()) for line in lines}
    is_even = min(widths) >= len(layout.labels) if device.is_ragged else widths == {len(layout.labels)}
    if not is_even or not lines[0].strip() or device.dates_events or layout.thousands == ".":
        return None
    if layout.decimal == ",":
        text = "\n".join(lines)
        if "." in text or separator == ",":
            return None
        lines = text.replace(",", ".").split("\n")
    dated = time is not None and ":" in "".join(lines[0].split(separator)[time : time + 1])
    columns = [*layout.signals, *layout.markers, *([] if time is None or dated else [time])]
    try:
        values = np.loadtxt(lines, delimiter=separator, usecols=columns, comments=None, quotechar='"', ndmin=2)
    except ValueError:
        return None
    if len(values) != len(lines) or (0 not in columns and any(map(is_comment, lines))):
        return None
    signal, codes, times = np.split(values, np.cumsum([len(layout.signals), len(layout.markers)]), axis=1)
    if device.is_sparse and np.isnan(signal).all(axis=1).any():
        return None
    if time is not None and dated:
        cells = np.loadtxt(lines, object, delimiter=separator, usecols=time, comments=None, quotechar='"', ndmin=1)
        stamps = [cell.strip() for cell in cells]
        return Block(signal, _parse_dates(path, stamps, range(first_line, first_line + len(lines))), codes, dated)
    return Block(signal, None if time is None else times[:, 0], codes)


def _parse_tolerantly(path: Path, lines: list[str], first_line: int, layout: Layout) -> Block:
    width, last_signal, device = len(layout.labels), layout.signals[-1], layout.device
    header = list(layout.labels)
    rows: list[list[str]] = []
    numbers, words, stops = [], [], []
    for number, cells in enumerate(split_lines(lines, layout.separator), first_line):
        if not any(cells) or is_comment(cells[0]):
            continue
        if cells == header or (device.is_ragged and len(cells) <= last_signal):
            # A copy of an SD card keeps the board's clock, in ms, at each stop and start.
            stops.append((len(rows), int(cells[0]) / 1000 if cells[0].isdecimal() and not any(cells[1:]) else np.nan))
            continue
        filled = any(cells[last_signal : last_signal + 1]) or any(cells[at] for at in layout.signals if at < len(cells))
        if (any(cells[width:]) and not device.is_ragged) or (filled and len(cells) <= last_signal):
            raise InputError(
                f"{path}, line {number} has {len(cells)} cells where {width} are expected: "
                f"{lines[number - first_line][:60]!r}. If the file is truncated, copy it again; or correct the line."
            )
        cells += [""] * (width - len(cells))
        if device.is_sparse:
            filled = any(cells[column].casefold() not in MISSING for column in layout.signals)
        if not filled:  # a row with a marker and no signal is an event between two samples
            found = [(column, len(rows), mark) for column in layout.markers if (mark := _marker(cells[column], layout))]
            words += [(column, at, mark if isinstance(mark, str) else f"{mark:.15g}") for column, at, mark in found]
            if found or device.is_sparse:
                continue
        rows.append(cells)
        numbers.append(number)
    columns = list(zip(*rows, strict=False)) or [()] * width
    signal, codes = np.empty((len(rows), len(layout.signals))), np.zeros((len(rows), len(layout.markers)))
    for place, column in enumerate(layout.signals):
        name = f"column {layout.labels[column] or column + 1}"
        signal[:, place] = parse_numbers(path, columns[column], numbers, name, layout)
    for place, column in enumerate(layout.markers):
        for sample in itertools.compress(itertools.count(), columns[column]):
            if isinstance(mark := _marker(columns[column][sample], layout), str):
                words.append((column, sample, mark))
            elif mark:
                codes[sample, place] = mark
    events = [cells[width - 3 : width] for cells in rows if cells[width - 3]] if device.dates_events else []
    block = Block(signal, None, codes, False, sorted(words, key=lambda word: word[1]), stops, events)
    if layout.time is None:
        return block
    stamps = columns[layout.time]
    if any(":" in stamp for stamp in stamps[:10]):
        return block._replace(times=_parse_dates(path, stamps, numbers), dated=True)
    return block._replace(times=parse_numbers(path, stamps, numbers, "the time column", layout))


def _marker(cell: str, layout: Layout) -> str | float:
    """The number in the cell, which is 0 if there is no marker, or else its text."""
    if cell in ("", "0") or cell.casefold() in MISSING:
        return 0.0
    try:
        return parse_number(cell, layout.decimal) if is_number(cell) else cell
    except ValueError:
        return cell


def _parse_dates(path: Path, cells: Sequence[str], lines: Sequence[int]) -> np.ndarray:
    """(cells,) seconds. Only ISO dates are read: other orders are ambiguous, and the time of day is enough."""
    if all(map(_ISO_TIME.fullmatch, cells)):
        with contextlib.suppress(ValueError):
            moments = np.array([cell if "-" in cell else f"1970-01-01T{cell}" for cell in cells], "datetime64[us]")
            return moments.astype(np.int64) / 1e6
    seconds = np.full(len(cells), np.nan)
    days: dict[str | None, int] = {}
    for index, cell in enumerate(cells):
        if cell.casefold() in MISSING:
            continue
        match = _TIME_OF_DAY.fullmatch(cell)
        if match is None:
            raise InputError(
                f"{path}, line {lines[index]}: the time {cell[:40]!r} is neither seconds nor hh:mm:ss.fff. A "
                "spreadsheet may have shortened it: use the original export, or remove the column and pass --sfreq."
            )
        date, hour, minute, second, half, _ = match.groups()
        if date not in days:
            is_iso = re.fullmatch(r"\d{4}-\d\d-\d\d", date or "")
            days[date] = int(np.datetime64(date, "D").astype(int)) if is_iso else 0
        hours = int(hour) % 12 + 12 * (half.upper() == "PM") if half else int(hour)
        seconds[index] = days[date] * _DAY + hours * 3600 + int(minute) * 60 + float(second.replace(",", "."))
    return seconds
