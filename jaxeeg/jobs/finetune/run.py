"""The `finetune` job."""

import dataclasses
import functools
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxeeg.config.given import Given
from jaxeeg.config.recipes import Recipe
from jaxeeg.data.examples import Examples, labelled_examples, settled
from jaxeeg.data.labels import NUMBER_HINT, look_like_measurements
from jaxeeg.data.opening import distinct_records, open_data
from jaxeeg.data.rejection import rejected
from jaxeeg.data.responses import average_responses, is_event_locked
from jaxeeg.data.splits import Fold, Split, make_folds
from jaxeeg.data.unused import in_windows
from jaxeeg.errors import InputError, listed
from jaxeeg.inference.diagnostics import diagnostics
from jaxeeg.inference.inputs import ModelInputs
from jaxeeg.inference.published import biot_file
from jaxeeg.inference.shifts import warn_of_bad_windows
from jaxeeg.inference.trained import TrainedModel
from jaxeeg.io.corpora.task import Task
from jaxeeg.jobs.finetune import unused
from jaxeeg.jobs.finetune.config import FinetuneConfig, finetune_config
from jaxeeg.jobs.finetune.extension import extensions
from jaxeeg.jobs.finetune.fitting import card_for, montage_for
from jaxeeg.jobs.finetune.folds import FoldTests, check_folds, fit_folds
from jaxeeg.jobs.finetune.pooling import PooledTests
from jaxeeg.jobs.finetune.ridge import bands_of
from jaxeeg.jobs.finetune.task import FoldData
from jaxeeg.jobs.report import finish_run
from jaxeeg.plugins import TARGETS, trusting
from jaxeeg.progress import collected_warnings, log
from jaxeeg.runs import folder as runs
from jaxeeg.runs.card import ModelCard
from jaxeeg.runs.summary import with_summary
from jaxeeg.system import files
from jaxeeg.targets.classes import Classes
from jaxeeg.targets.scoring import check_labels
from jaxeeg.training.devices import hosts


def finetune(recipe: Recipe = None, *, out: str | os.PathLike[str], trust_code: bool = False, **settings: Any) -> Path:
    """Trains a model on labels into the run folder `out`, or resumes it there, and returns its path.

    `settings` are recipe keys, and override the recipe: `finetune(data="eeg", out="run", pretrained="tsp-run")`.
    `model` and `target` may be classes. The scores are in the folder's `result.json`.
    """
    run, given = files.run_path(out), Given()
    hosts.start()
    with collected_warnings() as warnings, trusting(trust_code):
        config, examples, folds, card, start = planned(recipe, settings, given, run)
        result: dict[str, Any] = dict.fromkeys(TARGETS[card.target].measures)
        for extension in extensions(type(config)):
            folds, more = extension.folds(config, examples, folds)
            result |= more
        inputs = ModelInputs(examples.windows(card.montage), card, examples.people)
        fold_data = functools.partial(FoldData, inputs, examples.texts, paths=examples.paths, people=examples.people)
        data = [fold_data(f.train, f.validation, test=np.union1d(f.test, f.withheld)) for f in folds]
        with runs.claimed(
            run, "finetune", config, runs.examples_identity(examples, start, biot_file(config.pretrained))
        ):
            _announce(examples, folds, card)
            if config.rehearsal:
                log.warning(
                    "With rehearsal = true these scores are of the validation windows, not the test windows. Use them "
                    "only to choose settings."
                )
            if config.align:
                _warn_of_alignment(examples)
            result["bad_windows"] = warn_of_bad_windows(examples, inputs.scaled.good)
            result["rejected"] = rejected(examples)
            tests, inside = FoldTests(run, config, examples, folds), None
            pooled = PooledTests(examples, bands_of(config.task, examples))
            for fitted in fit_folds(run, examples, data, card, config, start):
                fold = folds[fitted.fold]
                values = tests.predictions(fitted, data[fitted.fold], fold.test)
                if scores := pooled.add(fitted, data[fitted.fold], fold.test, values):
                    tests.summaries[-1]["test"] = scores
                unseen = fold.test if len(fold.test) else fold.validation
                if config.report and (card.classes or card.target == "number") and not inside and len(unseen):
                    inside = diagnostics(fitted.model, examples, inputs, unseen, config.batch_size)
            result |= pooled.finish(run)
            if inside:
                runs.write_result(run / "insight.json", inside, indent=None)
            if config.report and card.classes and is_event_locked(examples):
                begin = card.labels.offset if fitted.model.card.start is None else fitted.model.card.start
                if responses := average_responses(examples, inputs.scaled, begin):
                    runs.write_result(run / "responses.json", responses, indent=None)
            result.update(tests.result(), model=config.model, target=config.target, task=config.task)
            result.update(split=config.split, classes=card.classes, aligned=config.align, rehearsal=config.rehearsal)
            finish_run(run, {**result, "warnings": warnings}, report=config.report)
    return with_summary(run)


