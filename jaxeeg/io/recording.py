"""The reader contract: every format and corpus ends in a `Recording`."""

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from jaxeeg.display import facts_html
from jaxeeg.errors import counted, listed


class Event(NamedTuple):
    """An annotation or trigger, in seconds from the first sample."""

    onset: float
    duration: float
    name: str


class Mark(NamedTuple):
    """A stretch that the file calls bad, in seconds from the first sample."""

    onset: float
    duration: float
    name: str
    channels: tuple[str, ...] = ()  # none for all


class Trial(NamedTuple):
    """A labelled stretch of a recording, in seconds. Windows cut from one trial stay on one side of a split."""

    onset: float
    duration: float | None  # None: one window, unless `to_end`
    label: str
    split: str | None = None  # "train", "validation" or "test", where the split is given
    to_end: bool = False  # the trial runs from `onset` to the end of the recording


@dataclass(frozen=True, kw_only=True)
class Entry:
    """What a source's layout or manifest says about one recording, known without decoding its signal."""

    path: str  # absolute
    name: str  # relative to the source, with forward slashes; unique within it
    corpus: str  # a known corpus, or else the name of the source; subject ids are unique within it
    subject: str
    session: str = ""
    layout: str | None = None  # the known corpus whose reader opens the file
    companions: tuple[str, ...] = ()  # every other file whose content changes what is read
    attributes: Mapping[str, str] = field(default_factory=dict)  # what tasks take labels from, such as a run number
    trials: tuple[Trial, ...] = ()  # labels from a manifest

    @property
    def person(self) -> str:
        return f"{self.corpus}/{self.subject}"


@dataclass(frozen=True, kw_only=True, eq=False)
class Recording:
    """The EEG channels of one recording, in microvolts, on one clock.

    The signal is read on demand, so that a day-long recording never has to fit in memory.
    """

    path: str
    sfreq: float
    n_samples: int
    channels: tuple[str, ...]  # canonical and unique; a bipolar channel is named like "Fp1-F7"
    # (channels, 2, 3) in metres, x right, y front, z up. A bipolar channel has its two ends, any other its one
    # electrode twice. NaN where unknown.
    positions: np.ndarray
    # (start, stop) -> (channels, stop - start) float32, a new array each time. NaN where samples are missing.
    read_samples: Callable[[int, int], np.ndarray]
    events: tuple[Event, ...] = ()
    # Sorted (start, stop) sample ranges with no signal. An empty range is a seam: what follows it does not continue
    # what precedes it.
    gaps: tuple[tuple[int, int], ...] = ()
    marks: tuple[Mark, ...] = ()  # their samples are read like any others; preprocessing leaves them out
    # The `tmin` of MNE's epochs, whose events stand at their first samples: the seconds from a stimulus to its event.
    epoch_start: float = 0.0
    bad_channels: tuple[str, ...] = ()  # members of `channels` that the file marks as bad
    ignored_channels: tuple[str, ...] = ()  # labels as the file spells them
    warnings: tuple[str, ...] = ()
    corpus: str = ""
    subject: str = ""
    session: str = ""

    @property
    def duration(self) -> float:
        """Length in seconds."""
        return self.n_samples / self.sfreq

    @property
    def data(self) -> np.ndarray:
        """The whole signal, (channels, samples) float32 in microvolts."""
        return self.read_samples(0, self.n_samples)

    def __repr__(self) -> str:
        parts = counted(len(self.channels), "channel"), self._length(), counted(len(self.events), "event")
        return f"<Recording {self.path}: {', '.join(parts)}>"

    def _repr_html_(self) -> str:
        events = Counter(event.name for event in self.events)
        facts = {
            "Subject": self.subject,
            "Session": self.session,
            "Signal": self._length(),
            "Channels": f"{len(self.channels)}: {listed(self.channels, 32)}",
            "Bad channels": listed(self.bad_channels, 32),
            "Ignored channels": listed(self.ignored_channels, 32),
            "Events": listed((f"{name} ({count})" for name, count in events.items()), 12),
            "Warnings": " ".join(self.warnings),
        }
        return facts_html(f"Recording {self.path}", {name: text for name, text in facts.items() if text})

    def _length(self) -> str:
        return f"{self.duration:g} s at {self.sfreq:g} Hz"
