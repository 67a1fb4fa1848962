"""Naming what is wrong with a path, and writing files so that a kill never leaves half of one."""

import concurrent.futures
import contextlib
import csv
import errno
import hashlib
import io
import json
import os
import re
import shutil
import tempfile
import uuid
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from jaxeeg.errors import InputError, listed, nearest
from jaxeeg.system import buckets, leases

PARTIAL = ".partial"
_READERS = 16  # of the parts of a log, each of which costs a round trip
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def run_path(location: str | os.PathLike[str]) -> Path:
    """An absolute local path, or for a URL such as gs://bucket/run the path type that orbax uses."""
    if "://" in os.fspath(location):
        return buckets.url_path(os.fspath(location))
    return Path(location).expanduser().resolve()


def given_path(location: str | os.PathLike[str]) -> Path:
    """Like `run_path`, but a local path stays as it was written."""
    return run_path(location) if "://" in os.fspath(location) else Path(location)


def cache_folder() -> Path:
    """Where stores prepared on demand, compiled steps and language-model replies are kept."""
    if chosen := os.environ.get("JAXEEG_CACHE"):
        return Path(chosen).expanduser()
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxeeg"


def missing(path: Path, remedy: str) -> InputError:
    """The error for a path that does not exist, with the nearest one that does."""
    hint = ""
    if "*" in str(path):
        hint = " jaxeeg does not expand a *."
    elif isinstance(path, Path) and (meant := _nearest_path(path)) and meant != path:
        hint = f" Did you mean {meant}?"
    return InputError(f"{path} does not exist.{hint} {remedy}")


def _nearest_path(path: Path) -> Path | None:
    found = Path()
    try:
        for part in path.parts:
            name = part if (found / part).exists() else nearest(part, (entry.name for entry in found.iterdir()))
            if name is None:
                return None
            found /= name
    except OSError:
        return None
    return found


def runs_inside(folder: Path) -> str:
    """For a message about a folder that is no run: a sentence that names the runs in it, or nothing."""
    names = sorted(marker.parent.name for marker in folder.glob("*/run.json")) if folder.is_dir() else []
    return f" It holds the runs {listed(names)}." if names else ""


def check_writable(folder: Path) -> None:
    """Raises now, and not after the work, if files cannot be written in a local folder, which may be new."""
    if not isinstance(folder, Path):
        return
    existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not existing.is_dir():
        raise InputError(f"{existing} is a file, where a folder is needed. Use another --out.")
    if not os.access(existing, os.W_OK | os.X_OK):
        raise InputError(f"The folder {existing} is read-only. Give --out a place where you may write.")


@contextlib.contextmanager
def named_if_full(path: Path) -> Iterator[None]:
    """A write to a full disk does not say which disk."""
    try:
        yield
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            error.filename = str(path)
        raise


@contextlib.contextmanager
def replacing(path: Path, *, overwrite: bool = True) -> Iterator[Path]:
    """Yields a temporary name beside `path`, and renames it to `path` if the block succeeds.

    Without `overwrite`, a file that is there by then stays, provided that the file system has hard links.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(f".{uuid.uuid4().hex[:12]}{PARTIAL}")
    try:
        with named_if_full(path):
            yield temporary
            with temporary.open("rb+") as written:
                os.fsync(written.fileno())
        if overwrite or not _linked(temporary, path):
            temporary.replace(path)
    except OSError as error:
        if error.filename == str(temporary):
            error.filename = str(path)
        raise
    finally:
        with contextlib.suppress(OSError):  # on a read-only disk this fails too, and would hide the cause
            temporary.unlink()


def _linked(file: Path, name: Path) -> bool:
    """Gives a file a second name, unless that is taken. Returns whether the name now exists."""
    try:
        os.link(file, name)
    except OSError as error:
        return isinstance(error, FileExistsError)
    return True


def write_bytes(path: Path, content: bytes) -> None:
    """Writes a whole file or nothing."""
    leases.check(path)
    with buckets.writing(path) if buckets.holds(path) else contextlib.nullcontext():
        if isinstance(path, Path):  # on a mounted bucket too, where a kill closes a file and so uploads half of it
            with replacing(path) as temporary:
                temporary.write_bytes(content)
        else:  # an object appears whole
            path.write_bytes(content)


@contextlib.contextmanager
def staged(folder: Path) -> Iterator[Path]:
    """Yields a folder on a disk, for a library that appends. If `folder` is in a bucket, the files go there after."""
    if not buckets.holds(folder):
        yield folder
        return
    with tempfile.TemporaryDirectory() as local:
        yield Path(local)
        for path in filter(Path.is_file, Path(local).rglob("*")):
            write_bytes(folder / path.relative_to(local).as_posix(), path.read_bytes())


def write_text(path: Path, text: str) -> None:
    write_bytes(path, text.encode("utf-8", errors="backslashreplace"))


def write_json(path: Path, value: Any, *, indent: int | None = 2) -> None:
    write_text(path, json.dumps(value, indent=indent, allow_nan=False) + "\n")


def csv_text(rows: Iterable[Sequence[object]]) -> str:
    """Rows as CSV. Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    buffer = io.StringIO()
    csv.writer(buffer, lineterminator="\n").writerows([_inert(cell) for cell in row] for row in rows)
    return buffer.getvalue()


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    write_text(path, csv_text([header]) + csv_text(rows))


