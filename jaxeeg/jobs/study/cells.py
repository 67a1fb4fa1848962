"""One row on one data set: its settings, checked against its data without training anything."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from jaxeeg.config import recipes
from jaxeeg.config.given import Given
from jaxeeg.data.examples import Examples
from jaxeeg.data.splits import Fold, Split
from jaxeeg.data.store.records import Record
from jaxeeg.errors import InputError
from jaxeeg.inference.trained import ModelInputs, TrainedModel
from jaxeeg.jobs import unused
from jaxeeg.jobs.finetune.config import FinetuneConfig, finetune_config, is_torch_file
from jaxeeg.jobs.finetune.fitting import card_for
from jaxeeg.jobs.finetune.folds import check_folds
from jaxeeg.jobs.finetune.run import montage_for, split_examples
from jaxeeg.jobs.finetune.task import FoldData
from jaxeeg.jobs.prepare import distinct_records, open_data
from jaxeeg.methods.speller.config import SpellConfig, spell_config
from jaxeeg.methods.speller.trials import training_trials
from jaxeeg.models.pretrained.biot import biot_projection
from jaxeeg.progress import log
from jaxeeg.runs.identity import data_identity, examples_identity


@dataclass(frozen=True, eq=False)
class Checked:
    config: FinetuneConfig | SpellConfig
    given: Given
    identity: Any  # of the data and the starting weights
    examples: Examples | None = None  # a speller has neither these nor the folds
    folds: Sequence[Fold] = ()


def checked(stage: str, settings: recipes.Layer) -> Checked:
    """Raises what the stage would raise before its first step."""
    level = log.level
    log.setLevel("ERROR")  # the run will warn for itself, and here an encoder's weights may not exist yet
    try:
        found = _checked_speller(settings) if stage == "spell" else _checked_classifier(settings)
    finally:
        log.setLevel(level)
    if found.config.pretrained and is_torch_file(found.config.pretrained):
        biot_projection(found.config.pretrained)  # refuses a file that is not BIOT's
    if Split.parse(found.config.split or "").kind == "final" or not all(len(fold.test) for fold in found.folds):
        raise InputError(f"The split {found.config.split} tests nothing, so there would be no score. Use another.")
    return found


def people_to_exclude(tested: Iterable[str], known: Sequence[Record]) -> set[str]:
    """The test people, and everybody with whom one of them shares a recording."""
    tested = set(tested)
    marks = {record.place.fingerprint for record in known if record.entry.person in tested}
    return tested | {record.entry.person for record in known if record.place.fingerprint in marks}


def _checked_classifier(settings: recipes.Layer) -> Checked:
    given = Given()
    config, task, start = finetune_config(None, settings, given)
    config, examples, folds = split_examples(config, task)
    given.warn(unused.in_finetuning_data(config, examples, folds))
    windows = examples.windows(montage_for(examples, config, start))
    inputs = ModelInputs(windows, card_for(config, config.preprocessing, windows, [examples.classes], start))
    check_folds([FoldData(inputs, examples.labels[:, None], fold.train, fold.validation) for fold in folds], config)
    return Checked(config, given, examples_identity(examples, start, config.pretrained), examples, folds)


def _checked_speller(settings: recipes.Layer) -> Checked:
    given = Given()
    config, start = spell_config(None, settings, given)
    records, scheme = distinct_records(open_data(config.data, config)), config.scheme()
    trials, characters = training_trials(records, config, scheme)
    marked = [trial.onset for trial in trials], characters.tolist(), scheme.codebook.model_dump()
    return Checked(config, given, data_identity(records, marked, _weights_identity(start)))


def _weights_identity(start: TrainedModel | None) -> list[tuple[str, float]]:
    return sorted((name, float(abs(array).sum(dtype=float))) for name, array in start.weights.items()) if start else []