def planned(
    recipe: Recipe, settings: Mapping[str, Any], given: Given, run: Path | None = None
) -> tuple[FinetuneConfig, Examples, list[Fold], ModelCard, TrainedModel | None]:
    """All that is settled and checked before training. The last is the model to start from."""
    config, task, start = finetune_config(recipe, settings, given, run)
    config, examples, folds = split_examples(config, task)
    given.warn([*unused.in_folds(config, examples, folds), *in_windows(config.labels, examples)])
    given.warn(found for extension in extensions(type(config)) for found in extension.unused_in(config, examples))
    windows = examples.windows(montage_for(examples, config, start))
    card = card_for(config, config.preprocessing, windows, [examples.classes], start, config.target)
    check_folds(folds, config)
    return config, examples, folds, card.replace(task=config.task, labels=config.labels.replace(shuffle=False)), start


def split_examples(config: FinetuneConfig, task: Task | None) -> tuple[FinetuneConfig, Examples, list[Fold]]:
    """The labelled windows and their folds, with the config as the data settles it."""
    stores, sfreq, split = open_data(config.data, config), config.preprocessing.sfreq, Split.parse(config.split or "")
    everything, records = [record for store in stores for record in store.records], distinct_records(stores)
    numeric = config.target == "number"
    config = config.replace(labels=settled(records, task, config.labels, sfreq, numeric))
    if split.kind == "given" and len(records) < len(everything):
        # Dropping a copy would quietly change the user's split, so one that crosses it is refused.
        whole = labelled_examples(everything, task, config.labels, sfreq, numeric)
        make_folds(_unlabelled(whole) if numeric else whole, split, validation_share=0)
    examples = labelled_examples(records, task, config.labels, sfreq, numeric)
    if len(present := np.unique(examples.labels)) < 2:
        label = examples.classes[present[0]]
        problem = f"has the label {label}, and a constant cannot be learnt. Add recordings with other values"
        if not numeric:
            problem = f"is of the class {label!r}, and a classifier needs two or more. Add recordings of another class"
        raise InputError(f"Every window of {config.data[0]} {problem}, or check the labels with `jaxeeg inspect`.")
    if config.target == "class" and look_like_measurements(examples.classes):
        log.warning(
            "The labels are %d different numbers, each taken as a class. %s", len(examples.classes), NUMBER_HINT
        )
    check_labels(TARGETS[config.target], examples)
    if config.labels.shuffle:
        examples = examples.shuffled(config.seed)
    validation_share = 0 if config.has_no_loop and not config.rehearsal else config.validation_share
    # Only classes are balanced among the sides.
    by_class = issubclass(TARGETS[config.target], Classes)
    folds = make_folds(
        examples if by_class else _unlabelled(examples),
        split,
        validation_share=validation_share,
        label_share=config.label_share,
        per_person=config.per_subject,
    )
    for number, fold in enumerate(folds if numeric else ()):
        if len(np.unique(examples.labels[fold.train])) == 1:
            raise InputError(
                f"Every training window of fold {number}{f' ({fold.person})' if fold.person else ''} has the label "
                f"{examples.texts[fold.train[0]]}, and a constant cannot be learnt. Use another --split, or add people."
            )
    return config, examples, [fold.rehearsed() for fold in folds] if config.rehearsal else folds


def _unlabelled(examples: Examples) -> Examples:
    return dataclasses.replace(examples, classes=("",), labels=0 * examples.labels)


def _announce(examples: Examples, folds: Sequence[Fold], card: ModelCard) -> None:
    counts = np.bincount(examples.labels, minlength=len(examples.classes))
    classes = listed((f"{name} {count}" for name, count in zip(examples.classes, counts, strict=True)), 40)
    if card.target == "number":
        values = examples.texts.astype(float)
        classes = f"labels from {values.min():g} to {values.max():g}, with a mean of {values.mean():.4g}"
    seconds, channels = examples.samples / examples.sfreq, len(card.channels)
    log.info("%d windows of %g s and %d channels: %s", len(examples), seconds, channels, classes)
    sides = {"training": folds[0].train, "validation": folds[0].validation, "testing": folds[0].test}
    sizes = listed(f"{len(rows)} for {name}" for name, rows in sides.items() if len(rows))
    log.info("Windows%s: %s", f" in the first of {len(folds)} folds" if len(folds) > 1 else "", sizes)


def _warn_of_alignment(examples: Examples) -> None:
    log.warning(
        "With align = true each test person's features are centred on their own mean, which uses their unlabelled "
        "signal. Report this score apart from unaligned ones."
    )
    if len(set(zip(examples.people, examples.labels, strict=True))) == len(set(examples.people)):
        log.warning("Each person has one class, and alignment removes what tells people apart. Leave out align.")
