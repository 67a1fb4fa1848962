"""Folders in a bucket, whether named by a URL or mounted.

There a file is an object: it cannot be appended to, and may be written once a second. A folder cannot be renamed, and
a file lock does not reach other hosts.
"""

import contextlib
import os
import threading
import time
from collections.abc import Iterator
from pathlib import Path

from jaxeeg.errors import InputError, RunError
from jaxeeg.system import job_memory

# A mount need not say which FUSE program serves it, and keeping to a bucket's rules does no harm on another.
_MOUNT_TYPES = ("fuse.gcsfuse", "fuse")
_SECONDS_BETWEEN_WRITES = 1.1
_written_at: dict[str, float] = {}
_written_at_lock = threading.Lock()


def url_path(url: str) -> Path:
    """The path type that orbax uses. It has most of `Path`'s methods, but is no instance of it."""
    import fsspec.config
    from etils import epath

    # gcsfs would keep a listing for good, and so miss all that tensorstore, other hosts and other jobs write.
    fsspec.config.conf.setdefault("gcs", {})["use_listings_cache"] = False
    try:
        path = epath.Path(url)
    except KeyError as scheme:
        raise InputError(f"Folders cannot be kept at {scheme}. Give a local path, or a gs:// bucket.") from None
    try:
        path.exists()
    except Exception as error:  # gcsfs raises many kinds
        raise InputError(
            f"{url} cannot be reached: {_cause(error)}. Check its name, the network and this host's credentials."
        ) from error
    return path  # type: ignore[return-value]


def _cause(error: Exception) -> str:
    return " ".join(str(error).split())[-300:].rstrip(".") or type(error).__name__


def holds(path: Path) -> bool:
    """Whether a path, which need not exist, lies in a bucket. `JAXEEG_BUCKET_MOUNTS` names mounts that hide it."""
    if not isinstance(path, Path):
        return True
    path = path.resolve()
    named = filter(None, os.environ.get("JAXEEG_BUCKET_MOUNTS", "").split(os.pathsep))
    return any(path.is_relative_to(Path(mount).resolve()) for mount in named) or _mount_type(path) in _MOUNT_TYPES


def _mount_type(path: Path) -> str | None:
    types = {mount.point: mount.kind for mount in job_memory.mounts()}  # a later mount covers an earlier one
    return next((types[folder] for folder in (path, *path.parents) if folder in types), None)


def entries(folder: Path) -> list[Path]:
    """What a folder holds, without the object that gcsfuse leaves to stand for the folder itself."""
    try:
        return [path for path in folder.iterdir() if path != folder]
    except (FileNotFoundError, NotADirectoryError):
        return []


@contextlib.contextmanager
def writing(path: Path) -> Iterator[None]:
    """Holds the block back until this process's last write to the same object is a second old."""
    if (earlier := _written_at.get(str(path))) is not None:
        time.sleep(max(0.0, earlier + _SECONDS_BETWEEN_WRITES - time.monotonic()))
    try:
        yield
    except Exception as error:  # gcsfs raises many kinds, most of which name neither the object nor a remedy
        if isinstance(path, Path):
            raise
        cause = "no such bucket" if isinstance(error, FileNotFoundError) else _cause(error)
        raise RunError(
            f"{path} could not be written: {cause}. See that the bucket exists and that this host may create and "
            "delete objects in it, then run the same command again."
        ) from error
    with _written_at_lock:
        now = time.monotonic()
        for name in [name for name, then in _written_at.items() if now - then > _SECONDS_BETWEEN_WRITES]:
            del _written_at[name]
        _written_at[str(path)] = now
