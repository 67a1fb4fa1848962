"""The `inspect` job. It never imports JAX."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from jaxeeg.config import recipes
from jaxeeg.data.store.index import read_field
from jaxeeg.data.store.reading import is_store, open_store
from jaxeeg.errors import InputError
from jaxeeg.io.options import ReadOptions
from jaxeeg.io.sources.listing import discover
from jaxeeg.io.sources.summary import summarise
from jaxeeg.progress import progress
from jaxeeg.system import files


def inspect(sources: Sequence[Path], read: dict[str, Any]) -> list[dict[str, Any]]:
    """A summary of each source."""
    options = recipes.validated(ReadOptions, read, prefix="read.")
    for source in sources:
        if not os.path.lexists(source):
            raise files.missing(source, "Give a recording, a folder of recordings or a manifest.")
        if (source / "run.json").is_file():
            raise InputError(f"{source} is a run, and holds no recordings. `jaxeeg report` shows it.")
        if is_store(source):
            raise InputError(f"{source} is a store. Inspect its source, {read_field(source, 'source')}.")
    summaries = []
    for listing in [discover(source, options) for source in sources]:
        with progress("Reading", len(listing.entries)) as advance:
            summaries.append(summarise(listing, options, advance))
    return summaries


def channels_of(data: Path, read: dict[str, Any]) -> list[str]:
    """Every channel of a source or a store, once."""
    if is_store(data):
        montages = [montage.channels for montage in open_store(data).table.montages]
    else:
        montages = [montage["channels"] for montage in inspect([data], read)[0]["montages"]]
    return list(dict.fromkeys(name for channels in montages for name in channels))
