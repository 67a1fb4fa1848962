"""What glibc does with freed memory. With any other C library, these do nothing."""

import ctypes
import functools
import platform
from typing import Any

_TRIM_THRESHOLD, _MOST_MAPPINGS = -1, -4  # from malloc.h
_LARGE_BYTES = 2**26


def keep_freed_memory() -> None:
    """Stops glibc from handing freed memory back to the kernel, because faulting its pages in again is slow."""
    if libc := _glibc():
        libc.mallopt(_MOST_MAPPINGS, 0)
        libc.mallopt(_TRIM_THRESHOLD, -1)


def release_freed_memory() -> None:
    """Hands back, this once, what was kept."""
    if libc := _glibc():
        libc.malloc_trim(0)


def make_room(size: int) -> None:
    """Before a block of this size is allocated, hands back what was kept if the block could not reuse it.

    An aligned block needs a few bytes more than its size, so it may not fit the gap that its like has just left.
    """
    if size >= _LARGE_BYTES and (libc := _glibc()):
        end = libc.sbrk(0)
        libc.free(libc.malloc(size + 256))
        if libc.sbrk(0) - end > size // 2:
            libc.malloc_trim(0)


@functools.cache
def _glibc() -> Any:
    if platform.libc_ver()[0] != "glibc":
        return None
    libc = ctypes.CDLL(None)
    libc.sbrk.argtypes, libc.sbrk.restype = (ctypes.c_ssize_t,), ctypes.c_size_t
    libc.malloc.argtypes, libc.malloc.restype = (ctypes.c_size_t,), ctypes.c_void_p
    libc.free.argtypes, libc.free.restype = (ctypes.c_void_p,), None
    return libc
