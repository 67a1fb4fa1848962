"""The SEED corpora: film clips, stored either as one MAT variable each or as spans of a Neuroscan file."""

import re
from collections.abc import Callable, Sequence
from pathlib import Path

from jaxeeg.errors import listed
from jaxeeg.io.corpora.arrays import joined, not_the_corpus, with_rows
from jaxeeg.io.corpora.contract import NEUROSCAN_62, Corpus, Facts, Release, ending, header_holds, mat_holds, within
from jaxeeg.io.corpora.task import Task, given_split
from jaxeeg.io.folders import Folders
from jaxeeg.io.formats import open_file
from jaxeeg.io.formats.arrays import mat
from jaxeeg.io.formats.names import suffix_of
from jaxeeg.io.options import ReadOptions
from jaxeeg.io.raw_file import RawFile, from_array, warned, with_added_events
from jaxeeg.io.recording import Entry, Event, Trial

SFREQ = 200.0
_VARIABLE = re.compile(r".*_eeg(\d+)")
_EVENT = re.compile(r"clip(\d+)")


def numbers(text: str) -> tuple[int, ...]:
    return tuple(map(int, text.split()))


def _open_clips(path: Path, corpus: str, count: int) -> RawFile:
    """The clips of a MAT file end to end, in the order of their numbers, with an event `clip<n>` for each."""
    variables = mat.load_variables(path)
    found = sorted((int(match[1]), name) for name in variables if (match := _VARIABLE.fullmatch(name)))
    if [number for number, _ in found] != list(range(1, count + 1)):
        held = f"its variables are {listed(variables) or 'none'}"
        raise not_the_corpus(path, corpus, held, f"<initials>_eeg1 to <initials>_eeg{count}")
    clips = [with_rows(path, corpus, variables.pop(name), len(NEUROSCAN_62)).astype("float32") for _, name in found]
    signal, starts, seams = joined(clips)
    events = [
        Event(start / SFREQ, clip.shape[1] / SFREQ, f"clip{number}")
        for number, (start, clip) in enumerate(zip(starts, clips, strict=True), 1)
    ]
    return from_array(path, signal, sfreq=SFREQ, labels=NEUROSCAN_62, unit="uV", events=events, gaps=seams)


def _with_clips(raw_file: RawFile, starts: Sequence[int], ends: Sequence[int]) -> RawFile:
    """Adds an event `clip<n>` for each published span, in seconds, that the recording holds in full."""
    duration = raw_file.n_samples / raw_file.sfreq
    spans = enumerate(zip(starts, ends, strict=True), 1)
    clips = [Event(float(start), float(end - start), f"clip{n}") for n, (start, end) in spans if end <= duration]
    if len(clips) < len(starts):
        warning = f"The recording ends at {duration:.0f} s, so it holds {len(clips)} of the {len(starts)} clips."
        raw_file = warned(raw_file, warning)
    return with_added_events(raw_file, clips)


def _emotion_task(
    classes: Sequence[str],
    labels: Callable[[str], Sequence[int]],
    splits: Callable[[Sequence[int]], Sequence[str]] | None = None,
) -> Task:
    """`labels` gives a session's class numbers, clip by clip; `splits` gives each of those clips its side."""

    def trials(entry: Entry, events: Sequence[Event]) -> list[Trial]:
        codes = labels(entry.attributes.get("session", ""))
        sides = splits(codes) if splits else [None] * len(codes)
        clips = [(int(match[1]) - 1, event) for event in events if (match := _EVENT.fullmatch(event.name))]
        return [
            Trial(event.onset, event.duration, classes[codes[clip]], given_split(entry) or sides[clip])
            for clip, event in clips
            if 0 <= clip < len(codes)
        ]

    return Task(name="emotion", classes=tuple(classes), window=10.0, trials=trials, split="given" if splits else None)


# SEED: 15 people watch 15 film clips in each of three sessions.
_SEED_CLASSES = ("negative", "neutral", "positive")
_SEED_LABELS = tuple(label + 1 for label in numbers("1 0 -1 -1 0 1 -1 0 1 1 0 -1 0 1 -1"))
_SEED_STARTS = numbers("27 290 551 784 1050 1262 1484 1748 1993 2287 2551 2812 3072 3335 3599")
_SEED_ENDS = numbers("262 523 757 1022 1235 1457 1721 1964 2258 2524 2786 3045 3307 3573 3805")
_SEED_SPLITS = ("train",) * 9 + ("validation",) * 3 + ("test",) * 3
_SEED_NAME = r"(?P<subject>\d{1,2})_(?P<date>20\d{6})\.mat"


def _with_session(facts: Facts, path: Path, folders: Folders) -> Facts:
    if "session" in facts:
        return facts
    # These files carry a date instead of a session number.
    sessions = [name for name in folders.names(path.parent) if re.fullmatch(rf"{facts['subject']}_\d{{8}}\.mat", name)]
    return {**facts, "session": str(1 + sum(name < path.name.lower() for name in sessions))}


def _open_seed(path: Path, options: ReadOptions) -> RawFile:
    if suffix_of(path) == ".mat":
        return _open_clips(path, "seed", len(_SEED_LABELS))
    return _with_clips(open_file(path, options), _SEED_STARTS, _SEED_ENDS)


SEED = Corpus(
    name="seed",
    suffixes=(".mat", ".cnt"),
    releases=(
        Release("features", ending(rf"ExtractedFeatures[^/]*/{_SEED_NAME}"), left_out="SEED's features, not signals"),
        Release(
            "preprocessed",
            ending(_SEED_NAME),
            evidence=(within("Preprocessed_EEG"), mat_holds(".*_eeg1", ".*_eeg15", but_not=".*_eeg16")),
        ),
        Release("raw", ending(r"(?P<subject>\d{1,2})_(?P<session>[123])\.cnt"), evidence=(within("SEED_RAW_EEG"),)),
    ),
    auxiliary=ending(r"label\.mat|time\.txt"),
    complete=_with_session,
    open=_open_seed,
    keep=NEUROSCAN_62,
    tasks=(_emotion_task(_SEED_CLASSES, lambda session: _SEED_LABELS, lambda labels: _SEED_SPLITS),),
)


