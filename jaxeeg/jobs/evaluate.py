"""The `evaluate` job: many models against many data sets, into one table."""

import dataclasses
import itertools
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxeeg.config import recipes
from jaxeeg.config.given import Found, Given, Unused
from jaxeeg.data.examples import Examples, choose_task, labelled_examples, settled
from jaxeeg.data.opening import distinct_records
from jaxeeg.data.settings import Labelling
from jaxeeg.data.unused import in_labelling, in_reading, in_windows
from jaxeeg.errors import InputError, listed
from jaxeeg.evaluation.leaks import Seen, familiar, pretraining_overlap, warn_of_namesakes
from jaxeeg.inference import applying
from jaxeeg.inference.loading import load_models
from jaxeeg.inference.personal import by_owner, models_by_person
from jaxeeg.inference.shifts import Shifts, warn_of_bad_windows, warn_of_one_class
from jaxeeg.inference.trained import TrainedModel
from jaxeeg.jobs.report import compared, write_report
from jaxeeg.plugins import TARGETS, trusting
from jaxeeg.progress import collected_warnings, log
from jaxeeg.runs.card import ModelCard, target_of
from jaxeeg.runs.folder import MARKER, write_result
from jaxeeg.system import files
from jaxeeg.targets.scoring import Predictions, check_labels, scored, scores_of
from jaxeeg.training.devices import hosts

Location = str | os.PathLike[str]


class EvaluateConfig(applying.ApplyConfig):
    task: str | None = None
    """A known corpus's task. By default, the one that each model was trained on."""
    labels: Labelling = Labelling()
    """Changes to how the model's training data was labelled. The window is always the model's."""


def evaluate(
    runs: Location | Sequence[Location],
    *,
    data: Location | Sequence[Location],
    out: Location,
    trust_code: bool = False,
    **settings: Any,
) -> list[dict[str, Any]]:
    """Scores each run or export on each data set, writes `results.csv` into `out`, and returns its rows.

    Every window counts once. Of a run with several models, those that never saw a window's person predict it; of a
    `per_subject` run, that person's own, or those of `person`.
    """
    given = Given()
    config = recipes.validated(EvaluateConfig, given.read(None, {**settings, "data": data}))
    given.compare(config)
    names = list(dict.fromkeys(os.fspath(run) for run in ([runs] if isinstance(runs, str | os.PathLike) else runs)))
    folder = files.run_path(out)
    if (folder / MARKER).exists():
        raise InputError(f"{folder} is a run folder, whose report this would replace. Give --out a folder of its own.")
    hosts.start()
    hosts.on_leader(lambda: files.check_writable(folder))
    details, each_unused = [], []
    with collected_warnings() as warnings, trusting(trust_code):
        for name in names:
            models = load_models(name)
            applying.check_classifier(models[0].card, name)
            for source in dict.fromkeys(config.data):
                log.info("Evaluating %s on %s", name, source)
                examples = _examples(models[0].card, name, source, config)
                each_unused.append(list(_unused(config, examples)))
                details.append({"run": name, "data": source, **_evaluated(models, examples, name, source, config)})
        # A setting is without effect only if it is so for every model on every data set.
        given.warn(found for own in each_unused[:1] for found in own if all(found in other for other in each_unused))
    rows, each_two = list(map(_row, details)), itertools.combinations([own for own in details if "confusion" in own], 2)
    pairs = [compared(one, other) for one, other in each_two if one["data"] == other["data"]]
    hosts.on_leader(lambda: _write_tables(folder, rows, pairs))
    write_result(folder / "evaluation.json", {"results": details, "comparisons": pairs, "warnings": warnings})
    hosts.on_leader(lambda: write_report([folder], folder / "report.html"))
    return rows


