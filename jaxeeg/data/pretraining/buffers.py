"""Memory for batches that is used again, because faulting fresh pages in costs more than filling them."""

import contextlib
import math
import mmap
import weakref

import numpy as np


class Buffers:
    """An array's memory comes back once nothing refers to it, a device's unfinished copy included."""

    def __init__(self) -> None:
        self._idle: list[mmap.mmap] = []

    def empty(self, shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
        size, memory = math.prod(shape) * dtype.itemsize, None
        with contextlib.suppress(IndexError):
            memory = self._idle.pop()
        if memory is None or len(memory) < size:
            memory = mmap.mmap(-1, size, access=mmap.ACCESS_COPY)  # aligned, so a CPU device takes it without a copy
        array = np.ndarray(shape, dtype, memory)
        weakref.finalize(array, self._idle.append, memory)
        return array
