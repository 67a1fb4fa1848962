"""Small changes to what a file holds, for those who know better than its header."""

import dataclasses
from collections.abc import Mapping

from jaxeeg.io.raw_file import RawFile


def warned(file: RawFile, warning: str) -> RawFile:
    return dataclasses.replace(file, warnings=(*file.warnings, warning))


def with_only(file: RawFile, names: Mapping[str, str]) -> RawFile:
    """Renames these labels, and makes every other row something other than EEG."""
    return dataclasses.replace(
        file,
        labels=tuple(names.get(label, label) for label in file.labels),
        kinds=tuple("eeg" if label in names else "misc" for label in file.labels),
        bad=tuple(names[label] for label in file.bad if label in names),
        positions={},
    )
