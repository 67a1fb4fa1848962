"""Blackrock NSx, versions 2.2 to 3.0: packets of samples, each with the time of its first."""

import dataclasses
import struct
from collections.abc import Sequence
from pathlib import Path
from typing import BinaryIO

import numpy as np

from jaxeeg.errors import InputError
from jaxeeg.io import limits
from jaxeeg.io.channels.triggers import with_trigger_events
from jaxeeg.io.formats.lazy import end_of, gaps_between, read_frames, read_values, stretches_on_clock
from jaxeeg.io.options import ReadOptions
from jaxeeg.io.raw_file import RawFile, from_reader
from jaxeeg.io.tables.text import decode

_HEADER = struct.Struct("<8sBxI272xII16xI")
_CHANNEL = np.dtype(
    {
        "names": ["label", "digital", "analog", "unit"],
        "formats": ["S16", "2<i2", "2<i2", "S16"],
        "offsets": [4, 22, 26, 30],
        "itemsize": 66,
    }
)
_CLOCK_HZ = 30_000  # the header gives the rate as a period of this clock


def open_nsx(path: Path, options: ReadOptions) -> RawFile:
    held, absolute = path.stat().st_size, path.absolute()
    with path.open("rb") as file:
        head = file.read(_HEADER.size)
        if not head.startswith((b"NEURALCD", b"BRSMPGRP")):
            raise InputError(
                f"{path} starts with {head[:8]!r}, so it is no NSx file of version 2.2 or later. Earlier versions "
                "give neither names nor scales: convert it with Blackrock's tools."
            )
        limits.check_holds(path, _HEADER.size, held)
        _, version, start, period, ticks_per_second, count = _HEADER.unpack(head)
        limits.check_channel_count(path, count)
        limits.check_holds(path, max(start, _HEADER.size + count * _CHANNEL.itemsize), held)
        channels = read_values(file, _HEADER.size, count, _CHANNEL)
        packets = _packets(path, file, start, struct.Struct("<BQI" if version >= 3 else "<BII"), 2 * count)
    sfreq = _CLOCK_HZ / period
    if not packets:
        raise InputError(f"{path} holds no samples. Copy or export it again.")
    ticks, first_bytes, lengths = np.array(packets).T
    onsets = (ticks - ticks[0]) * sfreq / ticks_per_second
    stretches = stretches_on_clock(onsets, lengths, np.ones(len(packets), bool))
    end = end_of(stretches)
    limits.check_timing(path, sfreq, end)
    digital, analog = channels["digital"].astype(float), channels["analog"].astype(float)
    gains = np.diff(analog) / np.diff(digital)  # (rows, 1)
    offsets = analog[:, :1] - digital[:, :1] * gains

    def read_rows(rows: Sequence[int], first: int, stop: int) -> np.ndarray:
        signal = np.full((len(rows), stop - first), np.nan, np.float32)
        with absolute.open("rb") as file:
            for (onset, _, length), offset in zip(stretches, first_bytes.tolist(), strict=True):
                low, high = max(first, onset), min(stop, onset + length)
                if low < high:
                    counts = read_frames(file, offset, np.dtype("<i2"), count, rows, low - onset, high - onset)
                    signal[:, low - first : high - first] = counts * gains[list(rows)] + offsets[list(rows)]
        return signal

    labels = [decode(label.split(b"\0")[0]) for label in channels["label"].tolist()]
    units = tuple(decode(unit.split(b"\0")[0]) for unit in channels["unit"].tolist())
    gaps = gaps_between(stretches)
    raw_file = from_reader(path, read_rows, (count, end), sfreq=sfreq, labels=labels, gaps=gaps)
    return with_trigger_events(dataclasses.replace(raw_file, units=units))


def _packets(path: Path, file: BinaryIO, at: int, head: struct.Struct, frame_bytes: int) -> list[tuple[int, int, int]]:
    """The time, the first byte and the length of each packet that holds samples."""
    held = path.stat().st_size
    packets: list[tuple[int, int, int]] = []
    while at < held:
        limits.check_holds(path, at + head.size, held)
        file.seek(at)
        mark, ticks, length = head.unpack(file.read(head.size))
        if mark != 1:
            raise InputError(f"{path} has no packet of samples at byte {at:,}. It is damaged: copy it again.")
        if length == 1 and len(packets) > 100 and all(packet[2] == 1 for packet in packets[-100:]):
            raise InputError(f"{path} gives every sample a time of its own (PTP). Export it as EDF or BrainVision.")
        if length:
            packets.append((ticks, at + head.size, length))
        at += head.size + length * frame_bytes
    limits.check_holds(path, at, held)
    return packets
