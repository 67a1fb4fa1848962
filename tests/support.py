"""Small recordings and stores for tests of everything past reading."""

import json
import os
import subprocess
import sys

import numpy as np

from jaxeeg.data.settings import Preprocessing
from jaxeeg.data.simulate import write_edf
from jaxeeg.data.store.reading import open_store
from jaxeeg.data.store.writing import prepare_store
from jaxeeg.io.channels.electrodes import positions_of
from jaxeeg.io.options import ReadOptions
from jaxeeg.io.recording import Event, Recording

CHANNELS = ("C3", "C4", "O1", "O2")
MINUTE_TSP = {"width": 16, "encoder_layers": 1, "decoder_layers": 1, "heads": 2}
MINUTE_WAVE = {"width": 16}
QUICK = {"batch_size": 16, "epochs": 12, "report": False}
# On networks this small, optimising the machine code would take most of a command's time.
UNOPTIMISED = {"XLA_FLAGS": f"{os.environ.get('XLA_FLAGS', '')} --xla_backend_optimization_level=0".strip()}


def noise(channels, samples, seed=0):
    return np.random.default_rng(seed).normal(0, 20, (channels, samples)).astype(np.float32)


def recording_of(signal, sfreq=200, channels=CHANNELS, **fields):
    signal, channels = np.asarray(signal, np.float32), channels[: len(signal)]
    return Recording(
        path="memory",
        sfreq=sfreq,
        n_samples=signal.shape[1],
        channels=channels,
        positions=positions_of(channels),
        read_samples=lambda start, stop: signal[:, start:stop].copy(),
        **fields,
    )


def write_noise(path, seconds=20, channels=CHANNELS, seed=0, sfreq=200, events=()):
    write_edf(path, noise(len(channels), seconds * sfreq, seed), channels, sfreq, events)
    return path


def write_trials(path, labels, seed, channels=CHANNELS, sfreq=200):
    """Annotated trials of 2 s. `left` has a 10 Hz rhythm on C3, and any other label has it on C4."""
    signal = noise(len(channels), 2 * len(labels) * sfreq, seed)
    rhythm = 40 * np.sin(2 * np.pi * 10 * np.arange(2 * sfreq) / sfreq)
    for trial, label in enumerate(labels):
        signal[channels.index("C3" if label == "left" else "C4"), 2 * sfreq * trial :][: 2 * sfreq] += rhythm
    write_edf(path, signal, channels, sfreq, [Event(2.0 * i, 2.0, label) for i, label in enumerate(labels)])
    return path


def write_study(folder, people=6, trials=10, seed=0, labels=("left", "right"), **options):
    for person in range(people):
        order = np.random.default_rng([seed, person]).permutation(np.resize(labels, trials)).tolist()
        write_trials(folder / f"sub-{person + 1:02d}" / "task.edf", order, [seed, person], **options)
    return folder


def store_of(source, out=None, preprocessing=None, **options):
    out = out or source.with_name(f"{source.stem}-store")
    prepare_store(source, out, ReadOptions(), preprocessing or Preprocessing(), **options)
    return open_store(out)


def command(*arguments, **options):
    """Runs the command line in a process of its own."""
    line = [sys.executable, "-m", "jaxeeg", *map(str, arguments)]
    return subprocess.run(line, capture_output=True, text=True, timeout=900, check=False, **options)


def result_of(run):
    return json.loads((run / "result.json").read_text())
