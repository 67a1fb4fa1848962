"""BIDS: which files are recordings, which sidecars apply to each, and who the participants are."""

import os
import re
from collections import defaultdict
from pathlib import Path

from jaxeeg.errors import InputError
from jaxeeg.io.folders import Folders, stem_of
from jaxeeg.io.tables.table import Row, read_rows

_RECORDING = re.compile(r"sub-[^_]+(?:_[^_]+)*_eeg", re.IGNORECASE)
_SIDECARS = ("eeg.json", "channels.tsv", "events.tsv", "electrodes.tsv", "coordsystem.json")
_ID_COLUMNS = ("participant_id", "participants_id")  # TDBRAIN uses the second
_NOT_RAW = ("derivatives", "sourcedata", "code", "stimuli", "phenotype")
_TABLES = (".tsv", ".tsv.gz")
_OTHER_DATA = re.compile("anat|beh|dwi|emg|fmap|func|ieeg|meg|micr|motion|mrs|nirs|perf|pet")
_OTHER_TABLES = re.compile(
    "aslcontext|blood|descriptions|dseg|eyetrack|mixing|optodes|physio(events)?|probseg|samples|stim|timeseries"
)
_METADATA = ("channels", "electrodes", "participants", "scans", "sessions")

NOT_EEG = "not EEG"


def is_recording(path: Path) -> bool:
    return _RECORDING.fullmatch(stem_of(path.name)) is not None


def starts_with_entity(path: Path) -> bool:
    """Whether a sidecar is named as BIDS names them."""
    return path.name.startswith(("sub-", "task-"))


def entities_of(name: str) -> dict[str, str]:
    """The `key-value` parts of a file name."""
    parts = (part.partition("-") for part in stem_of(name).split("_"))
    return {key.lower(): value for key, dash, value in parts if dash}


def name_facts(path: Path) -> dict[str, str]:
    """A recording's task, run and so on."""
    return {key: value for key, value in entities_of(path.name).items() if key not in ("sub", "ses")}


def _root_of(path: Path) -> Path:
    """The folder that holds a recording's subject folder or, if it has none, the recording itself."""
    return next((folder for folder in path.parents[:3] if folder.name.lower().startswith("sub-")), path).parent


def dataset_name(path: Path, folders: Folders) -> str | None:
    """The folder name of the declared data set around a recording. Subject ids mean nothing outside it."""
    root = _root_of(path)
    return root.name if folders.find(root, "dataset_description.json") else None


def _is_in_dataset(folder: Path, folders: Folders) -> bool:
    if os.path.isfile(folder / "dataset_description.json"):  # noqa: PTH113 (never raises)
        return True
    return folder.parent != folder and folders.once(_is_in_dataset, folder.parent, folders)


def reason_to_skip(path: Path, source: Path, folders: Folders) -> str | None:
    """Why a file below `source` is not raw EEG by the rules of BIDS. A source inside `derivatives` is read."""
    is_declared = folders.once(_is_in_dataset, path.parent, folders)
    if is_declared or is_recording(path):
        for folder in path.parents[: len(path.parts) - len(source.parts) - 1]:
            if folder.name in _NOT_RAW and folders.once(_has_subjects, folder.parent, folders):
                return f"in a BIDS {folder.name} folder; give that folder as the source to read it"
    if is_recording(path):
        return None
    kind, is_table = _kind_of(path), path.name.lower().endswith(_TABLES)
    in_folder = _OTHER_DATA.fullmatch(path.parent.name) and path.parent.parent.name.startswith(("sub-", "ses-"))
    # A part of a data set may have been copied without its description.
    if path.name.startswith("sub-") and _OTHER_DATA.fullmatch(kind) and (is_declared or (in_folder and is_table)):
        return f"BIDS {kind} data, {NOT_EEG}"
    if in_folder and is_declared:
        return f"BIDS {path.parent.name} data, {NOT_EEG}"
    if is_table and _OTHER_TABLES.fullmatch(kind) and (is_declared or path.name.startswith("sub-")):
        return f"a BIDS {kind} table, {NOT_EEG}"
    if is_table and is_declared and kind != "events" and not set(_NOT_RAW) & set(path.parts):
        return "a table in a BIDS data set; if it is a recording, name it like sub-01_task-rest_eeg.tsv"
    return None


