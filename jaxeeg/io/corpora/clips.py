"""What the SEED corpora share: film clips, stored either as one MAT variable each or as spans of a Neuroscan file."""

import re
from collections.abc import Callable, Sequence
from pathlib import Path

from jaxeeg.errors import listed
from jaxeeg.io.corpora.arrays import joined, not_the_corpus, with_rows
from jaxeeg.io.corpora.labelling import given_split
from jaxeeg.io.corpora.montages import NEUROSCAN_62
from jaxeeg.io.corpora.task import Task
from jaxeeg.io.formats.arrays import mat
from jaxeeg.io.raw_file import RawFile, from_array, warned, with_added_events
from jaxeeg.io.recording import Entry, Event, Trial

SFREQ = 200.0
_VARIABLE = re.compile(r".*_eeg(\d+)")
_EVENT = re.compile(r"clip(\d+)")


def numbers(text: str) -> tuple[int, ...]:
    return tuple(map(int, text.split()))


def open_clips(path: Path, corpus: str, count: int) -> RawFile:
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


def with_clips(raw_file: RawFile, starts: Sequence[int], ends: Sequence[int]) -> RawFile:
    """Adds an event `clip<n>` for each published span, in seconds, that the recording holds in full."""
    duration = raw_file.n_samples / raw_file.sfreq
    spans = enumerate(zip(starts, ends, strict=True), 1)
    clips = [Event(float(start), float(end - start), f"clip{n}") for n, (start, end) in spans if end <= duration]
    if len(clips) < len(starts):
        warning = f"The recording ends at {duration:.0f} s, so it holds {len(clips)} of the {len(starts)} clips."
        raw_file = warned(raw_file, warning)
    return with_added_events(raw_file, clips)


def emotion_task(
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
