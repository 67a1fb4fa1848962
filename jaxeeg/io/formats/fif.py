"""FIF, MNE's own format: raw data or epochs, and a file of events beside it."""

import gzip
import re
from pathlib import Path

from jaxeeg.errors import InputError
from jaxeeg.io import limits
from jaxeeg.io.formats.mne_objects import open_raw, raw_file_of_epochs
from jaxeeg.io.formats.names import fif_parts
from jaxeeg.io.options import ReadOptions
from jaxeeg.io.quiet import quietly
from jaxeeg.io.raw_file import RawFile, with_added_events
from jaxeeg.io.recording import Event

_FIF_NAME = re.compile(r"(.*?)([-_](raw|eeg))?\.fif(\.gz)?", re.IGNORECASE)
_FIF_EPOCHS = re.compile(r".*[-_]epo\.fif(\.gz)?", re.IGNORECASE)


def open_fif(path: Path, options: ReadOptions) -> RawFile:
    import mne

    if path.suffix.lower() == ".gz":
        limits.check_gzip(path, limits.MAX_STREAMED_BYTES)
        with gzip.open(path) as file:
            while file.read(2**22):
                limits.check_unpacked(path, file.tell(), limits.MAX_STREAMED_BYTES)
    if _FIF_EPOCHS.fullmatch(path.name):
        with quietly():
            return raw_file_of_epochs(path, mne.read_epochs(path, proj=False, verbose="warning"))
    raw_file, raw = open_raw(path, "read_raw_fif", allow_maxshield="yes")
    first_sample = int(raw.first_samp)
    for file_of_events in _event_files(path)[:1]:
        try:
            with quietly():
                rows = mne.read_events(file_of_events, verbose="warning").tolist()
        except Exception as error:
            raise InputError(f"{file_of_events} holds no readable events. Copy it again, or remove it.") from error
        # The file of events is usually made from the trigger channel, and then repeats it.
        known = {(round(event.onset * raw_file.sfreq) + first_sample, event.name) for event in raw_file.events}
        added = [
            Event((at - first_sample) / raw_file.sfreq, 0.0, str(code))
            for at, _, code in rows
            if (at, str(code)) not in known
        ]
        raw_file = with_added_events(raw_file, added)
    return raw_file


def fif_companions(path: Path) -> list[Path]:
    return [*_event_files(path), *fif_parts(path)]


def _event_files(path: Path) -> list[Path]:
    match = _FIF_NAME.fullmatch(path.name)
    stems = dict.fromkeys([match[1] + (match[2] or ""), match[1]] if match else [])
    beside = (path.with_name(f"{stem}{mark}eve.fif") for stem in stems for mark in "-_")
    return [file for file in beside if file.is_file()]
