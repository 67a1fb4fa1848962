"""Manifests: tables that list recordings, with their people, labels and splits."""

import dataclasses
import math
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path, PureWindowsPath

from jaxeeg.errors import InputError, listed
from jaxeeg.io.entries import Found, identify
from jaxeeg.io.folders import Folders, absolute, head_of, stem_of
from jaxeeg.io.formats import is_recording_folder
from jaxeeg.io.formats.names import TEXT_SUFFIXES, suffix_of
from jaxeeg.io.recording import Trial
from jaxeeg.io.rows import Row, read_rows

COLUMNS = ("path", "subject", "session", "label", "onset", "duration", "split")
_SPLITS = {"train": "train", "training": "train", "validation": "validation", "valid": "validation"}
_SPLITS |= {"val": "validation", "test": "test", "testing": "test"}
# Taking one of these for an extra column would silently lose the people or the labels.
_NEAR_MISSES = {
    "subject": r"(?:subjects?|subj|sub|participant|patient|person)(?:[ _-]?id)?",
    "label": r"labels|class|target",
    "onset": r"onsets|(?:onset|start)(?:[ _-]?(?:time|s|sec|ms|\(.*\)|\[.*\]))?",
    "duration": r"durations|duration[ _-]?(?:s|sec|ms|\(.*\)|\[.*\])",
}
# Without these bytes, a heading reads the same in UTF-8, UTF-16 and code pages, however it is quoted or padded.
_PADDING = b"\0 \"'" + bytes(range(128, 256))
_PATH_HEADING = re.compile(rb"(?<![^,;|\t\r\n])path(?![^,;|\t\r\n])")
_OTHER_HEADING = re.compile(rb"(?<![^,;|\t\r\n])(?:paths|files?|file_?(?:name|path))(?![^,;|\t\r\n])")
_RECORDING_NAME = re.compile(rb"[\r\n][^#%\r\n]*\.(?:[ebg]df|fif|set|vhdr|mat|np[yz]|cnt|csv)\b")
_PLAIN_NAMES = frozenset({"manifest", "index", "files", "labels", "train", "validation", "val", "test"})


def is_manifest(path: Path) -> bool:
    """Whether this is a table with a `path` column, which no table of samples has."""
    if suffix_of(path) not in TEXT_SUFFIXES:
        return False
    head = head_of(path).translate(None, _PADDING).lower()
    # A list of files under another heading is a manifest too, so that the error asks for the right heading.
    return bool(_PATH_HEADING.search(head) or (_OTHER_HEADING.search(head) and _RECORDING_NAME.search(head)))


def read_manifest(path: Path, folders: Folders, forced: str | None) -> tuple[list[Found], list[str]]:
    """An entry for each file that a manifest lists, and warnings."""
    rows = read_rows(path, one_of=("path",))
    if not rows:
        raise InputError(f"{path} lists no recordings. Add a row for each.")
    _check_columns(path, rows)
    by_file = defaultdict(list)
    for row in rows:
        by_file[_file_of(row, folders)].append(row)

    warnings = [*rows[0].table.warnings, *_doubts(path, rows)]
    found, consistent = [], True
    for file, own in by_file.items():
        entry, release, anonymous = identify(file, path.parent, folders, forced)
        subject, session = _agreed(own, "subject"), _agreed(own, "session")
        consistent &= subject in ("", entry.subject)
        trials = _trials(own, warnings)
        entry = dataclasses.replace(
            entry,
            subject=subject or entry.subject,
            session=session or entry.session,
            # A known corpus's reader and tasks depend on its facts, so an extra column cannot replace them.
            attributes=_attributes(own, dict(entry.attributes), keep_known=release is not None),
            trials=trials,
        )
        found.append(Found(entry, release, anonymous and not subject))

    # The manifest's own subject ids hold across all its files, whichever corpus each comes from.
    own_ids = any(row.value("subject") for row in rows)
    keeps_corpus = not own_ids or (consistent and len({item.entry.corpus for item in found}) == 1)
    name = stem_of(path.name)
    name = (path.parent.name or name) if name.lower() in _PLAIN_NAMES else name
    for index, item in enumerate(found):
        if not keeps_corpus or (item.entry.layout is None and item.entry.corpus == path.parent.name):
            found[index] = item._replace(entry=dataclasses.replace(item.entry, corpus=name))
    return found, warnings


def _check_columns(path: Path, rows: Sequence[Row]) -> None:
    for column in ("subject", "split"):
        empty = [row for row in rows if not row.value(column)]
        if 0 < len(empty) < len(rows):
            raise empty[0].error(f"the {column} is empty, but other rows have one. Fill it in.")


def _doubts(path: Path, rows: Sequence[Row]) -> list[str]:
    columns = rows[0].columns
    warnings = [
        f"{path.name} has a column {column!r} but none called {meant!r}. Rename it if it gives the {meant}."
        for meant, pattern in _NEAR_MISSES.items()
        for column in columns
        if meant not in columns and re.fullmatch(pattern, column)
    ]
    for column in ("subject", "label"):
        for spellings in _alike({row.value(column) for row in rows}, _plain_spelling):
            warnings.append(f"{path.name}: {listed(map(repr, spellings))} count as different {column}s. Are they one?")
    unlabelled = [row.line for row in rows if not row.value("label")]
    if 0 < len(unlabelled) < len(rows):
        warnings.append(f"{path.name}: these lines have no label, and give no trial: {listed(unlabelled)}.")
    elif unlabelled and any(row.value("onset", "duration") for row in rows):
        warnings.append(f"{path.name} has no labels, so its onsets and durations are not used.")
    return warnings


