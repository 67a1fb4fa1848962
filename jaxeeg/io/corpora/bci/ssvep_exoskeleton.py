"""SSVEP for the control of an exoskeleton (Kalunga, Chevallier and Barthélemy 2016)."""

import dataclasses
from collections.abc import Iterator, Sequence

from jaxeeg.io.corpora.contract import Corpus, Release, ending
from jaxeeg.io.corpora.task import event_task
from jaxeeg.io.formats.names import suffix_of
from jaxeeg.io.raw_file import RawFile
from jaxeeg.io.recording import Entry, Event

_RECORD = r"(?P<subject>subject\d\d)/record-\[(?P<session>[\d.-]+)\]"
_ANNOUNCEMENTS = {"33024": "1", "33025": "2", "33026": "3", "33027": "4"}
_STIMULUS_START = "32779"
_BANDS = ((12.5, 13.5), (16.5, 17.5), (20.5, 21.5))


def _with_class_codes(events: Sequence[Event]) -> Iterator[Event]:
    """Adds the FIF release's codes to a GDF file, which announces each class before the stimulus starts."""
    announced = None
    for event in sorted(events):
        yield event
        announced = _ANNOUNCEMENTS.get(event.name, announced)
        if announced and event.name == _STIMULUS_START:
            yield Event(event.onset, 0.0, announced)
            announced = None


def _correct(raw_file: RawFile, entry: Entry) -> RawFile:
    # The numbers in both releases are millivolts, although the FIF files say volts and the GDF files microvolts.
    scale = 1e3 if suffix_of(raw_file.path) == ".gdf" else 1e-3
    return dataclasses.replace(
        raw_file,
        read_rows=lambda rows, start, stop: raw_file.read_rows(rows, start, stop) * scale,
        events=tuple(_with_class_codes(raw_file.events)),
    )


CORPUS = Corpus(
    name="ssvep_exoskeleton",
    suffixes=(".fif", ".gdf"),
    releases=(Release("FIF", ending(rf"{_RECORD}_raw\.fif")), Release("GDF", ending(rf"{_RECORD}\.gdf"))),
    correct=_correct,
    tasks=(
        event_task("ssvep", {"1": "rest", "2": "13Hz", "4": "17Hz", "3": "21Hz"}, window=5.0, bands=_BANDS),
        dataclasses.replace(
            event_task("frequency", {"2": "13", "4": "17", "3": "21"}, window=5.0, bands=_BANDS), classes=()
        ),
    ),
)
