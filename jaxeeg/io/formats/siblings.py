"""Finding the files that belong to a recording."""

from pathlib import Path, PureWindowsPath

from jaxeeg.io.folders import names_like
from jaxeeg.io.formats.arrays.mat import load_variables
from jaxeeg.io.formats.names import beside

_EEGLAB_HEADER_BYTES = 2**24  # a larger .set is taken to hold its own samples


def siblings(path: Path, *endings: str) -> list[Path]:
    """The files with the stem of `path` and these endings, in either case. No folder is listed, so it is cheap."""
    found = ([path.with_name(path.stem + each) for each in (ending, ending.upper())] for ending in endings)
    return [file for spellings in found if (file := next(filter(Path.is_file, spellings), None))]


def named_file(path: Path, entry: str) -> Path | None:
    """The file that a header names. A renamed set still names its old files, which may belong to another recording."""
    name = PureWindowsPath(entry)
    return next(iter(siblings(path, name.suffix)), None) or beside(path, name.name) if name.name else None


def files_within(folder: Path) -> list[Path]:
    return sorted(file for file in folder.rglob("*") if file.is_file())


def eeglab_companions(path: Path) -> list[Path]:
    """An .fdt with its stem is its own. Only the header, which is slow to load, can claim a .dat or another .fdt."""
    if own := siblings(path, ".fdt"):
        return own
    if path.stat().st_size > _EEGLAB_HEADER_BYTES:
        return []
    if not (siblings(path, ".dat") or names_like(path.parent, "*.[fF][dD][tT]")):
        return []
    variables = load_variables(path, ["EEG", "data"])
    struct = variables.get("EEG", variables)
    entry = struct.get("data") if isinstance(struct, dict) else None
    return [file] if isinstance(entry, str) and (file := named_file(path, entry)) else []
