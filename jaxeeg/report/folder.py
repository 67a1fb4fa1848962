"""Reading a run folder, which may lie in a bucket and may still be written to."""

import tomllib
from pathlib import Path
from typing import Any

from jaxeeg.errors import InputError
from jaxeeg.io.sources.grouping import grouped
from jaxeeg.settings import NONE, flattened
from jaxeeg.system import files
from jaxeeg.system.files import read_log

FORMAT_VERSION = 1  # the newest that these pages understand
Record = dict[str, Any]
_REMEDY = "Restore it, or repeat the command that wrote it."


def read_json(path: Path) -> Record:
    """Empty where the file is not there yet."""
    return files.read_versioned(path, "file", FORMAT_VERSION, _REMEDY) if path.exists() else {}


def read_fits(folder: Path, log: str) -> dict[str, list[Record]]:
    """The lines of a log by fit. A lone fit has the empty name."""
    fits = grouped(read_log(folder / log), lambda line: line.get("fit", ""))
    # The joined log only gains a fit when its fold ends.
    for own in sorted((folder / "logs").iterdir(), key=str) if (folder / "logs").exists() else ():
        if own.name not in fits and (lines := read_log(own / log)):
            fits[own.name] = lines
    return fits


def read_settings(folder: Path) -> Record:
    """By dotted key, as `--set` takes them. A setting that is off is None."""
    if not (path := folder / "config.toml").exists():
        return {}
    try:
        written = tomllib.loads(path.read_bytes().decode("utf-8-sig"))
    except ValueError as error:
        raise InputError(f"{path} cannot be read ({error}). {_REMEDY}") from None
    return {key: None if value == NONE else value for key, value in flattened(written)}
