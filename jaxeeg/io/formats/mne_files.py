"""FIF and GDF, which MNE reads for us."""

import dataclasses
import gzip
import re
import struct
from pathlib import Path

import numpy as np

from jaxeeg.errors import InputError
from jaxeeg.io import limits
from jaxeeg.io.formats.gdf_codes import with_gdf_marks
from jaxeeg.io.formats.mne_objects import stored_from_epochs
from jaxeeg.io.formats.mne_reader import open_raw
from jaxeeg.io.formats.names import fif_parts
from jaxeeg.io.options import ReadOptions
from jaxeeg.io.quiet import quietly
from jaxeeg.io.recording import Event
from jaxeeg.io.stored import Stored

_FIF_NAME = re.compile(r"(.*?)([-_](raw|eeg))?\.fif(\.gz)?", re.IGNORECASE)
_FIF_EPOCHS = re.compile(r".*[-_]epo\.fif(\.gz)?", re.IGNORECASE)
_GDF_UNITS = {4256: "V", 4274: "mV", 4275: "uV", 4276: "nV"}


def open_fif(path: Path, options: ReadOptions) -> Stored:
    import mne

    if path.suffix.lower() == ".gz":
        limits.check_gzip(path, limits.MAX_STREAMED_BYTES)
        with gzip.open(path) as file:
            while file.read(2**22):
                limits.check_unpacked(path, file.tell(), limits.MAX_STREAMED_BYTES)
    if _FIF_EPOCHS.fullmatch(path.name):
        with quietly():
            return stored_from_epochs(path, mne.read_epochs(path, proj=False, verbose="warning"))
    stored, raw = open_raw(path, "read_raw_fif", allow_maxshield="yes")
    first_sample = int(raw.first_samp)
    for file_of_events in _event_files(path)[:1]:
        try:
            with quietly():
                rows = mne.read_events(file_of_events, verbose="warning").tolist()
        except Exception as error:
            raise InputError(f"{file_of_events} holds no readable events. Copy it again, or remove it.") from error
        # The file of events is usually made from the trigger channel, and then repeats it.
        known = {(round(event.onset * stored.sfreq) + first_sample, event.name) for event in stored.events}
        added = [
            Event((at - first_sample) / stored.sfreq, 0.0, str(code))
            for at, _, code in rows
            if (at, str(code)) not in known
        ]
        stored = dataclasses.replace(stored, events=(*stored.events, *added))
    return stored


def fif_companions(path: Path) -> list[Path]:
    return [*_event_files(path), *fif_parts(path)]


def _event_files(path: Path) -> list[Path]:
    match = _FIF_NAME.fullmatch(path.name)
    stems = dict.fromkeys([match[1] + (match[2] or ""), match[1]] if match else [])
    beside = (path.with_name(f"{stem}{mark}eve.fif") for stem in stems for mark in "-_")
    return [file for file in beside if file.is_file()]


def open_gdf(path: Path, options: ReadOptions) -> Stored:
    units = _gdf_units(path)
    stored, raw = open_raw(path, "read_raw_gdf", stim_channel=None)
    header = raw._raw_extras[0]
    if table := header.get("events"):  # MNE's annotations omit the channel of an event
        stored = with_gdf_marks(stored, zip(*(np.asarray(column).tolist() for column in table[1:]), strict=True))
    # MNE takes any unit that it does not know for volts. Where it has not scaled a row, the header's unit holds.
    factors = header["units"]
    return dataclasses.replace(
        stored, units=tuple(unit if factor == 1 else "V" for unit, factor in zip(units, factors, strict=False))
    )


def _gdf_units(path: Path) -> list[str]:
    """The unit of each channel. Also checks that the file holds what its header promises."""
    held = path.stat().st_size
    with path.open("rb") as file:
        header = file.read(256)
        if not header.startswith(b"GDF"):
            raise InputError(f"{path} starts with {header[:8]!r}, which is no GDF header. Copy or export it again.")
        limits.check_holds(path, 256, held)
        version = float(header[4:8])
        old = version < 1.9
        (count,) = struct.unpack_from("<I" if old else "<H", header, 252)
        limits.check_channel_count(path, count)
        limits.check_holds(path, 256 * (count + 1), held)
        fields = file.read(256 * count)
    offset = struct.unpack_from("<q", header, 184)[0] if old else 256 * struct.unpack_from("<H", header, 184)[0]
    samples, types = np.frombuffer(fields, "<u4", 2 * count, 216 * count).reshape(2, count).tolist()
    sizes = {1: 1, 2: 1, 3: 2, 4: 2, 5: 4, 6: 4, 7: 8, 8: 8, 16: 4, 17: 8}
    record_bytes = sum(number * sizes.get(kind, 1) for number, kind in zip(samples, types, strict=True))
    records = struct.unpack_from("<q", header, 236)[0]
    limits.check_holds(path, offset + records * record_bytes, held)
    if records > 0:
        _check_gdf_events(path, offset + records * record_bytes, version)
    width = 8 if old else 6
    texts = [fields[96 * count + width * row :][:width].decode("latin-1").strip(" \0") for row in range(count)]
    codes = [0] * count if old else np.frombuffer(fields, "<u2", count, 102 * count).tolist()
    return [_GDF_UNITS.get(code, text) for code, text in zip(codes, texts, strict=True)]


def _check_gdf_events(path: Path, start: int, version: float) -> None:
    """The table of events follows the samples. MNE drops what a cut leaves incomplete, without a word."""
    with path.open("rb") as file:
        file.seek(start)
        head = file.read(8)
    if head[:1] in (b"\x01", b"\x03"):
        count = int.from_bytes(head[4:] if version < 1.94 else head[1:4], "little")
        limits.check_holds(path, start + 8 + count * (6 if head[0] == 1 else 12), path.stat().st_size)
