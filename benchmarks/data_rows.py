"""Preparing recordings, and reading windows from what was prepared."""

import functools
import itertools
import shutil
import warnings
from pathlib import Path

from common import write_noise
from harness import CORES, KEEP_FREED_MEMORY, Comparison, Figures, Lap, Row, Side
from tables import ranged

BATCH, SFREQ, WINDOW = 64, 200, 2000
PER_CPU_SECOND = 100_000


def write_store(folder: Path, files: int, seconds: int = 600, channels: int = 19) -> None:
    import jaxeeg

    jaxeeg.prepare(write_noise(folder / "source", files, seconds, SFREQ, channels), folder / "store")


def read_windows(folder: Path, lap: Lap, steps: int = 1000, threads: int = 1) -> None:
    """From the memory map to the host's batch, with the store in the page cache."""
    from jaxeeg.data.pipeline import prefetched
    from jaxeeg.data.pretraining.mixture import Mixture, corpus_shares, pools_of
    from jaxeeg.data.settings import Masking
    from jaxeeg.data.store.reading import open_store

    pools = pools_of(open_store(folder / "store").records)
    shares = corpus_shares(pools, {}, 1)
    mixture = Mixture(pools, shares=shares, masking=Masking(), batch_size=BATCH, sfreq=SFREQ, seed=0)
    with prefetched(mixture.batch, 0, 10**9, threads, BATCH) as batches:
        while True:
            lap(sum(len(batch.rows["signal"]) for batch in itertools.islice(batches, steps)))


def load_windows(workers: int, folder: Path, lap: Lap) -> None:
    warnings.simplefilter("ignore")
    import mne
    import torch
    from braindecode.datasets import BaseConcatDataset, RawDataset
    from braindecode.preprocessing import create_fixed_length_windows

    raws = [mne.io.read_raw_edf(path, preload=True, verbose="error") for path in sorted(folder.glob("source/*.edf"))]
    windows = create_fixed_length_windows(
        BaseConcatDataset([RawDataset(raw) for raw in raws]),
        window_size_samples=WINDOW,
        window_stride_samples=SFREQ,
        drop_last_window=True,
        preload=True,
    )
    loader = torch.utils.data.DataLoader(
        windows, BATCH, shuffle=True, drop_last=True, num_workers=workers, persistent_workers=workers > 0
    )
    while True:
        lap(sum(len(signal) for signal, *_ in loader))


def _per_cpu_second(sides: dict[str, Figures]) -> str:
    rate = sides["jaxeeg"]["per_cpu_second"]
    verdict = "met" if rate["median"] >= PER_CPU_SECOND else "missed"
    return f"The input pipeline gives {ranged(rate)} windows per CPU-second. Target {PER_CPU_SECOND:,}, {verdict}."


def prepare(folder: Path, lap: Lap, workers: int | None = None) -> None:
    import jaxeeg

    while True:
        jaxeeg.prepare(folder / "source", folder / "store", workers=workers)
        shutil.rmtree(folder / "store")
        lap(len(list(folder.glob("source/*.edf"))))


def prepare_with_mne(folder: Path, lap: Lap) -> None:
    import joblib

    paths = sorted(folder.glob("source/*.edf"))
    while True:
        (folder / "fif").mkdir()
        joblib.Parallel(CORES)(joblib.delayed(_convert)(path, folder / "fif") for path in paths)
        shutil.rmtree(folder / "fif")
        lap(len(paths))


def _convert(path: Path, out: Path) -> None:
    import mne

    mne.set_log_level("error")
    raw = mne.io.read_raw_edf(path, preload=True)
    raw.filter(0.5, 75).resample(SFREQ, method="polyphase").save(out / f"{path.stem}_raw.fif")


THREADED, WITH_WORKERS = "jaxeeg, a thread per core", "braindecode, a worker per core"
ROWS = [
    Row(
        "input",
        unit="windows",
        sides=[
            Side("jaxeeg", read_windows),
            Side(THREADED, functools.partial(read_windows, threads=CORES)),
            Side("braindecode", functools.partial(load_windows, 0), "torch", KEEP_FREED_MEMORY),
            Side(WITH_WORKERS, functools.partial(load_windows, CORES), "torch", KEEP_FREED_MEMORY),
        ],
        comparisons=[
            Comparison("Input pipeline, float16 against float32", "jaxeeg", "braindecode", 20),
            Comparison("The same with a reader thread per core", THREADED, "braindecode", 20),
            Comparison("The same", THREADED, WITH_WORKERS),
        ],
        write_data=functools.partial(write_store, files=12),
        remark=_per_cpu_second,
    ),
    Row(
        "prepare",
        unit="files",
        sides=[Side("jaxeeg", prepare), Side("MNE", prepare_with_mne, environment=KEEP_FREED_MEMORY)],
        comparisons=[Comparison("`prepare`, float32 against float64", "jaxeeg", "MNE", 2.5)],
        write_data=lambda folder: write_noise(folder / "source", max(24, 4 * CORES), 600, sfreq=256),
    ),
]