def is_metadata(path: Path, folders: Folders) -> bool:
    """Whether this is one of the tables that describe a data set's people, sessions or channels."""
    if not (path.name.lower().endswith(".tsv") and _kind_of(path) in _METADATA):
        return False
    return path.name.startswith(("sub-", "participants.")) or folders.once(_is_in_dataset, path.parent, folders)


def _kind_of(path: Path) -> str:
    """What BIDS calls a name's suffix: `channels` for `sub-01_channels.tsv`."""
    return stem_of(path.name).rpartition("_")[2].lower()


def _has_subjects(folder: Path, folders: Folders) -> bool:
    return any(name.startswith("sub-") for name in folders.names(folder))


def sidecars_of(path: Path, folders: Folders) -> list[Path]:
    """The nearest sidecar of each kind that applies to a recording, and every `eeg.json`, the most general first."""
    root = _root_of(path)
    levels = path.parents[: len(path.parts) - len(root.parts)][::-1]
    entities = entities_of(path.name)
    chosen: list[Path] = []
    for kind in _SIDECARS:
        applicable = []
        for level in levels:
            index = folders.once(_index, level, folders)
            candidates = (*index.get((kind, None), ()), *index.get((kind, entities["sub"]), ()))
            fitting = [(len(own), name) for own, name in candidates if own.items() <= entities.items()]
            applicable += [level / name for _, name in sorted(fitting)]
        if kind == "coordsystem.json":  # it must describe the same space as the electrodes
            spaces = [entities_of(other.name).get("space") for other in chosen if other.name.endswith("electrodes.tsv")]
            applicable = [other for other in applicable if entities_of(other.name).get("space") in spaces]
        chosen += applicable if kind == "eeg.json" else applicable[-1:]
    return chosen


def _index(folder: Path, folders: Folders) -> dict[tuple[str, str | None], list[tuple[dict[str, str], str]]]:
    """A folder's sidecars by kind and subject, each with its entities."""
    index = defaultdict(list)
    for name in folders.members(folder):
        kind = name.lower().rpartition("_")[2]
        entities = entities_of(name)
        if kind in _SIDECARS and len(entities) == name.count("_") and not name.startswith("."):
            entities.pop("space", None)
            index[kind, entities.get("sub")].append((entities, name))
    return index


def participant_facts(path: Path, folders: Folders) -> dict[str, str]:
    """The row of `participants.tsv` for a recording's subject, by lower-case column name."""
    table = folders.find(_root_of(path), "participants.tsv")
    people = folders.once(_participants, table, folders) if table else {}
    subject = entities_of(path.name).get("sub", "")
    if table and people and subject not in people:
        folders.warnings.setdefault(table, f"{table} has no row for some of the people, such as sub-{subject}.")
    return people.get(subject, {})


def participant_rows(path: Path, folders: Folders) -> list[Row]:
    """The rows that are about a recording's subject."""
    table, subject = folders.find(_root_of(path), "participants.tsv"), entities_of(path.name).get("sub", "")
    rows = read_rows(table, one_of=_ID_COLUMNS) if table else []
    return [row for row in rows if row.value(*_ID_COLUMNS).removeprefix("sub-") == subject]


def _participants(path: Path, folders: Folders) -> dict[str, dict[str, str]]:
    try:
        rows = read_rows(path, one_of=_ID_COLUMNS)
    except InputError as error:
        folders.warnings[path] = f"The recordings are read without their participants' details. {error}"
        return {}
    people: dict[str, dict[str, str]] = {}
    for row in rows:
        facts = {column: text for column in row if column not in _ID_COLUMNS and (text := row.value(column))}
        facts.pop("split", None)  # that name is kept for a corpus's or a manifest's split
        subject = row.value(*_ID_COLUMNS).removeprefix("sub-")
        # A person may have a row per session; what differs between those rows is no fact about the person.
        people[subject] = {key: text for key, text in facts.items() if people.get(subject, facts).get(key) == text}
    return people
