"""Applying a trained model to new recordings. Evaluation, prediction and embedding share this path with training."""

import contextlib
import dataclasses
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from pydantic import Field, PositiveInt

from jaxeeg.config import recipes
from jaxeeg.config.given import Given
from jaxeeg.data import placing
from jaxeeg.data.examples import SAME_START, Cut, Examples, epoch_start, shared_montage
from jaxeeg.data.labels import has_attribute, has_column, trial_finder
from jaxeeg.data.opening import open_data
from jaxeeg.data.preprocessing.breaks import Breaks
from jaxeeg.data.preprocessing.preprocess import Preprocessed
from jaxeeg.data.settings import OWN_NAMES, Labelling, Preprocessing, ReadingConfig, StoreConfig
from jaxeeg.data.store.reading import Store, is_store
from jaxeeg.data.store.records import Montage, Record
from jaxeeg.data.unused import in_reading
from jaxeeg.errors import InputError, listed
from jaxeeg.inference.inputs import ModelInputs
from jaxeeg.io.corpora import tasks_of
from jaxeeg.io.corpora.task import Task
from jaxeeg.io.recording import Trial
from jaxeeg.models.registry import model_class
from jaxeeg.progress import log
from jaxeeg.runs.card import ModelCard
from jaxeeg.system.scratch import disk_folder

_DAY = 86_400.0
_WHOLE = Trial(0.0, None, "", to_end=True)


class ApplyConfig(ReadingConfig):
    data: tuple[str, ...] = Field(min_length=1)
    """Files, folders, manifests or stores."""
    batch_size: PositiveInt = 32
    """Windows at a time. It does not change the result."""
    person: str | None = None
    """Of a `per_subject` run, whose models to use. By default, those of each recording's subject."""


A = TypeVar("A", bound=ApplyConfig)


def apply_config(kind: type[A], settings: Mapping[str, Any]) -> A:
    given = Given()
    config = recipes.validated(kind, given.read(None, settings))
    given.compare(config)
    given.warn(in_reading(config.data, config.read))
    return config


def preprocessing_for(card: ModelCard, present: Sequence[str] | None = None) -> Preprocessing:
    """The model's own, for new recordings, whose further channels must not shift an average reference."""
    own = card.preprocessing
    is_averaged = own.reference == "average" and not (own.channels or card.mixed_montages)
    channels = tuple(channel for channel in card.channels if present is None or channel in present)
    return own.replace(channels=channels or None) if is_averaged else own


def stores_for(card: ModelCard, data: Sequence[str], config: ApplyConfig, scratch: Path | None = None) -> list[Store]:
    """The data, preprocessed as the model's own was."""
    stores = []
    for path in data:
        preprocessing = card.preprocessing if is_store(Path(path)) else preprocessing_for(card)
        settings = StoreConfig(strict=config.strict, read=config.read, preprocessing=preprocessing)
        stores += open_data([path], settings, scratch)
    return stores


@contextlib.contextmanager
def new_records(card: ModelCard, config: ApplyConfig) -> Iterator[list[Record]]:
    """The data in a store that is used once. It lies on a disk, if there is one."""
    with tempfile.TemporaryDirectory(dir=disk_folder(), ignore_cleanup_errors=True) as scratch:
        records = [record for store in stores_for(card, config.data, config, Path(scratch)) for record in store.records]
        check_records(card, records)
        yield records


def own_task(card: ModelCard, record: Record) -> Task | None:
    """The task that the model was trained on, if this recording's corpus has it and no manifest labels it."""
    tasks = () if record.entry.trials else tasks_of(record.entry.layout)
    return next((task for task in tasks if task.name == card.task), None)


