"""New data with its labels, cut and numbered as a trained model's own was. `evaluate` and `explain` start here."""

import dataclasses

import numpy as np

from jaxeeg.config.given import Found, Unused
from jaxeeg.data.examples import Examples, labelled_examples, settled
from jaxeeg.data.labels import choose_task
from jaxeeg.data.opening import distinct_records
from jaxeeg.data.settings import Labelling
from jaxeeg.data.unused import in_labelling, in_reading, in_windows
from jaxeeg.errors import InputError, listed
from jaxeeg.inference import applying
from jaxeeg.plugins import TARGETS
from jaxeeg.progress import log
from jaxeeg.runs.card import ModelCard
from jaxeeg.targets.scoring import check_labels

_SOURCES = ("events", "attribute", "column")


class LabelledConfig(applying.ApplyConfig):
    task: str | None = None
    """A known corpus's task. By default, the one that each model was trained on."""
    labels: Labelling = Labelling()
    """Changes to how the model's training data was labelled. The window is always the model's."""


def labelled_for(card: ModelCard, name: str, sources: list[str], config: LabelledConfig) -> Examples:
    """The labelled windows, with their classes numbered as the model `name` numbers them."""
    records, sfreq = distinct_records(applying.stores_for(card, sources, config)), card.preprocessing.sfreq
    changes, source, numeric = config.labels.model_dump(exclude_unset=True), listed(sources, 3), card.target == "number"
    relabelled = any(changes.get(key) for key in _SOURCES)
    changes = dict.fromkeys(_SOURCES if relabelled else ()) | changes | {"window": card.samples / sfreq}
    labelling = applying.own_labelling(card, records).replace(**changes)
    if (epoch := labelling.epoch) and max(round(round(epoch[1] - epoch[0], 9) * sfreq), 1) != card.samples:
        raise InputError(f"labels.epoch = {list(epoch)} must last the {card.samples / sfreq:g} s that {name} takes.")
    inherited = None if relabelled else next((card.task for record in records if applying.own_task(card, record)), None)
    task = choose_task([record.entry for record in records], config.task or inherited, labelling, numeric)
    examples = labelled_examples(records, task, settled(records, task, labelling, sfreq, numeric), sfreq, numeric)
    if (examples.given == "test").any():
        log.info("Only the test part of %s's given split is scored.", source)
        examples = examples.subset(np.flatnonzero(examples.given == "test"))
    examples = examples.shuffled(0) if labelling.shuffle else examples
    applying.check_records(card, examples.records)
    if not card.classes:
        check_labels(TARGETS[card.target], examples)
        return examples
    present = [examples.classes[label] for label in np.unique(examples.labels)]
    if unknown := [label for label in present if label not in card.classes]:
        raise InputError(
            f"{source} has the classes {listed(unknown)}, which {name} does not know; it has {listed(card.classes)}. "
            "Give matching labels with --task or a manifest, or leave classes out with --set labels.classes=[...]."
        )
    if absent := [label for label in card.classes if label not in present]:
        log.warning("%s has no window of %s. Balanced accuracy covers the classes that it has.", source, listed(absent))
    numbers = np.array([card.classes.index(label) if label in card.classes else 0 for label in examples.classes])
    return dataclasses.replace(examples, classes=card.classes, labels=numbers[examples.labels])


def unused_in(config: LabelledConfig, card: ModelCard, examples: Examples) -> Found:
    """For one model on one data set."""
    labels = config.labels
    yield from in_reading(config.data, config.read)
    if labels.window and round(labels.window * examples.sfreq) != examples.samples:
        yield Unused(("labels.window",), "a model takes windows of the length that it was trained on")
    is_inherited = "epoch" not in labels.model_fields_set
    yield from in_labelling(labels.replace(epoch=card.labels.epoch) if is_inherited else labels, config.task)
    yield from in_windows(labels, examples)
