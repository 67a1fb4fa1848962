"""Ways to measure stored samples, binary or text, and to read them on demand without holding on to their file."""

import bisect
import functools
import itertools
import tempfile
import threading
import weakref
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from jaxeeg.errors import InputError
from jaxeeg.io import limits
from jaxeeg.io.raw_file import RawFile, RowReader, from_reader, warned
from jaxeeg.io.tables.text import line_blocks
from jaxeeg.system import scratch

T = TypeVar("T")

BLOCK_BYTES = 2**20  # small enough to stay in the processor's cache while it is transposed
_IN_MEMORY_BYTES = 2**20


def read_values(file: Any, offset: int, count: int, dtype: np.dtype) -> np.ndarray:
    """(count,) values from an open binary file. Memory maps are avoided: their pages count as the process's memory."""
    values = np.empty(count, dtype)
    file.seek(offset)
    if file.readinto(values.view(np.uint8)) != values.nbytes:
        raise InputError(f"{file.name} is shorter than it was when it was opened. Wait until it is fully copied.")
    return values


def frame_blocks(
    file: Any, offset: int, dtype: np.dtype, width: int, start: int, stop: int
) -> Iterator[tuple[int, np.ndarray]]:
    """Frames `start:stop` of `width` values each, in blocks: the number of the first, and (frames, width)."""
    frame_bytes = width * dtype.itemsize
    step = max(BLOCK_BYTES // frame_bytes, 1)
    for first in range(start, stop, step):
        count = min(step, stop - first)
        yield first, read_values(file, offset + first * frame_bytes, count * width, dtype).reshape(count, width)


def read_frames(
    file: Any, offset: int, dtype: np.dtype, width: int, rows: Sequence[int], start: int, stop: int
) -> np.ndarray:
    """(rows, stop - start) float32 from a file that holds one frame of `width` values after another."""
    signal = np.empty((len(rows), stop - start), np.float32)
    for first, frames in frame_blocks(file, offset, dtype, width, start, stop):
        signal[:, first - start : first - start + len(frames)] = frames.T[list(rows)]
    return signal


def binary_reader(path: Path, offset: int, dtype: np.dtype, shape: tuple[int, int], *, interleaved: bool) -> RowReader:
    """Reads (rows, samples) that are stored frame by frame if `interleaved`, and otherwise row by row."""
    width, length = shape
    path = path.absolute()

    def read(rows: Sequence[int], start: int, stop: int) -> np.ndarray:
        with path.open("rb") as file:
            if interleaved:
                return read_frames(file, offset, dtype, width, rows, start, stop)
            signal = np.empty((len(rows), stop - start), np.float32)
            for place, row in enumerate(rows):
                signal[place] = read_values(file, offset + (row * length + start) * dtype.itemsize, stop - start, dtype)
            return signal

    return read


def whole_frames(data_file: Path, frame_bytes: int, other_bytes: int = 0) -> int:
    """How many samples a binary file holds, if `other_bytes` of it are not samples."""
    held = data_file.stat().st_size - other_bytes
    if held <= 0 or held % frame_bytes:
        raise InputError(
            f"{data_file} is truncated: its {max(held, 0):,} bytes are no whole number of samples of {frame_bytes} "
            "bytes. Copy or download it again."
        )
    return held // frame_bytes


def checked_length(raw_file: RawFile, data_file: Path, stated: int, *, interleaved: bool) -> RawFile:
    """Where channels are stored one after another, any other length than the header's would shift them."""
    if stated in (0, raw_file.n_samples):
        return raw_file
    mismatch = f"holds {raw_file.n_samples:,} samples, and its header gives {stated:,}"
    if stated > raw_file.n_samples:
        raise InputError(f"{data_file} is truncated: it {mismatch}. Copy or download it again.")
    if not interleaved:
        raise InputError(f"{data_file} {mismatch}. Check that the two belong together.")
    return warned(raw_file, f"{data_file.name} {mismatch}. All were read.")


def scaled(read_rows: RowReader, gains: Sequence[float] | np.ndarray) -> RowReader:
    """Multiplies the float32 that `read_rows` gives by (rows,) gains."""
    factors = np.array(gains, np.float32)

    def read(rows: Sequence[int], start: int, stop: int) -> np.ndarray:
        signal = read_rows(rows, start, stop)
        signal *= factors[list(rows), None]
        return signal

    return read


def text_reader(
    data_file: Path, count: int, *, interleaved: bool, skip_lines: int, skip_columns: int
) -> tuple[RowReader, int]:
    """A reader of `count` rows, and their length. Each line is a sample if `interleaved`, and otherwise a row."""
    path = data_file.absolute()

    def load() -> np.ndarray:
        lines = itertools.islice(enumerate(itertools.chain.from_iterable(line_blocks(path)), 1), skip_lines, None)
        values, width = bytearray(), count if interleaved else 0
        for number, line in lines:
            if not line.strip():
                continue
            cells = _cells(line)[skip_columns:]
            width = width or len(cells)
            try:
                values += np.array(cells, np.float32).reshape(width).tobytes()
            except ValueError:
                raise InputError(
                    f"Line {number:,} of {data_file} does not hold {width:,} numbers: {line[:60]!r}. The file is "
                    "truncated or does not fit its header: copy or export it again."
                ) from None
            limits.check_unpacked(path, len(values))
        table = np.frombuffer(values, np.float32).reshape(-1, width or 1)
        if not interleaved and len(table) != count:
            raise InputError(f"{data_file} holds {len(table)} channels, and its header gives {count}. Copy it again.")
        return table.T if interleaved else table

    return lambda rows, start, stop: recently_loaded(load)[list(rows), start:stop], recently_loaded(load).shape[1]


def _cells(line: str) -> list[str]:
    """A comma is a decimal mark, unless the line has points too."""
    return line.replace(";", " ").replace(",", " " if "." in line else ".").split()


def read_stretches(
    read_rows: RowReader, stretches: Sequence[tuple[int, int, int]], rows: Sequence[int], start: int, stop: int
) -> np.ndarray:
    """(rows, stop - start) on the true clock, with NaN between the stretches.

    Each stretch is (first sample on the clock, first stored sample, length).
    """
    if len(stretches) == 1 and stretches[0][:2] == (0, 0) and stop <= stretches[0][2]:
        return read_rows(rows, start, stop)
    signal = np.full((len(rows), stop - start), np.nan, np.float32)
    for index in range(max(bisect.bisect_left(stretches, (start, 0, 0)) - 1, 0), len(stretches)):
        onset, first, length = stretches[index]
        if onset >= stop:
            break
        low, high = max(start, onset), min(stop, onset + length)
        if low < high:
            signal[:, low - start : high - start] = read_rows(rows, first + low - onset, first + high - onset)
    return signal


def from_stretches(
    path: Path,
    read_rows: RowReader,
    stretches: Sequence[tuple[int, int, int]],
    *,
    sfreq: float | None,
    labels: Sequence[str],
    unit: str | None = None,
) -> RawFile:
    """Puts rows that are stored without their pauses on the true clock, with a gap for each pause."""
    read, shape = functools.partial(read_stretches, read_rows, stretches), (len(labels), end_of(stretches))
    return from_reader(path, read, shape, sfreq=sfreq, labels=labels, unit=unit, gaps=gaps_between(stretches))


def stretches_on_clock(onsets: np.ndarray, lengths: np.ndarray, breaks: np.ndarray) -> list[tuple[int, int, int]]:
    """The stretches of (blocks,) that are stored end to end, and start at `onsets` on the clock, in samples.

    A block continues the one before it unless it `breaks`. Where the clock goes back, the stretches touch.
    """
    edges = np.r_[0, np.cumsum(lengths)].tolist()
    firsts = sorted({0, *np.flatnonzero(breaks).tolist()})
    stretches, end, shift = [], 0, 0
    for first, following in zip(firsts, [*firsts[1:], len(lengths)], strict=True):
        shift = max(shift, end - round(onsets[first]))
        stretches.append((round(onsets[first]) + shift, edges[first], edges[following] - edges[first]))
        end = end_of(stretches)
    return stretches


def end_of(stretches: Sequence[tuple[int, int, int]]) -> int:
    """The length on the clock, with the gaps."""
    onset, _, length = stretches[-1]
    return onset + length


def gaps_between(stretches: Sequence[tuple[int, int, int]]) -> tuple[tuple[int, int], ...]:
    return tuple((onset + length, following[0]) for (onset, _, length), following in itertools.pairwise(stretches))


@functools.lru_cache(maxsize=2)
def recently_loaded(load: Callable[[], T]) -> T:
    """What `load` returns. Only the latest results are kept, so that a thousand open recordings cost little."""
    return load()


class Spool:
    """Keeps frames of `width` values, so that a text is parsed only once: in a temporary file once they are many."""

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
