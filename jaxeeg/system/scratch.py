"""Room for what grows with the data set: memory while the job has plenty, and otherwise a disk."""

import contextlib
import math
import os
import tempfile
from collections.abc import Iterable
from pathlib import Path

import numpy as np
from numpy.typing import DTypeLike

from jaxeeg.errors import RunError, counted
from jaxeeg.system import files, job_memory

_MOST_IN_MEMORY = 2**30  # bytes; the machine may have other users, and a mapped file is nearly as quick
_TRIFLE = 2**20  # bytes that are not worth asking about
_LAST_RESORT = Path("/var/tmp")


def concatenate(parts: Iterable[np.ndarray], rows: int, dtype: DTypeLike | None = None) -> np.ndarray:
    """The first `rows` rows of the parts, which are taken one at a time."""
    whole, done = None, 0
    for part in parts:
        if whole is None:
            whole = _empty((rows, *part.shape[1:]), np.dtype(dtype or part.dtype))
        whole[done : done + len(part)] = part[: rows - done]
        done += len(part)
    if whole is None or done < rows:
        raise ValueError(f"The parts have {done} rows, and not {rows}.")
    return whole


def disk_folder() -> Path | None:
    """A writable folder whose files do not count as the job's memory: in the cache, or else a temporary one."""
    with contextlib.suppress(OSError):
        (files.cache_folder() / "scratch").mkdir(parents=True, exist_ok=True)
    for folder in (files.cache_folder() / "scratch", Path(tempfile.gettempdir()), _LAST_RESORT):
        if os.access(folder, os.W_OK | os.X_OK) and not is_in_memory(folder):
            return folder
    return None


def is_in_memory(folder: Path) -> bool:
    in_memory = {mount.device for mount in job_memory.mounts() if mount.kind in ("tmpfs", "ramfs", "rootfs")}
    device = folder.stat().st_dev
    return bool(in_memory) and f"{os.major(device)}:{os.minor(device)}" in in_memory


def _empty(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    size = math.prod(shape) * dtype.itemsize
    # Most of what is spare is left for compiling and training, which come later.
    if size <= _MOST_IN_MEMORY and (size <= _TRIFLE or size <= job_memory.spare_bytes() // 4):
        return np.empty(shape, dtype)
    if folder := disk_folder():
        return _mapped(folder, shape, dtype)
    if size <= (room := job_memory.spare_bytes() // 2):
        return np.empty(shape, dtype)
    processes = counted(job_memory.processes_on_host(), "process", "processes")
    raise RunError(
        f"The intermediate results for {shape[0]:,} windows take {size / 2**20:,.0f} MiB, and there is room for "
        f"{room / 2**20:,.0f}: the job has {job_memory.host_bytes() / 2**20:,.0f} MiB for {processes} on this host, "
        f"and {files.cache_folder()} is in memory too, or read-only. Set JAXEEG_CACHE to a folder on a disk, or ask "
        "for more memory."
    )


def _mapped(folder: Path, shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """A nameless file, which goes when the array or the process does. The kernel can take its pages back."""
    with files.named_if_full(folder), tempfile.TemporaryFile(dir=folder) as file:
        row = bytes(dtype.itemsize * math.prod(shape[1:]))
        for _ in range(shape[0]):  # written out, because a full disk under a sparse map kills the process
            file.write(row)
        file.flush()
        return np.asarray(np.memmap(file, dtype, "r+", shape=shape))
