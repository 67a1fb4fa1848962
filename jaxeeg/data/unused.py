"""Which settings of reading, preprocessing and labelling have no effect, and why."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from jaxeeg.config import recipes
from jaxeeg.config.given import Found, Unused
from jaxeeg.data.examples import Examples
from jaxeeg.data.settings import JobConfig, Labelling, Preprocessing
from jaxeeg.data.store.index import read_field
from jaxeeg.data.store.reading import is_store
from jaxeeg.io.options import ReadOptions

_NOTCH_REACH = 2.0  # Hz from its centre, beyond which a notch takes nothing away


def in_preprocessing(settings: Preprocessing) -> Found:
    top = settings.sfreq / 2
    nothing_there = f"at preprocessing.sfreq = {settings.sfreq} the signal holds nothing above {top:g} Hz"
    if not settings.standardize:
        yield Unused(("preprocessing.standardize_rate",), "preprocessing.standardize is off")
    if settings.highpass and not settings.detrend:
        yield Unused(("preprocessing.detrend",), "the high-pass filter removes the trend anyway")
    if settings.lowpass and settings.lowpass >= top:
        yield Unused(("preprocessing.lowpass",), nothing_there)
    if settings.notch and settings.notch >= top + _NOTCH_REACH:
        yield Unused(("preprocessing.notch",), nothing_there)


def in_reading(data: Sequence[str], options: ReadOptions) -> Found:
    """A file that contradicts an option says so itself, when it is read."""
    if options == ReadOptions() or not all(is_store(Path(path)) for path in data):
        return
    stored = [recipes.spelled(read_field(Path(path), "reading")) for path in data]
    keys = [key for key, value in recipes.plain(options).items() if all(own.get(key) != value for own in stored)]
    yield Unused(
        tuple(f"read.{key}" for key in keys),
        "a store's recordings were read when it was prepared. Give the setting to `jaxeeg prepare` instead",
    )


def in_data(config: JobConfig) -> Found:
    yield from in_reading(config.data, config.read)
    yield from in_preprocessing(config.preprocessing)


def in_labelling(labels: Labelling, task: str | None) -> Found:
    if task:
        yield Unused(("labels.events", "labels.attribute", "labels.column"), f"the task {task} gives the labels")
    elif labels.column or labels.events:
        yield Unused(("labels.attribute",), f"labels.{'column' if labels.column else 'events'} gives the labels")
    if labels.epoch:
        start, stop = labels.epoch
        agrees = {"window": abs((labels.window or 0) - stop + start) < 1e-6, "offset": labels.offset == start}
        keys = [f"labels.{key}" for key in ("window", "stride", "offset") if not agrees.get(key)]
        yield Unused(tuple(keys), "labels.epoch places the windows")


def in_windows(labels: Labelling, examples: Examples) -> Found:
    # A longer stride may be the very reason why a trial has one window.
    is_short = labels.stride and round(labels.stride * examples.sfreq) <= examples.samples
    if is_short and len(np.unique(examples.trials)) == len(examples):
        yield Unused(("labels.stride",), "each trial holds only one window. Shorten labels.window")
