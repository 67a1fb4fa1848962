"""The Muse example recordings of eeg-notebooks (Barachant, NeuroTechX)."""

import dataclasses
from pathlib import Path

from jaxeeg.io.corpora.contract import Corpus, Facts, Release, ending, header_holds, within
from jaxeeg.io.folders import Folders
from jaxeeg.io.formats import open_file
from jaxeeg.io.formats.text.clock import DRIFT
from jaxeeg.io.options import ReadOptions
from jaxeeg.io.raw_file import RawFile


def _complete(facts: Facts, path: Path, folders: Folders) -> Facts:
    # Numbers restart in each experiment, so subject1 of one is not subject1 of another.
    return {**facts, "subject": f"{facts['experiment']}-{facts['subject']}"}


def _open(path: Path, options: ReadOptions) -> RawFile:
    raw_file = open_file(path, options.replace(sfreq=256.0))
    # Its events are in a marker column, so nothing goes by the timestamps.
    return dataclasses.replace(
        raw_file, warnings=tuple(text for text in raw_file.warnings if not text.startswith(DRIFT))
    )


CORPUS = Corpus(
    name="muse",
    suffixes=(".csv",),
    releases=(
        Release(
            "eeg-notebooks",
            ending(
                r"(?P<experiment>[^/]+)/(?P<subject>subject\d+)/session(?P<session>\d+)/"
                r"(?:data|recording)_20[\d.-]+(?:\.csv)+"
            ),
            evidence=(header_holds(b"TP9,AF7,AF8,TP10"), within("muse/(?:visual|auditory)")),
        ),
    ),
    complete=_complete,
    open=_open,
)
