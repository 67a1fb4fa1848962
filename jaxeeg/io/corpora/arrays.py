"""Corpora that ship bare MAT arrays: checking their shapes, and joining clips into one recording."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxeeg.errors import InputError, listed
from jaxeeg.io.formats.arrays import mat


def not_the_corpus(path: Path | str, corpus: str, found: str, expected: str) -> InputError:
    return InputError(
        f"{path}: {found}, but {corpus} has {expected}. Download the file again; if it is not from {corpus}, "
        "rename it and read it without --corpus."
    )


def only_variable(path: Path, corpus: str, *expected: str) -> Any:
    """The first of the `expected` variables that the file has, or else the only one, since files get renamed."""
    variables = mat.load_variables(path)
    for name in expected:
        if name in variables:
            return variables[name]
    if len(variables) != 1:
        raise not_the_corpus(path, corpus, f"its variables are {listed(variables) or 'none'}", repr(expected[0]))
    return next(iter(variables.values()))


def with_rows(path: Path, corpus: str, value: Any, rows: int, *, transposed: bool = False) -> np.ndarray:
    """`value` as (rows, samples), where the corpus stores it that way or, if `transposed`, as (samples, rows)."""
    array = np.asarray(value)
    if array.ndim != 2 or array.dtype.kind not in "iuf" or array.shape[int(transposed)] != rows:
        expected = f"samples x {rows}" if transposed else f"{rows} x samples"
        raise not_the_corpus(path, corpus, f"it holds {array.dtype.name} of shape {array.shape}", f"{expected} numbers")
    return array.T if transposed else array


def joined(pieces: Sequence[np.ndarray]) -> tuple[np.ndarray, list[int], tuple[tuple[int, int], ...]]:
    """(rows, samples) pieces end to end: the float32 signal, the first sample of each piece, and the seams."""
    starts = np.cumsum([0, *(piece.shape[1] for piece in pieces[:-1])]).tolist()
    return np.concatenate(pieces, axis=1, dtype=np.float32), starts, tuple((start, start) for start in starts[1:])
