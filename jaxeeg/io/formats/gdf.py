"""GDF 1 and 2: a header, records of samples, and a table of events.

MNE's reader is not used, because it refuses what BioSig writes: tagged headers, 24 bits, and mixed types.
"""

import bisect
import dataclasses
import re
import struct
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np

from jaxeeg.errors import InputError
from jaxeeg.io import limits
from jaxeeg.io.channels.triggers import with_trigger_events
from jaxeeg.io.formats.lazy import frame_blocks, read_values
from jaxeeg.io.marks import annotated
from jaxeeg.io.options import ReadOptions
from jaxeeg.io.raw_file import Note, RawFile, lasting
from jaxeeg.io.tables.text import decode_field

_UNITS = {4256: "V", 4274: "mV", 4275: "uV", 4276: "nV"}
_INTEGERS = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "i8", 8: "u8", 279: "i3", 535: "u3"}
_TYPES = {**_INTEGERS, 16: "f4", 17: "f8"}
_DESCRIPTIONS = 1  # the tag of the texts for the event codes from 1
# The event codes to which GDF gives a meaning for the signal: artefacts, rejected trials and new segments.
_ARTEFACTS = range(0x0101, 0x010B)
_TRIAL_START, _REJECTED_TRIAL, _NEW_SEGMENT = 0x0300, 0x03FF, 0x7FFE
_END = 0x8000  # added to a code, it ends what that code began


class _Entry(NamedTuple):
    sample: int
    code: int
    channel: int  # from 1, or 0 for all
    length: int  # in samples


