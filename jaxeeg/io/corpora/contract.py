"""What a known corpus declares: how its files are named, how they are opened, and its labelled tasks."""

import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path

from jaxeeg.io.corpora.task import Task
from jaxeeg.io.folders import Folders
from jaxeeg.io.formats import open_file
from jaxeeg.io.options import ReadOptions
from jaxeeg.io.raw_file import RawFile
from jaxeeg.io.recording import Entry

Facts = dict[str, str]  # `subject`, optionally `session`, and whatever the corpus's reader and tasks need
Evidence = Callable[[Path, Folders], bool]


def ending(pattern: str) -> re.Pattern[str]:
    """Matches the last whole parts of a path with forward slashes, in any letter case."""
    return re.compile(rf"/(?:{pattern})$", re.IGNORECASE)


def within(pattern: str) -> Evidence:
    """Evidence that a file lies somewhere below a folder whose whole name matches."""
    folder = re.compile(rf"/(?:{pattern})/", re.IGNORECASE)
    return lambda path, _: folder.search(path.as_posix()) is not None


@dataclass(frozen=True)
class Release:
    """One of the forms in which a corpus is distributed."""

    name: str
    pattern: re.Pattern[str]  # its named groups become facts
    # For a pattern that someone's own files could match too: any one of these confirms it. So does `--corpus`,
    # except for files that are left out.
    evidence: tuple[Evidence, ...] = ()
    left_out: str = ""  # why these files are never read, such as "features, not signals"
    in_derivatives: bool = False  # it sits in a BIDS `derivatives` folder, which is otherwise skipped


@dataclass(frozen=True, kw_only=True)
class Corpus:
    name: str
    suffixes: tuple[str, ...]  # what `--corpus` reads when a file's name fits no release
    releases: tuple[Release, ...]  # best first
    # Files of different releases that agree on these facts hold the same recording, and only the best is read.
    identity: tuple[str, ...] = ("subject", "session")
    auxiliary: re.Pattern[str] | None = None  # the corpus's own tables and notes, which look like signal files
    complete: Callable[[Facts, Path, Folders], Facts] = lambda facts, path, folders: facts
    companions: Callable[[Path, Folders], Iterable[Path]] = lambda path, folders: ()
    open: Callable[[Path, ReadOptions], RawFile] = open_file
    correct: Callable[[RawFile, Entry], RawFile] = lambda raw_file, entry: raw_file  # after opening, before sidecars
    sites: Mapping[str, str] | None = None  # stored label -> electrode, for a cap with names of its own
    keep: tuple[str, ...] | None = None  # the electrodes to keep; None keeps all EEG
    tasks: tuple[Task, ...] = ()  # the first is the default
