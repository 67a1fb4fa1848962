"""EmotionHelper, a private corpus of 18 channels at 300 Hz, read as exports of a DSI-24 headset."""

from jaxeeg.io.corpora.contract import TEN_TWENTY, Corpus, Release, ending, within

_FOLDER = (within("emotion[-_ ]?helper"),)
_NAME = r"(?P<recording>[^/]+?)(?:_raw)?"

CORPUS = Corpus(
    name="emotionhelper",
    suffixes=(".edf", ".csv"),
    # The names follow no known convention, so people come from the path as in any other folder.
    releases=(Release("EDF", ending(rf"{_NAME}\.edf"), _FOLDER), Release("CSV", ending(rf"{_NAME}\.csv"), _FOLDER)),
    identity=("subject", "session", "recording"),
    keep=tuple(name for name in TEN_TWENTY if name != "Pz"),  # Pz is the reference
)
