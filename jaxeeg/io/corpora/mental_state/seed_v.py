"""SEED-V: 16 people watch 15 film clips in each of three sessions."""

from jaxeeg.io.corpora.clips import emotion_task, numbers, with_clips
from jaxeeg.io.corpora.contract import Corpus, Release, ending, within
from jaxeeg.io.corpora.montages import NEUROSCAN_62
from jaxeeg.io.corpora.peek import header_holds
from jaxeeg.io.raw_file import RawFile
from jaxeeg.io.recording import Entry

LABELS = {
    "1": numbers("4 1 3 2 0 4 1 3 2 0 4 1 3 2 0"),
    "2": numbers("2 1 3 0 4 4 0 3 2 1 3 4 1 2 0"),
    "3": numbers("2 1 3 0 4 4 0 3 2 1 3 4 1 2 0"),
}
STARTS = {
    "1": numbers("30 132 287 555 773 982 1271 1628 1730 2025 2227 2435 2667 2932 3204"),
    "2": numbers("30 299 548 646 836 1000 1091 1392 1657 1809 1966 2186 2333 2490 2741"),
    "3": numbers("30 353 478 674 825 908 1200 1346 1451 1711 2055 2307 2457 2726 2888"),
}
ENDS = {
    "1": numbers("102 228 524 742 920 1240 1568 1697 1994 2166 2401 2607 2901 3172 3359"),
    "2": numbers("267 488 614 773 967 1059 1331 1622 1777 1908 2153 2302 2428 2709 2817"),
    "3": numbers("321 418 643 764 877 1147 1284 1418 1679 1996 2275 2425 2664 2857 3066"),
}
_NAME = r"(?P<subject>\d{1,2})_(?P<session>[123])_20\d{6}"
_EVIDENCE = (within("EEG_raw|SEED[-_ ]?V"), header_holds(b"FPZ", b"FC5"))


def _correct(raw_file: RawFile, entry: Entry) -> RawFile:
    session = entry.attributes.get("session", "")
    return with_clips(raw_file, STARTS.get(session, ()), ENDS.get(session, ()))


CORPUS = Corpus(
    name="seed-v",
    suffixes=(".cnt",),
    releases=(
        Release("raw", ending(rf"{_NAME}\.cnt"), _EVIDENCE),
        # The repaired copy of subject 7 is reported to lack FC4, while the original reads as 32-bit samples.
        Release("repaired", ending(rf"{_NAME}_repaired\.cnt"), _EVIDENCE),
    ),
    auxiliary=ending(r"(?:EEG_DE_features|Eye_[^/]+)/.*|trial_start_end_timestamp\.txt"),
    correct=_correct,
    keep=NEUROSCAN_62,
    tasks=(emotion_task(("disgust", "fear", "sad", "neutral", "happy"), lambda session: LABELS.get(session, ())),),
)
