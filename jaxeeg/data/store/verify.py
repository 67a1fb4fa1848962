"""Checking that shards hold what was written: once after a copy, on several threads, and shared among the hosts."""

import concurrent.futures
import contextlib
import json
import os
import zlib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from jaxeeg.data.store.shards import SHARDS, Seal
from jaxeeg.errors import counted
from jaxeeg.progress import log, progress
from jaxeeg.system import files

NOTES = "verified.json"
_THREADS = 8  # reading and CRC-32 both release the GIL
_ROUND = 4 * _THREADS  # shards for each host between exchanges; an interruption loses no more than that
_ANNOUNCED_BYTES = 1 << 28


class Team(NamedTuple):
    """The processes that open a store together."""

    rank: int = 0
    gather: Callable[[Any], list[Any]] = lambda value: [value]  # everyone's plain data, by rank; all must call it


ALONE = Team()
team = ALONE  # of this job; starting several hosts sets it, so that nothing here need know JAX


def derived_paths(store: Path, name: str) -> tuple[Path, Path]:
    """Where something worked out from a store is kept: in it, or in the cache, since it may be read-only."""
    return store / name, files.cache_folder() / "opened" / files.digest(str(store.resolve())) / name


class Notes:
    """The files of a store that were found whole at another date than their seal's."""

    def __init__(self, store: Path) -> None:
        self._paths = derived_paths(store, NOTES)
        self._known: set[tuple[Any, ...]] = set()
        for path in self._paths:
            with contextlib.suppress(OSError, ValueError, TypeError):  # without the notes the check merely runs again
                self._known.update(map(tuple, json.loads(path.read_bytes())))

    def vouch_for(self, name: str, seal: Seal, mtime_ns: int) -> bool:
        return mtime_ns == seal.mtime_ns or (name, seal.size, seal.crc32, mtime_ns) in self._known

    def add(self, found: Mapping[str, Seal], in_store: bool = True) -> bool:
        """Notes these files at the dates in their seals. Returns whether that could be written anywhere."""
        self._known.update((name, *seal) for name, seal in found.items())
        content, is_kept = json.dumps(list(self._known)).encode(), False
        for path in self._paths if in_store else self._paths[1:]:
            with contextlib.suppress(OSError):
                files.write_bytes(path, content)
                is_kept = True
        return is_kept


def damaged_shards(store: Path, seals: Mapping[str, Seal], team: Team = ALONE) -> list[str]:
    """The shards that any host finds missing or changed. Only those touched or copied since writing are read through.

    Hosts that see the very same files divide them. One with a copy of its own checks all of that.
    """
    notes, paths = Notes(store), {name: store / SHARDS / f"{name}.bin" for name in seals}
    damaged, doubted, marks = [], {}, []
    with contextlib.ExitStack() as stack:
        pool = concurrent.futures.ThreadPoolExecutor(_THREADS)
        stack.callback(pool.shutdown, cancel_futures=True)
        for (name, seal), status in zip(seals.items(), pool.map(_status, paths.values()), strict=True):
            if status is None or status.st_size != seal.size:
                damaged.append(name)
            elif not notes.vouch_for(name, seal, status.st_mtime_ns):
                doubted[name] = seal._replace(mtime_ns=status.st_mtime_ns)
                marks.append((name, doubted[name], status.st_ctime_ns))
        views, counts, missing = zip(*team.gather([files.digest(marks), len(doubted), damaged]), strict=True)
        everywhere = {name for names in missing for name in names}
        if not any(counts):
            return sorted(everywhere)

        peers = [rank for rank, view in enumerate(views) if view == views[team.rank]]
        rounds = max(-(-count // (_ROUND * views.count(view))) for view, count in zip(views, counts, strict=True))
        names, size, is_kept = list(doubted), _ROUND * len(peers), True
        if (total := sum(seal.size for seal in doubted.values())) >= _ANNOUNCED_BYTES:
            log.info(
                "%s was copied or touched, so %s (%.1f GB) will be verified, once, by %s",
                *(store, counted(len(names), "shard"), total / 1e9, counted(len(peers), "process", "processes")),
            )
        shown = progress("Verifying", len(names)) if total >= _ANNOUNCED_BYTES else contextlib.nullcontext()
        advance = stack.enter_context(shown)
        for first in range(0, rounds * size, size):
            part, failed = names[first : first + size], []
            own = part[peers.index(team.rank) :: len(peers)]
            checksums = pool.map(_checksum, [paths[name] for name in own])
            for done, (name, crc32) in enumerate(zip(own, checksums, strict=True), 1):
                if crc32 != seals[name].crc32:
                    failed.append(name)
                if advance:
                    advance(first + len(part) * done // len(own), "shards")
            everywhere.update(name for found in team.gather(failed) for name in found)
            if whole := {name: doubted[name] for name in part if name not in everywhere}:
                is_kept = notes.add(whole, in_store=team.rank == peers[0])
    if not is_kept:
        log.warning(
            "%s and the cache are read-only, so it will be verified again. Set JAXEEG_CACHE to a writable folder.",
            store,
        )
    return sorted(everywhere)


def _status(path: Path) -> os.stat_result | None:
    try:
        return path.stat()
    except OSError:
        return None


def _checksum(path: Path) -> int | None:
    crc32 = 0
    try:
        with path.open("rb") as file:
            while piece := file.read(1 << 20):
                crc32 = zlib.crc32(piece, crc32)
    except OSError:  # raising would leave the other hosts waiting
        return None
    return crc32
