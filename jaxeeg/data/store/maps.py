"""Memory maps of files that may be many, and far larger than memory.

The maps come from the C library, because before Python 3.13 each of `mmap`'s holds a file descriptor.
"""

import ctypes
import functools
import mmap
import os
import sys
import threading
import weakref
from collections.abc import Sequence
from pathlib import Path
from typing import BinaryIO

import numpy as np
from numpy.lib.array_utils import byte_bounds

from jaxeeg.errors import RunError

_IS_POSIX = sys.platform != "win32"  # Windows takes no advice, and has no tight limit on open files
_MOST_MAPS = 30_000  # Linux gives a process 65,530
_REQUEST_BYTES = 1 << 17  # Linux cuts a request to the disk's read-ahead, which is seldom less than this
_WARY_BATCHES = 64
# Page tables outlive the pages, and would grow to 1/512 of a store. Above this size they are dropped now and then.
_VAST_BYTES, _PIECES_PER_RENEWAL = 1 << 38, 1 << 18


class _Map:
    """Owns a map for as long as an array refers to it."""

    def __init__(self, descriptor: int, size: int) -> None:
        address = _libc().mmap(None, size, mmap.PROT_READ, mmap.MAP_SHARED, descriptor, 0)
        if address == ctypes.c_void_p(-1).value:
            raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
        self.__array_interface__ = {"version": 3, "shape": (size,), "typestr": "|u1", "data": (address, True)}
        weakref.finalize(self, _libc().munmap, address, size).atexit = False  # a reader thread may outlast the exit


def mapped(file: BinaryIO) -> np.ndarray:
    """A whole file as read-only bytes, which stay valid after it is closed."""
    if not (size := os.fstat(file.fileno()).st_size):
        return np.zeros(0, np.uint8)
    if not _IS_POSIX:
        return np.frombuffer(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ), np.uint8)
    return np.asarray(_Map(file.fileno(), size))


def release(content: np.ndarray) -> None:
    """Stops what was read of a map from counting as this process's memory. Other arrays are left alone."""
    if isinstance(content.base, _Map):
        _libc().madvise(content.ctypes.data, len(content), mmap.MADV_DONTNEED)


class Shard:
    """A file of which scattered pieces are read. It is mapped on first use, without the kernel's read-ahead."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._content: np.ndarray | None = None

    def content(self) -> np.ndarray:
        if (content := self._content) is None:
            try:
                with self.path.open("rb") as file:
                    content = mapped(file)
            except OSError as error:
                raise RunError(
                    f"The shard {self.path} changed while it was in use ({error}). Prepare the store again."
                ) from None
            if _IS_POSIX:
                _libc().madvise(content.ctypes.data, len(content), mmap.MADV_RANDOM)
            _reader.admit(self, len(content))
            self._content = content
        return content

    def unmap(self) -> None:
        self._content = None


class _Reader:
    """What the shards of a process have in common: a limit on maps, and whether reads have been reaching the disk."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._sizes: weakref.WeakKeyDictionary[Shard, int] = weakref.WeakKeyDictionary()
        self._pieces, self._faults, self._wary = 0, -1, 0

    def admit(self, shard: Shard, size: int) -> None:
        with self._lock:
            if len(self._sizes) >= _MOST_MAPS:
                self._unmap_all()
            self._sizes[shard] = size

    def request(self, pieces: Sequence[np.ndarray]) -> None:
        self._pieces += len(pieces)
        if self._pieces >= _PIECES_PER_RENEWAL:
            with self._lock:
                self._pieces = 0
                if sum(self._sizes.values()) > _VAST_BYTES:
                    self._unmap_all()
        # Asking for what is in memory would slow every batch, so one value is read unasked, to see whether it faults.
        next(piece for piece in reversed(pieces) if piece.size).item(-1)
        faults = _major_faults()
        self._wary = _WARY_BATCHES if faults != self._faults else max(self._wary - 1, 0)
        self._faults = faults
        for piece in (piece for piece in pieces if piece.size) if self._wary else ():
            start, stop = byte_bounds(piece)
            for first in range(start - start % mmap.PAGESIZE, stop, _REQUEST_BYTES):
                _libc().madvise(first, min(stop - first, _REQUEST_BYTES), mmap.MADV_WILLNEED)

    def _unmap_all(self) -> None:
        for shard in list(self._sizes):
            shard.unmap()
        self._sizes.clear()


_reader = _Reader()


def request(pieces: Sequence[np.ndarray]) -> None:
    """Has the disk start on all these views of shards at once, and on nothing else. Call it before copying them."""
    if _IS_POSIX and any(piece.size for piece in pieces):
        _reader.request(pieces)


def _major_faults() -> int:
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_majflt


@functools.cache
def _libc() -> ctypes.CDLL:
    libc, address, size, number = ctypes.CDLL(None, use_errno=True), ctypes.c_void_p, ctypes.c_size_t, ctypes.c_int
    libc.mmap.argtypes, libc.mmap.restype = (address, size, number, number, number, ctypes.c_int64), address
    libc.munmap.argtypes, libc.madvise.argtypes = (address, size), (address, size, number)
    return libc
