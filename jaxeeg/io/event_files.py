"""Event tables beside a recording, such as `night1_events.csv` for `night1.edf`."""

import bisect
import dataclasses
import functools
import math
import re
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import TypeVar

from jaxeeg.errors import InputError, listed
from jaxeeg.io import bids
from jaxeeg.io.corrections import warned
from jaxeeg.io.folders import Folders, stem_of
from jaxeeg.io.marks import annotated, is_bad, rows_named
from jaxeeg.io.options import ReadOptions
from jaxeeg.io.recording import Entry, Event
from jaxeeg.io.rows import Row, read_rows
from jaxeeg.io.stored import Note, Stored

Timed = TypeVar("Timed", Event, Note)

_ENDINGS = tuple(f"{joint}events.{suffix}" for joint in "_-." for suffix in ("tsv", "csv"))
_KIND = re.compile(r"[_-](?:eeg|raw)$", re.IGNORECASE)
_NAME_COLUMNS = ("trial_type", "label", "description", "event", "event_type", "name", "type", "value", "marker", "code")
_UNNAMED = "event"
_CHANNEL_COLUMNS = ("channel", "channels", "ch_names")


def is_event_file(path: Path) -> bool:
    name = path.name.lower()
    return name.endswith(_ENDINGS) or name in ("events.tsv", "events.csv")


def named_after(path: Path, folders: Folders) -> list[Path]:
    """The event files of the recording at `path`."""
    stem, names = stem_of(path.name).lower(), folders.names(path.parent)
    for base in (stem, _KIND.sub("", stem)):
        if found := [names[base + ending] for ending in _ENDINGS if base + ending in names]:
            return [path.parent / name for name in found]
    return []


def with_events(stored: Stored, entry: Entry, options: ReadOptions) -> Stored:
    """Adds the events in an entry's event files to those in its recording."""
    paths = [path for path in map(Path, entry.companions) if is_event_file(path)]
    if not paths:
        return stored
    sfreq = (options.sfreq or math.nan) if math.isnan(stored.sfreq) else stored.sfreq
    if not sfreq > 0:
        return stored  # assembling it will ask for the rate
    duration = stored.n_samples / sfreq
    events: list[Event] = []
    for path in paths:
        given, warnings = read_notes(path, sfreq, stored.labels)
        late = [note.onset for note in given if note.onset > duration]
        if len(late) >= len(given) / 2 and max(late, default=0) > 10 * duration:
            raise InputError(
                f"{path}: onsets reach {max(late):g}, but {Path(entry.path).name} lasts {duration:g} s. Give onsets "
                "in seconds from the first sample, not in milliseconds, samples or clock time."
            )
        table = annotated(dataclasses.replace(stored, events=(), marks=()), given, sfreq)
        events += _new(table.events, events, sfreq)
        # A table that repeats the file's mark on one channel often omits the channel.
        marks = [mark for mark in table.marks if mark.rows]
        marks += _new([m for m in table.marks if not m.rows], [m for m in stored.marks if m.rows], sfreq)
        stored = dataclasses.replace(table, events=stored.events, marks=(*stored.marks, *marks))
        stored = functools.reduce(warned, warnings, stored)
    # In BIDS the table renames the file's own triggers, so keeping both would count every trial twice.
    if not (events and bids.is_recording(Path(entry.path))):
        events += _new(stored.events, events, sfreq)
    return dataclasses.replace(stored, events=tuple(sorted(events)))


def _new(events: Sequence[Timed], known: Sequence[Timed], sfreq: float) -> list[Timed]:
    """Those of `events` with no namesake among `known` within a sample."""
    onsets = defaultdict(list)
    for event in sorted(known):
        onsets[event.name].append(event.onset)

    def is_known(event: Timed) -> bool:
        times = onsets[event.name]
        return bisect.bisect_left(times, event.onset - 1 / sfreq) < bisect.bisect_right(times, event.onset + 1 / sfreq)

    return [event for event in events if not is_known(event)]


def read_notes(path: Path, sfreq: float, labels: Sequence[str]) -> tuple[list[Note], tuple[str, ...]]:
    """The rows of a table with `onset` (or `sample`) and optionally `duration` and names, and warnings."""
    rows = read_rows(path, one_of=("onset", "sample"))
    columns = rows[0].columns if rows else ()
    others = [column for column in columns if column not in ("onset", "duration", "sample")]
    # BIDS allows events without names. Anywhere else, the names are in a column that goes by another word.
    if others and not set(others) & set(_NAME_COLUMNS) and not path.name.startswith(("sub-", "task-")):
        raise InputError(f"{path}: none of {listed(others)} is known to name the events. Call that column 'label'.")
    events = {row.line: _note_in(row, sfreq, labels) for row in rows}
    warnings = rows[0].table.warnings if rows else (f"{path.name} lists no events.",)
    if untimed := [line for line, event in events.items() if event is None]:
        warnings += (f"{path.name}: the events on these lines have no onset, and were left out: {listed(untimed)}.",)
    notes = [note for note in events.values() if note]
    if (pace := _pace(rows, sfreq)) != 1:
        notes = [note._replace(onset=note.onset * pace, duration=note.duration * pace) for note in notes]
        warnings += (f"{path.name}: the onsets drift from the `sample` column, and were corrected to follow it.",)
    return notes, warnings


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


def _note_in(row: Row, sfreq: float, labels: Sequence[str]) -> Note | None:
    onset, duration = row.number("onset"), row.number("duration") or 0.0
    if onset is None and (sample := row.number("sample")) is not None:
        onset = sample / sfreq
    if onset is None:
        if any(row.cells.get(column) for column in ("onset", "sample")):
            return None  # BIDS allows n/a for an event whose time is unknown
        raise row.error("the onset is empty. Fill it in, in seconds, or remove the row.")
    if duration < 0:
        raise row.error(f"the duration is {duration:g}. Give 0 or more seconds.")
    # EEGLAB exports a boundary as the `value` of an event of any `trial_type`.
    name = "boundary" if row.value("value") == "boundary" else row.value(*_NAME_COLUMNS)
    channels = re.findall(r"[^,;|\[\]'\"]*\w", row.value(*_CHANNEL_COLUMNS)) if is_bad(name) else []
    return Note(onset, duration, name or _UNNAMED, rows_named(labels, map(str.strip, channels)))
