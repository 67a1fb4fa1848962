"""Reads the top of a signal table: its preamble, its header, and what each column holds."""

import contextlib
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from jaxeeg.errors import InputError, listed
from jaxeeg.io import limits
from jaxeeg.io.channels.names import canonical_name, is_not_eeg, is_trigger, may_be_trigger, split_unit
from jaxeeg.io.channels.units import microvolts_per
from jaxeeg.io.formats.text.columns import counts_evenly, is_clock, is_unix_time
from jaxeeg.io.formats.text.devices import Device, Top, find_device
from jaxeeg.io.tables import cells as table_cells
from jaxeeg.io.tables.cells import SEPARATORS, SPACES, find_decimal_mark, parse_number, split_lines

_IF_MANIFEST = "If it is a manifest, name its column of files `path`."
_SPREADSHEET_ERRORS = ("#n/a", "#div/0!", "#value!", "#num!", "#ref!", "#name?", "#null!")
MISSING = frozenset({"", "nan", "-nan", "na", "n/a", "null", "none", "-", "?", *_SPREADSHEET_ERRORS})

_NUMBER = re.compile(r"[+−-]?(\d[\d.,' \xa0\u202f]*|[.,]\d+)([eE][+-]?\d+)?|[+-]?(nan|inf)", re.IGNORECASE)
_NEGATIVE = re.compile(r"\((\d[^()]*)\)|(\d[^-]*)-")  # as accountants write them
_TIME_WORD = re.compile(r"time|date|clock|stamp|unix|utc|epoch|\bts\b", re.IGNORECASE)
_DATE_OR_TIME = re.compile(r"(\d+[-/.]\d+[-/.]\d+[ T])?\d+:\d\d.*")
_RATE = re.compile(
    r"(?:sampl(?:e|ing)[ _]?(?:rate|freq(?:uency)?)|\bsfreq|\bsrate|\bfs\b)[ _]*(?:[(\[]hz[)\]])?[\s=:,;\"]+"
    r"(?:eeg_)?(\d+(?:\.\d+|,\d+(?= ?hz))?) ?(k(?=hz))?",
    re.IGNORECASE,
)
_UNIT = re.compile(r"(?<![a-z])units?\s*[=:][\s,;\"]*([^\s,;\"]+)", re.IGNORECASE)
_TIME_UNITS = {
    "": None,
    **dict.fromkeys(("s", "sec", "secs", "seconds"), 1.0),
    **dict.fromkeys(("ms", "msec", "millis", "milliseconds"), 1e-3),
    **dict.fromkeys(("us", "μs", "microseconds"), 1e-6),
    "ns": 1e-9,
}
_TIME_LABEL = re.compile(
    rf"(?:unix|lsl|elapsed)?(?:timestamps?|datetime|times?|t|(?=sec|ms))(?:in)?({'|'.join(_TIME_UNITS)})"
)


@dataclass(frozen=True, kw_only=True)
class Layout:
    separator: str
    decimal: str | None
    thousands: str | None
    first_line: int  # index of the first line of samples
    labels: tuple[str, ...]  # one per column; "" without a header
    units: tuple[str | None, ...]
    signals: tuple[int, ...]  # the columns that may be EEG
    markers: tuple[int, ...]
    time: int | None
    time_unit: float | None  # seconds, if the header says
    time_is_guessed: bool  # from its values
    device: Device  # with nothing but the labels, if the make is not known
    is_known: bool  # whether the make is
    sfreq: float | None  # if the preamble says
    sideways: bool  # each line is a channel


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None or _NUMBER.fullmatch(plainly(cell)) is not None


def plainly(cell: str) -> str:
    """A number with ASCII digits, and with its minus sign in front."""
    text = unicodedata.normalize("NFKC", cell) if re.search("[０-９]", cell) else cell
    negative = _NEGATIVE.fullmatch(text)
    return f"-{negative[1] or negative[2]}" if negative else text


def is_comment(line: str) -> bool:
    return line.startswith(("#", "%", "```")) and not line[:8].casefold().startswith(_SPREADSHEET_ERRORS)


