"""Finds the table of events in a Neuroscan .cnt. It follows the last sample, and so gives the real length."""

import itertools
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np

from jaxeeg.io import limits
from jaxeeg.io.formats.lazy import BLOCK_BYTES

_HEAD = struct.Struct("<Bii")  # kind, bytes of events, and an offset that is always zero
_EVENT_BYTES = {1: 8, 2: 19, 3: 19}  # by kind
_FOOTER = b"NSI TFF"
_GLIMPSE = 32  # events, enough to tell a table from samples
_WRAP = 2**32  # positions have 32 bits


class Table(NamedTuple):
    position: int
    counts_samples: bool  # otherwise an event's place is a byte of the file
    events: list[tuple[int, int, int, int]]  # stimulus, key, buttons and place
    is_last: bool  # only the footer follows, if anything


def find_table(path: Path, file: BinaryIO, start: int, channels: int, stated_at: int, samples: int) -> Table | None:
    """The latest events, at the position of the first table after `start`, where the samples begin.

    `stated_at` and `samples` are the header's claims. Each edit of the events appends a table, and the header points
    to the last.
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


def _table_at(path: Path, file: BinaryIO, position: int, most: int = limits.MAX_EVENTS) -> Table | None:
    file.seek(position)
    kind, size, _ = _HEAD.unpack(file.read(_HEAD.size).ljust(_HEAD.size, b"\xff"))
    width = _EVENT_BYTES.get(kind)
    if not width or size % width or not 0 <= size <= width * limits.MAX_EVENTS:
        return None
    if position + _HEAD.size + size > path.stat().st_size:
        return None
    events = list(struct.iter_unpack(f"<HBBI{width - 8}x", file.read(min(size, most * width))))
    if position > _WRAP and kind != 3 and events:
        places = np.array([event[3] for event in events])
        places += _WRAP * np.cumsum(np.diff(places, prepend=0) < -_WRAP // 2)
        events = [(*event[:3], place) for event, place in zip(events, places.tolist(), strict=True)]
    file.seek(position + _HEAD.size + size)
    return Table(position, kind == 3, events, file.read(len(_FOOTER)) in (b"", _FOOTER))


def _is_convincing(table: Table, start: int, channels: int) -> bool:
    """Samples can look like the head of a table, but not like one that ends the file or whose events fit."""
    if table.is_last or not table.events or table.counts_samples:
        return table.is_last
    return all(start <= place <= table.position and (place - start) % (2 * channels) == 0 for *_, place in table.events)


def _possible_heads(file: BinaryIO, start: int, end: int, step: int) -> Iterator[int]:
    """The positions, a whole number of steps after `start`, at which the bytes fit the head of a table."""
    span = max(BLOCK_BYTES // step, 1) * step
    for first in range(start + step, end, span):
        file.seek(first)
        content = np.frombuffer(file.read(span + _HEAD.size - 1), np.uint8)
        if len(content) >= _HEAD.size:
            heads = np.lib.stride_tricks.sliding_window_view(content, _HEAD.size)[::step]
            fits = np.isin(heads[:, 0], list(_EVENT_BYTES)) & ~heads[:, 5:].any(axis=1)
            yield from (first + step * np.flatnonzero(fits)).tolist()
