"""A store's index as arrays, so that a million recordings need no Python object each.

They are derived from `store.json` and kept in a file, which is made again whenever it is missing, stale or damaged.
That file is the arrays end to end, a JSON header, the header's length, and a CRC-32 of all that.
"""

import collections
import contextlib
import hashlib
import itertools
import json
import os
import zlib
from collections.abc import Iterable, Iterator, Sequence
from json.encoder import encode_basestring_ascii as _quoted
from pathlib import Path
from typing import Any

import numpy as np

from jaxeeg.data.store import index, maps
from jaxeeg.data.store.shards import Seal
from jaxeeg.data.store.verify import Notes, derived_paths
from jaxeeg.progress import log, progress
from jaxeeg.system import files

COLUMNS = "store.columns"
_LAYOUT = 3  # raise it when the columns change, so that old files are made again
_KEPT_FROM_BYTES = 1 << 20  # a shorter index is as quickly parsed again
_PIECE_BYTES = 1 << 23
_KEPT_WARNINGS = 100
_BATCH = 256  # recordings that are parsed before they are turned into arrays


def code_of(text: str) -> int:
    """64 bits that stand for a name. Among a million, two share them with a chance of 3 in 100 million."""
    return int(_codes([text])[0])


def _codes(texts: Iterable[str]) -> np.ndarray:
    digests = [hashlib.blake2b(text.encode(errors="surrogatepass"), digest_size=8).digest() for text in texts]
    return np.frombuffer(b"".join(digests), "<u8")


class Columns:
    """The arrays, and the index that they came from."""

    def __init__(self, content: np.ndarray, source: np.ndarray) -> None:
        self._content, self._source = content, source
        self.header = json.loads(content[-12 - int.from_bytes(content[-12:-4].tobytes()) : -12].tobytes())

    def __len__(self) -> int:
        return len(self._view("start"))

    def numbers(self, name: str) -> np.ndarray:
        """A number for each recording; or for `runs`, the start and stop of every usable range."""
        values = self._view(name).copy()
        maps.release(self._content)
        return values

    def texts(self, name: str, rows: np.ndarray) -> list[bytes]:
        bounds = self._view(f"{name}_bounds")
        starts, stops = bounds[rows], bounds[rows + 1]
        first = starts.min()
        text = self._view(f"{name}_text")[first : stops.max()].tobytes()
        maps.release(self._content)
        return [text[a:b] for a, b in zip((starts - first).tolist(), (stops - first).tolist(), strict=True)]

    def item(self, row: int) -> dict[str, Any]:
        """All that the index says of a recording."""
        return json.loads(self._source[self._view("start")[row] : self._view("stop")[row]].tobytes())

    def _view(self, name: str) -> np.ndarray:
        dtype, offset, count = self.header["arrays"][name]
        return np.ndarray(count, dtype, self._content, offset)


def columns_of(store: Path) -> Columns:
    path = store / index.INDEX
    with index.readable(path), path.open("rb") as file:
        status = os.fstat(file.fileno())
        is_short = status.st_size < _KEPT_FROM_BYTES
        source = np.frombuffer(file.read(), np.uint8) if is_short else maps.mapped(file)
    if not is_short and (columns := _kept(store, source, status.st_mtime_ns)) is not None:
        return columns
    with index.readable(path):
        pieces = list(_pieces(*_derived(path, source, status.st_mtime_ns, is_short)))
    if not is_short:
        for place in derived_paths(store, COLUMNS):
            with contextlib.suppress(OSError):
                # Another process may be quicker, and on a network disk replacing its file would break its map.
                was_there = place.exists()
                if (columns := _kept(store, source, status.st_mtime_ns)) is not None:
                    return columns
                with files.replacing(place, overwrite=was_there) as temporary, temporary.open("wb") as out:
                    out.writelines(pieces)
        if (columns := _kept(store, source, status.st_mtime_ns)) is not None:
            return columns
        log.warning(
            "%s and the cache are read-only, so it will be indexed again. Set JAXEEG_CACHE to a writable folder.", store
        )
    return Columns(np.frombuffer(b"".join(pieces), np.uint8), source)


def _kept(store: Path, source: np.ndarray, mtime_ns: int) -> Columns | None:
    for place in derived_paths(store, COLUMNS):
        try:
            with place.open("rb") as file:
                content = maps.mapped(file)
        except OSError:
            continue
        if len(content) < 12 or _checksum(content, len(content) - 4) != int.from_bytes(content[-4:].tobytes()):
            continue
        columns = Columns(content, source)
        if columns.header["layout"] != _LAYOUT or (seal := Seal(*columns.header["seal"])).size != len(source):
            continue
        if (notes := Notes(store)).vouch_for(index.INDEX, seal, mtime_ns):
            return columns
        if _checksum(source, len(source)) == seal.crc32:
            notes.add({index.INDEX: seal._replace(mtime_ns=mtime_ns)})
            return columns
    return None


def _checksum(content: np.ndarray, size: int) -> int:
    crc32 = 0
    for first in range(0, size, _PIECE_BYTES):
        crc32 = zlib.crc32(content[first : min(first + _PIECE_BYTES, size)].data, crc32)
        maps.release(content)
    return crc32