def find_layout(path: Path, lines: Sequence[str], *, whole: bool, n_names: int) -> Layout:
    """The layout of a table that starts with these lines, or that consists of them if `whole`.

    `n_names` is the number of channel names that the user gave.
    """
    separator = _find_separator(lines)
    rows = {
        index: cells
        for index, cells in enumerate(split_lines(lines[:300], separator))
        if any(cells) and not is_comment(cells[0])
    }
    counts = {index: sum(map(is_number, cells)) for index, cells in rows.items()}
    usual = Counter(count for count in counts.values() if count).most_common(1)
    samples = [index for index, cells in rows.items() if usual and _holds_samples(cells, counts[index], usual[0][0])]
    if not samples:
        raise InputError(
            f"{path} holds no rows of numbers, so it is not a signal table. One has a column for each channel and a "
            f"row for each sample. {_IF_MANIFEST}"
        )
    width = Counter(len(rows[index]) for index in samples).most_common(1)[0][0]
    header, units = _header(lines[: samples[0]], separator, width)
    if not header and len(samples) > 1 and _numbers_columns(rows[samples[0]]):
        header, units = ["index" if not cell else "" for cell in rows[samples.pop(0)]], None
    body = [rows[index] for index in samples]
    preamble = "\n".join(line[:2000] for line in lines[: samples[0]])
    sideways = _is_sideways(body, header, len(lines) - samples[0] if whole else None)
    if sideways:
        header, body = [], []
    has_header = any(header[1:]) or (bool(header) and width == 1)
    table = np.zeros((0, 0)) if has_header or sideways else _table(body, width)
    device = None if sideways else find_device(Top(path, preamble, header if has_header else [], body, table, n_names))
    labels = list(device.labels) if device else _labels(path, header, body, samples[0])
    limits.check_channel_count(path, len(labels) or 1)

    time, time_unit = _time_column(labels)
    time_is_guessed = False
    if not device and (time is None or not has_header) and (clock := _clock_column(labels, body)) is not None:
        if time not in (None, clock):
            labels[time] = "index"
        time_is_guessed, time, labels[clock] = time != clock, clock, labels[clock] or "time"
    is_known, device = device is not None, device or Device(labels)
    rate, unit = _RATE.search(preamble), _UNIT.search(preamble)
    stated_unit = unit[1] if unit and microvolts_per(unit[1]) else device.unit
    signals = [column for column, label in enumerate(labels) if not is_not_eeg(label) and column != time]
    # A column of text is no signal, unless it bears an electrode's name: then its cells are reported.
    signals = [column for column in signals if canonical_name(labels[column]) or _is_numeric(body, column)]
    signals = list(device.signals or signals)
    markers = [column for column, label in enumerate(labels) if is_trigger(label)]
    markers = markers or [column for column, label in enumerate(labels) if may_be_trigger(label)]
    if not signals and not sideways:
        raise InputError(
            f"{path} has no column of EEG among {listed(labels)}. Name the columns after electrodes. {_IF_MANIFEST}"
        )
    if not any(map(canonical_name, labels)) and _lists_entries(body):
        raise InputError(
            f"{path} lists entries such as {body[0][0][:40]!r}, so it is not a signal table. Leave it out. "
            f"{_IF_MANIFEST}"
        )
    # A spreadsheet leaves the point in timestamps that are too long for it, so the signal has the first word.
    columns = [[row[column] for row in body if column < len(row)] for column in signals[:200]]
    decimal = find_decimal_mark((cell for cells in columns for cell in cells), SPACES)
    decimal = decimal or find_decimal_mark((cell for index in samples[:100] for cell in rows[index][:200]), separator)
    if thousands := _thousands_mark(columns):
        decimal = "." if thousands == "," else ","
    return Layout(
        separator=separator,
        decimal=decimal,
        thousands=thousands,
        first_line=samples[0],
        labels=tuple(labels),
        units=tuple(
            split_unit(label)[1] or (units[column] if units and column < len(units) else None) or stated_unit
            for column, label in enumerate(labels or [""])
        ),
        signals=tuple(signals),
        markers=() if device.dates_events else tuple(markers),
        time=0 if device.restarts else time,
        time_unit=time_unit or (_TIME_UNITS.get(units[time].casefold()) if units and time is not None else None),
        time_is_guessed=time_is_guessed,
        device=device,
        is_known=is_known,
        sfreq=float(rate[1].replace(",", ".")) * (1000 if rate[2] else 1) or None if rate else device.sfreq,
        sideways=sideways,
    )


