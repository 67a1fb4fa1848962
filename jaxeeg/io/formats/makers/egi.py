"""EGI's simple binary files, continuous or segmented, and its MFF folders."""

import dataclasses
import struct
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from jaxeeg.errors import InputError
from jaxeeg.io import limits
from jaxeeg.io.formats.lazy import read_frames
from jaxeeg.io.formats.mne_objects import open_raw
from jaxeeg.io.marks import annotated
from jaxeeg.io.options import ReadOptions
from jaxeeg.io.quiet import quietly
from jaxeeg.io.raw_file import Note, RawFile, from_reader, lasting, row_chunks, warned
from jaxeeg.io.tables.text import decode

_HEADER = struct.Struct(">i16xHH2xhh")  # version, rate, channels, bits, range in microvolts
_TYPES = {2: ">i2", 4: ">f4", 6: ">f8"}  # by version; one more means segmented
_SEGMENT = struct.Struct(">hi")  # category from 1, and time


def open_simple_binary(path: Path, options: ReadOptions) -> RawFile:
    held, absolute = path.stat().st_size, path.absolute()
    limits.check_holds(path, 36, held)
    with path.open("rb") as file:
        version, sfreq, count, bits, span = _HEADER.unpack(file.read(_HEADER.size))
        if not 2 <= version <= 7:
            raise InputError(f"{path} is no EGI simple binary file: its version is {version}. Export it as EDF.")
        limits.check_channel_count(path, count)
        dtype, segments, lead, categories = np.dtype(_TYPES[version & 6]), 1, 0, []
        if version % 2:
            categories = [decode(file.read(file.read(1)[0])) for _ in range(int.from_bytes(file.read(2)))]
            segments, lead = int.from_bytes(file.read(2)), _SEGMENT.size
        length, n_codes = struct.unpack(">IH", file.read(6))
        codes = [decode(file.read(4)) for _ in range(n_codes)]
        start, width = file.tell(), count + n_codes
        step = lead + length * width * dtype.itemsize
        limits.check_holds(path, start + segments * step, held)
        limits.check_timing(path, sfreq, segments * length)
        notes = []
        for segment in range(segments if categories else 0):
            file.seek(start + segment * step)
            category = _SEGMENT.unpack(file.read(lead))[0]
            name = categories[category - 1] if 0 < category <= len(categories) else str(category)
            notes.append(Note(segment * length / sfreq, length / sfreq, name))
    gains = np.array([span / 2**bits if span and bits else 1] * count + [1] * n_codes, np.float32)

    def read_rows(rows: Sequence[int], first: int, stop: int) -> np.ndarray:
        parts = []
        with absolute.open("rb") as file:
            for segment in range(first // length, -(-stop // length)):
                low, high = max(first - segment * length, 0), min(stop - segment * length, length)
                parts.append(read_frames(file, start + segment * step + lead, dtype, width, rows, low, high))
        return np.hstack(parts) * gains[list(rows), None]

    labels = [*(f"E{row + 1}" for row in range(count)), *codes]
    seams = [(at, at) for at in range(length, segments * length, length)]
    shape, kinds = (width, segments * length), ("eeg",) * count + ("stim",) * n_codes
    raw_file = from_reader(path, read_rows, shape, sfreq=sfreq, labels=labels, unit="uV", gaps=seams)
    raw_file = dataclasses.replace(raw_file, kinds=kinds)
    return annotated(raw_file, [*notes, *_line_events(raw_file, range(count, width))])


def open_mff(path: Path, options: ReadOptions) -> RawFile:
    if not (path / "signal1.bin").is_file():
        raise InputError(f"{path} is no folder with a signal1.bin in it. Unpack it if it is zipped, or copy it again.")
    raw_file, raw = open_raw(path, "read_raw_egi")
    # MNE's marks of pauses lie half a sample early, and it has none between segments that touch.
    starts, stops = (raw._raw_extras[0][key].tolist() for key in ("first_samps", "last_samps"))
    gaps = tuple(zip([0, *stops[:-1]], starts, strict=True))
    raw_file = dataclasses.replace(raw_file, gaps=gaps)
    return _with_categories(raw_file) if (path / "categories.xml").is_file() else raw_file


def _line_events(raw_file: RawFile, rows: Sequence[int]) -> Iterator[Note]:
    """Each kind of event has a row, which is not zero while one lasts. `epoc` begins a new stretch of signal."""
    edges: list[list[int]] = [[] for _ in rows]
    for start, lines in row_chunks(raw_file.read_rows, rows, raw_file.n_samples if rows else 0):
        for found, line in zip(edges, lines != 0, strict=True):
            found += (start + np.flatnonzero(np.diff(line, prepend=len(found) % 2))).tolist()
        limits.check_events(raw_file.path, sum(map(len, edges)) // 2)
    for row, found in zip(rows, edges, strict=True):
        name = "boundary" if raw_file.labels[row] == "epoc" else raw_file.labels[row]
        for on, off in zip(found[::2], [*found[1::2], raw_file.n_samples], strict=False):
            yield Note(on / raw_file.sfreq, lasting(off - on, raw_file.sfreq), name)


def _with_categories(raw_file: RawFile) -> RawFile:
    """An event for each segment, named by its category, and a mark on those that were rejected."""
    from mffpy.xml_files import XML

    with quietly():
        categories = XML.from_file(raw_file.path / "categories.xml").categories
    segments = [(name, segment) for name, members in categories.items() for segment in members]
    # Times are microseconds, or nanoseconds in old files.
    last = max((segment["endTime"] for _, segment in segments), default=0)
    tick = 1e-9 if last * 1e-6 > 100 * raw_file.n_samples / raw_file.sfreq else 1e-6
    known = {(round(event.onset * raw_file.sfreq), event.name) for event in raw_file.events}
    notes = []
    for name, segment in segments:
        begin, end, onset = (segment[key] * tick for key in ("beginTime", "endTime", "evtBegin"))
        if (round(onset * raw_file.sfreq), name) not in known:
            notes.append(Note(onset, 0.0, name))
        if segment.get("status") == "bad":
            notes.append(Note(begin, end - begin, "BAD_segment"))
    if any("#seg" in (segment.get("keys") or {}) for _, segment in segments):
        raw_file = warned(raw_file, "The file holds averages, not single trials.")
    return annotated(raw_file, notes)
