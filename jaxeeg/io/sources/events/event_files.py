"""Event files beside a recording, such as `night1_events.csv` or `night1-Hypnogram.edf` for `night1.edf`."""

import bisect
import dataclasses
import math
import os
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TypeVar

from jaxeeg.errors import InputError, listed
from jaxeeg.io.marks import annotated
from jaxeeg.io.options import ReadOptions
from jaxeeg.io.quiet import blaming
from jaxeeg.io.raw_file import Note, RawFile, warned
from jaxeeg.io.recording import Entry, Event
from jaxeeg.io.sources import bids
from jaxeeg.io.sources.events import clinical, hypnograms
from jaxeeg.io.sources.events.contract import Annotations, Reader, Target
from jaxeeg.io.sources.events.kinds import is_event_table, reader_of
from jaxeeg.io.sources.events.table import read_event_table

Timed = TypeVar("Timed", Event, Note)


def is_event_file(path: Path) -> bool:
    return reader_of(path) is not None


def with_events(raw_file: RawFile, entry: Entry, options: ReadOptions) -> RawFile:
    """Adds the events in an entry's event files to those in its recording."""
    readers = {path: reader for path in map(Path, entry.companions) if (reader := reader_of(path))}
    if not readers:
        return raw_file
    sfreq = (options.sfreq or math.nan) if math.isnan(raw_file.sfreq) else raw_file.sfreq
    if not sfreq > 0:
        return raw_file  # assembling it will ask for the rate
    events: list[Event] = []
    is_renamed = False
    sources: list[Path] = []
    for path, (given, warnings) in _read_all(readers, Target(raw_file, sfreq)):
        table = annotated(dataclasses.replace(raw_file, events=(), marks=()), given, sfreq)
        added = _new(table.events, events, sfreq)
        events += added
        sources += [path] if added and readers[path] is read_event_table else []
        is_renamed |= bool(table.events) and is_event_table(path) and bids.is_recording(Path(entry.path))
        # A table that repeats the file's mark on one channel often omits the channel.
        marks = [mark for mark in table.marks if mark.rows]
        marks += _new([m for m in table.marks if not m.rows], [m for m in raw_file.marks if m.rows], sfreq)
        raw_file = dataclasses.replace(table, events=raw_file.events, marks=(*raw_file.marks, *marks))
        raw_file = warned(raw_file, *warnings)
    # One of them may be a log on another clock, or a second person's opinion.
    if len(sources) > 1 and not all(map(is_event_table, sources)):
        shared = len(os.path.commonprefix([path.name for path in sources]))  # noqa: RUF071 (names, not paths)
        names = listed(f"*{path.name[shared:]}" for path in sources)
        raw_file = warned(
            raw_file, f"The events of several tables were joined: {names}. Move away any that is not meant."
        )
    # In BIDS the table renames the file's own triggers, so keeping both would count every trial twice.
    if not is_renamed:
        events += _new(raw_file.events, events, sfreq)
    return dataclasses.replace(raw_file, events=tuple(sorted(events)))


def _read_all(readers: dict[Path, Reader], target: Target) -> Iterator[tuple[Path, Annotations]]:
    """Each file's annotations. Two scorings of one thing would give a window two labels, so only the first counts."""
    scorings: dict[str, tuple[Path, Sequence[Note]]] = {}
    for path, reader in readers.items():
        try:
            with blaming(path, "an event file"):
                given = reader(path, target)
        except InputError as error:
            if is_event_table(path):
                raise
            yield path, Annotations([], (f"The labels in {path.name} are not used. {error}",))
            continue
        if subject := _what_is_scored(reader, given.notes):
            first, notes = scorings.setdefault(subject, (path, given.notes))
            if first != path and not is_event_table(path):
                warning = f"{first.name} and {path.name} both give {subject}. Only the first is used."
                yield path, Annotations([], (warning,) if _new(given.notes, notes, target.sfreq) else ())
                continue
        yield path, given if is_event_table(path) else _within(given, target.duration)


def _what_is_scored(reader: Reader, notes: Sequence[Note]) -> str | None:
    if reader is hypnograms.read_stage_list or hypnograms.has_stages(notes):
        return "sleep stages"
    return "labels" if reader is clinical.read_temple else None


def _within(given: Annotations, duration: float) -> Annotations:
    """Cuts what runs over either end of the recording. What lies wholly outside is counted when it is assembled."""
    notes, lost = [], 0.0
    for note in given.notes:
        start, stop = max(note.onset, 0.0), min(note.onset + note.duration, duration)
        if start <= stop and (cut := note.duration - (stop - start)) > 1e-6:
            lost += 0.0 if note.name.endswith("?") else cut  # Sleep-EDF fills the day with an unscored stage
            notes += [note._replace(onset=start, duration=stop - start)] if start < stop else []
        else:
            notes.append(note)
    warning = f"Annotations that run over an end of the recording were cut, by {lost:g} s in all."
    return Annotations(notes, (*given.warnings, warning) if lost >= 1 else given.warnings)


def _new(events: Sequence[Timed], known: Sequence[Timed], sfreq: float) -> list[Timed]:
    """Those of `events` with no namesake among `known` within a sample."""
    onsets = defaultdict(list)
    for event in sorted(known):
        onsets[event.name].append(event.onset)

    def is_known(event: Timed) -> bool:
        times = onsets[event.name]
        return bisect.bisect_left(times, event.onset - 1 / sfreq) < bisect.bisect_right(times, event.onset + 1 / sfreq)

    return [event for event in events if not is_known(event)]
