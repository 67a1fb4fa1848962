"""SEED-IV: 15 people watch 24 film clips in each of three sessions."""

from collections.abc import Sequence

from jaxeeg.io.corpora.clips import emotion_task, numbers, open_clips
from jaxeeg.io.corpora.contract import Corpus, Release, ending, within
from jaxeeg.io.corpora.peek import mat_holds
from jaxeeg.io.raw_file import RawFile, warned
from jaxeeg.io.recording import Entry

LABELS = {
    "1": numbers("1 2 3 0 2 0 0 1 0 1 2 1 1 1 2 3 2 2 3 3 0 3 0 3"),
    "2": numbers("2 1 3 0 0 2 0 2 3 3 2 3 2 0 1 1 2 1 0 3 0 1 3 1"),
    "3": numbers("1 2 2 1 3 3 3 1 1 2 1 0 2 3 3 0 2 3 0 0 2 0 1 0"),
}
_SIDES = ("train",) * 4 + ("validation", "test")
_DATED = r"(?:(?P<session>[123])/)?(?P<subject>\d{1,2})_20\d{6}\.mat"


def _splits(labels: Sequence[int]) -> list[str]:
    """16 / 4 / 4 clips, counted within each class: consecutive blocks would leave classes out of the test set."""
    return [_SIDES[labels[:clip].count(label)] for clip, label in enumerate(labels)]


def _correct(raw_file: RawFile, entry: Entry) -> RawFile:
    if entry.attributes.get("session") in LABELS:
        return raw_file
    return warned(raw_file, "It has no labels, because each session has its own. Put it in its folder: 1, 2 or 3.")


CORPUS = Corpus(
    name="seed-iv",
    suffixes=(".mat",),
    releases=(
        Release("features", ending(rf"eeg_feature_smooth/{_DATED}"), left_out="SEED-IV's features, not signals"),
        Release("raw", ending(_DATED), evidence=(within("eeg_raw_data"), mat_holds(".*_eeg1", ".*_eeg24"))),
    ),
    auxiliary=ending(r"label\.mat|eye_(?:raw_data|feature_smooth)/.*"),
    open=lambda path, options: open_clips(path, "seed-iv", 24),
    correct=_correct,
    tasks=(emotion_task(("neutral", "sad", "fear", "happy"), lambda session: LABELS.get(session, ()), _splits),),
)
