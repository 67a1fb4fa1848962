"""Sleep scorings: a stage per line, a stage per sample of an EDF, and the XML of Compumedics and the NSRR."""

import re
from collections.abc import Sequence
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from jaxeeg.errors import InputError
from jaxeeg.io.formats import edf
from jaxeeg.io.options import ReadOptions
from jaxeeg.io.raw_file import Note
from jaxeeg.io.sources.events.clocks import aligned
from jaxeeg.io.sources.events.contract import Annotations, Target, span
from jaxeeg.io.tables.text import read_text

XML_ROOTS = ("PSGAnnotation", "CMPStudyConfig")
_STAGE = r"-?\d(?:\.0+(?:e\+00)?)?|[wrm?u]|[ns][0-4]|wake?|awake|n?rem[1-4]?|mt|art|uns(?:cored)?|sleep[ _]stage[ _]\S+"
_LINE = re.compile(rf'(?:"?(?P<epoch>\d+)"?[\s,;]+)?"?(?P<stage>{_STAGE})"?[,;]*', re.IGNORECASE)
_HEADING = re.compile(r"(?P<numbered>\W*epoch\w*\W+|[,;\t])?\W*\w*[ _]?(stage|hypno|scor|label)\w*\W*", re.IGNORECASE)
_STAGE_EVENT = re.compile(r"sleep[ _]stage.*|sleep-(s\d|rem)|(sro:)?stage ?\d ?sleep.*|n[123]", re.IGNORECASE)
_USUAL_EPOCHS, _OTHER_EPOCHS = (30, 20), (60, 15, 10, 5, 4, 2, 1)
# The stages of Rechtschaffen and Kales, as Sleep-EDF and Profusion number them and as EDF+ spells them.
_CODES = {
    **{code: f"Sleep stage {stage}" for code, stage in enumerate("W1234R")},
    6: "Movement time",
    9: "Sleep stage ?",
}


def has_stages(notes: Sequence[Note]) -> bool:
    return any(_STAGE_EVENT.fullmatch(name) for name in {note.name for note in notes})


def stages_in(text: str) -> list[str]:
    """The stages of a text that gives one per line, perhaps after a heading and an epoch number. Otherwise none."""
    lines = [line.strip(" ") for line in text.strip("\n ").split("\n") if not line.startswith(("#", "*"))]
    heading = _HEADING.fullmatch(lines[0]) if lines and not _LINE.fullmatch(lines[0]) else None
    rows = [match for line in lines[bool(heading) :] if (match := _LINE.fullmatch(line.strip()))]
    if not rows or len(rows) < len(lines) - bool(heading):
        return []
    first = 0 if rows[0]["epoch"] == "0" else 1
    is_numbered = heading and heading["numbered"]
    is_in_order = all(row["epoch"] == (str(at) if is_numbered else None) for at, row in enumerate(rows, first))
    return [re.sub(r"\.0.*", "", row["stage"]) for row in rows] if is_in_order else []


def read_stage_list(path: Path, target: Target) -> Annotations:
    """The stages keep their spelling: whether 4 is deep sleep or REM differs from one laboratory to the next."""
    if not (stages := stages_in(read_text(path))):
        raise InputError(f"{path} does not have one sleep stage on each line. Give a table with `onset` and `label`.")
    # Other numbers, such as the classes of trials, must not pass for stages by fitting some length or other.
    is_hypnogram = re.search("hypno|stag", path.name, re.IGNORECASE)
    lengths = _USUAL_EPOCHS + _OTHER_EPOCHS if is_hypnogram else _USUAL_EPOCHS
    seconds = min(lengths, key=lambda length: abs(length * len(stages) - target.duration))
    if abs(seconds * len(stages) - target.duration) > max(seconds, 0.02 * target.duration):
        raise InputError(
            f"{path} has {len(stages)} labels without times, which as epochs of 30 s would last {30 * len(stages)} s, "
            f"but {target.raw_file.path.name} lasts {target.duration:g} s. Give a table with `onset`, `duration` and "
            "`label`."
        )
    warning = f"The event file gives no times, and was read as a label per {seconds} s from the first sample."
    return Annotations(_per_epoch(stages, seconds), (warning,))


def read_stage_signal(path: Path, target: Target) -> Annotations:
    """An EDF whose only signal is the hypnogram, as in the first release of Sleep-EDF."""
    raw_file = edf.open_edf(path, ReadOptions())
    codes = np.rint(raw_file.read_rows([0], 0, raw_file.n_samples)[0]).astype(int).tolist()
    names = [_CODES.get(code, str(code)) for code in codes]
    return aligned(path, _per_epoch(names, round(1 / raw_file.sfreq, 3)), edf.start_time(path), target)


def read_xml(path: Path, target: Target) -> Annotations:
    text = read_text(path).lstrip()
    if "<!DOCTYPE" in text:  # the only place where entities can be declared, to expand without end or to name a file
        raise InputError(f"{path} has a DOCTYPE, which is never read. Remove it, or export the scoring again.")
    root = ElementTree.fromstring(text)
    if root.tag not in XML_ROOTS:
        raise InputError(f"{path} is neither NSRR nor Profusion XML. Export it as EDF+, or as a table of events.")
    notes = [
        span(path, event.findtext("Start"), event.findtext("Duration"), name)
        for event in root.iterfind("ScoredEvents/ScoredEvent")
        if (name := (event.findtext("EventConcept") or event.findtext("Name") or "event").strip())
        != "Recording Start Time"
    ]
    if codes := [(stage.text or "9").strip() for stage in root.iterfind("SleepStages/SleepStage")]:
        seconds = span(path, "0", root.findtext("EpochLength"), "EpochLength").duration
        if not seconds:
            raise InputError(f"{path} gives sleep stages but no EpochLength. Export the scoring again.")
        notes += _per_epoch([_CODES.get(int(code), code) if code.isdigit() else code for code in codes], seconds)
    return Annotations(notes)


def _per_epoch(names: Sequence[str], seconds: float) -> list[Note]:
    return [Note(float(epoch * seconds), float(seconds), name) for epoch, name in enumerate(names)]
