"""The `spell train` job, on its own and in a study."""

import dataclasses
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, get_args

import numpy as np

from jaxeeg.config import recipes
from jaxeeg.config.given import Given
from jaxeeg.data.opening import distinct_records, open_data
from jaxeeg.data.splits import Fold, Split, make_folds
from jaxeeg.errors import InputError
from jaxeeg.inference.inputs import ModelInputs
from jaxeeg.inference.published import biot_file
from jaxeeg.jobs.finetune import unused
from jaxeeg.jobs.finetune.fitting import card_for, montage_for
from jaxeeg.jobs.finetune.folds import FoldTests, check_folds, fit_folds
from jaxeeg.jobs.finetune.task import FoldData
from jaxeeg.jobs.report import finish_run
from jaxeeg.jobs.study.cells import Checked, Scorer
from jaxeeg.methods.speller.config import SpellConfig, spell_config
from jaxeeg.methods.speller.data.codebook import PLACEHOLDER, written
from jaxeeg.methods.speller.data.crops import Crops, crops_of
from jaxeeg.methods.speller.data.scheme import Pooling, Scheme
from jaxeeg.methods.speller.scores import TOP, Outcome, per_pooling, scored, time_course, trace_of
from jaxeeg.methods.speller.trials import training_trials
from jaxeeg.methods.speller.voting import vote
from jaxeeg.progress import collected_warnings, log
from jaxeeg.runs import folder as runs
from jaxeeg.runs.folder import data_identity
from jaxeeg.system import files
from jaxeeg.training.devices import hosts


def train(recipe: str | os.PathLike[str] | None = None, *, out: str | os.PathLike[str], **settings: Any) -> Path:
    """Trains a speller into the run folder `out`, or resumes it there, and returns its path.

    `settings` are recipe keys, and override the recipe. The scores are in the folder's `result.json`.
    """
    run = files.run_path(out)
    hosts.start()
    with collected_warnings() as warnings:
        given = Given()
        config, start = spell_config(recipe, settings, given)
        scheme = config.scheme()
        trials, characters = training_trials(distinct_records(open_data(config.data, config)), config, scheme)
        crops = crops_of(trials, scheme, config.preprocessing.sfreq, config.crop_shift)
        numbers = crops.labels(characters, scheme)
        # A split goes by the first head's labels.
        examples = dataclasses.replace(crops.examples, classes=scheme.heads[0], labels=numbers[:, 0])
        labels = np.stack([np.array(head, object)[own] for head, own in zip(scheme.heads, numbers.T, strict=True)], 1)
        split = Split.parse(config.split or "")
        folds = make_folds(examples, split, validation_share=config.validation_share, per_person=config.per_subject)
        given.warn(unused.in_folds(config, examples, folds))
        windows = examples.windows(montage_for(examples, config, start))
        card = card_for(config, config.preprocessing, windows, scheme.heads, start).replace(speller=scheme)
        inputs = ModelInputs(windows, card, examples.people)
        usable = examples.mostly_good(inputs.scaled.good)
        damage = crops.damage(usable, scheme)
        folds_data = [_fold_data(fold, crops, usable, inputs, labels, config) for fold in folds]
        check_folds(folds_data, config)
        identity = {
            **runs.examples_identity(examples, start, biot_file(config.pretrained)),
            "codebook": files.digest(scheme.codebook.model_dump()),
        }
        with runs.claimed(run, "spell", config, identity):
            for trial, problem in zip(trials, damage, strict=True):
                if problem:
                    log.warning("%s: %s. It counts as wrong.", trial, problem)
            log.info("%d trials, %d fold(s), %d seed(s)", len(trials), len(folds), len(config.all_seeds()))
            pooled: dict[Pooling, list[Outcome]] = {pooling: [] for pooling in get_args(Pooling)}
            traces, tested, tests = [], _tested_trials(folds, crops), FoldTests(run, config, examples, folds)
            for fitted in fit_folds(run, examples, folds_data, card, config, start):
                fold, seed = fitted.fold, fitted.seed
                rows = folds[fold].test[(usable & crops.votes)[folds[fold].test]]
                probabilities = tests.predictions(fitted, folds_data[fold], rows)
                predicted = probabilities[:, : len(scheme.heads[0])].argmax(1)
                for pooling, own in pooled.items():
                    verdicts = vote(probabilities, crops, rows, scheme.replace(pooling=pooling))
                    for number in tested[fold]:
                        ranking, classes = verdicts.ranking[number].tolist(), verdicts.classes[number]
                        reading = ([], np.full_like(classes, -1)) if damage[number] else (ranking, classes)
                        own.append(Outcome(trials[number], fold, seed, int(characters[number]), *reading))
                whole = [number for number in tested[fold] if not damage[number]]
                traces += [trace_of(number, seed, int(characters[number]), crops, rows, predicted) for number in whole]
            result: dict[str, Any] = dict.fromkeys(TOP)
            if outcomes := pooled[scheme.pooling]:
                scores = {pooling: scored(own, scheme) for pooling, own in pooled.items()}
                result = {**scores[scheme.pooling], "per_pooling": per_pooling(scores)}
                result.update(time_course(traces, scheme, config.preprocessing.sfreq))
            result.update(tests.result())
            result.update(model=config.model, paradigm=config.paradigm, pooling=scheme.pooling, split=config.split)
            result.update(shuffled=config.labels.shuffle, damaged_trials=sum(map(bool, damage)))
            result.update(codebook=scheme.codebook.model_dump(), warnings=warnings)
            hosts.on_leader(lambda: _write_predictions(run, outcomes, scheme))
            finish_run(run, result, report=config.report)
    return run


