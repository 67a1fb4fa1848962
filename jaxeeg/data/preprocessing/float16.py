"""Rounding to float16 with whole-number arithmetic, for which NumPy has vector code. Its own cast has none on x86."""

import numpy as np

_LARGEST = float(np.finfo(np.float16).max)
_DROPPED = 13  # bits of the mantissa
_REBIAS = 112 << 23  # between the two exponents
_LOW, _HIGH = np.array([np.finfo(np.float16).smallest_normal, _LARGEST], np.float32).view(np.uint32)
_CACHED = 2**16  # values at a time


def as_float16(block: np.ndarray) -> np.ndarray:
    """What clipping to float16's range and casting gives, bit for bit."""
    if block.dtype != np.float32:
        return _cast(block)
    values = block.ravel()
    halves = np.empty(len(values), np.uint16)
    for first in range(0, len(values), _CACHED):
        part, target = values[first : first + _CACHED], halves[first : first + _CACHED]
        bits = part.view(np.uint32)
        magnitudes = bits & 0x7FFFFFFF
        unusual = np.flatnonzero(magnitudes - _LOW > _HIGH - _LOW)  # too small, too large or NaN
        magnitudes += (magnitudes >> _DROPPED) & 1  # so that a tie goes to the even neighbour
        magnitudes -= _REBIAS - (2 ** (_DROPPED - 1) - 1)
        magnitudes >>= _DROPPED
        target[:] = magnitudes | ((bits >> 16) & 0x8000)
        target[unusual] = _cast(part[unusual]).view(np.uint16)
    return halves.view(np.float16).reshape(block.shape)


def _cast(values: np.ndarray) -> np.ndarray:
    return np.clip(values, -_LARGEST, _LARGEST).astype(np.float16)
