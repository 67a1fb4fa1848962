"""NPY and NPZ. Nothing is unpickled."""

import math
import zipfile
from pathlib import Path
from typing import IO

import numpy as np

from jaxeeg.errors import InputError
from jaxeeg.io import limits
from jaxeeg.io.formats.arrays.variables import channels_first, from_variables
from jaxeeg.io.formats.lazy import binary_reader
from jaxeeg.io.options import ReadOptions
from jaxeeg.io.raw_file import RawFile, from_reader


def open_npy(path: Path, options: ReadOptions) -> RawFile:
    with path.open("rb") as file:
        shape, fortran, dtype = _header(file)
        offset = file.tell()
    if dtype.kind not in "iuf":
        what = "pickled objects, which are never loaded" if dtype.hasobject else f"values of type {dtype}"
        raise InputError(f"{path} holds {what}. Save an array of real numbers, channels by samples.")
    size = math.prod(shape) * dtype.itemsize
    limits.check_holds(path, offset + size, path.stat().st_size)
    sides = [side for side in shape if side != 1]
    if len(sides) > 2 or (len(shape) == 3 and len(sides) == 2 and (shape[1] == 1 or len(options.channels or ()) == 1)):
        limits.check_unpacked(path, size)
        absolute = path.absolute()
        return from_variables(path, lambda: {"data": np.load(absolute, allow_pickle=False)}, options)
    height, width = [1, 1, *sides][-2:]
    first = channels_first(path, (height, width), len(options.channels) if options.channels else None)
    arranged = (height, width) if first else (width, height)
    read_rows = binary_reader(path, offset, dtype, arranged, interleaved=first == fortran)
    return from_reader(path, read_rows, arranged, sfreq=None, labels=None)


def open_npz(path: Path, options: ReadOptions) -> RawFile:
    absolute = path.absolute()
    readable, pickled = [], []
    with zipfile.ZipFile(path) as archive:
        limits.check_unpacked(path, sum(member.file_size for member in archive.infolist()))
        for member in archive.infolist():
            if not member.filename.endswith(".npy"):
                continue
            with archive.open(member) as file:
                shape, _, dtype = _header(file)
                if dtype.hasobject:
                    pickled.append(member.filename.removesuffix(".npy"))
                else:
                    limits.check_holds(path, file.tell() + math.prod(shape) * dtype.itemsize, member.file_size)
                    readable.append(member.filename.removesuffix(".npy"))
    if pickled:
        raise InputError(
            f"{path} holds pickled objects in {', '.join(pickled)}, which are never loaded. Save plain arrays; for "
            "names, `np.array(names, dtype=str)`."
        )

    def load() -> dict[str, np.ndarray]:
        with np.load(absolute, allow_pickle=False) as arrays:
            return {name: arrays[name] for name in readable}

    return from_variables(path, load, options)


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    """The shape, whether the order is Fortran's, and the type."""
    if np.lib.format.read_magic(file) == (1, 0):
        return np.lib.format.read_array_header_1_0(file)
    return np.lib.format.read_array_header_2_0(file)
