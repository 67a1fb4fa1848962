"""The Healthy Brain Network: the 19 electrodes of its EGI net that have 10-20 names."""

import dataclasses

from jaxeeg.io.corpora.arrays import not_the_corpus
from jaxeeg.io.corpora.contract import TEN_TWENTY, Corpus, Release, ending
from jaxeeg.io.raw_file import RawFile
from jaxeeg.io.recording import Entry

_NUMBERS = (22, 9, 24, 124, 36, 104, 52, 92, 70, 83, 33, 122, 45, 108, 58, 96, 11, 129, 62)  # in TEN_TWENTY's order
SITES = {f"E{number}": name for number, name in zip(_NUMBERS, TEN_TWENTY, strict=True)} | {"Cz": "Cz"}
_ID = r"(?P<subject>NDAR[A-Z0-9]{8})"
_BIDS = rf"sub-{_ID}_task-(?P<task>[^_/]+)(?:_run-\d+)?_eeg"


def _correct(raw_file: RawFile, entry: Entry) -> RawFile:
    rows = len(raw_file.labels)
    if rows < 128 or (not any(raw_file.labels) and rows > 129):  # a few files hold six rows of test signal
        raise not_the_corpus(entry.path, "hbn", f"it has {rows} channels", "129")
    if any(raw_file.labels):
        return raw_file
    return dataclasses.replace(raw_file, labels=tuple(f"E{row + 1}" for row in range(rows)))


CORPUS = Corpus(
    name="hbn",
    suffixes=(".set", ".mat", ".raw", ".bdf"),
    releases=(
        Release("BIDS", ending(rf"{_BIDS}\.set")),
        Release("MAT", ending(rf"{_ID}/EEG/raw/mat_format/(?P<task>[^/]+)\.mat")),
        Release("EGI", ending(rf"{_ID}/EEG/raw/raw_format/[^/]+\.raw")),
        Release("100 Hz copy", ending(rf"{_BIDS}\.bdf")),
    ),
    identity=("subject",),  # the original file names do not say which task or film each holds
    auxiliary=ending(rf"{_ID}/(?:EEG/(?:raw/csv_format|preprocessed)|Behavioral|Eyetracking)/.*"),
    correct=_correct,
    sites=SITES,
    keep=TEN_TWENTY,
)