def _find_separator(lines: Sequence[str]) -> str:
    """The separator that turns the most cells into numbers."""
    if hint := table_cells.separator_hint(lines[0]):
        return hint
    sample = [line[:2000] for line in lines[:300] if line.strip() and not is_comment(line)][-40:]

    def numbers_in(separator: str) -> float:
        rows = [cells for cells in split_lines(sample, separator) if len(cells) > 1]
        cells = [cell for row in rows for cell in row if cell]
        plain = sum(is_number(cell) and " " not in cell and cell.count(",") < 2 for cell in cells)
        return len(rows) * plain / len(cells) if cells else 0

    scores = {separator: numbers_in(separator) for separator in (*SEPARATORS, SPACES)}
    for separator in "\t;":  # where these split every line, commas are decimal marks
        if scores[separator] and sum(separator in line.strip() for line in sample) > 0.8 * len(sample):
            return separator
    if scores[SPACES] > scores[","] * 0.99 and any(re.search(r", ", line) for line in sample):
        return ","
    best = max(scores, key=lambda separator: scores[separator])
    lone_name = bool(sample) and re.fullmatch(r"[^,\s]*[A-Za-z][^,\s]*", lines[0].strip()) is not None
    one_column = lone_name and all(re.fullmatch(r"-?\d+(,\d+)?", line.strip()) for line in sample[1:])
    return best if scores[best] and not one_column else ";"


def _holds_samples(cells: Sequence[str], numbers: int, usual: int) -> bool:
    if numbers >= usual:
        return True
    words = [cell for cell in cells if not is_number(cell) and cell.casefold() not in MISSING]
    words = [cell for cell in words if not _DATE_OR_TIME.fullmatch(cell)]
    return numbers > len(words) or (not words and any(map(_DATE_OR_TIME.fullmatch, cells)))


def _numbers_columns(cells: Sequence[str]) -> bool:
    """Whether this is the header 0, 1, 2, ... that pandas writes for columns without names."""
    named = cells[1:] if cells and not cells[0] else cells
    return len(named) > 1 and list(named) == [str(column) for column in range(len(named))]


def _header(above: Sequence[str], separator: str, width: int) -> tuple[list[str], list[str] | None]:
    """The header among the lines above the samples, and the row of units under it, if any."""
    units = None
    for line in reversed(above):
        commented = is_comment(line.lstrip())
        cells = next(split_lines([line.lstrip("#% ") if commented else line], separator))
        if separator == SPACES and len(cells) != width:
            cells = re.split(r"\s*[,;\t]\s*|\s{2,}", line.strip("#% "))
        filled = [cell for cell in cells if cell.strip("-=")]
        if not filled or table_cells.separator_hint(line):
            continue
        wide = len(filled) > width / 2
        if units is None and sum(microvolts_per(cell) is not None for cell in filled) >= len(filled) / 2:
            units = [cell.strip("()[]") for cell in cells] + [""] * width
        elif any(map(canonical_name, filled)):
            if wide or not commented:
                return cells, units
        elif wide and "=" not in line and (not commented or len(cells) == width):
            return cells, units
    return [], units


def _is_sideways(body: Sequence[Sequence[str]], header: Sequence[str], n_lines: int | None) -> bool:
    width = len(body[0])
    if any(canonical_name(label) for label in header[:50]):
        return False
    named = sum(canonical_name(cells[0]) is not None for cells in body) > len(body) / 2
    if named and len({cells[0] for cells in body}) == len(body) and width > 16:
        return True
    if any(header[1:]):
        return False
    clocked = counts_evenly(_floats([cell for cell in body[0] if cell]))
    return width > limits.MAX_CHANNELS or (clocked and width > 16) or (n_lines is not None and width > max(n_lines, 16))


def _floats(cells: Sequence[str]) -> np.ndarray:
    try:
        return np.array([cell.replace(",", ".") for cell in cells], float)
    except ValueError:
        return np.zeros(0)


