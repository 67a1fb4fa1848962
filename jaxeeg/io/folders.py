"""Walking a source, and looking at each of its folders and shared tables only once."""

import fnmatch
import functools
import os
import time
from collections.abc import Callable, Hashable, Iterator
from pathlib import Path
from typing import Any, TypeVar

T = TypeVar("T")

UNLISTABLE = "the folder cannot be listed"
HIDDEN = "hidden; rename it, or give it as the source"
_SYSTEM_FOLDERS = frozenset({"__MACOSX", "__pycache__", "$RECYCLE.BIN", "System Volume Information"})
_CLOCK_TICK = 2  # seconds, on the coarsest file systems


class Folders:
    """What one discovery has learnt about the disk. Without it, finding each file's neighbours would be quadratic."""

    def __init__(self) -> None:
        self._answers: dict[Hashable, Any] = {}
        self.warnings: dict[Path, str] = {}  # at most one for each shared table

    def once(self, compute: Callable[..., T], *arguments: Hashable) -> T:
        """`compute(*arguments)`, remembered."""
        key = (compute, arguments)
        if key not in self._answers:
            self._answers[key] = compute(*arguments)
        return self._answers[key]

    def members(self, folder: Path) -> list[str]:
        """The sorted names in a folder. Empty if it cannot be listed."""
        return self.once(_members_of, folder)

    def names(self, folder: Path) -> dict[str, str]:
        """What a folder holds, from lower-case name to name."""
        return self.once(self._by_lower_case, folder)

    def find(self, folder: Path, name: str) -> Path | None:
        """The member of `folder` with this name, in any letter case."""
        found = self.names(folder).get(name.lower())
        return None if found is None else folder / found

    def _by_lower_case(self, folder: Path) -> dict[str, str]:
        return {name.lower(): name for name in self.members(folder)}


def _members_of(folder: Path) -> list[str]:
    try:
        return sorted(os.listdir(folder))  # noqa: PTH208
    except OSError:
        return []


def names_like(folder: Path, pattern: str) -> tuple[str, ...]:
    """For readers, which have no `Folders`. The answer is remembered until the folder changes."""
    changed = folder.stat().st_mtime
    is_settled = abs(time.time() - changed) > _CLOCK_TICK  # until then, another change could get the same time
    return (_names_like if is_settled else _names_like.__wrapped__)(folder, pattern, changed)


@functools.lru_cache(16)
def _names_like(folder: Path, pattern: str, changed: float) -> tuple[str, ...]:
    return tuple(fnmatch.filter(_members_of(folder), pattern))


def walk(root: Path, *, is_leaf: Callable[[Path], bool], on_skip: Callable[[Path, str], None]) -> Iterator[Path]:
    """Every visible file under `root`, and each folder that `is_leaf`. Links are followed, each folder once."""
    visited: set[tuple[int, int]] = set()
    pending = [root]
    linked: list[Path] = []
    while pending or linked:
        # Real folders go first, so a folder that is also reachable through a link keeps its own name.
        folder = pending.pop() if pending else linked.pop()
        try:
            status = folder.stat()
            if (status.st_dev, status.st_ino) in visited:
                on_skip(folder, "a link to a folder that is already listed")
                continue
            visited.add((status.st_dev, status.st_ino))
            with os.scandir(folder) as scan:
                members = sorted(scan, key=lambda member: member.name)
        except OSError as error:
            on_skip(folder, f"{UNLISTABLE} ({error.strerror})")
            continue
        for member in members:
            if member.name.startswith(("._", "~$")) or member.name in _SYSTEM_FOLDERS:
                continue
            path = folder / member.name
            if member.name.startswith("."):
                on_skip(path, HIDDEN)
            elif os.path.isdir(path) and not is_leaf(path):  # noqa: PTH112
                (linked if member.is_symlink() else pending).append(path)
            else:
                yield path


def absolute(path: str | Path) -> Path:
    """The path without `~` and `..`. Links stay as they are: DataLad's lead to files named by their hash."""
    return Path(os.path.abspath(os.path.expanduser(path)))  # noqa: PTH100, PTH111


def stem_of(name: str) -> str:
    """A file name without its suffix, and without `.gz`."""
    name = name[:-3] if name.lower().endswith(".gz") else name
    return name.rpartition(".")[0] or name


def head_of(path: Path, size: int = 4096) -> bytes:
    """The first bytes of a file; none if it is not a readable file, which its reader will report."""
    try:
        if not path.is_file():
            return b""
        with path.open("rb") as file:
            return file.read(size)
    except OSError:
        return b""
