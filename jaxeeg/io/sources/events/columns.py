"""The headings under which event tables give their times and names."""

import functools
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from jaxeeg.errors import InputError, listed
from jaxeeg.io.tables.asides import scale_of

_SAMPLES = ("sample", "samples")
# The first filled one of these names an event. Headings are compared without spaces and punctuation.
NAMES = ("trialtype", "label", "description", "event", "eventtype", "name", "type", "value", "marker", "code")
REMARKS = ("text", "comment", "note")
OTHER_NAMES = (
    *("condition", "class", "annotation", "stage", "sleepstage", "eventname", "eventlabel", "labels", "events"),
    *("category", "state", "trigger", "eventcode", "eventvalue", "eventid", "markername", "triggercode", "stimtype"),
    *("annotationtype", "stimulus", "task", *REMARKS),
)
# Groups of synonyms, the least doubtful first.
_ONSETS = (
    "onset",
    "onsets|onsettime|(recording|event)onset|(event)?(start|begin)(s|time)?|t(ime)?start|from",
    "sample|(onset|start|event)sample|sample(index|number)",
    "time|timestamp|latency|seconds",
)
_DURATIONS = ("duration", "durations|dur|eventduration")
_ENDS = ("(event)?(end|stop|finish)(s|time|sample)?|t(ime)?(end|stop)|to|until", "offset(time)?")
_BRACKETED = re.compile(r"(.+?)_?[(\[](?:in_)?(.*)[)\]]")
_APPENDED = re.compile(r"(.+?)[_/,.-]+(?:in_)?([a-z]+)")


@dataclass(frozen=True)
class Column:
    heading: str
    unit: str | None  # None where the heading gives none

    @functools.cached_property
    def scale(self) -> float | None:
        """The seconds in its unit; None for samples, or for a unit that is not known."""
        return 1.0 if self.unit in (None, "hh:mm:ss") else scale_of(self.unit or "", "onset")


class Timing(NamedTuple):
    onset: Column
    duration: Column | None
    end: Column | None


def bare(heading: str) -> str:
    """A folded heading without its unit and punctuation."""
    return _split(heading)[0]


def _split(heading: str) -> tuple[str, str | None]:
    appended = _APPENDED.fullmatch(heading)
    is_unit = appended and (appended[2] in _SAMPLES or scale_of(appended[2], "onset"))
    match = _BRACKETED.fullmatch(heading) or (appended if is_unit else None)
    name, unit = match.groups() if match else (heading, None)
    name = re.sub(r"[\W_]", "", name)
    return name, unit or ("samples" if "sample" in name else None)


def _matching(headings: Sequence[str], *patterns: str) -> list[str]:
    """In the order of the patterns."""
    return [heading for pattern in patterns for heading in headings if re.fullmatch(pattern, bare(heading))]


def onset_headings(headings: Sequence[str]) -> list[str]:
    return _matching(headings, *_ONSETS)


def name_headings(headings: Sequence[str], names: Sequence[str] = NAMES + OTHER_NAMES) -> list[str]:
    return [heading for name in names for heading in headings if bare(heading) == name]


def timing_headings(headings: Sequence[str]) -> list[str]:
    return _matching(headings, *_ONSETS, *_DURATIONS, *_ENDS)


def lists_files(headings: Sequence[str]) -> bool:
    return bool(_matching(headings, "(file)?path|file(name)?"))


def are_of_events(headings: Sequence[str]) -> bool:
    """Whether these are an event table's headings. A table of samples may have a time and a label too, but has more."""
    if not (onset_headings(headings) and name_headings(headings)):
        return False
    is_all_known = set(headings) <= {*timing_headings(headings), *name_headings(headings, (*NAMES, *OTHER_NAMES[:9]))}
    has_span = _matching(headings, *_DURATIONS, _ENDS[0], _ONSETS[0])
    return bool(has_span and not has_electrode(headings)) or (is_all_known and "value" not in map(bare, headings))


def has_electrode(headings: Sequence[str]) -> bool:
    return bool(_matching(headings, r"(e|ch|channel|fp|af|[fcpot]{1,2})(\d+|z)|e[ex]g.*"))


def other_headings(headings: Sequence[str]) -> list[str]:
    """Those that give neither a time nor a name."""
    known = {*timing_headings(headings), *name_headings(headings)}
    return [heading for heading in headings if heading not in known]


def owner_headings(headings: Sequence[str]) -> list[str]:
    """Those that say whose events these are."""
    return _matching(headings, "(subject|participant|patient|record(ing)?)(id|name)?")


def is_clock(heading: str) -> bool:
    """Whether a table of samples might have this column too, and count it from anywhere."""
    return bare(heading) in ("time", "times", "timestamp", "timestamps", "seconds")


def timing_of(path: Path, headings: Sequence[str]) -> Timing:
    """The headings must include an onset."""
    onset, duration = _column(path, headings, _ONSETS), _column(path, headings, _DURATIONS)
    assert onset is not None
    if bare(onset.heading) == "latency" and onset.unit is None:
        raise InputError(
            f"{path}: 'latency' may count samples, milliseconds or seconds. Call it 'onset (samples)', 'onset (ms)' or "
            "'onset (s)'."
        )
    if duration and duration.unit is None and onset.scale != 1 and onset.heading != "sample":
        raise InputError(
            f"{path}: {onset.heading!r} is in {onset.unit}, but {duration.heading!r} has no unit. Call it "
            f"'duration ({onset.unit})' or 'duration (s)'."
        )
    end = None if duration else _column(path, headings, _ENDS)
    return Timing(onset, duration, end and Column(end.heading, end.unit or onset.unit))


def _column(path: Path, headings: Sequence[str], patterns: Sequence[str]) -> Column | None:
    if not (best := next(filter(None, (_matching(headings, pattern) for pattern in patterns)), None)):
        return None
    found = [Column(heading, _split(heading)[1]) for heading in best]
    # One time may be given in several units.
    if len({bare(column.heading) for column in found}) > 1 and len({column.scale for column in found}) == 1:
        raise InputError(
            f"{path}: the columns {listed(map(repr, best))} seem to give the same thing. Rename or remove all but one."
        )
    column = min(found, key=lambda column: (column.unit is not None, column.scale != 1))
    if not (column.scale or column.unit in _SAMPLES):
        raise InputError(f"{path}: the unit of {column.heading!r} is not known. Use s, ms, min or samples.")
    return column
