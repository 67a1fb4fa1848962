"""From what the user names to open stores."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from jaxeeg.config import recipes
from jaxeeg.data.settings import Preprocessing, StoreConfig
from jaxeeg.data.store import verify
from jaxeeg.data.store.index import read_field
from jaxeeg.data.store.reading import Store, is_store, open_store
from jaxeeg.data.store.records import Records
from jaxeeg.data.store.writing import REVISION, cached_store_path, prepare_store
from jaxeeg.errors import InputError, counted, listed, people
from jaxeeg.io.corpora import corpus_names
from jaxeeg.io.options import ReadOptions
from jaxeeg.io.recording import Entry
from jaxeeg.io.sources.listing import Listing, discover
from jaxeeg.progress import log
from jaxeeg.system import files

_FAULTS = (  # of each earlier revision of reading, and of those before it
    "signal marked as bad counts as good, windows may cross breaks in a recording, and events may drift at an uneven "
    "rate",
    "files of some formats may be missing, or have wrong channels or events",
)
_LISTED = 10


def preprocessing_of_stores(data: Any) -> recipes.Layer:
    """The layer by which a store among the data decides the preprocessing, unless the user does."""
    paths = [Path(path) for path in data if isinstance(path, str)] if isinstance(data, list | tuple) else []
    stored = (Preprocessing(**read_field(path, "preprocessing")) for path in paths if is_store(path))
    return next(({"preprocessing": own.model_dump(mode="json")} for own in stored), {})


def open_data(data: Sequence[str], config: StoreConfig, scratch: Path | None = None) -> list[Store]:
    """Opens each store, and prepares each source into the cache, or into a `scratch` folder."""
    stores = []
    for path in existing(data):
        if not is_store(path):
            source, path = path, cached_store_path(path, config.read, config.preprocessing)
            path = scratch / path.name if scratch else path
            prepare_store(source, path, config.read, config.preprocessing, strict=config.strict)
            if not scratch:
                _point_to_earlier_cache(source, config)
        store = open_store(path, verify.team)
        if changes := recipes.differences(recipes.plain(store.preprocessing), recipes.plain(config.preprocessing)):
            raise InputError(
                f"The store {path} was prepared with other settings than this run needs ({'; '.join(changes)}). "
                f"Give --data its source, {store.source}, or prepare that again with --set preprocessing.KEY=VALUE."
            )
        stores.append(reported(store, config.strict))
    return stores


def _point_to_earlier_cache(source: Path, config: StoreConfig) -> None:
    """It is never served again, but a run whose data is now read differently can only be finished on it."""
    for revision in range(1, REVISION):
        if is_store(earlier := cached_store_path(source, config.read, config.preprocessing, revision)):
            log.info(
                "An earlier jaxeeg prepared %s as %s. If a run that it started is refused for other data, resume that "
                "with its config.toml as the recipe and this store as --data. Otherwise the store can be deleted.",
                *(source, earlier),
            )


def distinct_records(stores: Sequence[Store]) -> Records:
    """The recordings of all stores, each signal once."""
    folders = [Path(source) for source in {store.source for store in stores} if Path(source).is_dir()]
    for name, count in Counter(folder.name for folder in folders if folder.name not in corpus_names()).items():
        if count > 1:
            log.warning("%d sources are named %s, so equal subject ids in them count as one person.", count, name)
    records, copies, originals = Records([store.table for store in stores]).by_path().by_signal()
    pairs = [
        f"Duplicate: {copy.entry.path} holds the same signal as {first.entry.path}, so only the latter is used."
        for copy, first in zip(copies[:_LISTED], originals[:_LISTED], strict=True)
    ]
    _warn_each(pairs, "duplicates", len(copies))
    return records


def reported(store: Store, strict: bool) -> Store:
    reasons = [reason for _, reason in store.failures]
    if reasons and (strict or not store.records):
        raise InputError(reasons[0] + (f" ({len(reasons) - 1} more files failed.)" if len(reasons) > 1 else ""))
    _warn_each([f"Skipped: {reason}" for reason in reasons], "unreadable files")
    if store.table.revision < REVISION:
        log.warning(
            "%s was prepared by an earlier jaxeeg, and is used as it is: %s. Once the runs on it are finished, renew "
            "it with `jaxeeg prepare %s --out %s` and the options that it was made with.",
            *(store.path, "; ".join(_FAULTS[store.table.revision - 1 :]), store.source, store.path),
        )
    _warn_each(store.warnings, "warnings")
    totals = store.totals
    named = [
        f"{first}{f' and {count - 1} more' if count > 1 else ''}: {text}" for text, first, count in totals.warnings
    ]
    _warn_each(named, "warnings", totals.warning_count)
    hours, everyone = totals.samples / store.preprocessing.sfreq / 3600, people(totals.people)
    faults = [f"{kind.replace('_', '-')} {round(seconds, 1):,g}" for kind, seconds in totals.fault_seconds.items()]
    marked = f"; seconds of bad signal, summed over channels and not used: {listed(faults)}" if faults else ""
    log.info("%s: %s, %s, %.2f h%s", store.source, counted(len(store.records), "recording"), everyone, hours, marked)
    if reasons:
        log.warning("%d unreadable file(s) in %s were skipped. --strict stops instead.", len(reasons), store.source)
    return store


def _warn_each(messages: Sequence[str], kind: str, count: int = 0) -> None:
    """`count` says how many there are, if these are only the first."""
    for message in messages[:_LISTED]:
        log.warning("%s", message)
    if (count := count or len(messages)) > _LISTED:
        log.warning("%d more %s; `jaxeeg inspect` lists them.", count - _LISTED, kind)


def entries_of(data: Sequence[str], options: ReadOptions) -> list[Entry]:
    """What the data holds, without preparing it."""
    entries: list[Entry] = []
    for path in existing(data):
        if is_store(path):
            listing = Listing(tuple(record.entry for record in open_store(path, verify.team).records))
        else:
            listing = discover(path, options)
        listing.check_not_empty(path)
        entries += listing.entries
    return entries


def existing(data: Sequence[str]) -> list[Path]:
    for location in data:
        if not Path(location).exists():
            raise files.missing(Path(location), "Give a local recording, folder, manifest or store.")
    return [Path(location) for location in data]
