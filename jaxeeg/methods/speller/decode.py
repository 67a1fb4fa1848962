"""The `spell decode` job: recordings to text."""

import os
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from pydantic import PositiveInt

from jaxeeg.data.store.records import Record
from jaxeeg.errors import InputError, listed, unknown_name
from jaxeeg.inference.applying import ApplyConfig, apply_config, inputs_for, new_records
from jaxeeg.inference.loading import load_models
from jaxeeg.inference.personal import short_names
from jaxeeg.inference.shifts import Shifts
from jaxeeg.inference.trained import TrainedModel
from jaxeeg.methods.speller.data.codebook import PLACEHOLDER
from jaxeeg.methods.speller.data.crops import crops_of
from jaxeeg.methods.speller.data.scheme import Pooling, Scheme
from jaxeeg.methods.speller.data.sessions import SpelledTrial, no_trials_in, trials_of
from jaxeeg.methods.speller.voting import vote
from jaxeeg.progress import log


class DecodeConfig(ApplyConfig):
    top: PositiveInt = 5
    """Candidates to give for each trial."""
    pooling: Pooling | None = None
    """How a stage's windows are pooled. By default, as the run's `trials.pooling` says."""


class Reading(NamedTuple):
    """What was made of one trial."""

    trial: int
    onset: float
    label: str  # the character that the recording names, or ""
    candidates: dict[str, float]  # best first, each with its pooled probability; none for a damaged trial
    note: str  # why it is damaged, or in doubt

    @property
    def character(self) -> str:
        return next(iter(self.candidates), PLACEHOLDER)


class Decoded(NamedTuple):
    path: str
    readings: list[Reading]

    @property
    def text(self) -> str:
        return "".join(reading.character for reading in self.readings)


def decode(run: str | os.PathLike[str], **settings: Any) -> list[Decoded]:
    """Reads each recording in `data` with a run or an export. All of a person's folds and seeds vote together."""
    config = apply_config(DecodeConfig, settings)
    models = load_models(run)
    card = models[0].card
    if card.speller is None:
        raise InputError(f"{run} is no speller. Give the --out of `jaxeeg spell train`, or use `jaxeeg predict`.")
    scheme = Scheme(**card.speller)
    scheme = scheme.replace(pooling=config.pooling or scheme.pooling)
    with new_records(card, config) as records:
        found = {record: trials_of(record, scheme, card.preprocessing.sfreq) for record in records}
        unmarked = [no_trials_in(record) for record, trials in found.items() if not trials]
        if unmarked and (config.strict or len(unmarked) == len(records)):
            raise InputError(unmarked[0])
        for reason in unmarked:
            log.warning("Skipped: %s", reason)
        return [
            Decoded(record.entry.path, _read(trials, _voters(models, record, config.person), scheme, config))
            for record, trials in found.items()
            if trials
        ]


def _voters(models: Sequence[TrainedModel], record: Record, chosen: str | None) -> Sequence[TrainedModel]:
    """The models of this recording's person. The corpus is ignored: it is often just the name of a folder."""
    path = record.entry.path
    if any(record.place.fingerprint in model.card.trained_on.recordings for model in models):
        log.warning("%s was in the training data, so it is decoded better than a new session would be.", path)
    people = sorted({person for model in models for person in model.card.trained_on.people})
    subjects = {person: person.partition("/")[2] for person in people}
    name = record.entry.person if chosen is None else chosen
    wanted = record.entry.subject if chosen is None else chosen.removeprefix("sub-")
    matches = [name] if name in subjects else [person for person in people if subjects[person] == wanted]
    if len(matches) == 1:
        return [model for model in models if matches[0] in model.card.trained_on.people]
    names = short_names(people)
    if chosen is not None:
        raise unknown_name("person", chosen, names)
    if len(people) > 1 and all(len(model.card.trained_on.people) == 1 for model in models):
        raise InputError(
            f"{path} belongs to the person {wanted!r}, and the run has models for {listed(names)}. Choose with "
            "--person."
        )
    log.info("Reading %s with the models of %s", path, listed(names))
    return models


def _read(
    trials: Sequence[SpelledTrial], voters: Sequence[TrainedModel], scheme: Scheme, config: DecodeConfig
) -> list[Reading]:
    card = voters[0].card
    crops = crops_of(trials, scheme, card.preprocessing.sfreq)
    usable, probabilities = np.zeros(0, bool), [np.zeros((0, len(card.classes)))]
    if len(crops.examples):
        inputs = inputs_for(card, crops.examples)
        usable = crops.examples.mostly_good(inputs.scaled.good)
        shifts = Shifts()
        shifts.look(card, inputs.scaled, np.flatnonzero(usable), crops.examples)
        shifts.warn()
        probabilities = [one.outputs(inputs, batch_size=config.batch_size).predictions[usable] for one in voters]
    verdicts = vote(np.concatenate(probabilities), crops, np.tile(np.flatnonzero(usable), len(voters)), scheme)
    readings = []
    for trial, damage, ranking, shares, classes in zip(trials, crops.damage(usable, scheme), *verdicts, strict=True):
        if trial.label and scheme.codebook.find(trial.label) is None:
            log.warning(
                "%s: its label %r is not in the run's codebook, so it cannot be decoded correctly.", trial, trial.label
            )
        if damage:
            log.warning("%s: %s. It is written as %s.", trial, damage, PLACEHOLDER)
            readings.append(Reading(trial.number, trial.onset, trial.label, {}, damage))
            continue
        candidates = {scheme.codebook.characters[row]: float(shares[row]) for row in ranking[: config.top]}
        wrong_eyes = np.array(scheme.stages)[(classes[:, 1:] != scheme.targets[0, :, 1:]).any(1)]
        note = f"unexpected eye state in {listed(wrong_eyes)}" if len(wrong_eyes) else ""
        readings.append(Reading(trial.number, trial.onset, trial.label, candidates, note))
    return readings
