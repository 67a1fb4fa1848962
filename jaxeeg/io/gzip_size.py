"""How far a gzip file unpacks, told from a small part of it.

The length in the trailer is no help: it wraps at 4 GB, covers the last member only, and may be false. But the packed
bytes show what they hold. Those of a signal are noise, while those of repeated content repeat too, and can be packed
again. So the ratio that is measured in one stretch holds for the later ones that pack again equally well, and only for
those: a flat start says nothing about the signal after it.
"""

import itertools
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO

MAGIC = b"\x1f\x8b"
_MAX_RATIO = 1032  # of the deflate format
_NOISE_RATIO = 30  # generous, for packed bytes that do not pack again
_REPETITION_RATIO = 100  # no signal packs so far, so none needs the benefit of the doubt
_NOISE, _PERIODIC, _ALIKE = 0.95, 0.2, 0.1  # as shares that are left after packing again
_WINDOW, _STRETCH, _PROBES = 2**12, 2**16, 128
_EVIDENCE = 2**27  # the unpacked bytes to see before a ratio that may wander is trusted


def size_past(path: Path, allowed: int) -> int | None:
    """A low estimate of the unpacked size, if that is more than `allowed` bytes."""
    size = path.stat().st_size
    with path.open("rb") as file:
        if size * _MAX_RATIO <= allowed or file.read(2) != MAGIC:
            return None
        places = range(0, max(size - _WINDOW, 1), max(size // _PROBES, _WINDOW))
        shares = [_share_at(file, place) for place in places]
        spans = list(zip(places, itertools.pairwise([*shares, shares[-1]]), strict=True))
        unpacked = 0
        for start, stop, gained in _stretches(file):
            unpacked += gained
            ratio, share = gained / (stop - start), _share_at(file, (start + stop) // 2)
            margin = 1.0 if share < _PERIODIC or ratio > _REPETITION_RATIO else 1.5
            least = most = float(unpacked)
            for place, ends in spans:
                ahead = max(min(place + places.step, size) - max(place, stop), 0)
                if all(abs(end - share) < _ALIKE for end in ends):
                    least += ahead * ratio / margin if share < _PERIODIC or unpacked > _EVIDENCE else 0
                    most += ahead * ratio * margin
                else:
                    most += ahead * (_NOISE_RATIO if min(ends) > _NOISE else _MAX_RATIO)
            if least > allowed:
                return round(least)
            if most <= allowed:
                break
    return None


def _share_at(file: IO[bytes], place: int) -> float:
    """The share of the bytes at this place that is left after packing them again."""
    file.seek(place)
    window = file.read(_WINDOW)
    return len(zlib.compress(window, 1)) / max(len(window), 1)


def _stretches(file: IO[bytes]) -> Iterator[tuple[int, int, int]]:
    """Where each stretch of the file starts and stops, and how many bytes it unpacks to. Damage ends them."""
    member = zlib.decompressobj(wbits=31)
    for start in itertools.count(0, _STRETCH):
        file.seek(start)
        if not (packed := file.read(_STRETCH)):
            return
        gained = 0
        for offset in range(0, len(packed), 256):  # little at a time, so that the output stays in the cache
            rest = packed[offset : offset + 256]
            while rest:
                if member.eof:
                    if not (rest := rest.lstrip(b"\0")):  # members may be padded
                        break
                    member = zlib.decompressobj(wbits=31)
                try:
                    gained += len(member.decompress(rest))
                except zlib.error:
                    yield start, start + len(packed), gained
                    return
                rest = member.unused_data
        yield start, start + len(packed), gained
