"""The TUH Abnormal EEG Corpus, versions 2 and 3."""

from pathlib import Path

from jaxeeg.io.corpora.contract import TEN_TWENTY, Corpus, Facts, Release, ending
from jaxeeg.io.corpora.task import recording_task
from jaxeeg.io.folders import Folders

_FOLDERS = r"(?:(?P<set>train|eval)/)?(?P<diagnosis>normal|abnormal)/(?:0\d_tcp_[^/]+/)?"
_SESSION = r"_s(?P<session>\d{3})_t(?P<token>\d{3})\.edf"


def _complete(facts: Facts, path: Path, folders: Folders) -> Facts:
    split = {"train": "train", "eval": "test"}.get(facts.pop("set", "").lower())
    return {**facts, "split": split} if split else facts


CORPUS = Corpus(
    name="tuab",
    suffixes=(".edf",),
    releases=(
        Release("3.0", ending(rf"{_FOLDERS}(?P<subject>[a-z]{{8}}){_SESSION}")),
        Release("2.0", ending(rf"{_FOLDERS}(?:\d{{3}}/\d{{8}}/[^/]+/)?(?P<subject>\d{{8}}){_SESSION}")),
    ),
    identity=("subject", "session", "token"),
    auxiliary=ending(r"\d{8}_s\d{3}\.txt"),
    complete=_complete,
    keep=TEN_TWENTY,
    tasks=(
        recording_task(
            "abnormal", "diagnosis", {"normal": "normal", "abnormal": "abnormal"}, window=10.0, split="given"
        ),
    ),
)
