"""Sleep-EDF (Kemp et al. 2000), from PhysioNet: the cassette and telemetry studies, with up to two nights a person."""

from collections.abc import Sequence
from pathlib import Path

from jaxeeg.io.corpora.contract import Corpus, Facts, Release, ending
from jaxeeg.io.corpora.task import Task, given_split
from jaxeeg.io.folders import Folders
from jaxeeg.io.raw_file import RawFile, warned
from jaxeeg.io.recording import Entry, Event, Trial
from jaxeeg.io.sources.events.event_files import is_event_file

# Stages 3 and 4 are one stage in today's scoring rules.
STAGES = {f"Sleep stage {old}": new for old, new in zip("W1234R", ("W", "N1", "N2", "N3", "N3", "REM"), strict=True)}
_NIGHT = r"(?P<subject>(?:SC4|ST7)\d\d)(?P<session>[12])[A-Z]0"
_WAKE_KEPT = 1800.0  # seconds before and after sleep, as is usual: a cassette also holds most of a waking day


def _complete(facts: Facts, path: Path, folders: Folders) -> Facts:
    return {**facts, "subject": facts["subject"].upper()}


def _correct(raw_file: RawFile, entry: Entry) -> RawFile:
    if any(map(is_event_file, map(Path, entry.companions))):
        return raw_file
    return warned(raw_file, "Its hypnogram is missing. Put it in the same folder, under its original name.")


def _trials(entry: Entry, events: Sequence[Event]) -> list[Trial]:
    scored = [(onset, onset + duration, STAGES[name]) for onset, duration, name in events if name in STAGES]
    asleep = [span for span in scored if span[2] != "W"] or scored
    first = min((start for start, _, _ in asleep), default=0.0) - _WAKE_KEPT
    last = max((stop for _, stop, _ in asleep), default=0.0) + _WAKE_KEPT
    kept = [(max(start, first), min(stop, last), stage) for start, stop, stage in scored]
    return [Trial(start, stop - start, stage, given_split(entry)) for start, stop, stage in kept if stop > start]


CORPUS = Corpus(
    name="sleep-edf",
    suffixes=(".edf", ".rec"),
    releases=(Release("expanded", ending(rf"{_NIGHT}-PSG\.edf")), Release("2002", ending(rf"{_NIGHT}\.rec"))),
    complete=_complete,
    correct=_correct,
    tasks=(Task(name="stages", classes=tuple(dict.fromkeys(STAGES.values())), window=30.0, trials=_trials),),
)
