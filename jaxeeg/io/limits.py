"""Limits on what a file may claim. They lie well above real use, and are checked before memory is spent."""

import math
from pathlib import Path

from jaxeeg.errors import InputError
from jaxeeg.io import gzip_size

MAX_CHANNELS = 4096
MIN_SFREQ = 8.0
MAX_SFREQ = 200_000.0
MAX_SECONDS = 31 * 24 * 3600
MAX_EVENTS = 2_000_000
MAX_LINE_CHARACTERS = 2**24  # room for a table that keeps a whole channel on one line
MAX_SMALL_FILE_BYTES = 2**27  # manifests, event files, headers and recipes
MAX_WORKBOOK_BYTES = 2**29  # unpacked; a row takes several times as much as it does in a text file
MAX_SHEET_CELLS = 2**24  # up to the last filled one
MAX_LOADED_BYTES = 2**32  # what has to be unpacked into memory whole: MAT variables and NPZ arrays
MAX_STREAMED_BYTES = 2**36  # what is unpacked piece by piece: gzipped text
MAX_COMPRESSION_RATIO = 200  # EEG packs to a half or a tenth; only repetition packs further
_ANY_RATIO_BYTES = 2**27


def check_channel_count(path: Path, count: int) -> None:
    if not 0 < count <= MAX_CHANNELS:
        raise InputError(
            f"{path} claims {count:,} channels, and 1 to {MAX_CHANNELS:,} can be read. "
            "If the file is not damaged, export it with fewer channels."
        )


def check_timing(path: Path, sfreq: float, n_samples: int) -> None:
    if not (math.isfinite(sfreq) and MIN_SFREQ <= sfreq <= MAX_SFREQ):
        raise InputError(
            f"{path} has a sampling rate of {sfreq:g} Hz, and raw EEG is read from {MIN_SFREQ:g} to "
            f"{MAX_SFREQ:,.0f} Hz. Export the raw signal, not values taken at intervals, and check its rate."
        )
    if n_samples < 1:
        raise InputError(f"{path} holds no samples. Copy or export it again.")
    check_duration(path, n_samples / sfreq)


def check_duration(path: Path, seconds: float) -> None:
    if not seconds <= MAX_SECONDS:
        raise InputError(
            f"{path} spans {seconds / 86400:,.1f} days, and the limit is {MAX_SECONDS // 86400}. "
            "Check its clock, or split it into shorter files."
        )


def check_events(path: Path, count: int) -> None:
    if count > MAX_EVENTS:
        raise InputError(f"{path} holds more than {MAX_EVENTS:,} events, which is the limit. Export it with fewer.")


def check_unpacked(path: Path, size: int, limit: int = MAX_LOADED_BYTES) -> None:
    """Refuses a file that unpacks to `size` bytes, if that is too much in itself or for the size of the file."""
    if size > limit:
        raise InputError(
            f"{path} unpacks to more than {limit / 2**30:g} GB, which is the limit. "
            "Save it as EDF, BDF or NPY, which are read piece by piece."
        )
    if size > _ANY_RATIO_BYTES and size > _most_unpacked(path):
        raise InputError(
            f"{path} unpacks to some {size / 2**20:,.0f} MB or more, over the limit of {MAX_COMPRESSION_RATIO} times "
            "its own size. If it is not damaged, save it without compression."
        )


def check_small(path: Path, size: int) -> None:
    if size > MAX_SMALL_FILE_BYTES:
        raise InputError(
            f"{path} holds more than {MAX_SMALL_FILE_BYTES // 2**20} MB, the limit for a table or a header. "
            "Check that it is the right file, or split it."
        )


def check_workbook(path: Path, size: int) -> None:
    if size > min(MAX_WORKBOOK_BYTES, _most_unpacked(path)):
        raise InputError(
            f"{path} unpacks to {size / 2**20:,.0f} MB, and the limit for a workbook is {MAX_WORKBOOK_BYTES // 2**20} "
            f"MB or {MAX_COMPRESSION_RATIO} times its own size. If it is not damaged, save the one table as CSV."
        )


def check_sheet(path: Path, name: str, rows: int, columns: int) -> None:
    if rows * columns > MAX_SHEET_CELLS:
        raise InputError(
            f"{path}, sheet {name!r} spans {rows:,} rows and {columns:,} columns, and the limit is "
            f"{MAX_SHEET_CELLS:,} cells. Delete any stray cell far from the table, or save the table as CSV."
        )


def _most_unpacked(path: Path) -> int:
    return max(_ANY_RATIO_BYTES, MAX_COMPRESSION_RATIO * path.stat().st_size)


def check_gzip(path: Path, limit: int) -> None:
    """Refuses a gzip file that unpacks to more than `limit` bytes, or to too much for its size, after unpacking little.

    Other files pass, and so do damaged ones, whose reader names the fault. So may one that is only just too large: a
    reader still counts what it unpacks.
    """
    if size := gzip_size.size_past(path, min(limit, _most_unpacked(path))):
        if limit == MAX_SMALL_FILE_BYTES:
            check_small(path, size)
        check_unpacked(path, size, limit)


def check_holds(path: Path, claimed: int, held: int) -> None:
    """Refuses a file with fewer bytes than its header promises."""
    if held < claimed:
        raise InputError(
            f"{path} is truncated: its header promises {claimed:,} bytes, and it holds {held:,}. "
            "Copy or download it again."
        )
