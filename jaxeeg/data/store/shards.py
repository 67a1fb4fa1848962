"""Shard files: preprocessed recordings end to end, with a JSON file beside each that says where they lie.

A recording is its (samples, channels) float16 signal, its (seconds, channels) float16 scales, its events as JSON, then
its gaps and marks as JSON if it has any. The JSON file beside it is written last, so a shard without one is unfinished.
"""

import contextlib
import json
import uuid
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from jaxeeg.data.preprocessing.preprocess import Preprocessed
from jaxeeg.data.preprocessing.scales import ScaleGrid, usable_starts
from jaxeeg.data.settings import Preprocessing
from jaxeeg.io.recording import Recording
from jaxeeg.system import files

SHARDS = "shards"  # their folder in a store
SAMPLE = np.dtype("<f2")
REVISED = "+2"  # ends the key of a recording that was stored with other samples before revision 2
_ALIGNMENT = 64


class Placement(NamedTuple):
    """Where a recording lies in a shard, and what preparing it found."""

    key: str  # a hash of the source files' content and of the settings
    shard: str
    offset: int  # bytes
    n_samples: int
    n_scales: int
    event_bytes: int
    gain: float  # microvolts per stored unit
    fingerprint: str
    usable: Sequence[Sequence[int]]  # ranges of seconds at which a pretraining window may start
    fault_seconds: dict[str, float]  # channel-seconds, for the kinds that occur
    warnings: list[str]
    break_bytes: int = 0
    epoch_start: float = 0.0


class Seal(NamedTuple):
    """What a shard looked like when it was written."""

    size: int
    crc32: int
    mtime_ns: int


class ShardWriter:
    """Appends recordings to one open shard."""

    def __init__(self, name: str, file: BinaryIO) -> None:
        self._name, self._file, self.crc32 = name, file, 0
        self.contents: list[dict[str, Any]] = []

    def add(self, recording: Recording, settings: Preprocessing, key: str, **notes: str | int) -> None:
        """Preprocesses and appends a recording. If that fails, the shard is left as it was."""
        offset, crc32 = self._file.tell(), self.crc32
        try:
            source = Preprocessed(recording, settings)
            grid = ScaleGrid(len(source.channels), settings.sfreq)
            for block in source.blocks():
                grid.update(block)
                self._write(np.ascontiguousarray(block.T, SAMPLE).data)
        except BaseException:
            self._file.truncate(self._file.seek(offset))
            self.crc32 = crc32
            raise
        scales = grid.scales()
        events = json.dumps([[float(onset), float(length), name] for onset, length, name in recording.events]).encode()
        gaps, marks = source.breaks.gaps, source.breaks.marks
        breaks = json.dumps([gaps, marks]).encode() if gaps or marks else b""
        self._write(scales.astype(SAMPLE).tobytes() + events + breaks)
        self._write(bytes(-self._file.tell() % _ALIGNMENT))
        missing = sum(stop - start for start, stop in source.gaps) * len(source.channels) / settings.sfreq
        seconds = {**source.fault_seconds, "gap": missing}
        placement = Placement(
            key=key + REVISED * source.is_revised,
            shard=self._name,
            offset=offset,
            n_samples=source.n_samples,
            n_scales=len(scales),
            event_bytes=len(events),
            gain=source.gain,
            fingerprint=source.fingerprint,
            usable=usable_starts(scales, source.gaps, settings.sfreq),
            fault_seconds={kind: round(value, 3) for kind, value in seconds.items() if value},
            warnings=list(recording.warnings),
            break_bytes=len(breaks),
            epoch_start=recording.epoch_start,
        )
        montage = {"channels": source.channels, "positions": positions_to_json(source.positions)}
        self.contents.append({"placement": placement._asdict(), **montage, **notes})

    def _write(self, content: bytes | memoryview) -> None:
        self._file.write(content)
        self.crc32 = zlib.crc32(content, self.crc32)


@contextlib.contextmanager
def new_shard(folder: Path) -> Iterator[ShardWriter]:
    name = uuid.uuid4().hex[:16]
    path = folder / f"{name}.bin"
    with files.replacing(path) as temporary, temporary.open("wb") as file:
        writer = ShardWriter(name, file)
        yield writer
    if not writer.contents:
        path.unlink()
        return
    status = path.stat()
    seal = Seal(status.st_size, writer.crc32, status.st_mtime_ns)
    files.write_json(path.with_suffix(".json"), {"seal": seal._asdict(), "contents": writer.contents}, indent=None)


def positions_to_json(positions: np.ndarray) -> list[list[float] | None]:
    """(channels, 2, 3) -> six numbers a channel, or None where its place is unknown."""
    rows = np.asarray(positions, float).reshape(-1, 6).round(5)
    return [row.tolist() if np.isfinite(row).all() else None for row in rows]


def positions_from_json(rows: Any) -> np.ndarray:
    return np.array([row or [np.nan] * 6 for row in rows], np.float32).reshape(-1, 2, 3)
