"""SEED: 15 people watch 15 film clips in each of three sessions."""

import re
from pathlib import Path

from jaxeeg.io.corpora.clips import emotion_task, numbers, open_clips, with_clips
from jaxeeg.io.corpora.contract import Corpus, Facts, Release, ending, within
from jaxeeg.io.corpora.montages import NEUROSCAN_62
from jaxeeg.io.corpora.peek import mat_holds
from jaxeeg.io.folders import Folders
from jaxeeg.io.formats import open_file
from jaxeeg.io.formats.names import suffix_of
from jaxeeg.io.options import ReadOptions
from jaxeeg.io.raw_file import RawFile

LABELS = tuple(label + 1 for label in numbers("1 0 -1 -1 0 1 -1 0 1 1 0 -1 0 1 -1"))
STARTS = numbers("27 290 551 784 1050 1262 1484 1748 1993 2287 2551 2812 3072 3335 3599")
ENDS = numbers("262 523 757 1022 1235 1457 1721 1964 2258 2524 2786 3045 3307 3573 3805")
SPLITS = ("train",) * 9 + ("validation",) * 3 + ("test",) * 3
_DATED = r"(?P<subject>\d{1,2})_(?P<date>20\d{6})\.mat"


def _complete(facts: Facts, path: Path, folders: Folders) -> Facts:
    if "session" in facts:
        return facts
    # These files carry a date instead of a session number.
    sessions = [name for name in folders.names(path.parent) if re.fullmatch(rf"{facts['subject']}_\d{{8}}\.mat", name)]
    return {**facts, "session": str(1 + sum(name < path.name.lower() for name in sessions))}


def _open(path: Path, options: ReadOptions) -> RawFile:
    if suffix_of(path) == ".mat":
        return open_clips(path, "seed", len(LABELS))
    return with_clips(open_file(path, options), STARTS, ENDS)


CORPUS = Corpus(
    name="seed",
    suffixes=(".mat", ".cnt"),
    releases=(
        Release("features", ending(rf"ExtractedFeatures[^/]*/{_DATED}"), left_out="SEED's features, not signals"),
        Release(
            "preprocessed",
            ending(_DATED),
            evidence=(within("Preprocessed_EEG"), mat_holds(".*_eeg1", ".*_eeg15", but_not=".*_eeg16")),
        ),
        Release("raw", ending(r"(?P<subject>\d{1,2})_(?P<session>[123])\.cnt"), evidence=(within("SEED_RAW_EEG"),)),
    ),
    auxiliary=ending(r"label\.mat|time\.txt"),
    complete=_complete,
    open=_open,
    keep=NEUROSCAN_62,
    tasks=(emotion_task(("negative", "neutral", "positive"), lambda session: LABELS, lambda labels: SPLITS),),
)