def _evaluated(
    models: Sequence[TrainedModel], examples: Examples, name: str, source: str, config: EvaluateConfig
) -> dict[str, Any]:
    card = models[0].card
    inputs, rows = applying.inputs_for(card, examples), np.arange(len(examples))
    bad_windows = warn_of_bad_windows(examples, inputs.scaled.good)
    knows = np.array([familiar(examples, model.card.labelled) for model in models])  # (models, windows)
    by_person = models_by_person(models, examples, config.person)
    if card.per_subject:
        votes = np.array([np.isin(examples.people, [who for who in by_person if m in by_person[who]]) for m in models])
        if config.person is None and len(by_owner(models)) > 1:
            knows |= votes  # or they would not have been given those models
    else:
        # If every start saw a person's labels, the folds that were not also tuned on them are the least flattered.
        exposure = knows + np.array([familiar(examples, model.card.trained_on) for model in models], int)
        votes = exposure == exposure.min(0)
    is_seen = (votes & knows).any(0)
    target, values = target_of(card), np.zeros((0, 0))
    for model, own in zip(models, votes, strict=True):
        if own.any():
            part = model.outputs(inputs, rows[own], batch_size=config.batch_size).predictions
            values = values if len(values) else np.zeros((len(rows), part.shape[1]))  # only a prediction has the width
            values[own] += part / votes.sum(0)[own, None]
    shifts, first = Shifts(), votes.argmax(0)
    for number in np.unique(first):
        shifts.look(models[number].card, inputs.scaled, rows[first == number], examples)
    shifts.warn()
    warn_of_one_class(card, values, examples.texts, f"{name}, on {source},")
    everyone = Seen(people=tuple(person for model in models for person in model.card.trained_on.people))
    warn_of_namesakes(examples, rows[~knows.any(0)], everyone, "training")
    if is_seen.any():
        log.warning(
            "%d of the %d windows of %s come from people whom %s was trained on, so this is no score on new people.",
            *(is_seen.sum(), len(examples), source, name),
        )
    unseen = None if is_seen.all() else scores_of(target, examples.texts[~is_seen], values[~is_seen])
    return {
        "model": card.model,
        "target": card.target,
        **scored(target, examples, Predictions(rows, values, np.zeros(len(rows), int))),
        "trained_on_windows": int(is_seen.sum()),
        "new_people": unseen,
        "pretraining_overlap": pretraining_overlap(examples, rows, card.pretrained_among(examples.records)),
        "bad_windows": bad_windows,
    }


def _examples(card: ModelCard, name: str, source: str, config: EvaluateConfig) -> Examples:
    """The labelled windows, with their classes numbered as the model numbers them."""
    records, sfreq = distinct_records(applying.stores_for(card, [source], config)), card.preprocessing.sfreq
    changes = config.labels.model_dump(exclude_unset=True)
    relabelled = bool(changes.get("events") or changes.get("attribute"))
    changes = dict.fromkeys(("events", "attribute") if relabelled else ()) | changes | {"window": card.samples / sfreq}
    labelling = applying.own_labelling(card, records).replace(**changes)
    inherited = None if relabelled else next((card.task for record in records if applying.own_task(card, record)), None)
    task = choose_task([record.entry for record in records], config.task or inherited, labelling)
    examples = labelled_examples(records, task, settled(records, task, labelling, sfreq), sfreq)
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


def _row(detail: dict[str, Any]) -> dict[str, Any]:
    first = next(iter(detail["measures"]))
    low, high = (detail["interval"] or {}).get(first, (None, None))
    return {
        **{key: detail[key] for key in ("run", "data", "model", *detail["measures"])},
        "low": low,
        "high": high,
        "chance": detail["chance"].get(first),
        **{key: detail[key] for key in ("windows", "people", "trained_on_windows")},
        f"{first}_new_people": detail["new_people"] and detail["new_people"][first],
        "pretrained_on_people": len(detail["pretraining_overlap"]["people"]),
    }


def _write_tables(folder: Path, rows: list[dict[str, Any]], pairs: list[dict[str, Any]]) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    header = list(dict.fromkeys(key for row in rows for key in row))
    files.write_csv(folder / "results.csv", header, [list(map(row.get, header)) for row in rows])
    columns = ["data", "run", "other", "people", "difference", "low", "high", "p_value"]
    files.write_csv(folder / "comparisons.csv", columns, [[pair[key] for key in columns] for pair in pairs])


def _unused(config: EvaluateConfig, examples: Examples) -> Found:
    """For one model on one data set."""
    yield from in_reading(config.data, config.read)
    yield from in_labelling(config.labels, config.task)
    yield from in_windows(config.labels, examples)
    if config.labels.window and round(config.labels.window * examples.sfreq) != examples.samples:
        yield Unused(("labels.window",), "a model takes windows of the length that it was trained on")
