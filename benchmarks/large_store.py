"""Stores at the size of a large corpus: reading one that is not in memory, verifying a copy, and opening one.

python benchmarks/large_store.py [reads] [open] [--recordings N] [--people N]

It writes 2 GB for `reads` and 1 GB for `open` under TMPDIR, which must be on a disk. Each figure is from a new process.
"""

import argparse
import hashlib
import json
import multiprocessing
import os
import resource
import shutil
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
from common import memory_mib, report, write_noise

import jaxeeg
from jaxeeg.data.pretraining.mixture import Mixture, corpus_shares, pools_of
from jaxeeg.data.settings import Masking
from jaxeeg.data.store.reading import open_store
from jaxeeg.data.windows import StoredWindows

BATCH, SFREQ, SECONDS = 64, 200, 120
SHARDS, DESCRIPTORS = 2000, 1024
COLD_BATCHES, WARM_BATCHES = 20, 2000


def write_store(folder: Path, recordings: int, people: int, shards: int) -> Path:
    """One prepared recording of 19 channels, in a shard that is copied, and listed again and again under new names."""
    store = jaxeeg.prepare(write_noise(folder / "source", 1, SECONDS), folder / "store")
    index = json.loads((store / "store.json").read_bytes())
    ((first, seal),), (item,) = index.pop("shards").items(), index.pop("recordings")
    names = [f"{number:016x}" for number in range(shards)]
    copies = [shutil.copyfile(store / "shards" / f"{first}.bin", store / "shards" / f"{name}.bin") for name in names]
    index["shards"] = {path.stem: {**seal, "mtime_ns": path.stat().st_mtime_ns} for path in copies}

    def items() -> Iterator[str]:
        for number in range(recordings):
            subject, mark = f"{number % people:07d}", hashlib.sha256(b"%d" % number).hexdigest()
            name = f"sub-{subject}/run-{number // people}.edf"
            item["entry"].update(subject=subject, name=name, path=f"/data/corpus/{name}")
            item["placement"].update(key=mark[:24], fingerprint=mark[24:48], shard=names[number % shards])
            yield ", " * bool(number) + json.dumps(item)

    with (store / "store.json").open("w") as file:
        file.write(json.dumps(index)[:-1] + ', "recordings": [')
        file.writelines(items())
        file.write("]}")
    return store


def evict(store: Path) -> None:
    for path in (store / "shards").iterdir():
        with path.open("rb") as file:
            os.fsync(file.fileno())
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def disk_bytes() -> int:
    return int(dict(line.split(": ") for line in Path("/proc/self/io").read_text().splitlines())["read_bytes"])


def pretraining_reader(records: Any) -> Callable[[int], int]:
    pools = pools_of(records)
    shares = corpus_shares(pools, {}, 1)
    mixture = Mixture(pools, shares=shares, masking=Masking(), batch_size=BATCH, sfreq=SFREQ, seed=0)
    return lambda step: sum(rows.nbytes for rows in mixture.batch(step).rows.values())


