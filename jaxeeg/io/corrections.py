"""Small changes to what a file holds, for those who know better than its header."""

import dataclasses
from collections.abc import Mapping

from jaxeeg.io.raw_file import RawFile


def warned(stored: RawFile, warning: str) -> RawFile:
    return dataclasses.replace(stored, warnings=(*stored.warnings, warning))


def with_only(stored: RawFile, names: Mapping[str, str]) -> RawFile:
    """Renames these labels, and makes every other row something other than EEG."""
    return dataclasses.replace(
        stored,
        labels=tuple(names.get(label, label) for label in stored.labels),
        kinds=tuple("eeg" if label in names else "misc" for label in stored.labels),
        bad=tuple(names[label] for label in stored.bad if label in names),
        positions={},
    )
