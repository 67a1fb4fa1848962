"""Neuroscan .cnt, whose header does not tell 16 from 32 bits, and is often wrong about the length."""

import dataclasses
import itertools
import struct
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np

from jaxeeg.errors import InputError
from jaxeeg.io import limits
from jaxeeg.io.formats.lazy import BLOCK_BYTES, binary_reader, read_values
from jaxeeg.io.marks import annotated
from jaxeeg.io.options import ReadOptions
from jaxeeg.io.raw_file import Note, RawFile, RowReader, from_reader
from jaxeeg.io.tables.text import decode_field

_SETUP_BYTES = 900
_ELECTRODE = np.dtype(
    {
        "names": ["label", "bad", "baseline", "sensitivity", "calibration"],
        "formats": ["S10", "u1", "<i2", "<f4", "<f4"],
        "offsets": [0, 14, 47, 59, 71],
        "itemsize": 75,
    }
)
_DC_RESET, _REJECT, _ACCEPT, _PAUSE = 0xB, 0xC, 0xD, 0xE  # in the upper half of the byte for the keypad
_TABLE_HEAD = struct.Struct("<Bii")  # kind, bytes of events, and an offset that is always zero
_EVENT_BYTES = {1: 8, 2: 19, 3: 19}  # by kind
_FOOTER = b"NSI TFF"
_GLIMPSE = 32  # events, enough to tell a table from samples
_WRAP = 2**32  # positions have 32 bits


class _Table(NamedTuple):
    position: int
    counts_samples: bool  # otherwise an event's place is a byte of the file
    events: list[tuple[int, int, int, int]]  # stimulus, key, buttons and place
    is_last: bool  # only the footer follows, if anything


def open_cnt(path: Path, options: ReadOptions) -> RawFile:
    held = path.stat().st_size
    with path.open("rb") as file:
        setup = file.read(_SETUP_BYTES)
        limits.check_holds(path, _SETUP_BYTES, held)
        count, sfreq = struct.unpack_from("<H4xH", setup, 370)
        stated_samples, table_at, block_bytes = struct.unpack_from("<I18xI4xi", setup, 864)
        limits.check_channel_count(path, count)
        start = _SETUP_BYTES + count * _ELECTRODE.itemsize
        limits.check_holds(path, start, held)
        electrodes = read_values(file, _SETUP_BYTES, count, _ELECTRODE)
        table = _find_table(path, file, start, count, table_at, stated_samples)
        # A recording that was never closed has no table, and its header has no place for one.
        if table is None and (table_at > start or not setup.startswith(b"Version")):
            raise InputError(
                f"{path} has no complete Neuroscan event table at byte {table_at:,}, where its header puts it, or "
                f"elsewhere in its {held:,} bytes. It is truncated or in another format: copy or export it again."
            )
        end, blocked = table.position if table else held, block_bytes > 4
        width = _sample_width(path, file, start, end, count, stated_samples, blocked=blocked)
        block = block_bytes // width if blocked else 1
        n_samples = (end - start) // (count * width * block) * block
        if 0.9 * n_samples < stated_samples < n_samples and not blocked:
            file.seek(start + stated_samples * count * width)
            if not file.read((n_samples - stated_samples) * count * width).strip(b"\0"):
                n_samples = stated_samples  # the rest is padding
    limits.check_timing(path, sfreq, n_samples)
    warnings = [] if table else ["The file has no table of events, so the recording was probably interrupted."]
    if stated_samples not in (0, n_samples):
        warnings.append(
            f"The header gives {stated_samples:,} samples, and the file holds {n_samples:,} of {8 * width} bits. "
            "All were read."
        )

    read_counts = _counts_reader(path, start, np.dtype(f"<i{width}"), (count, n_samples), block)
    baselines = electrodes["baseline"].astype(np.float32)
    gains = electrodes["sensitivity"] * electrodes["calibration"] / np.float32(204.8)

    def read_rows(rows: Sequence[int], first: int, stop: int) -> np.ndarray:
        return (read_counts(rows, first, stop) - baselines[list(rows), None]) * gains[list(rows), None]

    labels = tuple(map(decode_field, electrodes["label"].tolist()))
    bad = tuple(label for label, is_bad in zip(labels, electrodes["bad"], strict=True) if is_bad)
    raw_file = from_reader(path, read_rows, (count, n_samples), sfreq=sfreq, labels=labels, unit="uV")
    raw_file = dataclasses.replace(raw_file, bad=bad, warnings=tuple(warnings))
    return annotated(raw_file, _notes(table, start, count * width, sfreq, n_samples / sfreq) if table else [])


