"""Which event files belong to a recording, going by their names."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

from jaxeeg.io.folders import Folders, stem_of
from jaxeeg.io.formats import is_signal_file
from jaxeeg.io.sources import bids
from jaxeeg.io.sources.events import hypnograms
from jaxeeg.io.sources.events.kinds import OTHER_WORDS, SURE_WORDS, is_event_table, reader_of
from jaxeeg.io.sources.unread import is_foreign_recording

_WORD = f"(?:{SURE_WORDS}|{OTHER_WORDS})"
_SCORER = r"[_ .-]*(?:scorer|expert|rater)[_ -]?\w{1,2}"
_AFTER = re.compile(rf"(?:^|[_ .-]+){_WORD}(?:{_SCORER})?$|{_SCORER}$", re.IGNORECASE)
_BEFORE = re.compile(rf"^{_WORD}[_ .-]+", re.IGNORECASE)
_NUMBERED = re.compile(rf"(.+?)[_ .-]+({_WORD})[_ -]?(\d+)", re.IGNORECASE)
_OF_LABELS = re.compile(rf".*[_ .-](?:{SURE_WORDS}|labels?|markers?|triggers?)", re.IGNORECASE)
_SIGNAL_WORD = re.compile(r"[_ -](?:eeg|raw|psg)$", re.IGNORECASE)
_SIGNAL_SUFFIX = re.compile(r"\.(?:edf|bdf|rec|fif)$", re.IGNORECASE)
_SIGNAL_FOLDER = re.compile(r"edfs?|psgs?|recordings|signals")
_EVENT_FOLDER = re.compile(r"annotations?(-.*)?|hypnograms?|labels|events")
_FOLDERS_ABOVE = 3  # as in the NSRR's edfs/visit1/site/


def named_after(path: Path, folders: Folders) -> list[Path]:
    """The event files of the recording at `path`, the preferred first."""
    found: list[Path] = []
    home, names = path.parent, _names_of(path.name)
    for folder in (home, *folders.once(_event_folders, home, folders)):
        index = folders.once(_by_recording, folder, folders)
        for keys in (names[:2], names[2:]):
            members = {name for key in keys for name in index.get(key.lower(), ())}
            if folder is home:
                members.discard(path.name)
            # A file named after the whole stem displaces one of its kind that is named after a part.
            taken = {None, *(folders.once(reader_of, file) for file in found if file.parent == folder)}
            files = (folder / name for name in sorted(members) if folders.once(reader_of, folder / name) not in taken)
            found += [file for file in files if _belongs(file, path, folders)]
    nameless = folders.once(_by_recording, home, folders).get("")
    if nameless and not bids.is_recording(path) and folders.once(_recordings_in, home, folders) == [path]:
        found = found or [file for file in map(home.joinpath, nameless) if reader_of(file)]
    # Temple's labels for the whole montage come before those for each channel.
    return sorted(found, key=lambda file: (not is_event_table(file), not file.suffix.lower().endswith("_bi")))


def _names_of(recording: str) -> list[str]:
    """What an event file may call a recording, the fullest first."""
    stem = stem_of(recording)
    return list(dict.fromkeys([recording, stem, _SIGNAL_WORD.sub("", stem)]))


def _meant_by(folder: Path, name: str) -> Iterator[str]:
    """The names of the recordings that an event file may belong to, the likeliest first. "" stands for any."""
    stem = stem_of(name)
    if not _OF_LABELS.fullmatch(stem):  # `a_base.csv` is for `a_base.edf`, but `a_labels.csv` not for `a_labels.npy`
        yield stem
    key = _AFTER.sub("", stem)
    yield from (part for part in (key, _SIGNAL_SUFFIX.sub("", key), _BEFORE.sub("", stem)) if part != stem)
    # A number may count recordings. Only after a hypnogram is it likely to count scorers.
    if numbered := _NUMBERED.fullmatch(stem):
        yield from (f"{numbered[1]}{joint}{numbered[3]}" for joint in "_-")
        if re.search("hyp|stag|scor", numbered[2], re.IGNORECASE):
            yield numbered[1]
    # Sleep-EDF ends a recording's code in 0, and its hypnogram's in the scorer's letter.
    if scored := re.fullmatch(r"(.+\d[a-z])[a-z]-hypnogram", stem, re.IGNORECASE):
        yield f"{scored[1]}0"
    # ISRUC numbers its scorers.
    if (scorer := re.fullmatch(r"(.+)_\d\.txt", name)) and reader_of(folder / name) is hypnograms.read_stage_list:
        yield scorer[1]


def _belongs(file: Path, path: Path, folders: Folders) -> bool:
    """Whether no other recording has a better claim to the event file than the one at `path`."""
    index = folders.once(_by_own_name, path.parent, folders)
    for key in _meant_by(file.parent, file.name):
        namesakes = (name for name in index.get(key.lower(), ()) if name != path.name)
        others = [name for name in namesakes if _is_recording(path.with_name(name), folders)]
        own = [name for name in _names_of(path.name) if name.lower() == key.lower()]
        if own:  # letter case counts only where it tells recordings apart
            return key in own or all(own[0] in _names_of(other) for other in others)
        if others:
            return False
    return False


def _by_recording(folder: Path, folders: Folders) -> dict[str, list[str]]:
    return _index(folders.members(folder), lambda name: _meant_by(folder, name))


def _by_own_name(folder: Path, folders: Folders) -> dict[str, list[str]]:
    return _index(folders.members(folder), _names_of)


def _index(names: Iterable[str], keys_of: Callable[[str], Iterable[str]]) -> dict[str, list[str]]:
    """File names under each of their keys, in lower case."""
    index = defaultdict(list)
    for name in names:
        for key in set(map(str.lower, keys_of(name))):
            index[key].append(name)
    return index


def _is_recording(file: Path, folders: Folders) -> bool:
    return (is_signal_file(file) or is_foreign_recording(file)) and not folders.once(reader_of, file)


def _recordings_in(folder: Path, folders: Folders) -> list[Path]:
    return [file for file in map(folder.joinpath, folders.members(folder)) if _is_recording(file, folders)]


def _event_folders(folder: Path, folders: Folders) -> list[Path]:
    """`annotations/a` for `edfs/a`."""
    for above in (folder, *folder.parents)[:_FOLDERS_ABOVE]:
        if _SIGNAL_FOLDER.fullmatch(above.name.lower()):
            siblings = (name for lower, name in folders.names(above.parent).items() if _EVENT_FOLDER.fullmatch(lower))
            return [above.parent / name / folder.relative_to(above) for name in siblings]
    return []
