"""The recordings of stores: one at a time as objects, or all at once as arrays."""

import itertools
import json
import weakref
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple, overload

import numpy as np

from jaxeeg.data.preprocessing.breaks import Breaks
from jaxeeg.data.store import maps
from jaxeeg.data.store.columns import Columns
from jaxeeg.data.store.shards import SAMPLE, Placement, positions_from_json
from jaxeeg.io.recording import Entry, Event, Trial

_CHUNK_ROWS = 1 << 15


class Montage(NamedTuple):
    channels: tuple[str, ...]
    positions: np.ndarray  # (channels, 2, 3), from the first recording with these channels


@dataclass(frozen=True, eq=False, slots=True, weakref_slot=True)
class Record:
    """One recording in a store."""

    entry: Entry
    place: Placement
    montage: Montage = field(repr=False)
    table: "Table" = field(repr=False)
    row: int = field(repr=False)

    def stored(self) -> np.ndarray:
        """(samples + seconds, channels) float16, memory-mapped: the signal, then the scale grid.

        Nothing is read ahead, so pass the parts that are wanted to `maps.request`.
        """
        return self.rows(0, self.place.n_samples + self.place.n_scales)

    def signal(self) -> np.ndarray:
        """(samples, channels) float16; NaN where bad or missing. `place.gain` turns it into microvolts."""
        return self.rows(0, self.place.n_samples)

    def rows(self, start: int, stop: int) -> np.ndarray:
        """`stored()[start:stop]` for rows that exist, but quicker."""
        place, count = self.place, len(self.montage.channels)
        content, row = self.table.shards[place.shard].content(), count * SAMPLE.itemsize
        return content[place.offset + row * start : place.offset + row * stop].view(SAMPLE).reshape(-1, count)

    def events(self) -> list[Event]:
        return [Event(*event) for event in self._json(0, self.place.event_bytes)]

    def breaks(self) -> Breaks:
        """Its seams, gaps and marks. A store of the first revision kept none."""
        place = self.place
        return Breaks(place.n_samples, *(self._json(place.event_bytes, place.break_bytes) if place.break_bytes else ()))

    def _json(self, skipped: int, size: int) -> Any:
        start = self.place.offset + self.stored().nbytes + skipped
        text = self.table.shards[self.place.shard].content()[start : start + size]
        maps.request([text])
        return json.loads(text.tobytes())


class Table:
    """The recordings of one store. Each is the same object for as long as anything holds it."""

    def __init__(self, columns: Columns, folder: Path) -> None:
        self.columns, self.store = columns, folder.parent
        self.shards = {name: maps.Shard(folder / f"{name}.bin") for name in columns.header["shards"]}
        self.montages = [
            Montage(tuple(item["channels"]), positions_from_json(item["positions"]))
            for item in columns.header["index"]["montages"]
        ]
        self.revision: int = columns.header["index"].get("revision", 1)  # of the reading and preprocessing
        self._alive: weakref.WeakValueDictionary[int, Record] = weakref.WeakValueDictionary()

    def record(self, row: int) -> Record:
        if (record := self._alive.get(row)) is None:
            item = self.columns.item(row)
            entry = item["entry"]
            entry.update(trials=tuple(Trial(*t) for t in entry["trials"]), companions=tuple(entry["companions"]))
            record = Record(Entry(**entry), Placement(**item["placement"]), self.montages[item["montage"]], self, row)
            self._alive[row] = record
        return record