def _counts_reader(path: Path, start: int, dtype: np.dtype, shape: tuple[int, int], block: int) -> RowReader:
    """Old amplifiers store `block` samples of one channel, then as many of the next."""
    if block == 1:
        return binary_reader(path, start, dtype, shape, interleaved=True)
    read_blocks = binary_reader(path, start, dtype, (shape[0] * block, shape[1] // block), interleaved=True)

    def read(rows: Sequence[int], first: int, stop: int) -> np.ndarray:
        places = [row * block + place for row in rows for place in range(block)]
        blocks = read_blocks(places, first // block, -(-stop // block)).reshape(len(rows), block, -1)
        return blocks.transpose(0, 2, 1).reshape(len(rows), -1)[:, first % block :][:, : stop - first]

    return read


def _sample_width(path: Path, file: BinaryIO, start: int, end: int, count: int, stated: int, *, blocked: bool) -> int:
    """2 or 4 bytes. Read as 32 bits, pairs of 16-bit samples change in steps of 65,536, which EEG does not."""
    frames = (end - start) // (4 * count)
    length = min(frames, 500)
    middle = start + (frames - length) // 2 * 4 * count
    wide = read_values(file, middle, length * count, np.dtype("<i4")).astype(np.int64)
    steps = np.abs(np.diff(wide) if blocked else np.diff(wide.reshape(length, count), axis=0))
    steps = steps[steps > 0]
    if steps.size and np.median(steps) < 2**14:
        return 4
    # Very fine 32-bit samples take large steps too, but not steps that lie near multiples of 65,536.
    if steps.size and np.median(np.abs(steps.astype(np.int16).astype(int))) < 2**12:
        return 2
    for width in (2, 4):
        if stated * count * width == end - start:
            return width
    raise InputError(f"{path} does not show whether its samples have 16 or 32 bits. Export it as EDF or BDF.")


def _notes(table: _Table, start: int, frame_bytes: int, sfreq: float, seconds: float) -> list[Note]:
    notes, edges = [], []
    for stimulus, key, buttons, offset in table.events:
        sample = offset if table.counts_samples else (offset - start) // frame_bytes
        onset = max(sample - 1, 0) / sfreq  # the offset lies after the event's sample
        flag, button = divmod(buttons, 16)
        if flag in (_REJECT, _ACCEPT):
            edges.append((onset, flag))
        elif flag in (_DC_RESET, _PAUSE):
            notes.append(Note(sample / sfreq, 0.0, "boundary"))
        if stimulus or key or button or flag not in (_DC_RESET, _REJECT, _ACCEPT, _PAUSE):
            name = f"KeyPad Response {button}" if button else f"Keyboard Response {key}" if key else stimulus
            notes.append(Note(onset, 0.0, str(name)))
    rejected = None  # a rejected block lasts until the signal is accepted again
    for onset, flag in [*sorted(edges), (seconds, _ACCEPT)]:
        if flag == _REJECT and rejected is None:
            rejected = onset
        elif flag == _ACCEPT and rejected is not None:
            notes.append(Note(rejected, onset - rejected, "BAD_rejected"))
            rejected = None
    return notes


def _find_table(path: Path, file: BinaryIO, start: int, channels: int, stated_at: int, samples: int) -> _Table | None:
    """The latest events, at the position of the first table after `start`, where the samples begin.

    That table follows the last sample, and so gives the real length. `stated_at` and `samples` are the header's claims.
    Each edit of the events appends a table, and the header points to the last.
    """
    held = path.stat().st_size
    wrapped = reversed(range(stated_at, held, _WRAP))
    stated = next(filter(None, (_table_at(path, file, at) for at in wrapped if at > start)), None)
    end = stated.position if stated else held
    counted = [start + samples * channels * width for width in (2, 4) if samples]
    searched = () if stated and end in counted else _possible_heads(file, start, end, 2 * channels)
    glimpses = (_table_at(path, file, at, _GLIMPSE) for at in itertools.chain(counted, searched) if at < end)
    found = next((table for table in glimpses if table and _is_convincing(table, start, channels)), None)
    first = found and _table_at(path, file, found.position)
    return stated._replace(position=first.position) if stated and first else stated or first


def _table_at(path: Path, file: BinaryIO, position: int, most: int = limits.MAX_EVENTS) -> _Table | None:
    file.seek(position)
    kind, size, _ = _TABLE_HEAD.unpack(file.read(_TABLE_HEAD.size).ljust(_TABLE_HEAD.size, b"\xff"))
    width = _EVENT_BYTES.get(kind)
    if not width or size % width or not 0 <= size <= width * limits.MAX_EVENTS:
        return None
    if position + _TABLE_HEAD.size + size > path.stat().st_size:
        return None
    events = list(struct.iter_unpack(f"<HBBI{width - 8}x", file.read(min(size, most * width))))
    if position > _WRAP and kind != 3 and events:
        places = np.array([event[3] for event in events])
        places += _WRAP * np.cumsum(np.diff(places, prepend=0) < -_WRAP // 2)
        events = [(*event[:3], place) for event, place in zip(events, places.tolist(), strict=True)]
    file.seek(position + _TABLE_HEAD.size + size)
    return _Table(position, kind == 3, events, file.read(len(_FOOTER)) in (b"", _FOOTER))


def _is_convincing(table: _Table, start: int, channels: int) -> bool:
    """Samples can look like the head of a table, but not like one that ends the file or whose events fit."""
    if table.is_last or not table.events or table.counts_samples:
        return table.is_last
    return all(start <= place <= table.position and (place - start) % (2 * channels) == 0 for *_, place in table.events)


def _possible_heads(file: BinaryIO, start: int, end: int, step: int) -> Iterator[int]:
    """The positions, a whole number of steps after `start`, at which the bytes fit the head of a table."""
    span = max(BLOCK_BYTES // step, 1) * step
    for first in range(start + step, end, span):
        file.seek(first)
        content = np.frombuffer(file.read(span + _TABLE_HEAD.size - 1), np.uint8)
        if len(content) >= _TABLE_HEAD.size:
            heads = np.lib.stride_tricks.sliding_window_view(content, _TABLE_HEAD.size)[::step]
            fits = np.isin(heads[:, 0], list(_EVENT_BYTES)) & ~heads[:, 5:].any(axis=1)
            yield from (first + step * np.flatnonzero(fits)).tolist()