def _column(body: Sequence[Sequence[str]], column: int) -> np.ndarray:
    """(rows,) with NaN for what is no number."""
    cells = [cells[column] if column < len(cells) else "" for cells in body]
    if len(values := _floats(cells)):
        return values
    values = np.full(len(cells), np.nan)
    for row, cell in enumerate(cells):
        with contextlib.suppress(ValueError):
            values[row] = parse_number(plainly(cell), "," if "," in cell else ".")
    return values


def _thousands_mark(columns: Sequence[Sequence[str]]) -> str | None:
    """As in `1,234.5`, or as in `1.234` among whole numbers such as `987`."""
    for mark in ".,":
        marked = (cell for cells in columns for cell in cells if mark in cell)
        if all(re.fullmatch(rf"[+−-]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+([.,]\d+)?", cell) for cell in marked):
            for cells in (cells for cells in columns if any(mark in cell for cell in cells)):
                hundreds = sum(re.fullmatch(r"[+−-]?[1-9]\d\d", cell) is not None for cell in cells)
                if hundreds >= 10 or table_cells.find_thousands_mark(cells) == mark:
                    return mark
    return None


def _table(body: Sequence[Sequence[str]], width: int) -> np.ndarray:
    """(columns, rows), without the empty column that a separator at the end of each line makes."""
    while width and not any(any(cells[width - 1 : width]) for cells in body):
        width -= 1
    table = np.array([_column(body, column) for column in range(width)]).reshape(width, len(body))
    return np.where(np.isfinite(table), table, np.nan)


def _clock_column(labels: Sequence[str], body: Sequence[Sequence[str]]) -> int | None:
    """The column whose values are times, whatever it is called. Dates are the surest."""
    columns = [
        column
        for column, label in enumerate(labels)
        if not canonical_name(label) and (_TIME_WORD.search(label) or not is_not_eeg(label))
        if not 8 <= column < len(labels) - 16 or _TIME_WORD.search(label)  # it is never amid the channels
    ]
    values = {column: _column(body, column) for column in columns}
    unix = [column for column in columns if is_unix_time(values[column])]
    dated = [
        column for column in columns if all(_DATE_OR_TIME.fullmatch("".join(row[column : column + 1])) for row in body)
    ]
    return next(iter(unix or dated or [column for column in columns if is_clock(values[column])]), None)


def _lists_entries(body: Sequence[Sequence[str]]) -> bool:
    """Whether each row starts with a name of its own, as in a table of people or files."""
    names = {cells[0] for cells in body if re.search(r"[^\W\d]{2}", cells[0]) and not re.search(r"\d:\d", cells[0])}
    return len(names) == len(body) > 1


def _is_numeric(body: Sequence[Sequence[str]], column: int) -> bool:
    cells = [cells[column] for cells in body if column < len(cells) and cells[column].casefold() not in MISSING]
    return sum(map(is_number, cells)) > len(cells) / 2


def _labels(path: Path, header: list[str], body: Sequence[Sequence[str]], line: int) -> list[str]:
    if not body:
        return []
    width = Counter(len(cells) for cells in body).most_common(1)[0][0]
    while width > max(len(header), 1) and not any(any(cells[width - 1 : width]) for cells in body):
        width -= 1  # a separator at the end of each line
    first = _floats([cells[0] for cells in body])
    if any(header[1:]) or (header and width == 1):
        if len(header) == width - 1 and counts_evenly(first) and not is_not_eeg(header[0]):
            header = ["", *header]  # R writes no name above its row numbers
        if len(header) < width:
            raise InputError(
                f"{path}, line {line + 1} has {width} cells under a header of {len(header)}. If commas are both "
                "separators and decimal marks, save it with semicolons or with decimal points."
            )
        return ["index" if not header[0] and counts_evenly(first) else header[0], *header[1:]]
    counter = "index" if header[:1] == ["index"] else "time"
    return [counter if width > 1 and counts_evenly(first) else "", *[""] * (width - 1)]


def _time_column(labels: Sequence[str]) -> tuple[int | None, float | None]:
    """The column of timestamps, and its unit in seconds if the label gives one."""
    for column, label in enumerate(labels):
        if match := _TIME_LABEL.fullmatch(re.sub(r"[\W_]", "", label.casefold())):
            return column, _TIME_UNITS[match[1]]
    return None, None
