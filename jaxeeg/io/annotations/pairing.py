"""Which event files belong to a recording, going by their names."""

import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

from jaxeeg.io import bids
from jaxeeg.io.annotations import hypnograms
from jaxeeg.io.annotations.kinds import OTHER_WORDS, SURE_WORDS, is_event_table, reader_of
from jaxeeg.io.folders import Folders, stem_of
from jaxeeg.io.formats import is_signal_file

_WORD = f"(?:{SURE_WORDS}|{OTHER_WORDS})"
_SCORER = r"[_ .-]*(?:scorer|expert|rater)[_ -]?\w{1,2}"
_AFTER = re.compile(rf"(?:^|[_ .-]+){_WORD}(?:{_SCORER}|[_ -]?\d)?$|{_SCORER}$")
_BEFORE = re.compile(rf"^{_WORD}[_ .-]+")
_SIGNAL_WORD = re.compile(r"[_ -](?:eeg|raw|psg)$")
_SIGNAL_SUFFIX = re.compile(r"\.(?:edf|bdf|rec|fif)$")
_SIGNAL_FOLDER = re.compile(r"edfs?|psgs?|recordings|signals")
_EVENT_FOLDER = re.compile(r"annotations?(-.*)?|hypnograms?|labels|events")
_FOLDERS_ABOVE = 3  # as in the NSRR's edfs/visit1/site/


def named_after(path: Path, folders: Folders) -> list[Path]:
    """The event files of the recording at `path`, the preferred first."""
    stem = stem_of(path.name).lower()
    keys = list(dict.fromkeys([stem, _SIGNAL_WORD.sub("", stem)]))
    found: list[Path] = []
    for folder in (path.parent, *folders.once(_event_folders, path.parent, folders)):
        index = folders.once(_index, folder, folders)
        for key in keys:
            # A file named after the whole stem displaces one of its kind that is named after a part.
            taken = {folders.once(reader_of, file) for file in found if file.parent == folder}
            files = (file for file in index.get(key, ()) if file != path)
            found += [file for file in files if folders.once(reader_of, file) not in (None, *taken)]
    index = folders.once(_index, path.parent, folders)
    if not bids.is_recording(path) and "" in index and folders.once(_recordings_in, path.parent, folders) == [path]:
        found = found or [file for file in index[""] if reader_of(file)]
    # Temple's labels for the whole montage come before those for each channel.
    return sorted(found, key=lambda file: (not is_event_table(file), not file.suffix.lower().endswith("_bi")))


def _index(folder: Path, folders: Folders) -> dict[str, list[Path]]:
    """A folder's files by the stems of the recordings that they would belong to. "" stands for any recording."""
    names = folders.names(folder)
    stems = {stem_of(name) for name in names if not name.endswith((".txt", ".xlsx"))}
    index = defaultdict(list)
    for lower, name in names.items():
        for key in dict.fromkeys(_keys(lower, folder / name, stems)):
            index[key].append(folder / name)
    return index


def _keys(name: str, path: Path, stems: set[str]) -> Iterator[str]:
    stem = stem_of(name)
    key = _SIGNAL_SUFFIX.sub("", _AFTER.sub("", stem))
    yield key if key != stem else _BEFORE.sub("", stem)
    # Sleep-EDF ends a recording's code in 0, and its hypnogram's in the scorer's letter.
    if scored := re.fullmatch(r"(.+[a-z])[a-z]-hypnogram", stem):
        yield f"{scored[1]}0"
    # ISRUC numbers its scorers.
    numbered = re.fullmatch(r"(.+)_\d\.txt", name)
    if numbered and stem not in stems and numbered[1] in stems and reader_of(path) is hypnograms.read_stage_list:
        yield numbered[1]


def _recordings_in(folder: Path, folders: Folders) -> list[Path]:
    files = (folder / name for name in folders.names(folder).values())
    return [file for file in files if is_signal_file(file) and not folders.once(reader_of, file)]


def _event_folders(folder: Path, folders: Folders) -> list[Path]:
    """`annotations/a` for `edfs/a`."""
    for above in (folder, *folder.parents)[:_FOLDERS_ABOVE]:
        if _SIGNAL_FOLDER.fullmatch(above.name.lower()):
            siblings = (name for lower, name in folders.names(above.parent).items() if _EVENT_FOLDER.fullmatch(lower))
            return [above.parent / name / folder.relative_to(above) for name in siblings]
    return []
