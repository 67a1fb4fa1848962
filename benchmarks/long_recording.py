"""Preparing a day-long recording: its time, its peak memory, and what working in chunks costs in accuracy.

python benchmarks/long_recording.py
"""

import os
import tempfile
import time
from pathlib import Path

import edfio
import numpy as np
from common import report, start_jaxeeg

import jaxeeg
from jaxeeg.data.preprocessing.filters import Resampler
from jaxeeg.data.settings import Preprocessing
from jaxeeg.data.store.reading import open_store
from jaxeeg.io.corpora.contract import names

THIRTY_TWO = names(
    "Cz Fz Fp1 F7 F3 FC1 C3 FC5 FT9 T7 CP5 CP1 P3 P7 PO9 O1 Pz Oz O2 PO10 P8 P4 CP2 CP6 T8 FT10 FC6 C4 FC2 F4 F8 Fp2"
)


def a_day(folder: Path) -> dict[str, float]:
    """The file is an hour of noise 24 times over, at 256 Hz."""
    path, rng = folder / "day.edf", np.random.default_rng(0)
    signals = [
        edfio.EdfSignal(rng.normal(0, 20, 3600 * 256), 256, label=label, physical_dimension="uV")
        for label in THIRTY_TWO
    ]
    hour, header = bytearray(edfio.Edf(signals).to_bytes()), 256 * 33
    hour[236:244] = f"{24 * 3600:<8}".encode()  # the count of records
    with path.open("wb") as file:
        file.write(hour[:header])
        for _ in range(24):
            file.write(hour[header:])
    del signals, hour
    began = time.perf_counter()
    process = start_jaxeeg("prepare", path, "--out", folder / "day-store", cache=folder / "cache")
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit("prepare failed")
    seconds = time.perf_counter() - began
    (record,), recording = open_store(folder / "day-store").records, jaxeeg.read(path)
    hours = range(0, recording.n_samples, 3600 * 256)
    channel = np.concatenate([recording.read_samples(start, start + 3600 * 256)[:1].copy() for start in hours], axis=1)
    whole = Resampler(256, Preprocessing())(channel, 0, 0, recording.n_samples)[0]
    error = np.abs(record.signal()[:, 0].astype(np.float32) * record.place.gain - whole).max()
    return {
        "seconds for a day": round(seconds, 1),
        "largest difference from filtering a channel whole, in uV": round(float(error), 3),
        "peak MiB for a day": round(usage.ru_maxrss / 1024),
    }


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        report(a_day(Path(name)))
