"""Making a store from a source: in parallel, resumably, and redoing only what changed."""

import contextlib
import functools
import itertools
import json
import os
import threading
import time
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import filelock

from jaxeeg.data.settings import LATER_PREPROCESSING, Preprocessing
from jaxeeg.data.store import reading
from jaxeeg.data.store.columns import COLUMNS
from jaxeeg.data.store.shards import REVISED, Seal, new_shard
from jaxeeg.data.store.verify import NOTES, damaged_shards
from jaxeeg.errors import InputError, listed
from jaxeeg.io.corpora import tasks_of
from jaxeeg.io.folders import UNLISTABLE, absolute
from jaxeeg.io.options import ReadOptions
from jaxeeg.io.recording import Entry
from jaxeeg.io.sources.listing import discover, read_entry
from jaxeeg.progress import log, progress
from jaxeeg.system import files
from jaxeeg.system.heap import keep_freed_memory
from jaxeeg.system.job_memory import workers_that_fit

REVISION = 3  # raise it when reading or preprocessing gives other results, so that `prepare` redoes old work
# Runs know their data by its keys, so a key must outlast a revision that leaves its recording as it was.
_KEY_REVISION = 1
_SHARD_SOURCE_BYTES = 1 << 30
_PARALLEL_SOURCE_BYTES = 1 << 27  # below this, starting workers takes longer than they save
_WORKER_BYTES = 1 << 29  # of memory, with some to spare
_LOCK = ".lock"


class _Pending(NamedTuple):
    entry: Entry
    stamp: str  # changes whenever the files might have; cheap, unlike the key
    size: int


class _Recipe(NamedTuple):
    """Everything besides the files that decides what is stored."""

    options: ReadOptions
    preprocessing: Preprocessing

    def digest(self, revision: int) -> str:
        montage = Path(self.options.montage or "")
        electrodes = files.content_hash(montage) if montage.is_file() else None
        steps = {key: value for key, value in self.preprocessing if value or key not in LATER_PREPROCESSING}
        return files.digest([revision, self.options.model_dump(), steps, electrodes])


def cached_store_path(
    source: Path, options: ReadOptions, preprocessing: Preprocessing, revision: int | None = None
) -> Path:
    settings = _Recipe(options, preprocessing).digest(revision or REVISION)
    return files.cache_folder() / "stores" / files.digest([str(absolute(source)), settings])


def prepare_store(
    source: Path,
    out: Path,
    options: ReadOptions,
    preprocessing: Preprocessing,
    *,
    strict: bool = False,
    workers: int | None = None,
    part: tuple[int, int] | None = None,
) -> None:
    """Brings the store at `out` up to date with `source`.

    `part=(i, n)` does every n-th recording from the i-th, beside other jobs that do the rest, and writes no index.
    """
    listing = discover(source, options)
    listing.check_not_empty(source)
    recipe = _Recipe(options, preprocessing)
    header = {
        "format_version": reading.FORMAT_VERSION,
        "revision": REVISION,
        "source": str(absolute(source)),
        "reading": options.model_dump(),
        "preprocessing": preprocessing.model_dump(),
    }
    folder = out / reading.SHARDS
    with contextlib.ExitStack() as lock:
        lock.enter_context(_locked(out))
        previous = _previous_index(out, header)
        if previous.get("revision", 1) < REVISION and previous["recordings"]:
            log.info("%s was prepared by an earlier jaxeeg, so every recording is read again.", out)
        entries = listing.entries
        if part is not None:
            entries = entries[part[0] :: part[1]]
            lock.close()
        pending, failures = _stamped(entries, recipe.digest(REVISION))
        warnings = [*listing.warnings, *listing.passed_over(source)]
        for name, reason in listing.skipped:
            if reason.startswith(UNLISTABLE):
                failures[name] = f"{source / name}: {reason}. Check its permissions."
        done = _reusable(folder, pending, previous, recipe.digest(_KEY_REVISION))
        todo = [item for item in pending if item.stamp not in done]
        if failures and strict:
            raise InputError(next(iter(failures.values())))
        for contents, failed in _run(todo, folder, recipe, strict, workers):
            done.update((item["stamp"], item) for item in contents)
            failures.update(failed)
        if part is not None:
            for reason in failures.values():
                log.warning("Skipped: %s", reason)
            return
        index = {**header, **_index(folder, pending, done), "failures": sorted(failures.items())}
        index = json.loads(json.dumps({**index, "warnings": warnings, "complete": True}))
        if index != previous:
            files.write_json(out / reading.INDEX, index, indent=None)
        for path in folder.glob("*"):
            if path.stem not in index["shards"]:
                path.unlink(missing_ok=True)


