"""The Muse example recordings of eeg-notebooks (Barachant, NeuroTechX)."""

import dataclasses
from collections.abc import Mapping, Sequence
from pathlib import Path

from jaxeeg.io.corpora.contract import Corpus, Facts, Release, ending, header_holds, within
from jaxeeg.io.corpora.task import Task, given_split
from jaxeeg.io.folders import Folders
from jaxeeg.io.formats import open_file
from jaxeeg.io.formats.text.clock import DRIFT
from jaxeeg.io.options import ReadOptions
from jaxeeg.io.raw_file import RawFile
from jaxeeg.io.recording import Entry, Event, Trial


def _complete(facts: Facts, path: Path, folders: Folders) -> Facts:
    # Numbers restart in each experiment, so subject1 of one is not subject1 of another.
    return {**facts, "subject": f"{facts['experiment']}-{facts['subject']}"}


def _open(path: Path, options: ReadOptions) -> RawFile:
    raw_file = open_file(path, options.replace(sfreq=256.0))
    # Its events are in a marker column, so nothing goes by the timestamps.
    return dataclasses.replace(
        raw_file, warnings=tuple(text for text in raw_file.warnings if not text.startswith(DRIFT))
    )


def _marked(name: str, labels: Mapping[str, str], window: float, split: str | None = None) -> Task:
    """Every experiment counts its markers from 1, so a task takes only the one that it is named after."""

    def trials(entry: Entry, events: Sequence[Event]) -> list[Trial]:
        own = events if entry.attributes.get("experiment", "").lower() == name else ()
        return [
            Trial(event.onset, window, labels[event.name], given_split(entry)) for event in own if event.name in labels
        ]

    classes = tuple(dict.fromkeys(labels.values()))
    return Task(name=name, classes=classes, window=window, trials=trials, split=split, only_by_name=True)


CORPUS = Corpus(
    name="muse",
    suffixes=(".csv",),
    releases=(
        Release(
            "eeg-notebooks",
            ending(
                r"(?P<experiment>[^/]+)/(?P<subject>subject\d+)/session(?P<session>\d+)/"
                r"(?:subject\d+_session\d+_)?(?:data|recording)_20[\d._-]+(?:\.csv)+"
            ),
            evidence=(header_holds(b"TP9,AF7,AF8,TP10"), within("muse/(?:visual|auditory)")),
        ),
    ),
    complete=_complete,
    open=_open,
    tasks=(_marked("p300", {"1": "other", "2": "target"}, 0.8, "recording:4"),),
)
