"""Files of samples, binary or text, whose layout a header in another file gives."""

import itertools
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from jaxeeg.errors import InputError
from jaxeeg.io import limits
from jaxeeg.io.formats.lazy import recently_loaded
from jaxeeg.io.raw_file import RawFile, RowReader, warned
from jaxeeg.io.tables.text import line_blocks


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
