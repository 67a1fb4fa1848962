"""Time and peak memory at ten times the channels, the windows and the corpus, beside how the work itself grows."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

from classifier_rows import trials
from common import write_noise
from data_rows import prepare, read_windows, write_store
from harness import Growth, Lap, Row, Side

BATCH = 32


def pretraining_step(folder: Path, lap: Lap, windows: int, **_: int) -> None:
    import numpy as np

    from jaxeeg.data.store.reading import open_store
    from jaxeeg.jobs.pretrain.config import pretrain_config
    from jaxeeg.jobs.pretrain.run import pretraining_step
    from jaxeeg.jobs.pretrain.task import PretrainingTask
    from jaxeeg.training.devices import hosts
    from jaxeeg.training.optimizer import Hyperparams

    hosts.start()
    settings = {"data": folder / "store", "model": "small", "batch_size": windows, "steps": 100}
    config = pretrain_config(None, {**settings, "masking.buckets": 1, "validation.share": 0})
    train_step = pretraining_step(config)
    task, state = PretrainingTask(config, open_store(folder / "store").records, train_step), train_step.initial_state(0)
    batch, hyperparams = (
        train_step.devices.put(task.mixture.batch(0)),
        Hyperparams(*map(np.float32, task.hyperparams(0))),
    )
    while True:
        state = train_step.compiled(state, hyperparams, batch)[0]
        lap(windows)


def fit(folder: Path, lap: Lap, windows: int, channels: int) -> None:
    from jaxeeg import EEGClassifier

    signal, labels = trials(windows, channels)
    while True:
        EEGClassifier(epochs=1, batch_size=BATCH).fit(signal, labels)
        lap(windows)


def predict(folder: Path, lap: Lap, windows: int, channels: int) -> None:
    from jaxeeg import EEGClassifier

    signal, labels = trials(windows, channels)
    classifier = EEGClassifier(epochs=1, batch_size=BATCH).fit(signal[:BATCH], labels[:BATCH])
    while True:
        lap(len(classifier.predict(signal)))


def _row(
    name: str,
    title: str,
    work: Callable[..., None],
    base: dict[str, int],
    growths: dict[str, str],
    write: Callable[..., object] | None = None,
    library: Any = None,
) -> Row:
    """A side at the `base` sizes, and one for each size in `growths` at ten times that. Each has its own folder."""
    sizes = {"base": base} | {key: {**base, key: 10 * base[key]} for key in growths}

    def run(side: str, folder: Path, lap: Lap) -> None:
        work(folder / side, lap, **sizes[side])

    return Row(
        f"scaling-{name}",
        unit="items",
        sides=[Side(side, functools.partial(run, side), library) for side in sizes],
        growths=[
            Growth(title, f"{base[key]:,} to {10 * base[key]:,} {key}", expected, "base", key)
            for key, expected in growths.items()
        ],
        rounds=3,
        write_data=write and (lambda folder: [write(folder / side, **chosen) for side, chosen in sizes.items()]),
    )


ROWS = [
    _row(
        "prepare",
        "`prepare`, files of 30 s, one worker",
        lambda folder, lap, **_: prepare(folder, lap, workers=1),
        {"files": 30, "channels": 19},
        {"files": "10", "channels": "10"},
        lambda folder, files, channels: write_noise(folder / "source", files, 30, 256, channels),
    ),
    _row(
        "input",
        "Reading 12,800 windows",
        lambda folder, lap, **_: read_windows(folder, lap, steps=200),
        {"hours": 1, "channels": 19},
        {"hours": "1", "channels": "10"},
        lambda folder, hours, channels: write_store(folder, 6 * hours, 600, channels),
    ),
    _row(
        "pretrain",
        "A step of TSP `small`",
        pretraining_step,
        {"windows": 16, "channels": 19},
        {"windows": "10", "channels": "10, and 100 in attention"},
        lambda folder, windows, channels: write_store(folder, 1, 180, channels),
        "jax",
    ),
    _row(
        "fit",
        "`fit`, an epoch of EEGNet",
        fit,
        {"windows": 256, "channels": 22},
        {"windows": "10", "channels": "under 10"},
        library="jax",
    ),
    _row(
        "predict",
        "`predict`, EEGNet",
        predict,
        {"windows": 256, "channels": 22},
        {"windows": "10", "channels": "under 10"},
        library="jax",
    ),
]