def finetuning_reader(records: Any) -> Callable[[int], int]:
    """Windows of 4 s, in a random order."""
    records, samples = list(records), 4 * SFREQ
    owners, places = np.divmod(np.random.default_rng(0).permutation(len(records) * SECONDS // 4), SECONDS // 4)
    windows = StoredWindows(records, owners, places * samples, samples, SFREQ, records[0].montage)
    return lambda step: windows.read(np.arange(step * BATCH, (step + 1) * BATCH) % len(windows)).nbytes


def reads(store: Path, reader: Callable[[Any], Callable[[int], int]]) -> dict[str, float]:
    resource.setrlimit(resource.RLIMIT_NOFILE, (DESCRIPTORS, DESCRIPTORS))
    read = reader(open_store(store).records)
    evict(store)
    before, began = disk_bytes(), time.perf_counter()
    used = sum(map(read, range(COLD_BATCHES)))
    figures = {
        "cold windows a second": round(COLD_BATCHES * BATCH / (time.perf_counter() - began)),
        "bytes read for each byte used": round((disk_bytes() - before) / used, 2),
    }
    for path in (store / "shards").iterdir():
        path.read_bytes()
    sum(map(read, range(WARM_BATCHES // 2)))
    began = time.process_time()
    sum(map(read, range(WARM_BATCHES)))
    return {**figures, "warm windows a CPU-second": round(WARM_BATCHES * BATCH / (time.process_time() - began))}


def verifying(store: Path) -> dict[str, float]:
    evict(store)
    before, began = disk_bytes(), time.perf_counter()
    open_store(store)
    return {"seconds": round(time.perf_counter() - began, 2), "GB read": round((disk_bytes() - before) / 1e9, 2)}


def opening(store: Path) -> dict[str, float]:
    """Everything that `pretrain` does with its data before it compiles."""
    from jaxeeg.data.opening import distinct_records, open_data
    from jaxeeg.jobs.pretrain.config import pretrain_config
    from jaxeeg.jobs.pretrain.run import pretraining_step
    from jaxeeg.jobs.pretrain.task import PretrainingTask
    from jaxeeg.runs.card import ModelCard
    from jaxeeg.runs.folder import data_identity
    from jaxeeg.runs.seen import checkpoint_record
    from jaxeeg.training.devices import hosts

    hosts.start()
    train_step = pretraining_step(pretrain_config(None, {"data": store.parent / "source", "model": "tiny"}))
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    before, began, cpu = memory_mib("VmRSS"), time.perf_counter(), time.process_time()
    config = pretrain_config(None, {"data": store, "model": "tiny"})
    task = PretrainingTask(config, distinct_records(open_data(config.data, config)), train_step)
    data_identity(task.training_records)
    card = ModelCard(model="tsp", network={}, preprocessing=config.preprocessing)
    record = checkpoint_record(card, store.parent / "run" / "checkpoints", task.training_records)
    return {
        "seconds": round(time.perf_counter() - began, 2),
        "CPU-seconds": round(time.process_time() - cpu, 2),
        "MB before, with JAX and the model": round(before * 2**20 / 1e6),
        "MB added at the peak": round((memory_mib("VmHWM") - before) * 2**20 / 1e6),
        "bytes of the card in a checkpoint": len(json.dumps(record)),
    }


def apart(work: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(work, *arguments).result()


def measure_reads(folder: Path) -> dict[str, Any]:
    store = write_store(folder, SHARDS, SHARDS, SHARDS)
    figures = {
        "pretraining": apart(reads, store, pretraining_reader),
        "fine-tuning": apart(reads, store, finetuning_reader),
    }
    for path in (store / "shards").iterdir():
        path.touch()
    return {**figures, "opening a copy": apart(verifying, store), "opening it again": apart(verifying, store)}


def measure_opening(folder: Path, recordings: int, people: int) -> dict[str, Any]:
    store = write_store(folder, recordings, people, 100)
    figures = {"making store.columns, once": apart(opening, store)}
    shutil.rmtree(folder / "run", ignore_errors=True)
    return {**figures, "opening": apart(opening, store)}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", default=["reads", "open"])
    parser.add_argument("--recordings", type=int, default=1_000_000)
    parser.add_argument("--people", type=int, help="by default as many as recordings, which is the slowest case")
    options = parser.parse_args()
    if unknown := set(options.parts) - {"reads", "open"}:
        parser.error(f"unknown part {unknown.pop()!r}; choose reads or open")
    for part in options.parts:
        with tempfile.TemporaryDirectory() as name:
            os.environ["JAXEEG_CACHE"] = f"{name}/cache"
            if part == "reads":
                report(measure_reads(Path(name)))
            else:
                report(measure_opening(Path(name), options.recordings, options.people or options.recordings))
