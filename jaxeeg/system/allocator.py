"""A setting of the C library's allocator, for processes that need the same large temporaries again and again."""

import contextlib
import ctypes
import sys


def keep_freed_memory() -> None:
    """Stops glibc from handing freed memory back to the kernel, because faulting its pages in again is slow."""
    trim_threshold, most_mappings = -1, -4  # from malloc.h
    if sys.platform == "linux":
        with contextlib.suppress(AttributeError):  # another C library
            ctypes.CDLL(None).mallopt(most_mappings, 0)
            ctypes.CDLL(None).mallopt(trim_threshold, -1)
