"""The `evaluate` job: many models against many data sets, into one table."""

import itertools
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxeeg.config import recipes
from jaxeeg.config.given import Given
from jaxeeg.data.examples import Examples
from jaxeeg.data.rejection import rejected
from jaxeeg.display import Rows
from jaxeeg.errors import InputError
from jaxeeg.evaluation.leaks import Seen, familiar, pretraining_overlap, warn_of_namesakes
from jaxeeg.evaluation.pairs import paired_measure
from jaxeeg.inference import applying
from jaxeeg.inference.baselines import baseline_predictions, ridges_of, with_baselines
from jaxeeg.inference.inputs import ModelInputs
from jaxeeg.inference.labelled import LabelledConfig, labelled_for, unused_in
from jaxeeg.inference.loading import load_models
from jaxeeg.inference.personal import by_owner, models_by_person
from jaxeeg.inference.shifts import Shifts, warn_of_bad_windows, warn_of_one_class
from jaxeeg.inference.trained import TrainedModel
from jaxeeg.jobs.report import EVALUATION, EXPLANATION, compared, write_report
from jaxeeg.plugins import trusting
from jaxeeg.progress import collected_warnings, log
from jaxeeg.runs.card import target_of
from jaxeeg.runs.folder import MARKER, write_result
from jaxeeg.system import files
from jaxeeg.targets.scoring import Predictions, scored, scores_of
from jaxeeg.training.devices import hosts

Location = str | os.PathLike[str]


class EvaluateConfig(LabelledConfig):
    """The settings of `evaluate`."""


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
    if (is_run := (folder / MARKER).exists()) or (folder / EXPLANATION).exists():
        what = "is a run folder" if is_run else "holds an explanation"
        raise InputError(f"{folder} {what}, whose report this would replace. Give --out a folder of its own.")
    hosts.start()
    hosts.on_leader(lambda: files.check_writable(folder))
    details, each_unused = [], []
    with collected_warnings() as warnings, trusting(trust_code):
        for name in names:
            models = load_models(name)
            applying.check_classifier(models[0].card, name)
            for source in dict.fromkeys(config.data):
                log.info("Evaluating %s on %s", name, source)
                examples = labelled_for(models[0].card, name, [source], config)
                each_unused.append(list(unused_in(config, models[0].card, examples)))
                details.append({"run": name, "data": source, **_evaluated(models, examples, name, source, config)})
        # A setting is without effect only if it is so for every model on every data set.
        given.warn(found for own in each_unused[:1] for found in own if all(found in other for other in each_unused))
    rows, each_two = list(map(_row, details)), itertools.combinations(filter(paired_measure, details), 2)
    alike = (pair for pair in each_two if len({(own["data"], paired_measure(own)) for own in pair}) == 1)
    pairs = [compared(*pair) for pair in alike]
    hosts.on_leader(lambda: _write_tables(folder, rows, pairs))
    write_result(folder / EVALUATION, {"results": details, "comparisons": pairs, "warnings": warnings})
    hosts.on_leader(lambda: write_report([folder], folder / "report.html"))
    return Rows(rows)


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
            "%d of the %d windows of %s come from people whom %s was trained on, so the score does not show how it "
            "does on new people.",
            *(is_seen.sum(), len(examples), source, name),
        )
    unseen = None if is_seen.all() else scores_of(target, examples.texts[~is_seen], values[~is_seen])
    result = scored(target, examples, predictions := Predictions(rows, values, np.zeros(len(rows), int)))
    if card.target == "number":
        result = with_baselines(result, examples, predictions, _baselines(models, name, inputs, votes))
    return {
        "model": card.model,
        "target": card.target,
        **result,
        "trained_on_windows": int(is_seen.sum()),
        "new_people": unseen,
        "pretraining_overlap": pretraining_overlap(examples, rows, card.pretrained_among(examples.records)),
        "bad_windows": bad_windows,
        "rejected": rejected(examples),
    }


def _baselines(models: Sequence[TrainedModel], name: str, inputs: ModelInputs, votes: np.ndarray) -> dict[str, Any]:
    """Each window's, from the baselines of the models that predict it. `votes` is (models, windows) bool."""
    found: dict[str, np.ndarray] = {}
    for model, ridge, own in zip(models, ridges_of(models, name), votes, strict=True):
        if own.any():
            for key, values in baseline_predictions(model, ridge, inputs.scaled, np.flatnonzero(own)).items():
                found.setdefault(key, np.zeros(len(own)))[own] += values / votes.sum(0)[own]
    return found


def _row(detail: dict[str, Any]) -> dict[str, Any]:
    first = next(iter(detail["measures"]))
    low, high = (detail["interval"] or {}).get(first, (None, None))
    return {
        **{key: detail[key] for key in ("run", "data", "model", *detail["measures"])},
        "low": low,
        "high": high,
        "chance": detail["chance"].get(first),
        **{f"{first}_{name}": own[first] for name, own in detail.get("baselines", {}).items()},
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
