"""Event tables, as BIDS prescribes them and as people type them."""

import contextlib
import itertools
import re
from collections.abc import Sequence
from pathlib import Path

from jaxeeg.errors import InputError, listed
from jaxeeg.io.folders import head_of
from jaxeeg.io.formats.names import TEXT_SUFFIXES
from jaxeeg.io.marks import is_bad, rows_named
from jaxeeg.io.raw_file import Note
from jaxeeg.io.sources.events import clocks, columns
from jaxeeg.io.sources.events.columns import Column
from jaxeeg.io.sources.events.contract import Annotations, Target
from jaxeeg.io.sources.events.naming import names_of
from jaxeeg.io.tables.cells import fold
from jaxeeg.io.tables.table import Row, read_rows, scaled
from jaxeeg.io.tables.text import decode
from jaxeeg.io.tables.workbooks import is_workbook, read_sheets

_CHANNEL_COLUMNS = ("channel", "channels", "ch_names")
_DOUBTFUL_ENDS = ("stop", "offset", "to", "until", "finish")
_HEAD_BYTES, _HEAD_ROWS = 4096, 100


def head_text(path: Path, size: int = _HEAD_BYTES) -> str:
    """The whole lines at the start of a file, well enough decoded to tell its kind."""
    head = head_of(path, size)
    text = head.decode("utf-16", "ignore") if head[:2] in (b"\xff\xfe", b"\xfe\xff") else decode(head)
    text = re.sub("\r\n?", "\n", text).replace("\ufeff", "")
    return text if len(head) < size else text.rpartition("\n")[0]


def headings_in(head: str) -> list[str]:
    """The cells of the likeliest header: the first line with an onset and a name, or else with an onset."""
    lines = [
        line for line in head.split("\n") if re.search("onset|start|begin|from|sample|time|latency|sec", line, re.I)
    ]
    rows = [[fold(cell.strip(' "')) for cell in re.split("[\t;,|]", line) if cell.strip()] for line in lines]
    timed = [row for row in rows if columns.onset_headings(row)]
    return next((row for row in timed if columns.name_headings(row)), max(timed, key=len, default=[]))


def clock_in(head: str) -> list[float]:
    """The numbers in a table's column of time, if it has one."""
    separator = next((mark for mark in "\t;" if mark in head), ",")
    rows = [[cell.strip(' "') for cell in line.split(separator)] for line in head.strip("\n").split("\n")]
    for at, row in enumerate(rows):
        if places := [place for place, cell in enumerate(row) if columns.is_clock(fold(cell))]:
            with contextlib.suppress(ValueError, IndexError):
                return [float(below[places[0]].replace(",", ".")) for below in rows[at + 1 :]]
    return []


def read_event_table(path: Path, target: Target) -> Annotations:
    if not (rows := rows_of(path)):
        return Annotations([], (f"{path.name} lists no events.",))
    timed, warnings = timed_rows(path, rows, target)
    return Annotations(_as_stretches([note for _, note in timed], target.sfreq), warnings)


def timed_rows(path: Path, rows: Sequence[Row], target: Target) -> tuple[list[tuple[Row, Note]], tuple[str, ...]]:
    """The rows that have an onset, each with its event, and warnings."""
    timing = columns.timing_of(path, rows[0].table.columns)
    onsets, clock_warnings = _times(rows, timing.onset, target)
    onsets = [
        _by_sample(row, timing.onset, target.sfreq) if at is None else at for row, at in zip(rows, onsets, strict=True)
    ]
    _check_origin(rows, timing.onset, target)
    durations, end_warnings = _durations_if_any(rows, timing, onsets, target)
    names, name_warnings = names_of(path, rows)
    warnings = (*rows[0].table.warnings, *clock_warnings, *end_warnings, *name_warnings)
    if untimed := [row.line for row, onset in zip(rows, onsets, strict=True) if onset is None]:
        warnings += (f"{path.name}: the events on these lines have no onset, and were left out: {listed(untimed)}.",)
    if (pace := _pace(rows, target.sfreq)) != 1:
        warnings += (f"{path.name}: the onsets drift from the `sample` column, and were corrected to follow it.",)
    timed = [
        (row, Note(onset * pace, duration * pace, name, _channels(row, target) if is_bad(name) else ()))
        for row, onset, duration, name in zip(rows, onsets, durations, names, strict=True)
        if onset is not None
    ]
    late = [note.onset for _, note in timed if note.onset > target.duration]
    if len(late) >= len(timed) / 2 and max(late, default=0) > 10 * target.duration:
        raise InputError(
            f"{path}: onsets reach {max(late):g}, but {target.raw_file.path.name} lasts {target.duration:g} s. Give "
            "onsets in seconds from the first sample, or call the column 'onset (ms)' or 'onset (samples)' if it "
            "counts milliseconds or samples."
        )
    return timed, warnings


def _check_origin(rows: Sequence[Row], onset: Column, target: Target) -> None:
    """A table of samples may have a clock that starts anywhere, and the events may be on that clock."""
    path, signal = rows[0].table.path, target.raw_file.path
    if not (columns.is_clock(onset.heading) and signal.suffix.lower() in TEXT_SUFFIXES):
        return
    own, given = clock_in(head_text(signal)), clock_in(head_text(path))
    if len(own) > 2 and given and abs(own[0]) > own[2] - own[0] and min(given) >= own[0]:
        raise InputError(
            f"{path}: {onset.heading!r} may count from the first sample, or follow the clock in {signal.name}, "
            f"which starts at {own[0]:.15g}. Give seconds from the first sample, and call the column 'onset'."
        )


