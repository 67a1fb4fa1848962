"""How a manifest's time grows with its rows, and how soon an oversized gzip file is refused.

    python benchmarks/large_manifest.py [trials] [files] [workbook] [gzip]

Without arguments it runs all four parts. The recordings of the manifests are empty, since listing them reads no signal.
"""

import gzip
import os
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
from common import report, write_noise

from jaxeeg.errors import InputError
from jaxeeg.io.options import ReadOptions
from jaxeeg.io.sources.listing import discover, read

SIZES = (10_000, 100_000, 1_000_000)
HEADER = ("path", "subject", "session", "label", "onset", "duration", "split", "site")

Figures = dict[str, dict[str, float]]


def timed(work: Callable[..., None], *arguments: object) -> dict[str, float]:
    began, used = time.perf_counter(), time.process_time()
    work(*arguments)
    return {"seconds": round(time.perf_counter() - began, 2), "of the processor": round(time.process_time() - used, 2)}


def rows_of(folder: Path, count: int, per_file: int) -> Iterator[tuple[object, ...]]:
    """Makes the files too. Nearly every onset differs, so that nothing is gained by remembering values."""
    rng = np.random.default_rng(0)
    for file in range(count // per_file):
        subject, name = f"{file // 100:05d}", f"{file // 100:05d}/night{file % 100}.edf"
        (folder / subject).mkdir(exist_ok=True)
        os.close(os.open(folder / name, os.O_CREAT))
        for trial, jitter in enumerate(rng.random(per_file).tolist()):
            label, split = ("awake", "light", "deep")[trial % 3], "train" if file % 5 else "test"
            yield name, subject, file % 100, label, round(30 * trial + jitter, 4), 25, split, "Oslo"


def list_all(manifest: Path, count: int) -> None:
    if sum(len(entry.trials) for entry in discover(manifest, ReadOptions()).entries) != count:
        raise SystemExit(f"{manifest} lost rows")


def text_manifests(folder: Path, per_file: int) -> Figures:
    figures, path = {}, folder / "manifest.csv"
    for count in SIZES:
        with path.open("w") as file:
            for rows in ([HEADER], rows_of(folder, count, per_file)):
                file.writelines(",".join(map(str, row)) + "\n" for row in rows)
        figures[f"{count:,} rows, {per_file:,} for each file"] = timed(list_all, path, count)
    return figures


def workbooks(folder: Path) -> Figures:
    import openpyxl

    figures, path = {}, folder / "manifest.xlsx"
    for count in SIZES[:2]:
        book = openpyxl.Workbook(write_only=True)
        sheet = book.create_sheet()
        for row in (HEADER, *rows_of(folder, count, 1000)):
            sheet.append(row)
        book.save(path)
        figures[f"{count:,} rows in a workbook"] = timed(list_all, path, count)
    return figures


def refuse(source: Path) -> None:
    try:
        read(source, sfreq=200)
    except InputError as error:
        if "limit" in str(error):
            return
        raise
    raise SystemExit(f"{source} was not refused")


def oversized(folder: Path) -> Figures:
    """Each file is a header and many gzip members of 16 MB, which is quick to write."""
    noise = np.random.default_rng(0).integers(0, 10**6, 2**20).tolist()
    recording = next(write_noise(folder, 1, 4).glob("*.edf"))
    events = recording.with_name(f"{recording.stem}_events.csv")
    cases = {
        "a manifest of 1 GB, repetitive": ("a.csv.gz", b"path,label\n", b"night.edf,awake\n" * 2**20, 64),
        "a manifest of 1 GB, varied": (
            "b.csv.gz",
            b"path,label\n",
            b"".join(b"%06d.edf,rest\n" % n for n in noise),
            64,
        ),
        "an event table of 1 GB": (events.name, b"onset,label\n", b"".join(b"%09d,awake\n" % n for n in noise), 64),
        "a signal of 1 GB, flat": ("c.csv.gz", b"C3,C4\n", b"0,0\n" * 2**22, 64),
        "a signal of 80 GB, flat": ("d.csv.gz", b"C3,C4\n", b"0,0\n" * 2**22, 5120),
    }
    figures = {}
    for case, (name, header, block, count) in cases.items():
        with (folder / name).open("wb") as file:
            file.writelines([gzip.compress(header), *[gzip.compress(block, 6)] * count])
        figures[f"refusing {case}"] = timed(refuse, recording if name == events.name else folder / name)
        (folder / name).unlink()
    return figures


PARTS: dict[str, Callable[[Path], Figures]] = {
    "trials": lambda folder: text_manifests(folder, 1000),
    "files": lambda folder: text_manifests(folder, 1),
    "workbook": workbooks,
    "gzip": oversized,
}

if __name__ == "__main__":
    results: Figures = {}
    for part in sys.argv[1:] or PARTS:
        with tempfile.TemporaryDirectory() as directory:
            results |= PARTS[part](Path(directory))
    report(results)
