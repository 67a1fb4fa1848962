"""EEG During Mental Arithmetic Tasks (Zyma et al. 2019), from PhysioNet."""

from jaxeeg.io.corpora.contract import TEN_TWENTY, Corpus, Release, ending, header_holds, within
from jaxeeg.io.corpora.task import recording_task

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
    keep=TEN_TWENTY,
    # The first minute only: it balances the classes, and stops short of the padding that ends each file.
    tasks=(recording_task("arithmetic", "part", {"1": "rest", "2": "arithmetic"}, window=5.0, seconds=60.0),),
)
