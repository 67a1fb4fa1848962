"""What the reader of an event file is told about the recording, and what it gives back."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from pathlib import Path
from typing import NamedTuple

from jaxeeg.errors import InputError
from jaxeeg.io.formats import edf
from jaxeeg.io.formats.names import suffix_of
from jaxeeg.io.quiet import quietly
from jaxeeg.io.raw_file import Note, RawFile


@dataclass(frozen=True)
class Target:
    """The recording that an event file belongs to."""

    raw_file: RawFile
    sfreq: float

    @property
    def duration(self) -> float:
        return self.raw_file.n_samples / self.sfreq

    @property
    def start(self) -> datetime | None:
        """The time of the first sample, if the file gives it."""
        return self._clock[0]

    @property
    def lead(self) -> float:
        """The seconds from the start of the measurement to the first sample, as in a cropped FIF file."""
        return self._clock[1]

    @functools.cached_property
    def _clock(self) -> tuple[datetime | None, float]:
        path = self.raw_file.path
        if suffix_of(path) in (".edf", ".bdf", ".rec"):
            return edf.start_time(path), 0.0
        import mne

        try:
            with quietly():
                raw = mne.io.read_raw(path, verbose="error")
        except Exception:  # a format that MNE does not know
            return None, 0.0
        date, lead = raw.info["meas_date"], float(raw.first_time)
        return date and date.replace(tzinfo=None) + timedelta(seconds=lead), lead


class Annotations(NamedTuple):
    notes: Sequence[Note]  # in seconds from the recording's first sample
    warnings: tuple[str, ...] = ()


Reader = Callable[[Path, Target], Annotations]


def span(path: Path, onset: str | None, duration: str | None, name: str) -> Note:
    """A note from text in seconds."""
    try:
        note = Note(float(onset or ""), float(duration or 0), name)
        if math.isfinite(note.onset + note.duration) and note.duration >= 0:
            return note
    except ValueError:
        pass
    raise InputError(f"{path}: {name!r} has the onset {onset!r} and the duration {duration!r}. Give both in seconds.")
