"""SEED-GER and SEED-FRA. They have no task: the one source for their clip times and labels is inconsistent."""

from jaxeeg.io.corpora.contract import Corpus, Release, ending, within
from jaxeeg.io.corpora.montages import NEUROSCAN_62


def _corpus(name: str, folder: str) -> Corpus:
    recording = ending(r"(?P<subject>\d{1,2})_(?P<session>\d)\.cnt")
    place = within(rf"{folder}/01-EEG-raw|{name.replace('-', '[-_ ]?')}")
    return Corpus(
        name=name,
        suffixes=(".cnt",),
        releases=(Release("raw", recording, (place,)),),
        auxiliary=ending(rf"{folder}/0[2-9]-[^/]+/.*"),
        keep=NEUROSCAN_62,
    )


GERMAN = _corpus("seed-ger", "German")
FRENCH = _corpus("seed-fra", "French")