def own_labelling(card: ModelCard, records: Sequence[Record]) -> Labelling:
    """The model's way of labelling, as far as these recordings have what it takes. Else a manifest's labels count."""
    labelling = card.labels
    names = {event.name for record in records for event in record.events()} if labelling.events else set()
    events = {name: label for name, label in (labelling.events or {}).items() if name in names}
    events = OWN_NAMES if names and labelling.events == OWN_NAMES else events
    if labelling.column:
        is_named = has_attribute(records, labelling.column)
        if has_column(records, labelling.column) or not (is_named or any(record.entry.trials for record in records)):
            # Neither other events nor another column may stand in for the model's own.
            return labelling.replace(events=events or (labelling.events if names else None))
        return labelling.replace(events=None, column=None, attribute=labelling.column if is_named else None)
    is_attribute = labelling.attribute and has_attribute(records, labelling.attribute)
    begin = epoch_start(records) if events and card.start is not None else None
    if card.start is not None and begin is not None and abs(card.start - begin - labelling.offset) > SAME_START:
        # Windows begin as long after the stimulus as in training. An epoch may outlast its trial, so it gives one.
        labelling = labelling.replace(offset=card.start - begin, stride=_DAY if begin else labelling.stride)
    if events or is_attribute or any(record.entry.trials for record in records):
        # A manifest's labels win over annotations that the model took only because there was nothing else.
        is_guess = all(name == label for name, label in events.items()) and any(r.entry.trials for r in records)
        return labelling.replace(
            events=None if is_guess else events or None, attribute=labelling.attribute if is_attribute else None
        )
    return labelling


def check_classifier(card: ModelCard, name: object = "This model") -> None:
    if not card.is_tuned:
        raise InputError(f"{name} is a pretrained encoder, and has no classes. Use `finetune --from` or `embed` on it.")
    if card.speller:
        raise InputError(f"{name} is a speller, which gives no single class for a window. Use `spell decode`.")


def check_channels(card: ModelCard, name: str, channels: Sequence[str]) -> None:
    """Raises if the model cannot take what has these channels, and warns if it will go without some."""
    if card.channels and not card.mixed_montages and (further := [c for c in channels if c not in card.channels]):
        log.warning("%s has %s, which the model was not trained with and does not use.", name, listed(further))
    if not (missing := [channel for channel in card.channels if channel not in channels]):
        return
    if not model_class(card.model).any_montage or len(missing) == len(card.channels):
        raise InputError(
            f"{name} lacks the channels {listed(missing)}, which this {card.model} needs; it has {listed(channels)}. "
            "Train on the channels that both have (preprocessing.channels), or, if the file names them differently, "
            "give its cap with --montage."
        )
    log.warning(
        "%s lacks %s, which the model was fine-tuned with. It uses the remaining channels.", name, listed(missing)
    )


def check_records(card: ModelCard, records: Sequence[Record]) -> None:
    for channels, record in {record.montage.channels: record for record in reversed(records)}.items():
        check_channels(card, record.entry.path, channels)


def inputs_for(card: ModelCard, examples: Examples) -> ModelInputs:
    """Channels are matched by name. An encoder that was never fine-tuned takes those that there are."""
    records = examples.records_of(np.arange(len(examples)))
    montage = card.montage if card.channels else shared_montage(records, union=True)
    return ModelInputs(examples.windows(montage), card, examples.people)


