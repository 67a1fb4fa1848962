"""The `finetune` stage."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxeeg.config.given import Given
from jaxeeg.data.examples import Examples, labelled_examples, settled, shared_montage
from jaxeeg.data.splits import Fold, Split, describe_folds, make_folds
from jaxeeg.data.store.records import Montage
from jaxeeg.errors import InputError
from jaxeeg.evaluation import metrics, results
from jaxeeg.inference.diagnostics import diagnostics
from jaxeeg.inference.shifts import Shifts, warn_of_one_class
from jaxeeg.inference.trained import ModelInputs, TrainedModel, takes_any_montage
from jaxeeg.io.corpora.task import Task
from jaxeeg.jobs import unused
from jaxeeg.jobs.finetune.config import FinetuneConfig, FitSettings, finetune_config
from jaxeeg.jobs.finetune.fitting import card_for
from jaxeeg.jobs.finetune.folds import check_folds, fit_folds
from jaxeeg.jobs.finetune.task import FoldData
from jaxeeg.jobs.prepare import distinct_records, open_data
from jaxeeg.jobs.report import write_report
from jaxeeg.methods.mices.scoring import selected_folds
from jaxeeg.models.classical import PIPELINES
from jaxeeg.progress import collected_warnings, log
from jaxeeg.runs import folder as runs
from jaxeeg.runs.identity import examples_identity
from jaxeeg.system import files
from jaxeeg.training.devices import hosts


def finetune(recipe: str | os.PathLike[str] | None = None, *, out: str | os.PathLike[str], **settings: Any) -> Path:
    """Trains a classifier into the run folder `out`, or resumes it there, and returns its path.

    `settings` are recipe keys, and override the recipe: `finetune(data="eeg", out="run", pretrained="tsp-run")`.
    The scores are in the folder's `result.json`.
    """
    run = files.run_path(out)
    hosts.start()
    with collected_warnings() as warnings:
        given = Given()
        config, task, start = finetune_config(recipe, settings, given)
        config, examples, folds = split_examples(config, task)
        given.warn(unused.in_finetuning_data(config, examples, folds))
        folds, selection = selected_folds(examples, folds, config.selection) if config.select else (folds, None)
        windows = examples.windows(montage_for(examples, config, start))
        card = card_for(config, config.preprocessing, windows, [examples.classes], start)
        card = card.replace(task=config.task, labels=config.labels.replace(shuffle=False))
        inputs = ModelInputs(windows, card, examples.people)
        labels = examples.labels[:, None]
        folds_data = [
            FoldData(inputs, labels, f.train, f.validation, examples.paths, test=np.union1d(f.test, f.withheld))
            for f in folds
        ]
        check_folds(folds_data, config)
        with runs.claimed(run, "finetune", config, examples_identity(examples, start, config.pretrained)):
            _announce(examples, folds, len(card.channels))
            if config.rehearsal:
                log.warning("A rehearsal: these scores are of validation windows, and serve only to choose settings.")
            if config.align:
                _warn_of_alignment(examples)
            bad_windows = results.warn_of_bad_windows(examples, inputs.scaled.good)
            splits = {
                "format_version": results.FORMAT_VERSION,
                "split": config.split,
                "folds": describe_folds(examples, folds),
            }
            hosts.on_leader(lambda: files.write_json(run / "splits.json", splits))
            parts, summaries, inside, shifts, tested = [], [], None, Shifts(), []
            for fold, seed, model, summary in fit_folds(
                run, examples, folds_data, card, config, config.seeds or (config.seed,), start
            ):
                test = folds[fold].test
                summaries.append({"fold": fold, "seed": seed, "person": folds[fold].person, **summary})
                if len(test):
                    probabilities = model.outputs(inputs, test, batch_size=config.batch_size).probabilities
                    parts.append((test, probabilities, np.full(len(test), seed), np.full(len(test), fold)))
                    summaries[-1]["test"] = metrics.scores(examples.labels[test], probabilities)
                    tested.append((model.card.pretrained_on, test))
                    shifts.look(model.card, inputs.scaled, test, examples)
                    whose = f"The model of fold {fold}, seed {seed},"
                    warn_of_one_class(card.classes, probabilities.argmax(1), examples.labels[test], whose)
                if config.report and inside is None and len(unseen := test if len(test) else folds[fold].validation):
                    inside = diagnostics(model, examples, inputs, unseen, config.batch_size)
            shifts.warn()
            result = {"format_version": results.FORMAT_VERSION, **dict.fromkeys(results.HEADLINE)}
            if parts:
                rows, probabilities, seeds, numbers = map(np.concatenate, zip(*parts, strict=True))
                result.update(results.scored(examples, results.Predictions(rows, probabilities, seeds)))
                result["pretraining_overlap"] = results.overlap_by_start(examples, tested)
                hosts.on_leader(lambda: _write_predictions(run, examples, rows, probabilities, seeds, numbers))
            result.update(model=config.model, task=config.task, split=config.split, classes=list(examples.classes))
            result.update(aligned=config.align, rehearsal=config.rehearsal)
            result.update(per_fold=summaries, selection=selection, bad_windows=bad_windows, warnings=warnings)
            hosts.on_leader(lambda: _finish(run, result, inside, config.report))
    return run


def split_examples(config: FinetuneConfig, task: Task | None) -> tuple[FinetuneConfig, Examples, list[Fold]]:
    """The labelled windows and their folds, with the config as the data settles it."""
    stores, sfreq, split = open_data(config.data, config), config.preprocessing.sfreq, Split.parse(config.split or "")
    everything, records = [record for store in stores for record in store.records], distinct_records(stores)
    config = config.replace(labels=settled(records, task, config.labels, sfreq))
    if split.kind == "given" and len(records) < len(everything):
        # Dropping a copy would quietly change the user's split, so one that crosses it is refused.
        make_folds(labelled_examples(everything, task, config.labels, sfreq), split, validation_share=0)
    examples = labelled_examples(records, task, config.labels, sfreq)
    if len(present := np.unique(examples.labels)) < 2:
        raise InputError(
            f"Every window of {config.data[0]} is of the class {examples.classes[present[0]]!r}, and a classifier "
            "needs two or more. Add recordings of another class, or check the labels with `jaxeeg inspect`."
        )
    if config.labels.shuffle:
        examples = examples.shuffled(config.seed)
    validation_share = 0 if config.model in PIPELINES and not config.rehearsal else config.validation_share
    folds = make_folds(
        examples,
        split,
        validation_share=validation_share,
        label_share=config.label_share,
        per_person=config.per_subject,
    )
    return config, examples, [fold.rehearsed() for fold in folds] if config.rehearsal else folds


def montage_for(examples: Examples, config: FitSettings, start: TrainedModel | None) -> Montage:
    montage = shared_montage(examples.records, union=takes_any_montage(config.model))
    fits_start = start and not takes_any_montage(config.model) and set(start.card.channels) <= set(montage.channels)
    return start.card.montage if start and fits_start else montage


def _announce(examples: Examples, folds: Sequence[Fold], channels: int) -> None:
    counts = np.bincount(examples.labels, minlength=len(examples.classes))
    classes = ", ".join(f"{name} {count}" for name, count in zip(examples.classes, counts, strict=True))
    log.info(
        "%d windows of %g s and %d channels: %s", len(examples), examples.samples / examples.sfreq, channels, classes
    )
    sizes = "/".join(str(len(side)) for side in (folds[0].train, folds[0].validation, folds[0].test))
    log.info("%d fold(s); the first has %s windows for training/validation/test", len(folds), sizes)


def _warn_of_alignment(examples: Examples) -> None:
    log.warning("Aligned: each test person's own windows set their mean. Report this score apart from unaligned ones.")
    if len(set(zip(examples.people, examples.labels, strict=True))) == len(set(examples.people)):
        log.warning("Each person has one class, and alignment removes what tells people apart. Leave out align.")


def _write_predictions(
    run: Path, examples: Examples, rows: np.ndarray, probabilities: np.ndarray, seeds: np.ndarray, folds: np.ndarray
) -> None:
    order = np.argsort(rows, kind="stable")
    lines = results.prediction_rows(examples, rows[order], probabilities[order], examples.classes, labelled=True)
    more = zip(examples.people[rows[order]].tolist(), folds[order].tolist(), seeds[order].tolist(), strict=True)
    header = [*results.prediction_header(examples.classes, labelled=True), "person", "fold", "seed"]
    files.write_csv(run / "predictions.csv", header, ([*line, *rest] for line, rest in zip(lines, more, strict=True)))


def _finish(run: Path, result: dict[str, Any], inside: dict[str, Any] | None, report: bool) -> None:
    if inside is not None:
        files.write_json(run / "insight.json", {"format_version": results.FORMAT_VERSION, **inside}, indent=None)
    files.write_json(run / "result.json", result)
    if report:
        write_report([run], run / "report.html")
