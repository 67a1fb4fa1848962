"""Which files hold annotations rather than a signal, going by their names and their first bytes."""

import re
from pathlib import Path

import numpy as np

from jaxeeg.io.folders import head_of
from jaxeeg.io.formats import edf
from jaxeeg.io.formats.names import is_note
from jaxeeg.io.sources import bids
from jaxeeg.io.sources.events import clinical, clocks, columns, hypnograms, table
from jaxeeg.io.sources.events.contract import Reader
from jaxeeg.io.tables.cells import fold
from jaxeeg.io.tables.workbooks import WORKBOOK_SUFFIXES

# Words that settle what a file is, and words that a table of samples may have in its name too.
SURE_WORDS = r"events|annot(?:ation)?s?|hypno(?:gram)?s?|sleep[_ -]?(?:scoring|stages|staging)"
OTHER_WORDS = r"eve|event|labels?|markers?|triggers?|stages?|staging|scoring|seizures?|hyp|base|nsrr|profusion"
_SURE = re.compile(rf"(?!.*(?:with|and|no)[_ -]\w+$)(?:.*[_ .-])?(?:{SURE_WORDS})")
_LABELS = re.compile(rf".+[_ .-](?:{SURE_WORDS}|{OTHER_WORDS})")
_EVENT_TABLE = re.compile(r".+[_.-]events\.[ct]sv", re.IGNORECASE)
_STAGE_LIST_BYTES = 2**16
_LONGEST_SAMPLE = 0.05  # seconds
_BY_SUFFIX: dict[str, Reader] = {
    **dict.fromkeys((".seizures", ".seizure", ".st"), clinical.read_wfdb),
    **dict.fromkeys((".tse", ".tse_bi", ".csv_bi"), clinical.read_temple),
}


def is_event_table(path: Path) -> bool:
    """Whether it is named as the manual and BIDS ask, so that it is certainly meant to be read."""
    return _EVENT_TABLE.fullmatch(path.name) is not None


def reader_of(path: Path) -> Reader | None:
    """None for a file that is no event file."""
    stem, suffix = path.stem.lower(), path.suffix.lower()
    if suffix in (".edf", ".bdf", ".rec", ".hyp") and (reader := _edf_reader(path)):
        return reader
    if path.name.lower().endswith(("-eve.txt", "_eve.txt")):
        return clocks.read_mne_events
    if suffix in (".csv", ".tsv", ".txt", ".hyp", ".eannot") and not is_note(path):
        return _text_reader(path)
    if suffix == ".xml":
        head = table.head_text(path)
        is_scoring = stem.endswith(".edf") or any(f"<{root}" in head for root in hypnograms.XML_ROOTS)
        return hypnograms.read_xml if is_scoring or _SURE.fullmatch(stem) else None
    if suffix == ".fif":
        return clocks.read_mne_fif if re.fullmatch(r"(.*[_.-])?annot(ation)?s?", stem) else None
    if suffix in WORKBOOK_SUFFIXES:
        return table.read_event_table if _LABELS.fullmatch(stem) or stem == "events" else None
    return _BY_SUFFIX.get(suffix)


def _edf_reader(path: Path) -> Reader | None:
    head = head_of(path, 272)
    count, label = head[252:256].strip(), head[256:].strip().lower()
    if label.endswith(b"annotations") and edf.has_only_annotations(path):
        return clocks.read_edf
    if count == b"1" and (label.startswith(b"hypnogram") or path.suffix.lower() == ".hyp"):
        return hypnograms.read_stage_signal
    # A damaged hypnogram is reported with its recording, and is not a recording itself.
    return clocks.read_edf if not count.isdigit() and _SURE.fullmatch(path.stem.lower()) else None


def _text_reader(path: Path) -> Reader | None:
    if is_event_table(path) and bids.starts_with_entity(path):
        return table.read_event_table
    head = table.head_text(path)
    if head.startswith(clocks.MNE_TITLE):
        return clocks.read_mne_text
    if is_event_table(path):
        return table.read_event_table
    if clinical.TEMPLE_TITLE.match(head):
        return clinical.read_temple
    # A single channel may begin with zeros.
    is_list = hypnograms.stages_in(head) and hypnograms.stages_in(table.head_text(path, _STAGE_LIST_BYTES))
    if is_list or path.suffix.lower() in (".hyp", ".eannot"):
        return hypnograms.read_stage_list
    headings = table.headings_in(head)
    if columns.lists_files(headings or re.split("[\t;,]", head.partition("\n")[0].lower())):  # a manifest
        return None
    is_likely = columns.are_of_events(headings) or _SURE.fullmatch(path.stem.lower())
    return table.read_event_table if is_likely and not _holds_samples(head, headings) else None


def _holds_samples(head: str, headings: list[str]) -> bool:
    """Whether a table has channels beside its labels: electrodes, or other columns in rows that tick like a clock."""
    first = [fold(cell.strip(' "')) for cell in re.split("[\t;,]", head.partition("\n")[0])]
    if columns.has_electrode(headings or first):
        return True
    steps = np.diff(table.clock_in(head))
    is_dense = len(steps) >= 2 and 0 < steps.min() <= steps.max() <= _LONGEST_SAMPLE
    return bool(is_dense and columns.other_headings(headings))
