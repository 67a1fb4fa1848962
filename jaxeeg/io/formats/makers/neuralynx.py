"""Neuralynx: a .ncs file for each channel. Those in a folder with one start and rate are one recording."""

import re
import struct
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxeeg.errors import InputError
from jaxeeg.io import limits
from jaxeeg.io.folders import head_of
from jaxeeg.io.formats import lazy
from jaxeeg.io.marks import annotated
from jaxeeg.io.options import ReadOptions
from jaxeeg.io.raw_file import Note, RawFile, from_reader
from jaxeeg.io.tables.text import decode, decode_field

_HEADER_BYTES = 2**14
_RECORD = np.dtype([("time", "<u8"), ("channel", "<u4"), ("rate", "<u4"), ("valid", "<u4"), ("samples", "<i2", 512)])
_EVENT = struct.Struct("<6xQ2xH38x128s")  # microseconds, the state of the TTL port, text


class _Channel(NamedTuple):
    path: Path
    label: str
    gain: float  # microvolts for each count
    sfreq: float
    origin: int  # microseconds
    ends: np.ndarray  # (records,) the number of samples up to the end of each
    stretches: list[tuple[int, int, int]]

    def read(self, rows: Sequence[int], start: int, stop: int) -> np.ndarray:
        """(1, stop - start), counting stored samples."""
        first, last = np.searchsorted(self.ends, [start, stop - 1], side="right").tolist()
        with self.path.open("rb") as file:
            records = lazy.read_values(file, _HEADER_BYTES + first * _RECORD.itemsize, last + 1 - first, _RECORD)
        samples = records["samples"][np.arange(512) < records["valid"][:, None]]
        skipped = start - (int(self.ends[first - 1]) if first else 0)
        return samples[None, skipped : skipped + stop - start] * np.float32(self.gain)


def _channel_files(path: Path) -> Iterator[Path]:
    """The files of the recording that `path` belongs to, in the order of their channels' numbers."""
    files, own = (file for file in path.parent.iterdir() if file.suffix.lower() == ".ncs"), _identity(path)
    ordered = sorted(files, key=lambda file: re.sub(r"\d+", lambda number: number[0].zfill(9), file.name))
    return (file for file in ordered if file.name == path.name or (own and _identity(file) == own))


def is_first_channel(path: Path) -> bool:
    """The first file stands for its recording."""
    return next(_channel_files(path), path).name == path.name


def companions(path: Path) -> list[Path]:
    return [*(file for file in _channel_files(path) if file.name != path.name), *_event_files(path)]


def open_neuralynx(path: Path, options: ReadOptions) -> RawFile:
    files = list(_channel_files(path))
    limits.check_channel_count(path, len(files))
    channels = [_channel(file) for file in files]
    sfreq, origin = channels[0].sfreq, channels[0].origin
    n_samples = max(lazy.end_of(channel.stretches) for channel in channels)

    def read_rows(rows: Sequence[int], start: int, stop: int) -> np.ndarray:
        chosen = (channels[row] for row in rows)
        return np.vstack([lazy.read_stretches(each.read, each.stretches, [0], start, stop) for each in chosen])

    labels = [channel.label for channel in channels]
    gaps = sorted({gap for channel in channels for gap in lazy.gaps_between(channel.stretches)})
    raw_file = from_reader(path, read_rows, (len(labels), n_samples), sfreq=sfreq, labels=labels, unit="uV", gaps=gaps)
    return annotated(raw_file, (note for file in _event_files(path) for note in _events(file, origin)))


def _identity(path: Path) -> bytes:
    """The first time and the rate, or nothing if the file has no samples."""
    head = head_of(path, _HEADER_BYTES + 16)[_HEADER_BYTES:]
    return head[:8] + head[12:]


def _channel(path: Path) -> _Channel:
    with path.open("rb") as file:
        facts = dict(re.findall(r"^\s*-(\w+)[ \t]+(.*?)\s*$", decode(file.read(_HEADER_BYTES).rstrip(b"\0")), re.M))
        if not {"ADBitVolts", "SamplingFrequency"} <= facts.keys():
            raise InputError(f"{path} gives no ADBitVolts or SamplingFrequency, as Neuralynx does. Copy it again.")
        if path.stat().st_size == _HEADER_BYTES:
            raise InputError(f"{path} is a channel on which nothing was recorded. Leave it out.")
        count = lazy.whole_frames(path, _RECORD.itemsize, _HEADER_BYTES)
        times, valid = np.empty((2, count), np.int64)
        for first, block in lazy.frame_blocks(file, _HEADER_BYTES, _RECORD, 1, 0, count):
            part, records = slice(first, first + len(block)), block[:, 0]
            times[part], valid[part] = records["time"], np.minimum(records["valid"], 512)
    sfreq, ends = float(facts["SamplingFrequency"]), np.cumsum(valid)
    limits.check_timing(path, sfreq, int(ends[-1]))
    lags = np.diff(times) * sfreq / 1e6 - valid[:-1]  # samples missing after each record
    stretches = lazy.stretches_on_clock((times - times[0]) * sfreq / 1e6, valid, np.r_[True, np.abs(lags) > 0.9])
    gain = float(facts["ADBitVolts"]) * (-1e6 if facts.get("InputInverted", "").lower() == "true" else 1e6)
    label = facts.get("AcqEntName", path.stem).strip('"')
    return _Channel(path.absolute(), label, gain, sfreq, int(times[0]), ends, stretches)


def _event_files(path: Path) -> list[Path]:
    return sorted(file for file in path.parent.iterdir() if re.fullmatch(r"events.*\.nev", file.name, re.IGNORECASE))


def _events(path: Path, origin: int) -> Iterator[Note]:
    limits.check_events(path, path.stat().st_size // _EVENT.size)
    limits.check_holds(path, _HEADER_BYTES, path.stat().st_size)
    if path.stat().st_size > _HEADER_BYTES:
        lazy.whole_frames(path, _EVENT.size, _HEADER_BYTES)
    for time, port, content in _EVENT.iter_unpack(path.read_bytes()[_HEADER_BYTES:]):
        text = decode_field(content)
        if text.startswith("TTL Input") and port:
            yield Note((time - origin) / 1e6, 0.0, str(port))
        elif not text.startswith(("TTL Input", "Starting Recording", "Stopping Recording")):
            yield Note((time - origin) / 1e6, 0.0, text)
