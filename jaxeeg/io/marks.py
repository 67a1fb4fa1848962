"""Tells the annotations that mark bad signal, or a break in time, from those that are events."""

import dataclasses
import math
import re
from collections.abc import Iterable, Sequence

from jaxeeg.io.raw_file import Note, RawFile
from jaxeeg.io.recording import Event

_COMMENT = re.compile(r"^comment/", re.IGNORECASE)  # BrainVision's type for what other programs export
_SEAM = re.compile(r"(bad[ _]|stimulus/)?boundary|edge([ _].*)?|new segment(/.*)?|break cnt", re.IGNORECASE)
_SKIP = "bad_acq_skip"


def is_bad(name: str) -> bool:
    """MNE's rule, which the programs that exchange files with it follow."""
    return _bare(name).casefold().startswith("bad")


def is_seam(name: str) -> bool:
    return _SEAM.fullmatch(_bare(name)) is not None


def rows_named(labels: Sequence[str], names: Iterable[str]) -> tuple[int, ...]:
    """The rows with these labels. If one is unknown, the mark that names it is safest taken for all rows."""
    if not (wanted := {label_key(name) for name in names}):
        return ()
    keys = [label_key(label) for label in labels]
    return tuple(row for row, key in enumerate(keys) if key in wanted) if wanted <= set(keys) else ()


def label_key(label: str) -> str:
    """Converters often tidy the names in the tables, but not those in the recording."""
    return label.casefold().removeprefix("eeg ").strip(" .")


def annotated(file: RawFile, notes: Iterable[Note], sfreq: float | None = None) -> RawFile:
    """Adds each note as a seam, a gap, a mark or an event, going by its name."""
    sfreq = sfreq or file.sfreq
    events, marks, gaps, warnings = list(file.events), list(file.marks), list(file.gaps), list(file.warnings)
    for onset, duration, name, rows in notes:
        if is_seam(name):
            seam = math.ceil(onset * sfreq - 0.4)  # EEGLAB puts it half-way between two samples
            gaps.append((seam, seam))
            if not re.search("boundary|segment|cnt", name, re.IGNORECASE):  # it might have been meant as a class
                warnings.append(f"The annotation {name!r} was read as a break in the signal, as MNE reads it.")
        elif _bare(name).casefold().startswith(_SKIP) and not rows:
            gaps.append((round(onset * sfreq), round((onset + duration) * sfreq)))
        elif is_bad(name):
            marks.append(Note(onset, duration, _bare(name), rows))
        else:
            events.append(Event(onset, duration, name))
    return dataclasses.replace(
        file, events=tuple(events), marks=tuple(marks), gaps=tuple(gaps), warnings=tuple(dict.fromkeys(warnings))
    )


def _bare(name: str) -> str:
    return _COMMENT.sub("", name.strip())