def _derived(path: Path, source: np.ndarray, mtime_ns: int, is_short: bool) -> tuple[dict[str, Any], dict[str, Any]]:
    builder, head = _Builder(), {}
    megabytes = -(-len(source) // 10**6)
    with contextlib.nullcontext() if is_short else progress("Indexing the store, once", megabytes) as advance:
        items = []
        for key, value in index.fields(path, source):
            if key != "recordings":
                head[key] = value
                continue
            items.append(value)
            if len(items) == _BATCH:
                builder.add(items)
                items.clear()
                if advance:
                    advance(value.stop // 10**6)
        builder.add(items)
    required = ["format_version", "source", "preprocessing", "complete"]
    required += ["shards", "montages", "failures", "warnings"] if head["complete"] else []
    header = {
        "layout": _LAYOUT,
        "seal": Seal(len(source), _checksum(source, len(source)), mtime_ns),
        "index": {"revision": head.get("revision", 1), **{key: head[key] for key in required}},
        **builder.summary(),
    }
    return header, builder.arrays


def _pieces(header: dict[str, Any], arrays: dict[str, list[np.ndarray]]) -> Iterator[Any]:
    pieces: list[Any] = []
    places, offset = {}, 0
    for name, parts in arrays.items():
        size = sum(part.nbytes for part in parts)
        places[name] = parts[0].dtype.str, offset, size // parts[0].itemsize
        pieces += *parts, bytes(-size % 8)
        offset += size + len(pieces[-1])
    text, crc32 = json.dumps({**header, "arrays": places}).encode(), 0
    for piece in (*pieces, text, len(text).to_bytes(8)):
        crc32 = zlib.crc32(piece, crc32)
        yield piece
    yield crc32.to_bytes(4)


class _Builder:
    """Collects each column in parts, since growing it in one piece would take twice its memory."""

    def __init__(self) -> None:
        self.arrays: dict[str, list[np.ndarray]] = collections.defaultdict(list)
        self._corpora: dict[str, int] = {}
        self._shards: dict[str, int] = {}
        self._faults: dict[str, float] = collections.defaultdict(float)
        self._warnings: dict[str, list[Any]] = {}

    def add(self, items: Sequence[index.Item]) -> None:
        entries, places = ([item.values[key] for item in items] for key in ("entry", "placement"))
        people = [f"{entry['corpus']}/{entry['subject']}" for entry in entries]
        fingerprints = [place["fingerprint"] for place in places]
        columns: dict[str, np.ndarray] = {
            "start": np.array([item.start for item in items], np.int64),
            "stop": np.array([item.stop for item in items], np.int64),
            "offset": np.array([place["offset"] for place in places], np.int64),
            "n_samples": np.array([place["n_samples"] for place in places], np.int64),
            "gain": np.array([place["gain"] for place in places], np.float32),
            "path": _codes(entry["path"] for entry in entries),
            "person": _codes(people),
            "fingerprint": _codes(fingerprints),
            # These three count into the header's lists.
            "corpus": _numbered(self._corpora, [entry["corpus"] for entry in entries]),
            "shard": _numbered(self._shards, [place["shard"] for place in places]),
            "montage": np.array([item.values["montage"] for item in items], np.int32),
            "has_trials": np.array([bool(entry["trials"]) for entry in entries], bool),
            "run_count": np.array([len(place["usable"]) for place in places], np.int32),
            "runs": np.array([end for place in places for run in place["usable"] for end in run], np.int32),
        }
        for name, values in columns.items():
            self.arrays[name].append(values)
        self._add_texts("person", [_quoted(person) for person in people])
        self._add_texts("fingerprint", [_quoted(fingerprint) for fingerprint in fingerprints])
        identities = [  # runs keep a digest of these
            json.dumps((person, entry["session"], place["key"], place["fingerprint"], place["usable"]))
            for person, entry, place in zip(people, entries, places, strict=True)
        ]
        self._add_texts("identity", identities)
        for entry, place in zip(entries, places, strict=True):
            for kind, seconds in place["fault_seconds"].items():
                self._faults[kind] += seconds
            for warning in place["warnings"]:
                self._warnings.setdefault(warning, [warning, entry["name"], 0])[2] += 1

    def _add_texts(self, name: str, texts: list[str]) -> None:
        if not (bounds := self.arrays[f"{name}_bounds"]):
            bounds.append(np.zeros(1, np.int64))
        bounds.append(bounds[-1][-1] + np.cumsum([len(text) for text in texts], dtype=np.int64))
        self.arrays[f"{name}_text"].append(np.frombuffer("".join(texts).encode("ascii"), np.uint8))

    def summary(self) -> dict[str, Any]:
        people = np.sort(np.concatenate(self.arrays["person"]))
        return {
            "corpora": list(self._corpora),
            "shards": list(self._shards),
            "people": int(np.count_nonzero(people[1:] != people[:-1])) + bool(len(people)),
            "samples": sum(int(part.sum()) for part in self.arrays["n_samples"]),
            "fault_seconds": self._faults,
            "warnings": list(itertools.islice(self._warnings.values(), _KEPT_WARNINGS)),
            "warning_count": len(self._warnings),
        }


def _numbered(known: dict[str, int], names: list[str]) -> np.ndarray:
    return np.array([known.setdefault(name, len(known)) for name in names], np.int32)