def _fold_data(
    fold: Fold, crops: Crops, usable: np.ndarray, inputs: ModelInputs, labels: np.ndarray, config: SpellConfig
) -> FoldData:
    rows, validation = fold.train[usable[fold.train]], fold.validation[(usable & crops.votes)[fold.validation]]
    if not len(rows):
        raise InputError(
            f"Most channels are flat, clipped or missing in every trial of {crops.examples.paths[fold.train[0]]}, "
            "which leaves nothing to train on. Name the good ones in preprocessing.channels."
        )
    size = config.crops_per_trial * len(np.unique(crops.examples.trials[rows]))
    return FoldData(inputs, labels, rows, validation, crops.examples.paths, size, fold.test)


def _tested_trials(folds: Sequence[Fold], crops: Crops) -> list[list[int]]:
    """Each fold's test trials. A damaged one has no windows, and goes with the first fold that tests its session."""
    sessions = [(trial.record.entry.person, trial.record.entry.session) for trial in crops.trials]
    waiting, tested = {number for number, trial in enumerate(crops.trials) if trial.damage}, []
    for fold in folds:
        whole = set(crops.examples.trials[fold.test].tolist())
        held_out = {sessions[number] for number in whole}
        damaged = {number for number in waiting if sessions[number] in held_out}
        waiting -= damaged
        tested.append(sorted(whole | damaged))
    return tested


def _write_predictions(run: Path, outcomes: Sequence[Outcome], scheme: Scheme) -> None:
    names, rows = [written(character) for character in scheme.codebook.characters], []
    for trial, fold, seed, character, ranking, _ in outcomes:
        entry, best = trial.record.entry, [names[row] for row in ranking[:5]] or [PLACEHOLDER]
        rank = ranking.index(character) + 1 if ranking else ""
        reading = best[0], names[character], rank, " ".join(best[1:])
        rows.append([entry.path, f"{trial.onset:.3f}", *reading, trial.number, entry.person, entry.session, fold, seed])
    if rows:
        header = "path onset predicted label rank alternatives trial person session fold seed"
        files.write_csv(run / "predictions.csv", header.split(), rows)


def _checked_speller(settings: recipes.Layer) -> Checked:
    config, start = spell_config(None, settings, given := Given())
    records, scheme = distinct_records(open_data(config.data, config)), config.scheme()
    trials, characters = training_trials(records, config, scheme)
    marked = [trial.onset for trial in trials], characters.tolist(), scheme.codebook.model_dump()
    sums = sorted((name, float(abs(array).sum(dtype=float))) for name, array in start.weights.items()) if start else []
    return Checked(config, given, data_identity(records, marked, sums))


SPELL = Scorer(train, _checked_speller, (*TOP, "bits_per_minute"))