def _as_stretches(notes: Sequence[Note], sfreq: float) -> Sequence[Note]:
    """A label for every sample is one event for as long as it stays the same."""
    steps = (later.onset - earlier.onset for earlier, later in itertools.pairwise(notes))
    if len(notes) < sfreq or any(note.duration for note in notes) or not all(0 < at * sfreq < 1.5 for at in steps):
        return notes
    runs = (list(run) for _, run in itertools.groupby(notes, key=lambda note: (note.name, note.rows)))
    return [run[0]._replace(duration=len(run) / sfreq) for run in runs]


def rows_of(path: Path) -> list[Row]:
    sheets = read_sheets(path) if is_workbook(path) else ()
    head = "\n".join("\t".join(cells) for sheet in sheets for cells in sheet.rows[:_HEAD_ROWS]) or head_text(path)
    headings = headings_in(head)
    if sheets and columns.lists_files(headings):
        raise InputError(f"{path} lists files, as a manifest does. Give it as the source, or remove that column.")
    rows = read_rows(path, one_of=("onset", *columns.onset_headings(headings)[:1], "sample"))
    # NAME_events.csv says whose it is, whatever its columns hold.
    for heading in () if path.stem.lower()[1:].endswith("events") else columns.owner_headings(headings):
        if len(owners := sorted({row.value(heading) for row in rows} - {""})) > 1:
            raise InputError(
                f"{path} has events of more than one {heading}: {listed(owners, 3)}. Add a `path` column, and give it "
                "as the source."
            )
    return rows


def _times(rows: Sequence[Row], column: Column, target: Target) -> tuple[list[float | None], tuple[str, ...]]:
    """A column in seconds from the first sample, and warnings."""
    cells = {row.line: cell for row in rows if (cell := row.value(column.heading))}
    if not (cells and all(map(clocks.is_time, cells.values()))):
        return [_seconds(row, column, target.sfreq) for row in rows], ()
    seconds, warnings = clocks.from_first_sample(rows[0].table.path, list(cells.values()), target)
    by_line = dict(zip(cells, seconds, strict=True))
    return [by_line.get(row.line) for row in rows], warnings


def _seconds(row: Row, column: Column, sfreq: float) -> float | None:
    number = row.number(column.heading)
    if number is None:
        return None
    return scaled(number, column.scale) if column.scale else number / sfreq


def _by_sample(row: Row, onset: Column, sfreq: float) -> float | None:
    """The time of a row without an onset."""
    if (sample := row.number("sample")) is not None:
        return sample / sfreq
    if any(row.get(column) for column in (onset.heading, "sample")):
        return None  # BIDS allows n/a for an event whose time is unknown
    raise row.error("the onset is empty. Fill it in, in seconds, or remove the row.")


def _durations_if_any(
    rows: Sequence[Row], timing: columns.Timing, onsets: Sequence[float | None], target: Target
) -> tuple[list[float], tuple[str, ...]]:
    """Beside a plain onset, `stop` may be a kind of trial, and `offset` is FieldTrip's place of the trigger."""
    try:
        return _durations(rows, timing, onsets, target), ()
    except InputError:
        if not (timing.end and timing.end.heading in _DOUBTFUL_ENDS and timing.onset.heading in ("onset", "sample")):
            raise
        return [0.0] * len(rows), (f"`{timing.end.heading}` does not fit as the events' end, so they have no length.",)


def _durations(
    rows: Sequence[Row], timing: columns.Timing, onsets: Sequence[float | None], target: Target
) -> list[float]:
    durations = [0.0] * len(rows)
    if column := timing.duration:
        for index, row in enumerate(rows):
            cell = row.value(column.heading)
            seconds = clocks.seconds_of(cell) if clocks.is_time(cell) else _seconds(row, column, target.sfreq) or 0.0
            if seconds < 0:
                raise row.error(f"the duration is {seconds:g}. Give 0 or more seconds.")
            durations[index] = seconds
    elif column := timing.end:
        for index, (row, onset, end) in enumerate(zip(rows, onsets, _times(rows, column, target)[0], strict=True)):
            if onset is not None and end is not None:
                if end < onset:
                    raise row.error(
                        f"the {column.heading} {row.value(column.heading)} lies before the onset. Correct it, or "
                        "rename the column if it is not the event's end."
                    )
                durations[index] = round(end - onset, 9)
    return durations


def _channels(row: Row, target: Target) -> tuple[int, ...]:
    text = row.value(*_CHANNEL_COLUMNS)
    text = text.replace(":", ",") if row.value("ch_names") else text  # MNE's separator
    return rows_named(target.raw_file.labels, map(str.strip, re.findall(r"[^,;|\[\]'\"]*\w", text)))


def _pace(rows: Sequence[Row], sfreq: float) -> float:
    """Seconds of signal per second of onset. It is not 1 where the table was made with a slightly different rate."""
    try:
        pairs = [(row.number("onset"), row.number("sample")) for row in rows]
    except InputError:  # beside onsets, `sample` may mean anything
        return 1.0
    timed = sorted((onset * sfreq, sample) for onset, sample in pairs if onset is not None and sample is not None)
    if len(timed) < 3 or (span := timed[-1][0] - timed[0][0]) <= 0:
        return 1.0
    pace = (timed[-1][1] - timed[0][1]) / span
    is_line = all(abs(place * pace - sample) <= 2 for place, sample in timed)  # samples may count from 1
    return pace if is_line and 2 / span < abs(pace - 1) < 0.01 else 1.0
