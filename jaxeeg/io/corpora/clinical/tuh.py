"""The corpora of Temple University Hospital."""

import math
from collections.abc import Sequence
from pathlib import Path

from jaxeeg.errors import InputError
from jaxeeg.io.corpora.contract import TEN_TWENTY, Corpus, Facts, Release, ending, names, within
from jaxeeg.io.corpora.task import Task, given_split, recording_task
from jaxeeg.io.folders import Folders
from jaxeeg.io.raw_file import RawFile, warned, with_added_events
from jaxeeg.io.recording import Entry, Event, Trial
from jaxeeg.io.tables.text import read_text

# The TUH Abnormal EEG Corpus, versions 2 and 3.
_FOLDERS = r"(?:(?P<set>train|eval)/)?(?P<diagnosis>normal|abnormal)/(?:0\d_tcp_[^/]+/)?"
_DIAGNOSES = {"normal": "normal", "abnormal": "abnormal"}
_SESSION = r"_s(?P<session>\d{3})_t(?P<token>\d{3})\.edf"


def _with_split(facts: Facts, path: Path, folders: Folders) -> Facts:
    split = {"train": "train", "eval": "test"}.get(facts.pop("set", "").lower())
    return {**facts, "split": split} if split else facts


TUAB = Corpus(
    name="tuab",
    suffixes=(".edf",),
    releases=(
        Release("3.0", ending(rf"{_FOLDERS}(?P<subject>[a-z]{{8}}){_SESSION}")),
        Release("2.0", ending(rf"{_FOLDERS}(?:\d{{3}}/\d{{8}}/[^/]+/)?(?P<subject>\d{{8}}){_SESSION}")),
    ),
    identity=("subject", "session", "token"),
    auxiliary=ending(r"\d{8}_s\d{3}\.txt"),
    complete=_with_split,
    keep=TEN_TWENTY,
    tasks=(recording_task("abnormal", "diagnosis", _DIAGNOSES, window=10.0, split="given"),),
)


# The TUH EEG Events Corpus: six kinds of one-second events, marked per channel of a bipolar montage.
CLASSES = ("spsw", "gped", "pled", "eyem", "artf", "bckg")  # codes 1 to 6
PAIRS = names("Fp1-F7 F7-T7 T7-P7 P7-O1 Fp2-F8 F8-T8 T8-P8 P8-O2 Fp1-F3 F3-C3 C3-P3 P3-O1 Fp2-F4 F4-C4 C4-P4 P4-O2")
_SECONDS = 5.0


def _marks_beside(path: Path, folders: Folders) -> list[Path]:
    marks = folders.find(path.parent, f"{path.stem}.rec")
    return [marks] if marks else []


def _with_patient(facts: Facts, path: Path, folders: Folders) -> Facts:
    if "index" in facts:  # evaluation files are named after a class, so only their number tells patients apart
        return {"subject": f"eval-{facts['index']}", "split": "test"}
    return {**facts, "split": "train"}


def _read_marks(path: Path) -> list[Event]:
    """One event per line. An event marked on several channels repeats, as it does in the published benchmark."""
    events = []
    for number, line in enumerate(read_text(path).splitlines(), 1):
        if not line.strip():
            continue
        try:
            _, start, stop, code = map(float, line.split(","))
        except ValueError:
            start = stop = code = math.nan
        if not (0 <= start <= stop < math.inf and code in range(1, len(CLASSES) + 1)):
            raise InputError(
                f"{path}, line {number}: {line.strip()[:60]!r} is not 'channel,start,stop,label' with a label from "
                "1 to 6. Download the file again."
            )
        events.append(Event(start, stop - start, CLASSES[int(code) - 1]))
    return events


def _with_marks(raw_file: RawFile, entry: Entry) -> RawFile:
    marks = [Path(name) for name in entry.companions if name.lower().endswith(".rec")]
    if not marks:
        return warned(raw_file, "It has no labels: its .rec file is missing.")
    return with_added_events(raw_file, _read_marks(marks[0]))


def _trials(entry: Entry, events: Sequence[Event]) -> list[Trial]:
    return [
        Trial(round(event.onset + (event.duration - _SECONDS) / 2, 6), _SECONDS, event.name, given_split(entry))
        for event in events
        if event.name in CLASSES
    ]


TUEV = Corpus(
    name="tuev",
    suffixes=(".edf",),
    releases=(
        Release("eval", ending(rf"(?:{'|'.join(CLASSES)})_(?P<index>\d{{3}})_a_\d*\.edf")),
        Release(
            "train",
            ending(r"(?P<subject>[a-z]{8}|\d{8})/(?P=subject)_(?P<session>\d{8})\.edf"),
            evidence=(lambda path, folders: bool(_marks_beside(path, folders)), within("tuev|tuh_eeg_events")),
        ),
    ),
    complete=_with_patient,
    companions=_marks_beside,
    correct=_with_marks,
    keep=TEN_TWENTY,
    tasks=(Task(name="events", classes=CLASSES, window=_SECONDS, trials=_trials, channels=PAIRS, split="given"),),
)
