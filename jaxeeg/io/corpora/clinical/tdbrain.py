"""TDBRAIN (Brainclinics), as BDF, BrainVision or CSV."""

from jaxeeg.io.corpora.contract import Corpus, Release, ending, names
from jaxeeg.io.corpora.task import recording_task
from jaxeeg.io.formats.names import suffix_of
from jaxeeg.io.raw_file import RawFile, at_rate
from jaxeeg.io.recording import Entry

CHANNELS = names("Fp1 Fp2 F7 F3 Fz F4 F8 FC3 FCz FC4 T7 C3 Cz C4 T8 CP3 CPz CP4 P7 P3 Pz P4 P8 O1 Oz O2")
_NAME = r"sub-(?P<subject>\d{8})_ses-(?P<session>\d+)_task-(?P<task>restEC|restEO|oddball)_eeg"


def _correct(raw_file: RawFile, entry: Entry) -> RawFile:
    return at_rate(raw_file, 500.0) if suffix_of(raw_file.path) == ".csv" else raw_file  # these do not state their rate


CORPUS = Corpus(
    name="tdbrain",
    suffixes=(".bdf", ".vhdr", ".csv"),
    releases=(
        Release("BDF", ending(rf"{_NAME}\.bdf")),
        Release("BrainVision", ending(rf"{_NAME}\.vhdr")),
        Release("CSV", ending(rf"{_NAME}\.csv"), in_derivatives=True),
    ),
    identity=("subject", "session", "task"),
    auxiliary=ending(r"[^/]*participants[^/]*\.[ct]sv"),
    correct=_correct,
    keep=CHANNELS,
    tasks=(recording_task("eyes", "task", {"restec": "closed", "resteo": "open"}, window=10.0),),
)
