"""EEG Motor Movement/Imagery (Schalk et al. 2004), from PhysioNet or as its BIDS copy on OpenNeuro."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path

from jaxeeg.io.corpora.contract import Corpus, Facts, Release, described_as, ending, within
from jaxeeg.io.corpora.task import MOTOR_BANDS, Task, given_split, recording_task
from jaxeeg.io.folders import Folders
from jaxeeg.io.recording import Entry, Event, Trial

HANDS = {"T1": "left_hand", "T2": "right_hand"}
LIMBS = {"T1": "both_hands", "T2": "feet"}
_CUE = re.compile(r"(?:TASK\d)?(T[12])")  # the BIDS copy writes TASK2T1
_SECONDS = 4.0


def _complete(facts: Facts, path: Path, folders: Folders) -> Facts:
    return {"subject": f"S{int(facts['subject']):03d}", "run": str(int(facts["run"]))}


def _cued(name: str, *meanings: tuple[tuple[int, ...], Mapping[str, str]]) -> Task:
    """T1 and T2 mean different things in different runs, so each meaning comes with its runs."""
    by_run = {str(run): labels for runs, labels in meanings for run in runs}

    def trials(entry: Entry, events: Sequence[Event]) -> list[Trial]:
        labels = by_run.get(entry.attributes.get("run", ""))
        if labels is None:
            return []
        cues = [(event.onset, cue[1]) for event in events if (cue := _CUE.fullmatch(event.name))]
        return [Trial(onset, _SECONDS, labels[code], given_split(entry)) for onset, code in cues]

    classes = tuple(label for _, labels in meanings for label in labels.values())
    return Task(name=name, classes=classes, window=_SECONDS, trials=trials, bands=MOTOR_BANDS)


CORPUS = Corpus(
    name="eegmmidb",
    suffixes=(".edf", ".set"),
    releases=(
        Release("PhysioNet", ending(r"S(?P<subject>\d{3})R(?P<run>0[1-9]|1[0-4])\.edf")),
        Release(
            "BIDS",
            ending(r"sub-(?P<subject>\d{3})_task-motion_run-(?P<run>\d+)_eeg\.set"),
            evidence=(within("ds004362[^/]*"), described_as("ds004362|Motor Movement.Imagery")),
        ),
    ),
    identity=("subject", "run"),
    complete=_complete,
    tasks=(
        _cued("imagery", ((4, 8, 12), HANDS)),
        _cued("imagery4", ((4, 8, 12), HANDS), ((6, 10, 14), LIMBS)),
        _cued("executed", ((3, 7, 11), HANDS)),
        _cued("executed4", ((3, 7, 11), HANDS), ((5, 9, 13), LIMBS)),
        recording_task("eyes", "run", {"2": "closed", "1": "open"}, window=_SECONDS),
    ),
)
