"""Neuroscan .cnt, whose header tells neither 16 from 32 bits nor, past 2 GB, where the samples end."""

import struct
from collections.abc import Sequence
from pathlib import Path
from typing import BinaryIO

import numpy as np

from jaxeeg.errors import InputError
from jaxeeg.io import limits
from jaxeeg.io.formats.lazy import binary_reader, read_values
from jaxeeg.io.formats.mne_files import open_with_mne
from jaxeeg.io.marks import annotated
from jaxeeg.io.options import ReadOptions
from jaxeeg.io.stored import Note, Stored
from jaxeeg.io.text import decode

_SETUP_BYTES = 900
_ELECTRODE = np.dtype(
    {
        "names": ["label", "bad", "baseline", "sensitivity", "calibration"],
        "formats": ["S10", "u1", "<i2", "<f4", "<f4"],
        "offsets": [0, 14, 47, 59, 71],
        "itemsize": 75,
    }
)
_EVENT_BYTES = {1: 8, 2: 19, 3: 19}  # by the kind of event table
_DC_RESET, _REJECT, _ACCEPT, _PAUSE = 0xB, 0xC, 0xD, 0xE  # in the upper half of the byte for the keypad
_TABLE_HEAD = struct.Struct("<Bii")


def open_cnt(path: Path, options: ReadOptions) -> Stored:
    held = path.stat().st_size
    with path.open("rb") as file:
        setup = file.read(_SETUP_BYTES)
        if setup.startswith((b"RIFF", b"RF64")):  # ANT Neuro uses the same suffix
            return open_with_mne(path, options, "read_raw_ant")
        limits.check_holds(path, _SETUP_BYTES, held)
        count, sfreq = struct.unpack_from("<H4xH", setup, 370)
        stated_samples, table_at, block_bytes = struct.unpack_from("<I18xI4xi", setup, 864)
        limits.check_channel_count(path, count)
        start = _SETUP_BYTES + count * _ELECTRODE.itemsize
        limits.check_holds(path, start, held)
        electrodes = read_values(file, _SETUP_BYTES, count, _ELECTRODE)
        end, kind, table = _event_table(path, file, start, table_at)
        width = _sample_width(path, file, start, end, count, stated_samples, blocked=block_bytes > 4)
    n_samples = (end - start) // (count * width)
    limits.check_timing(path, sfreq, n_samples)
    if block_bytes > 4:  # old amplifiers store each channel in blocks
        return open_with_mne(path, options, "read_raw_cnt", data_format=f"int{8 * width}")
    warnings = []
    if stated_samples not in (0, n_samples):
        padded = 0.9 * n_samples < stated_samples < n_samples
        warnings.append(
            f"The header gives {stated_samples:,} samples, and there is room for {n_samples:,} of {8 * width} bits. "
            f"{stated_samples if padded else n_samples:,} were read."
        )
        n_samples = stated_samples if padded else n_samples

    read_counts = binary_reader(path, start, np.dtype(f"<i{width}"), (count, n_samples), interleaved=True)
    baselines = electrodes["baseline"].astype(np.float32)
    gains = electrodes["sensitivity"] * electrodes["calibration"] / np.float32(204.8)

    def read_rows(rows: Sequence[int], first: int, stop: int) -> np.ndarray:
        return (read_counts(rows, first, stop) - baselines[list(rows), None]) * gains[list(rows), None]

    labels = tuple(decode(label.split(b"\0")[0]).strip() for label in electrodes["label"].tolist())
    stored = Stored(
        path=path,
        labels=labels,
        units=("uV",) * count,
        kinds=("",) * count,
        rates=(float(sfreq),) * count,
        n_samples=n_samples,
        read_rows=read_rows,
        bad=tuple(label for label, bad in zip(labels, electrodes["bad"], strict=True) if bad),
        warnings=tuple(warnings),
    )
    return annotated(stored, _notes(table, kind, start, count * width, sfreq, n_samples / sfreq))


def _event_table(path: Path, file: BinaryIO, start: int, stated: int) -> tuple[int, int, bytes]:
    """Where the table begins, which is where the samples end; its kind; and its entries."""
    held = path.stat().st_size
    limits.check_holds(path, stated + _TABLE_HEAD.size, held)
    for position in reversed(range(stated, held - _TABLE_HEAD.size + 1, 2**32)):  # the stated position wraps at 4 GB
        file.seek(position)
        kind, size, _ = _TABLE_HEAD.unpack(file.read(_TABLE_HEAD.size))
        if position >= start and kind in _EVENT_BYTES and size >= 0 and size % _EVENT_BYTES[kind] == 0:
            limits.check_holds(path, position + _TABLE_HEAD.size + size, held)
            limits.check_events(path, size // _EVENT_BYTES[kind])
            return position, kind, file.read(size)
    raise InputError(
        f"{path} has no Neuroscan event table at byte {stated:,}, where its header puts it. It is damaged or in "
        "another format: copy or export it again."
    )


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


def _notes(table: bytes, kind: int, start: int, frame_bytes: int, sfreq: float, seconds: float) -> list[Note]:
    notes, edges = [], []
    for at in range(0, len(table), _EVENT_BYTES[kind]):
        stimulus, key, buttons, offset = struct.unpack_from("<HBBI", table, at)
        sample = offset if kind == 3 else (offset - start) // frame_bytes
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
