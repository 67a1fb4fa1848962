"""MATLAB files, from version 4 to 7.3."""

import math
import struct
import zlib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np

from jaxeeg.errors import InputError
from jaxeeg.io import limits
from jaxeeg.io.quiet import blaming, quietly

_HEADER_BYTES = 128
_COMPRESSED = 15
_OBJECT = 0xDD000000  # starts the reference that stands for an object

Struct = Mapping[str, Any]


def load_variables(path: Path, names: Sequence[str] | None = None) -> dict[str, Any]:
    """The named variables, or all of them. A name that the file lacks is left out.

    Every version gives the same: arrays in MATLAB's orientation without axes of length one, lists for cell arrays,
    dictionaries for structs, and dictionaries of lists for struct arrays.
    """
    path = Path(path)
    with blaming(path, "a MATLAB file"), quietly():
        from pymatreader import read_mat

        with path.open("rb") as file:
            header = file.read(_HEADER_BYTES)
            if not header:
                raise InputError(f"{path} is empty. Copy or download it again.")
            if _is_hdf5(header):
                _check_hdf5(path, names)
            elif header[126:] in (b"IM", b"MI"):
                _check_elements(path, file, "<" if header[126:] == b"IM" else ">", whole=names is None)
            else:
                _check_version_4(path)
        variables = read_mat(str(path), variable_names=None if names is None else list(names))
    return {name: value for name, value in variables.items() if not name.startswith(("__", "#"))}


def column(struct: Any, field: str) -> list[Any]:
    """One field of a struct array, with an item per element."""
    if isinstance(struct, Mapping):
        values = struct.get(field, [])
        return values if isinstance(values, list) else [values]
    return [item.get(field) for item in struct if isinstance(item, Mapping)] if isinstance(struct, list) else []


def scalar(value: Any) -> float:
    """NaN for MATLAB's empty matrix, and for anything else that is not one number."""
    array = np.asarray(None if isinstance(value, list) and len(value) != 1 else value)
    return float(array.item()) if array.size == 1 and array.dtype.kind in "biuf" else math.nan


def word(value: Any) -> str:
    """A text or a number as a name; empty for anything else."""
    value = value.item() if isinstance(value, np.ndarray) and value.size == 1 else value
    if isinstance(value, str | bytes):
        return (value.decode("latin-1") if isinstance(value, bytes) else value).strip()
    return "" if math.isnan(number := scalar(value)) else f"{number:.15g}"


def is_object(value: Any) -> bool:
    """Whether this is what `load_variables` makes of a table, a string or a categorical array."""
    if isinstance(value, Mapping):
        return "_TypeSystem" in value or {"s0", "s1", "s2", "arr"} == set(value)
    return value is None or (isinstance(value, np.ndarray) and value.dtype == np.uint32 and _OBJECT in value.flat[:1])


def load_object(path: Path, keys: Sequence[str]) -> dict[str, list[Any]]:
    """The columns of the object that these keys lead to, in a file that `load_variables` has checked.

    Raises `ImportError` without the `matlab` extra.
    """
    import matio
    import pandas as pd

    with quietly():
        value = matio.load_from_mat(str(path), variable_names=[keys[0]])[keys[0]]
    for key in keys[1:]:
        value = value[key].item()
    table = value if isinstance(value, pd.DataFrame) else pd.DataFrame({keys[-1]: np.ravel(value)})
    return {str(name): table[name].tolist() for name in table}


def _is_hdf5(header: bytes) -> bool:
    return header.startswith(b"\x89HDF") or header[124:] in (b"\x00\x02IM", b"\x02\x00MI")


def _check_elements(path: Path, file: IO[bytes], order: str, *, whole: bool) -> None:
    """Walks the variables of a version 5 to 7 file, whose tags give their sizes without unpacking them."""
    held, position, total = path.stat().st_size, _HEADER_BYTES, 0
    while position + 8 <= held:
        file.seek(position)
        kind, size = struct.unpack(order + "II", file.read(8))
        position += 8 + size
        limits.check_holds(path, position, held)
        if kind == _COMPRESSED:
            _, size = struct.unpack(order + "II", zlib.decompressobj().decompress(file.read(min(size, 4096)), 8))
        total += size
        limits.check_unpacked(path, total if whole else size)


def _check_version_4(path: Path) -> None:
    import scipy.io

    limits.check_holds(path, sum(math.prod(shape) for _, shape, _ in scipy.io.whosmat(path)), path.stat().st_size)


def _check_hdf5(path: Path, names: Sequence[str] | None) -> None:
    import h5py

    sizes = []

    def measure(name: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset):
            if item.external or item.is_virtual:
                raise InputError(f"{path} keeps {name!r} in other files, which MATLAB never does. Save it again.")
            if names is None or name.split("/")[0] in (*names, "#refs#"):
                sizes.append(item.nbytes)

    with h5py.File(path, "r") as file:
        file.visititems(measure)
    limits.check_unpacked(path, sum(sizes))