def _plain_spelling(text: str) -> str:
    """Without what spreadsheets change: letter case, leading zeros and a trailing `.0`."""
    return re.sub(r"(?<![\d.])0+(?=\d)|(?<=\d)\.0+$", "", text.casefold())


def _alike(texts: Iterable[str], key: Callable[[str], str]) -> list[list[str]]:
    groups = defaultdict(list)
    for text in sorted(texts):
        groups[key(text)].append(text)
    return [group for group in groups.values() if len(group) > 1]


def _file_of(row: Row, folders: Folders) -> Path:
    text = row.value("path")
    if not text or "\0" in text:
        raise row.error("the path is empty or unreadable. Fill it in, or remove the row.")
    file = folders.once(_located, row.path.parent, text, folders)
    if file is None:
        remedy = "Paths count from the manifest's folder"
        if PureWindowsPath(text).drive:
            remedy = "It names a Windows drive; give it from the manifest's folder instead"
        raise row.error(f"{text!r} does not exist. {remedy}, {row.path.parent}.")
    if file == row.path or (file.is_dir() and not is_recording_folder(file)):
        raise row.error(f"{text!r} is not a recording. List each recording's file on a row of its own.")
    return file


def _located(base: Path, text: str, folders: Folders) -> Path | None:
    """The file as the disk spells it. Manifests written on Windows use backslashes and are careless of letter case."""
    wanted = absolute(base / Path(text.replace("\\", "/")).expanduser())
    try:
        if wanted.is_symlink() or wanted.exists():
            return wanted
    except OSError:
        return None
    found: Path | None = Path(wanted.anchor)
    for part in wanted.parts[1:]:
        if found is not None:
            found = found / part if (found / part).exists() else folders.find(found, part)
    return found


def _agreed(rows: Sequence[Row], column: str) -> str:
    """The value that all of one file's rows give."""
    given = [row for row in rows if row.value(column)]
    for row in given:
        if row.value(column) != given[0].value(column):
            raise row.error(
                f"{row.value('path')} has {column} {row.value(column)!r}, but {given[0].value(column)!r} on line "
                f"{given[0].line}. A recording has one {column}; correct one of the lines."
            )
    return given[0].value(column) if given else ""


def _split_of(row: Row) -> str | None:
    text = row.value("split")
    if text and text.lower() not in _SPLITS:
        raise row.error(f"the split is {text!r}. Write train, validation or test.")
    return _SPLITS.get(text.lower())


def _attributes(rows: Sequence[Row], known: dict[str, str], *, keep_known: bool) -> dict[str, str]:
    """Adds the extra columns, and the split, where they are the same on all of one file's rows."""
    extra = {
        column: text
        for column in rows[0].columns
        if column not in COLUMNS and (text := rows[0].value(column)) and all(row.value(column) == text for row in rows)
    }
    attributes = {**extra, **known} if keep_known else {**known, **extra}
    splits = {_split_of(row) for row in rows}
    if len(splits) > 1:
        attributes.pop("split", None)
    elif split := splits.pop():
        attributes["split"] = split
    return attributes


def _trial_of(row: Row) -> Trial:
    onset, duration = row.number("onset"), row.number("duration")
    if onset is not None and onset < 0:
        raise row.error(f"the onset is {onset:g}. Give seconds from the first sample, 0 or more.")
    if duration is not None and duration < 0:
        raise row.error(f"the duration is {duration:g}. Give a positive number of seconds, or leave it empty.")
    whole = onset is None and not duration
    return Trial(onset or 0.0, duration or None, row.value("label"), _split_of(row), to_end=whole)


def _trials(rows: Sequence[Row], warnings: list[str]) -> tuple[Trial, ...]:
    """One file's trials, by onset."""
    untimed = [row for row in rows if row.number("onset") is None]
    if 0 < len(untimed) < len(rows):
        raise untimed[0].error(f"the onset is missing, but other rows of {rows[0].value('path')} have one. Fill it in.")
    spans: dict[tuple[float, float], tuple[Trial, Row]] = {}
    for row in rows:
        trial = _trial_of(row)
        end = math.inf if trial.to_end else trial.onset + (trial.duration or 0.0)
        other, earlier = spans.setdefault((trial.onset, end), (trial, row))
        if other != trial:
            what = "label" if other.label != trial.label else "split"
            raise row.error(
                f"this stretch of {row.value('path')} has {what} {row.value(what)!r}, but {earlier.value(what)!r} on "
                f"line {earlier.line}. Correct one, or give each row its own onset and duration."
            )
        if earlier is not row:
            warnings.append(f"{row.path.name}: line {row.line} repeats line {earlier.line}, and counts once.")

    reach: dict[str | None, tuple[float, Row]] = {}  # how far each split's trials extend so far
    for (onset, end), (trial, row) in sorted(spans.items()):
        for split, (until, earlier) in reach.items():
            if split != trial.split and onset < until - 1e-9:
                raise row.error(
                    f"this stretch of {row.value('path')} is in {trial.split}, but overlaps line {earlier.line}, "
                    f"which is in {split}. Put both in one split."
                )
        if trial.split not in reach or end > reach[trial.split][0]:
            reach[trial.split] = end, row
    return tuple(trial for _, (trial, _) in sorted(spans.items()) if trial.label)
