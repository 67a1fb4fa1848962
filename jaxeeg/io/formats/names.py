"""What a file's name says about it, and about the files that belong with it."""

import gzip
import os
import re
import zlib
from pathlib import Path, PureWindowsPath

from jaxeeg.errors import InputError
from jaxeeg.io import limits
from jaxeeg.io.folders import head_of

NIHON_KOHDEN = re.compile(rb"(EEG|QI|DAE)-\d")
TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".easy")
_PACKABLE = (".fif", ".xdf", *TEXT_SUFFIXES)

SIDE_TABLE = re.compile(
    r".*\.md(\.\w+)*\.(edf|bdf|csv)|.*_intervalmarker\.csv"  # Emotiv's siblings
    r"|(.*_)?(events|channels|electrodes|scans|sessions|participants|physio|stim|beh)\.(tsv|csv)"
)
_NOT_SIGNAL = re.compile(
    r"\..*|~\$.*"  # hidden files, macOS resource forks and Office locks
    r"|.*[-_](eve|ave|cov|fwd|inv|ica|trans|proj|src|bem|sol|annot|fiducials|dig|montage)\.fif"
    rf"|.*_split-0*([2-9]|[1-9]\d+)_\w+\.fif|{SIDE_TABLE.pattern}"
)
_NOTE = re.compile(
    r"(readme|licen[cs]e|changes|changelog|copying|citation|requirements|(sha\d+|md5)sums?)((\W.*)?\.txt)?"
    r"|records(-[a-z-]+)?|annotators|authors|makefile|dockerfile|version"
)
_FIF_CONTINUATION = re.compile(r"(.*)-\d+(\.fif(\.gz)?)", re.IGNORECASE)


def suffix_of(path: Path) -> str:
    """The suffix that tells the format, in lower case: `.csv` for `a.CSV.gz`."""
    outer = path.suffix.lower()
    return inner if outer == ".gz" and (inner := Path(path.stem).suffix.lower()) in _PACKABLE else outer


def is_note(path: Path) -> bool:
    """Whether this is a text about a data set, such as its licence."""
    return _NOTE.fullmatch(path.name.lower()) is not None


def is_accessory(path: Path) -> bool:
    """Whether a file with the suffix of a recording is something else, or a part of another recording."""
    if _NOT_SIGNAL.fullmatch(path.name.lower().removesuffix(".gz")) or is_note(path):
        return True
    if suffix_of(path) == ".eeg" and not NIHON_KOHDEN.match(head_of(path, 16)):
        return any(path.with_suffix(suffix).exists() for suffix in (".vhdr", ".VHDR", ".ahdr"))
    part = _FIF_CONTINUATION.fullmatch(path.name)
    return part is not None and _is_split(path.with_name(part[1] + part[2]))


def fif_parts(path: Path) -> list[Path]:
    """The files that continue a FIF file which was split for its size."""
    parts: list[Path] = []
    while True:
        if "_split-01_" in path.name:
            part = path.with_name(path.name.replace("_split-01_", f"_split-{len(parts) + 2:02d}_"))
        else:
            part = path.with_name(re.sub(r"(?i)(?=\.fif(\.gz)?$)", f"-{len(parts) + 1}", path.name))
        if not part.is_file() or not _is_split(path):
            return parts
        parts.append(part)


def beside(path: Path, name: str) -> Path | None:
    """The file of this name in the same folder, in any letter case, as on the system that wrote it."""
    if not name:
        return None
    if (exact := path.parent / name).is_file():
        return exact
    return next((file for file in sorted(path.parent.iterdir()) if file.name.lower() == name.lower()), None)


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


def _is_split(first: Path) -> bool:
    """`run-1.fif` may be a recording of its own. A first part names its continuation in its last bytes."""
    if not first.is_file():
        return False
    with gzip.open(first) if first.suffix.lower() == ".gz" else first.open("rb") as file:
        try:
            limits.check_gzip(first, limits.MAX_STREAMED_BYTES)
            file.seek(max(file.seek(0, os.SEEK_END) - 1024, 0))
            return b".fif" in file.read()
        except (InputError, OSError, EOFError, zlib.error):
            return False  # reading the file will name the fault