def open_gdf(path: Path, options: ReadOptions) -> RawFile:
    held, absolute = path.stat().st_size, path.absolute()
    with path.open("rb") as file:
        header = file.read(256)
        if not re.match(rb"GDF ?\d\.\d+", header):
            raise InputError(f"{path} starts with {header[:8]!r}, which is no GDF header. Copy or export it again.")
        limits.check_holds(path, 256, held)
        version = float(header[4:8])
        old = version < 1.9
        start, records, count = struct.unpack_from("<q44xq8xI" if old else "<H50xq8xH", header, 184)
        start *= 1 if old else 256
        limits.check_channel_count(path, count)
        limits.check_holds(path, max(start, 256 * (count + 1)), held)
        limits.check_small(path, start)
        fields, tags = file.read(256 * count), file.read(max(start - 256 * (count + 1), 0))

        def field(at: int, dtype: str) -> list:
            """Each field is stored for all channels before the next."""
            return np.frombuffer(fields, dtype, count, at * count).tolist()

        if unknown := set(field(220, "<u4")) - set(_TYPES):
            raise InputError(f"{path} holds samples of the GDF type {min(unknown)}. Export it as EDF or BDF.")
        types, lengths = [_TYPES[code] for code in field(220, "<u4")], field(216, "<u4")
        edges = np.cumsum([0, *(length * int(kind[1]) for length, kind in zip(lengths, types, strict=True))]).tolist()
        above, below = struct.unpack_from("<II", header, 244)
        seconds = struct.unpack_from("<d", header, 244)[0] if version >= 2.21 else (above or 1) / below
        sfreq, is_closed = round(max(lengths) / seconds, 9), records >= 0
        records = records if is_closed else (held - start) // edges[-1]
        limits.check_holds(path, start + records * edges[-1], held)
        limits.check_timing(path, sfreq, records * max(lengths))
        entries = _entries(path, file, start + records * edges[-1], version, sfreq) if is_closed else []
    low, high = np.array([field(104, "<f8"), field(112, "<f8")])
    digital_low, digital_high = np.array([field(at, "<i8" if old else "<f8") for at in (120, 128)], float)
    gains = (high - low) / np.where(digital_high == digital_low, 1, digital_high - digital_low)
    offsets = low - digital_low * gains

    def read_rows(rows: Sequence[int], first: int, stop: int) -> np.ndarray:
        signal, length = np.zeros((len(rows), stop - first), np.float32), lengths[rows[0]]
        if not length:  # a channel that is sampled only in the table of events
            return signal
        last = -(-stop // length)
        with absolute.open("rb") as file:
            for record, block in frame_blocks(file, start, np.dtype("u1"), edges[-1], first // length, last):
                at = record * length - first
                for place, row in enumerate(rows):
                    stored = _numbers(block[:, edges[row] : edges[row + 1]], types[row])
                    values = stored[max(-at, 0) : stop - first - at]
                    signal[place, max(at, 0) :][: len(values)] = values * gains[row] + offsets[row]
        return signal

    codes = [0] * count if old else field(102, "<u2")
    spelled = map(decode_field, field(96, "S8" if old else "S6"))
    raw_file = RawFile(
        path=path,
        labels=_numbered([decode_field(label) for label in field(0, "S16")]),
        units=tuple(_UNITS.get(code, unit) for code, unit in zip(codes, spelled, strict=True)),
        kinds=tuple("" if length else "misc" for length in lengths),
        rates=tuple(round(length / seconds, 9) or sfreq for length in lengths),
        n_samples=records * max(lengths),
        read_rows=read_rows,
    )
    return with_trigger_events(_with_events(raw_file, entries, {} if old else _descriptions(tags)))


def _numbered(labels: Sequence[str]) -> tuple[str, ...]:
    """Many files call most of their channels `EEG`. They become `EEG-0`, `EEG-1` and so on, as in MNE."""
    counts = Counter(labels)
    return tuple(
        f"{label}-{labels[:row].count(label)}" if label and counts[label] > 1 else label
        for row, label in enumerate(labels)
    )


def _numbers(block: np.ndarray, kind: str) -> np.ndarray:
    """(samples,) from one channel's (records, bytes)."""
    if kind[1] != "3":
        return np.ascontiguousarray(block).view(f"<{kind}").ravel()
    return np.pad(block.reshape(-1, 3), ((0, 0), (1, 0))).view(f"<{kind[0]}4").ravel() >> 8


def _descriptions(tags: bytes) -> dict[int, str]:
    """A tag is one byte, followed by three for the length of its value."""
    at = 0
    while at < len(tags) and tags[at]:
        end = at + 4 + int.from_bytes(tags[at + 1 : at + 4], "little")
        if tags[at] == _DESCRIPTIONS:
            return dict(enumerate(map(decode_field, tags[at + 4 : end].strip(b"\0").split(b"\0")), 1))
        at = end
    return {}


def _entries(path: Path, file: BinaryIO, start: int, version: float, sfreq: float) -> list[_Entry]:
    """The table of events, which has a rate of its own."""
    file.seek(start)
    head = file.read(8)
    if head[:1] not in (b"\x01", b"\x03", b"\x05", b"\x07"):
        return []
    head, short = head.ljust(8, b"\0"), int.from_bytes(head[1:4], "little")
    rate, count = (
        (short, int.from_bytes(head[4:], "little")) if version < 1.94 else (*struct.unpack("<4xf", head), short)
    )
    types = ("<u4", "<u2", "<u2", "<u4")[: 4 if head[0] & 2 else 2]
    limits.check_holds(path, start + 8 + count * sum(int(kind[2]) for kind in types), path.stat().st_size)
    limits.check_events(path, count)
    columns = np.zeros((4, count))
    for column, kind in zip(columns, types, strict=False):
        column[:] = read_values(file, file.tell(), count, np.dtype(kind))
    columns[0] -= 1
    if rate > 0 and abs(rate - sfreq) >= 1:  # GDF 1 cuts the rate to a whole number
        columns[[0, 3]] *= sfreq / rate
    return [_Entry(*entry) for entry in np.rint(columns).astype(int).T.tolist()]


def _with_events(file: RawFile, table: Sequence[_Entry], descriptions: Mapping[int, str]) -> RawFile:
    """Each entry is a mark, a seam or an event, which is named by its code unless that has a description."""
    entries, sfreq = sorted(table), file.sfreq
    trial_edges = [at for at, code, _, _ in entries if code in (_TRIAL_START, _NEW_SEGMENT)]
    has_trials = any(code == _TRIAL_START for _, code, _, _ in entries)
    spans: list[list[int]] = []  # start, stop, code, channel
    begun: dict[tuple[int, int], list[int]] = {}
    seams, taken = [], set()
    for at, code, channel, length in entries:
        if code == _NEW_SEGMENT:
            seams.append((at, at))
        elif code in _ARTEFACTS or code == _REJECTED_TRIAL:
            spans.append([at, at + length, code, channel])
            if length <= 1:
                begun[code, channel] = spans[-1]
            if length <= 1 and code == _REJECTED_TRIAL and has_trials:
                edge = bisect.bisect_right(trial_edges, at)
                spans[-1][0] = trial_edges[edge - 1] if edge else at
                spans[-1][1] = trial_edges[edge] if edge < len(trial_edges) else file.n_samples
        elif span := begun.pop((code - _END, channel), None):  # with nothing to end, it is one of OpenViBE's labels
            span[1] = at
        else:
            continue
        taken.add((at, code))
    marks = [
        Note(start / sfreq, (stop - start) / sfreq, str(code), (channel - 1,) if channel else ())
        for start, stop, code, channel in spans
    ]
    events = [
        Note(at / sfreq, lasting(length, sfreq), descriptions.get(code) or str(code))
        for at, code, _, length in table
        if (at, code) not in taken
    ]
    return annotated(dataclasses.replace(file, marks=(*file.marks, *marks), gaps=(*file.gaps, *seams)), events)