def _locked(out: Path) -> filelock.AcquireReturnProxy:
    ours = {reading.INDEX, reading.SHARDS, COLUMNS, NOTES, _LOCK}
    if out.is_file() or (out.is_dir() and not reading.is_store(out)):
        names = [out.name] if out.is_file() else sorted(path.name for path in out.iterdir())
        if foreign := [name for name in names if name not in ours and not name.endswith(files.PARTIAL)]:
            raise InputError(f"{out} is not a store, and holds {listed(foreign, 3)}. Give --out a new or empty folder.")
    (out / reading.SHARDS).mkdir(parents=True, exist_ok=True)
    lock = filelock.FileLock(out / _LOCK)
    try:
        return lock.acquire(timeout=2)
    except filelock.Timeout:
        log.info("Waiting for another job that is preparing %s", out)
        return lock.acquire()


def _previous_index(out: Path, header: dict[str, Any]) -> dict[str, Any]:
    if reading.is_store(out):
        return reading.read_index(out)
    unfinished = {**header, "complete": False, "recordings": []}
    files.write_json(out / reading.INDEX, unfinished)
    return unfinished


def _stamped(entries: Iterable[Entry], settings: str) -> tuple[list[_Pending], dict[str, str]]:
    pending, failures = [], {}
    for entry in entries:
        try:
            statuses = [Path(entry.path).stat(), *(path.stat() for path in _companions(entry))]
        except OSError as error:
            failures[entry.name] = f"{entry.path} cannot be opened ({error.strerror}). Restore it or leave it out."
            continue
        marks = [(status.st_size, status.st_mtime_ns, status.st_ctime_ns) for status in statuses]
        stamp = files.digest([settings, entry.path, entry.layout, dict(entry.attributes), marks])
        pending.append(_Pending(entry, stamp, sum(status.st_size for status in statuses)))
    return pending, failures


def _companions(entry: Entry) -> list[Path]:
    """The files that exist beside the main one; naming a missing one is left to the reader."""
    paths = [Path(entry.path), *map(Path, entry.companions)]
    inside = [inner for path in paths if path.is_dir() for inner in sorted(path.rglob("*"))]
    return [path for path in (*paths[1:], *inside) if path.is_file()]


def _key(entry: Entry, settings: str) -> str:
    main = Path(entry.path)
    contents = [files.content_hash(path) for path in (main, *_companions(entry)) if path.is_file()]
    # A table of labels changes no sample, and runs that began without it must find the same key.
    tables = {task.table for task in tasks_of(entry.layout)}
    facts = {name: value for name, value in entry.attributes.items() if name not in tables}
    return files.digest([settings, main.name, entry.layout, facts, contents])


def _key_in(item: dict[str, Any]) -> str:
    return item["placement"]["key"].removesuffix(REVISED)


