"""Annotations that are timed by a clock of their own: EDF+ files without signals, MNE's, and times of day."""

import csv
import re
from collections.abc import Sequence
from datetime import date, datetime, time, timedelta
from pathlib import Path

from jaxeeg.errors import InputError
from jaxeeg.io.formats import edf
from jaxeeg.io.marks import is_bad, rows_named
from jaxeeg.io.quiet import quietly
from jaxeeg.io.raw_file import Note
from jaxeeg.io.sources.events.contract import Annotations, Target, span
from jaxeeg.io.tables.text import read_text

MNE_TITLE = "# MNE-Annotations"
_DAY = 86400
_UNIX_EPOCH = datetime(1970, 1, 1)
_NO_DATE = (date(1985, 1, 1), _UNIX_EPOCH.date())  # what EDF and MNE write for a date that is unknown or withheld
_DATED = re.compile(r"\d{4}-\d\d-\d\d([ T].*)?")
_CLOCK = re.compile(r"(\d{1,2})([:.])([0-5]\d)\2([0-5]\d(?:[.,]\d+)?)")  # 01:30.25 has no hours


def read_edf(path: Path, target: Target) -> Annotations:
    events, origin = edf.read_annotation_file(path)
    notes = []
    for onset, duration, text in events:
        name, _, label = text.partition("@@")
        notes.append(_on_channels(Note(onset, duration, name), [label] if label else [], target))
    return aligned(path, notes, origin, target)


def read_mne_fif(path: Path, target: Target) -> Annotations:
    import mne

    with quietly():
        saved = mne.read_annotations(path)
    columns = zip(saved.onset, saved.duration, saved.description, saved.ch_names, strict=True)
    notes = [_on_channels(Note(float(at), float(length), str(name)), on, target) for at, length, name, on in columns]
    return _from_mne(path, notes, saved.orig_time and saved.orig_time.replace(tzinfo=None), target)


def read_mne_text(path: Path, target: Target) -> Annotations:
    """MNE's own reader takes only ASCII, and overlooks an origin on a whole second."""
    text = read_text(path)
    origin = re.search(r"^# orig_time : (.+)", text, re.MULTILINE)
    has_channels = "description, ch_names" in text
    lines = (line for line in text.split("\n") if line.strip() and not line.startswith("#"))
    notes = []
    for onset, duration, name, *rest in csv.reader(lines, quoting=csv.QUOTE_NONE):
        channels = rest[0].split(":") if has_channels and rest[0] else []
        notes.append(_on_channels(span(path, onset, duration, name.strip()), channels, target))
    return _from_mne(path, notes, datetime.fromisoformat(origin[1].strip()) if origin else None, target)


def read_mne_events(path: Path, target: Target) -> Annotations:
    """MNE's list of sample numbers and codes."""
    import mne

    with quietly():
        rows = mne.read_events(path, verbose="error").tolist()
    return Annotations([Note(sample / target.sfreq - target.lead, 0.0, str(code)) for sample, _, code in rows])


def _on_channels(note: Note, channels: Sequence[str], target: Target) -> Note:
    return note._replace(rows=rows_named(target.raw_file.labels, channels)) if is_bad(note.name) else note


def _from_mne(path: Path, notes: Sequence[Note], origin: datetime | None, target: Target) -> Annotations:
    if origin is None:
        return Annotations(notes, _undated(path, target))
    moved = aligned(path, notes, origin, target)
    return Annotations(moved.notes) if target.lead else moved


def _undated(path: Path, target: Target) -> tuple[str, ...]:
    """MNE saves onsets from the start of the measurement, but without a date it loads them from the first sample."""
    doubt = (
        f"{path.name} has no date, so its onsets were counted from the first sample. If MNE saved it from this "
        f"recording, they are {target.lead:g} s late: save them in the recording instead."
    )
    return (doubt,) if target.lead else ()


def aligned(path: Path, notes: Sequence[Note], origin: datetime | None, target: Target) -> Annotations:
    """Moves notes that count from `origin` so that they count from the recording's first sample."""
    if origin is None or (start := target.start) is None or not notes:
        return Annotations(notes)
    shift = (origin - start).total_seconds()
    if undated := [moment for moment in (origin, start) if moment.date() in _NO_DATE]:
        has_times = all(moment.time().replace(microsecond=0) != time() for moment in undated)
        shift = (shift + _DAY / 2) % _DAY - _DAY / 2 if has_times else 0.0
    elif abs(shift) >= _DAY and origin.time() == start.time():
        return Annotations(notes, (f"{path.name} starts at the recording's time, but on {origin.date()}.",))
    moved = [note._replace(onset=note.onset + shift) for note in notes]
    if shift and not any(-note.duration <= note.onset < target.duration for note in moved):
        raise InputError(
            f"{path} starts at {origin} and {target.raw_file.path.name} at {start}, so none of its annotations fall in "
            "the recording. Check that they belong together, and correct the start time."
        )
    when = f"{abs(shift):g} s {'after' if shift > 0 else 'before'}"
    warning = f"{path.name} starts {when} the recording, and its annotations were moved to match."
    return Annotations(moved, (warning,) if abs(shift) >= 1 else ())


def is_time(cell: str) -> bool:
    return bool(_DATED.fullmatch(cell) or _CLOCK.fullmatch(cell))


def seconds_of(cell: str) -> float:
    """`hh:mm:ss` in seconds."""
    if (match := _CLOCK.fullmatch(cell)) is None:
        raise ValueError(f"{cell!r} is not a time like 01:02:03")
    return int(match[1]) * 3600 + int(match[3]) * 60 + float(match[4].replace(",", "."))


def from_first_sample(path: Path, cells: Sequence[str], target: Target) -> tuple[list[float], tuple[str, ...]]:
    """Seconds for cells that are all dates with times, or all `hh:mm:ss`, and warnings."""
    start, name = target.start, target.raw_file.path.name
    if _DATED.fullmatch(cells[0]):
        moments = [datetime.fromisoformat(cell).replace(tzinfo=None) for cell in cells]
        if max(moments) < _UNIX_EPOCH + timedelta(days=31):  # MNE's CSV, from a recording without a date
            return [(moment - _UNIX_EPOCH).total_seconds() for moment in moments], _undated(path, target)
        seconds = [(moment - start).total_seconds() for moment in moments] if start else []
        if not any(0 <= second <= target.duration for second in seconds):
            raise InputError(
                f"{path} gives times such as {cells[0]}, but {name} starts at {start or 'an unknown time'}. "
                "Give onsets in seconds from the first sample."
            )
        zoned = f"The event file's time zone was ignored: its times were set against the start of {name}, {start}."
        return seconds, (zoned,) if datetime.fromisoformat(cells[0]).tzinfo else ()
    elapsed = list(map(seconds_of, cells))
    readings = {"time since the first sample": elapsed}
    if start and (begin := (start - datetime.combine(start, time())).total_seconds()):
        readings["times of day"] = [(second - begin) % _DAY for second in elapsed]
    # A scoring may run a little past the end.
    fitting = [key for key, own in readings.items() if sum(at <= target.duration for at in own) >= 0.9 * len(own)]
    if len(fitting) != 1 or target.duration > _DAY:
        raise InputError(
            f"{path}: times such as {cells[0]} could be times of day or count from the first sample, and {name}, which "
            f"starts at {start or 'an unknown time'} and lasts {target.duration:g} s, does not settle it. Give onsets "
            "in seconds from the first sample."
        )
    return readings[fitting[0]], (f"The event file's times were read as {fitting[0]}.",)
