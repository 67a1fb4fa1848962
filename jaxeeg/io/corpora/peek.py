"""Cheap looks at headers, as evidence for a corpus whose file names alone prove nothing. None of them raises."""

import re
from pathlib import Path

from jaxeeg.io.corpora.contract import Evidence
from jaxeeg.io.folders import Folders, head_of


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


def mat_variables(path: Path) -> tuple[str, ...]:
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
        names = folders.once(mat_variables, path)

        def present(pattern: str) -> bool:
            return any(re.fullmatch(pattern, name) for name in names)

        return all(map(present, patterns)) and not (but_not and present(but_not))

    return evidence
