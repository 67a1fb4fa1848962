"""PRED+CT's depression (rest, reinforcement learning) and OCD (flankers) studies, original or from OpenNeuro."""

from pathlib import Path

from jaxeeg.io.corpora.contract import NEUROSCAN_62, Corpus, Facts, Release, described_as, ending, within
from jaxeeg.io.folders import Folders
from jaxeeg.io.sources.bids import participant_facts

_STUDIES = {"rest": "rest", "probabilisticselection": "learning", "ps": "learning", "flankers": "flankers"}
_FIRST_ID = 507


def _has_original_id(path: Path, folders: Folders) -> bool:
    return {"original_id", "bdi"} <= participant_facts(path, folders).keys()


def _complete(facts: Facts, path: Path, folders: Folders) -> Facts:
    # OpenNeuro renumbers people from 1. The original numbers keep one person one subject across the releases.
    subject = facts.get("subject") or participant_facts(path, folders).get("original_id")
    subject = subject or str(int(facts["number"]) + _FIRST_ID - 1)
    return {"subject": subject, "study": _STUDIES[facts["study"].lower()]}


CORPUS = Corpus(
    name="predct",
    suffixes=(".set", ".mat", ".cnt"),
    releases=(
        Release(
            "BIDS",
            ending(r"sub-(?P<number>\d{3})_task-(?P<study>Rest|ProbabilisticSelection)(?:_run-\d+)?_eeg\.set"),
            evidence=(within("ds00347[48][^/]*"), described_as("ds00347[48]"), _has_original_id),
        ),
        Release("original rest", ending(r"(?P<subject>\d{3})_Depression_(?P<study>REST)\.mat")),
        Release("original learning", ending(r"Depression[ _](?P<study>PS)[ _]Task/Data/(?P<subject>\d{3})\.mat")),
        Release("prepared flankers", ending(r"(?P<subject>9\d\d)(?P<study>flankers)_ready\.cnt")),
        Release("original flankers", ending(r"(?P<subject>9\d\d)(?P<study>flankers)\.cnt")),
    ),
    identity=("subject", "study"),
    auxiliary=ending(r"Scripts from Manuscript/.*"),
    complete=_complete,
    keep=NEUROSCAN_62,
)