def _inert(cell: object) -> object:
    if isinstance(cell, str) and cell.startswith(_FORMULA_STARTS) and not _NUMBER.fullmatch(cell):
        return "'" + cell
    return cell


def read_versioned(path: Path, kind: str, version: int, remedy: str) -> dict[str, Any]:
    """Reads a JSON file that states its `format_version`."""
    try:
        content = json.loads(path.read_bytes())
        check_version(path, kind, content["format_version"], version)
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(
            f"{path} is not a readable jaxeeg {kind} ({type(error).__name__}: {error}). {remedy}"
        ) from None
    return content


def check_version(path: Path, kind: str, found: int, newest: int) -> None:
    if found > newest:
        raise InputError(f"{path} is a {kind} of format {found}, and this jaxeeg reads up to {newest}. Upgrade jaxeeg.")


def digest(value: Any) -> str:
    """A short hash of plain data that is the same on every machine."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:24]


def remove_tree(path: Path) -> None:
    """Removes a local or bucket folder, if it is there."""
    leases.check(path)
    # Twice, because a folder in a bucket may vanish with its last file, or leave an object that stands for it.
    for is_last in (False, True):
        if not path.is_dir():
            return
        shutil.rmtree(path, ignore_errors=not is_last) if isinstance(path, Path) else path.rmtree(missing_ok=True)


def content_hash(path: Path) -> str:
    """A file's SHA-256."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def log_parts(path: Path) -> Path:
    """The folder in which a log grows where its file cannot be appended to."""
    return path.parent / f"{path.stem}.parts"


def json_lines(path: Path) -> list[tuple[str, Any]]:
    """Each line of a log and of its parts, as text and content. A missing log has none."""
    # The parts come first, because a running job may be moving them into the file.
    names = sorted((part for part in buckets.entries(log_parts(path)) if part.suffix == path.suffix), key=str)
    with concurrent.futures.ThreadPoolExecutor(_READERS) as pool:
        later = [line for part in pool.map(_whole_lines, names) for line in part if _has_step(line[1])]
    lines = _whole_lines(path)
    reached = max((line["step"] for _, line in lines if _has_step(line)), default=-1) if later else -1
    return lines + [(text, line) for text, line in later if line["step"] > reached]


def _whole_lines(path: Path) -> list[tuple[str, Any]]:
    """Without any that a kill or a full disk cut short."""
    try:
        content = path.read_bytes()
    except (FileNotFoundError, NotADirectoryError):
        return []
    lines = []
    for text in content.decode(errors="replace").splitlines():
        with contextlib.suppress(ValueError):
            lines.append((text + "\n", json.loads(text)))
    return lines


def _has_step(line: Any) -> bool:
    return isinstance(line, dict) and "step" in line


def read_log(path: Path) -> list[dict[str, Any]]:
    """The whole lines of a log of steps."""
    return [line for _, line in json_lines(path) if _has_step(line)]