class Records(Sequence[Record]):
    """A choice of recordings from several stores. Only indexing and iterating make objects of them."""

    def __init__(
        self, tables: Sequence[Table], rows: np.ndarray | None = None, changed: Mapping[int, Record] | None = None
    ) -> None:
        """`rows` count through all the tables, and `changed` replaces the records at some."""
        self._tables, self._changed = tables, changed or {}
        self._firsts = np.cumsum([0, *(len(table.columns) for table in tables)])
        self._rows = np.arange(self._firsts[-1], dtype=np.int32) if rows is None else rows

    @classmethod
    def of(cls, records: Iterable[Record]) -> "Records":
        """Its arrays say what the stores do, even of a record that was altered."""
        if isinstance(records, Records):
            return records
        records = list(records)
        tables = list(dict.fromkeys(record.table for record in records))
        firsts = dict(zip(tables, itertools.accumulate((len(t.columns) for t in tables), initial=0), strict=False))
        rows = [firsts[record.table] + record.row for record in records]
        return cls(tables, np.array(rows, np.int32), dict(zip(rows, records, strict=True)))

    def __len__(self) -> int:
        return len(self._rows)

    @overload
    def __getitem__(self, index: int) -> Record: ...
    @overload
    def __getitem__(self, index: slice | np.ndarray) -> "Records": ...
    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice | np.ndarray):
            return Records(self._tables, self._rows[index], self._changed)
        row = int(self._rows[index])
        number = int(self._firsts.searchsorted(row, side="right")) - 1
        return self._changed.get(row) or self._tables[number].record(row - int(self._firsts[number]))

    def __iter__(self) -> Iterator[Record]:
        for table, first, rows in self._chunks():
            for row in rows.tolist():
                yield self._changed.get(first + row) or table.record(row)

    def numbers(self, name: str) -> np.ndarray:
        """(recordings,): one of the columns."""
        return self._joined([table.columns.numbers(name) for table in self._tables])[self._rows]

    def texts(self, name: str) -> Iterator[list[bytes]]:
        """Each recording's `person`, `fingerprint` or `identity` as JSON, some thousands at a time."""
        return (table.columns.texts(name, rows) for table, _, rows in self._chunks())

    def corpora(self) -> tuple[np.ndarray, list[str]]:
        """Each recording's number in a list of corpora, and that list, which may hold others too."""
        return self._coded("corpus", lambda table: table.columns.header["corpora"])

    def channels(self) -> tuple[np.ndarray, list[tuple[str, ...]]]:
        """The same for the channels of their montages."""
        return self._coded("montage", lambda table: [montage.channels for montage in table.montages])

    def shards(self) -> tuple[np.ndarray, list[maps.Shard]]:
        """The same for their shards."""
        return self._coded("shard", lambda table: table.shards.values())

    def runs(self) -> tuple[np.ndarray, np.ndarray]:
        """Every range of seconds at which a pretraining window may start: its recording, and (ranges, 2) its ends."""
        counts = self._joined([table.columns.numbers("run_count") for table in self._tables])
        firsts, counts = (np.cumsum(counts, dtype=np.int32) - counts)[self._rows], counts[self._rows]
        owners = np.repeat(np.arange(len(self), dtype=np.int32), counts)
        places = (firsts - (np.cumsum(counts, dtype=np.int32) - counts))[owners]
        places += np.arange(len(owners), dtype=np.int32)
        return owners, self._joined([table.columns.numbers("runs") for table in self._tables]).reshape(-1, 2)[places]

    def distinct(self, name: str) -> "Records":
        """The first recording of each `path`, `person` or `fingerprint`."""
        return self._without(_repeats(self.numbers(name))[0])

    def by_path(self) -> "Records":
        """Each file once, with the trials of all its mentions: two manifests may each label a part of one."""
        copies, originals = _repeats(self.numbers("path"))
        labelled, changed = self.numbers("has_trials")[copies] > 0, dict(self._changed)
        for copy, original in zip(copies[labelled].tolist(), originals[labelled].tolist(), strict=True):
            first = changed.get(row := int(self._rows[original])) or self[original]
            if trials := [trial for trial in self[copy].entry.trials if trial not in first.entry.trials]:
                changed[row] = replace(first, entry=replace(first.entry, trials=(*first.entry.trials, *trials)))
        return Records(self._tables, self._rows, changed)._without(copies)

    def by_signal(self) -> tuple["Records", "Records", "Records"]:
        """The first of each signal, the copies that this leaves out, and the original of each copy."""
        copies, originals = _repeats(self.numbers("fingerprint"))
        return self._without(copies), self[copies], self[originals]

    def _without(self, indices: np.ndarray) -> "Records":
        return Records(self._tables, np.delete(self._rows, indices), self._changed) if len(indices) else self

    def _coded(self, name: str, values_of: Callable[[Table], Iterable[Hashable]]) -> tuple[np.ndarray, list[Any]]:
        known: dict[Hashable, int] = {}
        parts = []
        for table in self._tables:
            numbers = np.array([known.setdefault(value, len(known)) for value in values_of(table)], np.int32)
            parts.append(numbers[table.columns.numbers(name)])
        return self._joined(parts)[self._rows], list(known)

    def _chunks(self) -> Iterator[tuple[Table, int, np.ndarray]]:
        """Stretches that lie in one table: it, the row at which it begins, and the rows within it."""
        for start in range(0, len(self), _CHUNK_ROWS):
            rows = self._rows[start : start + _CHUNK_ROWS]
            numbers = self._firsts.searchsorted(rows, side="right") - 1
            for begin, end in itertools.pairwise([0, *(np.flatnonzero(np.diff(numbers)) + 1), len(rows)]):
                first = int(self._firsts[numbers[begin]])
                yield self._tables[numbers[begin]], first, rows[begin:end] - first

    @staticmethod
    def _joined(parts: list[np.ndarray]) -> np.ndarray:
        return parts[0] if len(parts) == 1 else np.concatenate(parts or [np.zeros(0, np.int32)])


def _repeats(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The indices of values that have occurred before, in order, and where each first did."""
    ordered = np.sort(values)
    if not (ordered[1:] == ordered[:-1]).any():
        return np.zeros(0, int), np.zeros(0, int)
    order = np.argsort(values)
    starts = np.flatnonzero(np.concatenate([[True], ordered[1:] != ordered[:-1]]))
    del ordered
    firsts = np.empty(len(values), np.int32)
    firsts[order] = np.repeat(np.minimum.reduceat(order, starts).astype(np.int32), np.diff(starts, append=len(order)))
    copies = np.flatnonzero(firsts != np.arange(len(values), dtype=np.int32))
    return copies, firsts[copies]