def _reusable(folder: Path, pending: Sequence[_Pending], previous: dict[str, Any], settings: str) -> dict[str, Any]:
    """The shard contents that still serve, by the stamp of the entry that each serves."""
    seals, contents = {}, {}
    for path in sorted(folder.glob("*.json")):
        with contextlib.suppress(OSError, ValueError, KeyError, TypeError):  # a damaged shard is simply made again
            shard = json.loads(path.read_bytes())
            current = [item for item in shard["contents"] if item.get("revision") == REVISION]
            if not (items := [(item["stamp"], _key_in(item), item["name"], item) for item in current]):
                continue
            seals[path.stem], contents[path.stem] = Seal(**shard["seal"]), items
    for damaged in damaged_shards(folder.parent, seals):
        del contents[damaged]
    by_key, keys, names = {}, {}, set()
    for stamp, key, name, item in itertools.chain.from_iterable(contents.values()):
        keys[stamp], by_key[key] = key, item
        names.add(name)
    keys.update((item["stamp"], _key_in(item)) for item in previous["recordings"])
    for entry, stamp, _ in pending:
        if stamp not in keys and entry.name in names:  # touched, copied or moved, but perhaps not changed
            with contextlib.suppress(OSError):
                keys[stamp] = _key(entry, settings)
    return {stamp: by_key[key] for stamp, key in keys.items() if key in by_key}


def _run(
    todo: Sequence[_Pending], folder: Path, recipe: _Recipe, strict: bool, workers: int | None
) -> Iterator[tuple[list[dict[str, Any]], dict[str, str]]]:
    if not todo:
        return
    import joblib

    total = sum(item.size for item in todo)
    if workers is None:
        workers = workers_that_fit(joblib.cpu_count(), _WORKER_BYTES) if total > _PARALLEL_SOURCE_BYTES else 1
    jobs = list(_jobs(todo, min(total / (4 * workers), _SHARD_SOURCE_BYTES)))
    write = joblib.delayed(functools.partial(_write_shard, folder, recipe, strict, os.getpid()))
    finished = 0
    with progress("Preparing", len(todo)) as advance:
        pool = joblib.Parallel(min(workers, len(jobs)), return_as="generator_unordered", batch_size=1)
        for contents, failed in pool(write(job) for job in jobs):
            finished += len(contents) + len(failed)
            advance(finished)
            yield contents, failed


def _jobs(todo: Sequence[_Pending], source_bytes: float) -> Iterator[list[_Pending]]:
    job, size = [], 0
    for item in todo:
        job.append(item)
        size += item.size
        if size >= source_bytes:
            yield job
            job, size = [], 0
    if job:
        yield job


def _write_shard(
    folder: Path, recipe: _Recipe, strict: bool, parent: int, job: Sequence[_Pending]
) -> tuple[list[dict[str, Any]], dict[str, str]]:
    if os.getpid() != parent:
        _exit_with_parent()
        keep_freed_memory()
    failures, settings = {}, recipe.digest(_KEY_REVISION)
    with new_shard(folder) as shard:
        for entry, stamp, _ in job:
            try:
                recording = read_entry(entry, recipe.options)
                key = _key(entry, settings)
                shard.add(recording, recipe.preprocessing, key, stamp=stamp, name=entry.name, revision=REVISION)
            except InputError as error:
                if strict:
                    raise
                failures[entry.name] = str(error)
    return shard.contents, failures


@functools.cache
def _exit_with_parent() -> None:
    """Workers would otherwise outlive a killed `prepare`, and write into the store under its successor."""
    parent = os.getppid()

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.2)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def _index(folder: Path, pending: Sequence[_Pending], done: dict[str, Any]) -> dict[str, Any]:
    numbers: dict[tuple[str, ...], int] = {}
    montages: list[dict[str, Any]] = []
    recordings = []
    for entry, stamp, _ in pending:
        if (item := done.get(stamp)) is None:
            continue
        number = numbers.setdefault(tuple(item["channels"]), len(numbers))
        if number == len(montages):
            montages.append({"channels": item["channels"], "positions": item["positions"]})
        fields = {**vars(entry), "attributes": dict(entry.attributes)}
        recordings.append({"entry": fields, "placement": item["placement"], "montage": number, "stamp": stamp})
    names = sorted({item["placement"]["shard"] for item in recordings})
    shards = {name: json.loads((folder / f"{name}.json").read_bytes())["seal"] for name in names}
    return {"shards": shards, "montages": montages, "recordings": recordings}
