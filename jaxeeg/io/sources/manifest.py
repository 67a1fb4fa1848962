"""Manifests: tables that list recordings, with their people, labels and splits."""

import contextlib
import dataclasses
import gc
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path, PureWindowsPath

from jaxeeg.io.folders import Folders, absolute, stem_of
from jaxeeg.io.formats import is_recording_folder
from jaxeeg.io.formats.names import TEXT_SUFFIXES, suffix_of
from jaxeeg.io.recording import Trial
from jaxeeg.io.sources.entries import Found, identify
from jaxeeg.io.sources.grouping import grouped
from jaxeeg.io.sources.manifest_columns import Columns, taken
from jaxeeg.io.tables import workbooks
from jaxeeg.io.tables.text import unpacked_head

# Without these bytes, a heading reads the same in UTF-8, UTF-16 and code pages, however it is quoted or padded.
_PADDING = b"\0 \"'" + bytes(range(128, 256))
_FILE_HEADINGS = rb"paths?|files?|file[_ ]?(?:name|path)"
_PATH_HEADING = re.compile(rb"(?<![^,;|\t\r\n])path(?![^,;|\t\r\n])")
_OTHER_HEADING = re.compile(rb"(?<![^,;|\t\r\n])(?:%b)(?![^,;|\t\r\n])" % _FILE_HEADINGS)
_RECORDING_NAME = re.compile(rb"[\r\n][^#%\r\n]*\.(?:[ebgx]df|fif|set|vhdr|mat|np[yz]|cnt|csv)\b")
_PLAIN_NAMES = frozenset({"manifest", "index", "files", "labels", "train", "validation", "val", "test"})


def is_manifest(path: Path) -> bool:
    """Whether this is a table with a `path` column, which no table of samples has. It reads little and never raises."""
    if suffix_of(path) not in (*TEXT_SUFFIXES, *workbooks.WORKBOOK_SUFFIXES):
        return False
    if workbooks.is_workbook(path):
        return workbooks.mentions(path, _FILE_HEADINGS)
    head = unpacked_head(path).translate(None, _PADDING).lower()
    return bool(_PATH_HEADING.search(head) or (_OTHER_HEADING.search(head) and _RECORDING_NAME.search(head)))


@contextlib.contextmanager
def _collector_paused() -> Iterator[None]:
    """Searching millions of new objects for cycles, of which they have none, would take a third of the time."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


@_collector_paused()
def read_manifest(path: Path, folders: Folders, forced: str | None) -> tuple[list[Found], list[str]]:
    """An entry for each file that a manifest lists, and warnings."""
    columns, root = Columns(path), path.parent
    listed = [(identify(file, root, folders, forced), rows) for file, rows in _rows_by_file(columns, folders).items()]
    subjects = [columns.agreed(rows, "subject") for _, rows in listed]

    # The manifest's own subject ids hold across all its files, whichever corpus each comes from.
    keeps_corpus = not any(subjects) or (
        subjects == [item.entry.subject for item, _ in listed] and len({item.entry.corpus for item, _ in listed}) == 1
    )
    name, folder = stem_of(path.name), root.name
    name = (folder or name) if name.lower() in _PLAIN_NAMES else name
    found = []
    for ((entry, release, anonymous), rows), subject in zip(listed, subjects, strict=True):
        is_own = not keeps_corpus or (entry.layout is None and entry.corpus == folder)
        entry = dataclasses.replace(
            entry,
            corpus=name if is_own else entry.corpus,
            subject=subject or entry.subject,
            session=columns.agreed(rows, "session") or entry.session,
            # A known corpus's reader and tasks depend on its facts, so an extra column cannot replace them.
            attributes=_attributes(columns, rows, entry.attributes, keep_known=release is not None),
            trials=columns.trials(rows),
        )
        found.append(Found(entry, release, anonymous and not subject))
    return found, columns.doubts()


def trials_by_file(columns: Columns, column: str, folders: Folders) -> dict[str, tuple[Trial, ...]]:
    """With this column in place of `label`. A row in which it is empty gives a trial without a label."""
    labels = columns.cells(column)
    return {str(file): columns.trials(rows, labels) for file, rows in _rows_by_file(columns, folders).items()}


def _rows_by_file(columns: Columns, folders: Folders) -> dict[Path, list[int]]:
    texts = columns.texts["path"]
    by_file: dict[Path, list[int]] = {}
    for rows in grouped(range(len(texts)), texts.__getitem__).values():  # one path may have several spellings
        by_file.setdefault(_file_of(columns, rows[0], folders), []).extend(rows)
    return {file: sorted(rows) for file, rows in by_file.items()}


def _file_of(columns: Columns, row: int, folders: Folders) -> Path:
    text, table = columns.texts["path"][row], columns.table
    if not text or "\0" in text:
        raise table.error(row, "the path is empty or unreadable. Fill it in, or remove the row.")
    # Manifests written on Windows use backslashes and are careless of letter case.
    folder, name = os.path.split(text.replace("\\", "/"))
    parent = folders.once(_folder, table.path, folder, folders)
    file = parent and _member(parent, name, folders)
    if file is None:
        remedy = "Paths count from the manifest's folder"
        if PureWindowsPath(text).drive:
            remedy = "It names a Windows drive; give it from the manifest's folder instead"
        raise table.error(row, f"{text!r} does not exist. {remedy}, {table.path.parent}.")
    if file == table.path or (os.path.isdir(file) and not is_recording_folder(file)):  # noqa: PTH112 (never raises)
        raise table.error(row, f"{text!r} is not a recording. List each recording's file on a row of its own.")
    return file


def _folder(manifest: Path, text: str, folders: Folders) -> Path | None:
    wanted = absolute(manifest.parent / os.path.expanduser(text))  # noqa: PTH111 (never raises)
    if os.path.lexists(wanted):
        return wanted
    found: Path | None = Path(wanted.anchor)
    for part in wanted.parts[1:]:
        found = found and _member(found, part, folders)
    return found


def _member(folder: Path, name: str, folders: Folders) -> Path | None:
    """As the disk spells it."""
    member = folder / name
    exists = folders.names(folder).get(name.lower()) == name or os.path.lexists(member)
    return member if exists else folders.find(folder, name)


def _attributes(columns: Columns, rows: Sequence[int], known: Mapping[str, str], *, keep_known: bool) -> dict[str, str]:
    """Adds the extra columns, and the split, where they are the same on all of one file's rows."""
    extra = {
        name: text
        for name, cells in columns.extra.items()
        if (text := cells[rows[0]]) and len(set(taken(cells, rows))) == 1
    }
    attributes = {**extra, **known} if keep_known else {**known, **extra}
    splits = set(taken(columns.splits, rows))
    if len(splits) > 1:
        attributes.pop("split", None)
    elif split := splits.pop():
        attributes["split"] = split
    return attributes
