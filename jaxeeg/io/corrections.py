"""Small changes to what a file holds, for those who know better than its header."""

import dataclasses
from collections.abc import Iterable, Mapping

from jaxeeg.io.raw_file import RawFile
from jaxeeg.io.recording import Event


def warned(file: RawFile, *warnings: str) -> RawFile:
    return dataclasses.replace(file, warnings=(*file.warnings, *warnings))


def with_added_events(file: RawFile, events: Iterable[Event]) -> RawFile:
    return dataclasses.replace(file, events=(*file.events, *events))


def at_rate(file: RawFile, sfreq: float) -> RawFile:
    return dataclasses.replace(file, rates=(sfreq,) * len(file.rates))


def with_only(file: RawFile, names: Mapping[str, str]) -> RawFile:
    """Renames these labels, and makes every other row something other than EEG."""
    return dataclasses.replace(
        file,
        labels=tuple(names.get(label, label) for label in file.labels),
        kinds=tuple("eeg" if label in names else "misc" for label in file.labels),
        bad=tuple(names[label] for label in file.bad if label in names),
        positions={},
    )
