"""Opening a prepared store."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from jaxeeg.data.settings import Preprocessing
from jaxeeg.data.store.columns import columns_of
from jaxeeg.data.store.index import FORMAT_VERSION, INDEX, REMEDY
from jaxeeg.data.store.records import Records, Table
from jaxeeg.data.store.shards import SHARDS, Seal
from jaxeeg.data.store.verify import ALONE, Team, damaged_shards
from jaxeeg.errors import InputError
from jaxeeg.system import files


class Totals(NamedTuple):
    """Over all the recordings of a store."""

    people: int
    samples: int
    fault_seconds: dict[str, float]  # channel-seconds, for the kinds that occur
    warnings: list[tuple[str, str, int]]  # the first kinds: the text, the first recording with it, and how many have it
    warning_count: int  # of all kinds


@dataclass(frozen=True, eq=False)
class Store:
    """Recordings that were filtered and resampled once, ready to train on."""

    path: Path
    source: str
    preprocessing: Preprocessing
    table: Table = field(repr=False)
    totals: Totals = field(repr=False)
    failures: tuple[tuple[str, str], ...] = field(repr=False)  # the name of each unreadable file, and why
    warnings: tuple[str, ...] = field(repr=False)

    @property
    def records(self) -> Records:
        return Records([self.table])


def is_store(path: Path) -> bool:
    return (path / INDEX).is_file()


def open_store(path: Path, team: Team = ALONE) -> Store:
    """Opens a store and checks that its shards are whole. Every process of the `team` must call it."""
    columns = columns_of(path)
    index, folder = columns.header["index"], path.resolve() / SHARDS
    remedy = (
        f"Run `jaxeeg prepare` on its source, {index['source']}, with the same --out; only what is needed is redone."
    )
    if not index["complete"]:
        raise InputError(f"The store {path} is not finished. {remedy}")
    if damaged := damaged_shards(path, {name: Seal(**seal) for name, seal in index["shards"].items()}, team):
        others = f", and so are {len(damaged) - 1} more" if len(damaged) > 1 else ""
        raise InputError(
            f"The shard {folder / f'{damaged[0]}.bin'} is missing or damaged{others}. If this store is a copy, copy it "
            f"again. Otherwise: {remedy}"
        )
    return Store(
        path=path,
        source=index["source"],
        preprocessing=Preprocessing(**index["preprocessing"]),
        table=Table(columns, folder),
        totals=Totals(*(columns.header[key] for key in Totals._fields)),
        failures=tuple(map(tuple, index["failures"])),
        warnings=tuple(index["warnings"]),
    )


def read_index(path: Path) -> dict[str, Any]:
    """All of `store.json` at once, for changing it."""
    return files.read_versioned(path / INDEX, "store", FORMAT_VERSION, REMEDY)
