"""Keeps parsed samples, so that a text is parsed only once."""

import tempfile
import threading
import weakref
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from jaxeeg.io.formats.lazy import read_frames
from jaxeeg.system import scratch

_IN_MEMORY_BYTES = 2**20


class Spool:
    """Frames of `width` values, in a temporary file once they are many."""

    def __init__(self, width: int) -> None:
        self.width, self.length = width, 0
        folder = scratch.disk_folder() if scratch.is_in_memory(Path(tempfile.gettempdir())) else None
        self._file = tempfile.SpooledTemporaryFile(_IN_MEMORY_BYTES, dir=str(folder) if folder else None)  # noqa: SIM115
        self._lock = threading.Lock()
        weakref.finalize(self, self._file.close)

    def append(self, frames: np.ndarray) -> None:
        """Adds (samples, width)."""
        with np.errstate(over="ignore"):
            self._file.write(frames.astype(np.float32, order="C").tobytes())
        self.length += len(frames)

    def read(self, rows: Sequence[int], start: int, stop: int) -> np.ndarray:
        """(rows, stop - start) float32."""
        with self._lock:
            return read_frames(self._file, 0, np.dtype(np.float32), self.width, rows, start, stop)