def examples_of(records: Sequence[Record], card: ModelCard, stride: float | None) -> Examples:
    """A recording's trials, where it has any of the kind that the model was trained on; else all of it, in turn.

    A recording's windows may be shorter than `Examples.samples`: see `window_length`.
    """
    sfreq, cuts, short, brief, cued = card.preprocessing.sfreq, [], [], [], 0
    left_out: list[placing.LeftOut] = []
    uncued = []
    for owner, record in enumerate(records):
        path, breaks, labelling = record.entry.path, record.breaks(), own_labelling(card, [record])
        samples = window_length(card, breaks)
        trials = () if stride else trial_finder(own_task(card, record), labelling)(record)
        cued += bool(trials)
        if not trials:
            labelling = Labelling(stride=stride)
            uncued.append(path)
        for trial in trials or (_WHOLE,):
            if not any(placed := placing.place(path, trial, breaks, samples, sfreq, labelling)):
                placed = _overlong(path, round((trial.onset + labelling.offset) * sfreq), breaks, samples, sfreq)
                if placed.starts and trials:
                    brief.append(f"{path} at {trial.onset:g} s")
                elif placed.starts:
                    short.append(path)
            cuts += [Cut(owner, start, 0, trial.label, "") for start in placed.starts]
            left_out += placed.left_out
    seconds = card.samples / sfreq
    _report(left_out, len(cuts), seconds)
    if cued:
        log.info(
            "Windows follow the labelled trials in %d recording(s). --stride slides over all of them instead.", cued
        )
    if uncued and card.labels.epoch and not stride:
        log.warning(
            "The model was trained on windows around events. These recordings have no such events, so sliding windows "
            "are used instead: %s",
            listed(uncued, 3),
        )
    if brief:
        log.warning(
            "%d trial(s) are shorter than the window of %g s, which runs on past their end: %s",
            *(len(brief), seconds, listed(brief, 3)),
        )
    if short:
        log.warning(
            "These are shorter than the window of %g s, and were padded with zeros: %s", seconds, listed(short, 3)
        )
    found = Examples.from_cuts(records, cuts, tuple(sorted({cut.label for cut in cuts} - {""})), card.samples, sfreq)
    return dataclasses.replace(found, baseline=card.labels.baseline_samples(sfreq))


def cut_raw(raw: Any, card: ModelCard) -> tuple[np.ndarray, Montage, np.ndarray]:
    """An MNE `Raw`, cut as a file without trials is: (windows, channels, samples) in microvolts, and their onsets."""
    from jaxeeg.io.formats.mne_objects import from_raw

    recording, sfreq = from_raw(raw), card.preprocessing.sfreq
    check_channels(card, "The Raw", card.preprocessing.channels or recording.channels)
    source = Preprocessed(recording, preprocessing_for(card, recording.channels))
    if source.n_samples < (samples := window_length(card, source.breaks)):
        raise InputError(f"The Raw is shorter than the model's window of {samples / sfreq:g} s.")
    starts, left_out = placing.place("the Raw", _WHOLE, source.breaks, samples, sfreq, Labelling())
    _report(left_out, len(starts), samples / sfreq)
    signal = np.hstack(list(source.blocks()))
    cut = np.stack([signal[:, start : start + samples] for start in starts]).astype(np.float32) * source.gain
    return cut, Montage(source.channels, source.positions), np.array(starts) / sfreq


def window_length(card: ModelCard, breaks: Breaks) -> int:
    """In samples. An encoder takes any length, so it gets a short recording, or short epochs, at their own."""
    longest = max((stop - start for start, stop in breaks.pieces), default=card.samples)
    if card.is_tuned or longest >= card.samples:
        return card.samples
    sfreq = card.preprocessing.sfreq
    return min(round(placing.default_window([(breaks, [_WHOLE])], sfreq, 0.0) * sfreq), card.samples)


def _overlong(path: str, start: int, breaks: Breaks, samples: int, sfreq: int) -> placing.Placed:
    """One window for what is too short to hold any, unless it would run on into a break or a mark."""
    if breaks.is_broken(start, start + samples):
        return placing.Placed([], [placing.LeftOut(path, start / sfreq, placing.BROKEN, "")])
    if breaks.is_marked(start, start + samples):
        return placing.Placed([], [placing.LeftOut(path, start / sfreq, placing.MARKED, "")])
    return placing.Placed([start], [])


def _report(left_out: Sequence[placing.LeftOut], kept: int, seconds: float) -> None:
    if left_out and not kept:
        raise InputError(
            f"{placing.why_none_is_left(left_out, seconds)} The model needs that much good signal in one piece."
        )
    placing.warn_of_left_out(left_out, kept)
