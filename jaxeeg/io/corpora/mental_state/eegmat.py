"""EEG During Mental Arithmetic Tasks (Zyma et al. 2019), from PhysioNet."""

from pathlib import Path

from jaxeeg.io.corpora.contract import TEN_TWENTY, Corpus, Facts, Release, ending, header_holds, table_fact, within
from jaxeeg.io.corpora.task import number_task, recording_task
from jaxeeg.io.folders import Folders
from jaxeeg.io.tables.table import read_table

_TABLE, _COUNT = "subject-info.csv", "number_of_subtractions"


def _subtractions(path: Path) -> dict[tuple[str, ...], str]:
    """By subject, for the recording during the task."""
    rows = read_table(path, required=("subject", _COUNT)).rows
    return {(row["subject"].lower(), "2"): f"{count:g}" for row in rows if (count := row.number(_COUNT)) is not None}


def _complete(facts: Facts, path: Path, folders: Folders) -> Facts:
    return facts | table_fact(_TABLE, _subtractions, (facts["subject"].lower(), facts["part"]), path, folders)


CORPUS = Corpus(
    name="eegmat",
    suffixes=(".edf",),
    releases=(
        Release(
            "PhysioNet",
            ending(r"(?P<subject>Subject\d\d)_(?P<part>[12])\.edf"),
            evidence=(within("eegmat|eeg-during-mental-arithmetic[^/]*"), header_holds(b"EEG A2-A1")),
        ),
    ),
    auxiliary=ending(r"subject-info\.csv"),
    complete=_complete,
    keep=TEN_TWENTY,
    # The first minute only: it balances the classes, and stops short of the padding that ends each file.
    tasks=(
        recording_task("arithmetic", "part", {"1": "rest", "2": "arithmetic"}, window=5.0, seconds=60.0),
        number_task("subtractions", _TABLE, window=5.0, seconds=60.0),
    ),
)