# SEED-IV: 15 people watch 24 film clips in each of three sessions.
_IV_CLASSES = ("neutral", "sad", "fear", "happy")
_IV_LABELS = {
    "1": numbers("1 2 3 0 2 0 0 1 0 1 2 1 1 1 2 3 2 2 3 3 0 3 0 3"),
    "2": numbers("2 1 3 0 0 2 0 2 3 3 2 3 2 0 1 1 2 1 0 3 0 1 3 1"),
    "3": numbers("1 2 2 1 3 3 3 1 1 2 1 0 2 3 3 0 2 3 0 0 2 0 1 0"),
}
_IV_SIDES = ("train",) * 4 + ("validation", "test")
_IV_NAME = r"(?:(?P<session>[123])/)?(?P<subject>\d{1,2})_20\d{6}\.mat"


def _splits_by_class(labels: Sequence[int]) -> list[str]:
    """16 / 4 / 4 clips, counted within each class: consecutive blocks would leave classes out of the test set."""
    return [_IV_SIDES[labels[:clip].count(label)] for clip, label in enumerate(labels)]


def _warned_without_session(raw_file: RawFile, entry: Entry) -> RawFile:
    if entry.attributes.get("session") in _IV_LABELS:
        return raw_file
    return warned(raw_file, "It has no labels, because each session has its own. Put it in its folder: 1, 2 or 3.")


SEED_IV = Corpus(
    name="seed-iv",
    suffixes=(".mat",),
    releases=(
        Release("features", ending(rf"eeg_feature_smooth/{_IV_NAME}"), left_out="SEED-IV's features, not signals"),
        Release("raw", ending(_IV_NAME), evidence=(within("eeg_raw_data"), mat_holds(".*_eeg1", ".*_eeg24"))),
    ),
    auxiliary=ending(r"label\.mat|eye_(?:raw_data|feature_smooth)/.*"),
    open=lambda path, options: _open_clips(path, "seed-iv", 24),
    correct=_warned_without_session,
    tasks=(_emotion_task(_IV_CLASSES, lambda session: _IV_LABELS.get(session, ()), _splits_by_class),),
)


# SEED-V: 16 people watch 15 film clips in each of three sessions.
_V_LABELS = {
    "1": numbers("4 1 3 2 0 4 1 3 2 0 4 1 3 2 0"),
    "2": numbers("2 1 3 0 4 4 0 3 2 1 3 4 1 2 0"),
    "3": numbers("2 1 3 0 4 4 0 3 2 1 3 4 1 2 0"),
}
_V_STARTS = {
    "1": numbers("30 132 287 555 773 982 1271 1628 1730 2025 2227 2435 2667 2932 3204"),
    "2": numbers("30 299 548 646 836 1000 1091 1392 1657 1809 1966 2186 2333 2490 2741"),
    "3": numbers("30 353 478 674 825 908 1200 1346 1451 1711 2055 2307 2457 2726 2888"),
}
_V_ENDS = {
    "1": numbers("102 228 524 742 920 1240 1568 1697 1994 2166 2401 2607 2901 3172 3359"),
    "2": numbers("267 488 614 773 967 1059 1331 1622 1777 1908 2153 2302 2428 2709 2817"),
    "3": numbers("321 418 643 764 877 1147 1284 1418 1679 1996 2275 2425 2664 2857 3066"),
}
_V_NAME = r"(?P<subject>\d{1,2})_(?P<session>[123])_20\d{6}"
_V_EVIDENCE = (within("EEG_raw|SEED[-_ ]?V"), header_holds(b"FPZ", b"FC5"))


def _with_session_clips(raw_file: RawFile, entry: Entry) -> RawFile:
    session = entry.attributes.get("session", "")
    return _with_clips(raw_file, _V_STARTS.get(session, ()), _V_ENDS.get(session, ()))


SEED_V = Corpus(
    name="seed-v",
    suffixes=(".cnt",),
    releases=(
        Release("raw", ending(rf"{_V_NAME}\.cnt"), _V_EVIDENCE),
        # The repaired copy of subject 7 is reported to lack FC4, while the original reads as 32-bit samples.
        Release("repaired", ending(rf"{_V_NAME}_repaired\.cnt"), _V_EVIDENCE),
    ),
    auxiliary=ending(r"(?:EEG_DE_features|Eye_[^/]+)/.*|trial_start_end_timestamp\.txt"),
    correct=_with_session_clips,
    keep=NEUROSCAN_62,
    tasks=(_emotion_task(("disgust", "fear", "sad", "neutral", "happy"), lambda session: _V_LABELS.get(session, ())),),
)


def _abroad(name: str, folder: str) -> Corpus:
    """SEED-GER and SEED-FRA. They have no task: the one source for their clip times and labels is inconsistent."""
    recording = ending(r"(?P<subject>\d{1,2})_(?P<session>\d)\.cnt")
    place = within(rf"{folder}/01-EEG-raw|{name.replace('-', '[-_ ]?')}")
    return Corpus(
        name=name,
        suffixes=(".cnt",),
        releases=(Release("raw", recording, (place,)),),
        auxiliary=ending(rf"{folder}/0[2-9]-[^/]+/.*"),
        keep=NEUROSCAN_62,
    )


GERMAN = _abroad("seed-ger", "German")
FRENCH = _abroad("seed-fra", "French")
