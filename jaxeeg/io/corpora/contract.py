"""What a known corpus declares: how its files are named, how they are opened, and its labelled tasks."""

import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path

from jaxeeg.errors import InputError
from jaxeeg.io.corpora.task import Task
from jaxeeg.io.folders import Folders, head_of
from jaxeeg.io.formats import open_file
from jaxeeg.io.options import ReadOptions
from jaxeeg.io.raw_file import RawFile
from jaxeeg.io.recording import Entry

Facts = dict[str, str]  # `subject`, optionally `session`, and whatever the corpus's reader and tasks need
# A cheap look at a path or a header, for a corpus whose file names alone prove nothing. It never raises.
Evidence = Callable[[Path, Folders], bool]


def ending(pattern: str) -> re.Pattern[str]:
    """Matches the last whole parts of a path with forward slashes, in any letter case."""
    return re.compile(rf"/(?:{pattern})$", re.IGNORECASE)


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


def within(pattern: str) -> Evidence:
    """Evidence that a file lies somewhere below a folder whose whole name matches."""
    folder = re.compile(rf"/(?:{pattern})/", re.IGNORECASE)
    return lambda path, _: folder.search(path.as_posix()) is not None


def header_holds(*texts: bytes) -> Evidence:
    """Evidence that all of `texts` occur near the start of the file, as channel labels do in EDF, GDF and CSV."""

    def evidence(path: Path, folders: Folders) -> bool:
        head = head_of(path)
        return all(text in head for text in texts)

    return evidence


def described_as(pattern: str) -> Evidence:
    """Evidence from the `dataset_description.json` of the BIDS data set around the file."""
    expression = re.compile(pattern.encode(), re.IGNORECASE)

    def evidence(path: Path, folders: Folders) -> bool:
        found = (folders.find(folder, "dataset_description.json") for folder in path.parents[:4])
        description = next(filter(None, found), None)
        return description is not None and expression.search(folders.once(head_of, description)) is not None

    return evidence


def table_fact(
    name: str, read: Callable[[Path], Mapping[tuple[str, ...], str]], key: tuple[str, ...], path: Path, folders: Folders
) -> Facts:
    """What the table of this name, beside a recording or one folder up, says of it. The fact is named after it."""
    table = next(filter(None, (folders.find(folder, name) for folder in path.parents[:2])), None)
    if table is None or table in folders.warnings:
        return {}
    try:
        value = folders.once(read, table).get(key)
    except InputError as error:
        folders.warnings[table] = f"The recordings are read without the labels in {name}. {error}"
        return {}
    return {name: value} if value else {}


def _mat_variables(path: Path) -> tuple[str, ...]:
    """The names in a MAT file of any version; none if it is unreadable, which its reader will report."""
    import h5py
    from scipy.io import whosmat

    try:
        if head_of(path, 16).startswith(b"MATLAB 7.3"):
            with h5py.File(path, "r") as file:
                return tuple(file)
        return tuple(name for name, _, _ in whosmat(path)) if path.is_file() else ()
    except Exception:  # SciPy fails in many ways on a damaged file
        return ()


def mat_holds(*patterns: str, but_not: str | None = None) -> Evidence:
    """Evidence that each pattern matches the name of one of a MAT file's variables."""

    def evidence(path: Path, folders: Folders) -> bool:
        names = folders.once(_mat_variables, path)

        def present(pattern: str) -> bool:
            return any(re.fullmatch(pattern, name) for name in names)

        return all(map(present, patterns)) and not (but_not and present(but_not))

    return evidence


def names(text: str) -> tuple[str, ...]:
    """For lists of electrodes, such as those below, which several corpora share."""
    return tuple(text.split())


TEN_TWENTY = names("Fp1 Fp2 F3 F4 C3 C4 P3 P4 O1 O2 F7 F8 T7 T8 P7 P8 Fz Cz Pz")

# The scalp electrodes of Neuroscan's 64-channel cap, in the order of SEED's rows.
NEUROSCAN_62 = names(
    "Fp1 Fpz Fp2 AF3 AF4 F7 F5 F3 F1 Fz F2 F4 F6 F8 FT7 FC5 FC3 FC1 FCz FC2 FC4 FC6 FT8 T7 C5 C3 C1 Cz C2 C4 C6 T8 "
    "TP7 CP5 CP3 CP1 CPz CP2 CP4 CP6 TP8 P7 P5 P3 P1 Pz P2 P4 P6 P8 PO7 PO5 PO3 POz PO4 PO6 PO8 CB1 O1 Oz O2 CB2"
)
