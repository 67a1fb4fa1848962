"""The `explain` job: what a model relies on, by electrode, band and time."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import scipy.stats
from pydantic import Field, PositiveFloat, PositiveInt

from jaxeeg.config import recipes
from jaxeeg.config.given import Given
from jaxeeg.data.examples import Examples
from jaxeeg.data.settings import Labelling
from jaxeeg.display import Rows
from jaxeeg.errors import InputError, listed
from jaxeeg.evaluation.leaks import Seen, pretraining_overlap, warn_of_namesakes
from jaxeeg.inference import applying, importance
from jaxeeg.inference.held_out import held_out
from jaxeeg.inference.labelled import LabelledConfig, labelled_for, unused_in
from jaxeeg.inference.loading import load_models
from jaxeeg.inference.personal import models_by_person
from jaxeeg.inference.trained import TrainedModel
from jaxeeg.jobs.report import EVALUATION, EXPLANATION, write_report
from jaxeeg.plugins import trusting
from jaxeeg.progress import collected_warnings, log, progress
from jaxeeg.runs.card import ModelCard, target_of
from jaxeeg.runs.folder import MARKER, write_result
from jaxeeg.system import files
from jaxeeg.training.devices import hosts

Location = str | os.PathLike[str]

_COLUMNS = ("kind", "name", "start", "stop", "importance", "low", "high", "clear")
_FEWEST_PEOPLE = 4  # for an interval over people; with fewer it is over trials
_LEAST = 0.01  # a smaller importance does not matter, however sure it is


class ExplainConfig(LabelledConfig):
    windows: int = Field(default=512, ge=8)
    """The most held-out windows to use. Each is run once for every electrode, band and stretch of time."""
    bands: tuple[PositiveFloat, ...] = (4, 8, 13, 30)
    """The edges between the bands, in Hz."""
    stretches: PositiveInt = 10
    """How many equal stretches of time a window is divided into."""


def explain(
    run: Location, data: Location | Sequence[Location], *, out: Location, trust_code: bool = False, **settings: Any
) -> list[dict[str, Any]]:
    """Measures what a run or an export relies on in labelled data that it was not trained on.

    Writes `importance.csv`, `people.csv` and `report.html` into `out`, and returns the rows of the first.
    """
    given, name, folder = Given(), os.fspath(run), files.run_path(out)
    config = recipes.validated(ExplainConfig, given.read(None, {**settings, "data": data}))
    given.compare(config)
    is_taken = (folder / "people.csv").exists() and not (folder / EXPLANATION).exists()
    if is_taken or (folder / MARKER).exists() or (folder / EVALUATION).exists():
        raise InputError(f"{folder} holds other results, which this would replace. Give --out a folder of its own.")
    hosts.start()
    hosts.on_leader(lambda: files.check_writable(folder))
    with collected_warnings() as warnings, trusting(trust_code):
        models = load_models(name)
        applying.check_classifier(card := models[0].card, name)
        examples = labelled_for(card, name, list(config.data), config)
        given.warn(unused_in(config, card, examples))
        result = _explained(models, examples, name, config)
    write_result(folder / EXPLANATION, {"run": name, "data": list(config.data), **result, "warnings": warnings})
    rows = [{key: part[key] for key in _COLUMNS} for part in result["parts"]]
    hosts.on_leader(lambda: _write_tables(folder, result))
    hosts.on_leader(lambda: write_report([folder], folder / "report.html"))
    return Rows(rows)


def _explained(models: Sequence[TrainedModel], examples: Examples, name: str, config: ExplainConfig) -> dict[str, Any]:
    card, labels, people = models[0].card, examples.labels, examples.people
    target, free = target_of(card), _free_windows(models, examples, name, config)
    rows = importance.sampled(np.flatnonzero(free.any(0)), labels, people, config.windows, bool(card.classes))
    if len(set(labels[rows])) < 2:
        raise InputError(
            f"All held-out windows of {listed(config.data, 3)} have the label {examples.texts[rows[0]]!r}, so none "
            "can be swapped with another. Add recordings with another label."
        )
    encoded = target.encode(examples.texts[rows])
    if target.agreement(encoded, target.predict(np.zeros((len(rows), target.outputs))), np.ones(len(rows))) is None:
        raise InputError(
            f"The target {card.target} predicts something that cannot be compared directly with its labels. To explain "
            "it, give its class the method `agreement`."
        )
    pretraining_overlap(examples, rows, card.pretrained_among(examples.records))
    everyone = Seen(people=tuple(person for model in models for person in model.card.trained_on.people))
    warn_of_namesakes(examples, rows, everyone, "training")
    parts = [
        *importance.electrodes(card.channels),
        *importance.bands(config.bands, examples.sfreq, examples.samples),
        *importance.stretches(config.stretches, examples.sfreq, examples.samples, _start(card, config.labels)),
    ]
    predictions, donors = _swapped(models, examples, free, rows, parts, config.batch_size)
    lost = importance.agreement_lost(models[0], predictions, examples.texts[rows], people[rows])
    assert lost is not None
    by_person = importance.means_by(people[rows], lost)
    values, is_by_person = np.array(list(by_person.values())), len(by_person) >= _FEWEST_PEOPLE
    units, count = (people, len(values)) if is_by_person else (examples.trials, len(set(examples.trials[rows])))
    (error,) = importance.standard_errors(lost[:1], people[rows], units[rows], units[rows])
    errors = importance.standard_errors(lost[1:], people[rows], units[rows], units[donors])
    # Where folds were trained on each other's test windows, a chance likeness of two of them counts once each way.
    repeats = 2 if (~free[free.any(1)][:, rows]).any() else 1
    agreement = _summary(values[:, 0], error, count, repeats, 1)
    summaries = [_summary(*own, count, repeats, len(parts)) for own in zip(values.T[1:], errors, strict=True)]
    if not agreement["clear"]:
        log.warning("On these windows %s is not clearly better than chance, so there is little to explain.", name)
    described = [
        {"kind": part.kind, "name": part.name, **dict(zip(("start", "stop"), part.span or (None, None), strict=True))}
        for part in parts
    ]
    return {
        "model": card.model,
        "target": card.target,
        "windows": len(rows),
        "people": list(by_person),
        "interval_over": "people" if is_by_person else "trials",
        "positions": list(card.positions),
        "agreement": agreement,
        "parts": [{**part, **summary} for part, summary in zip(described, summaries, strict=True)],
    }


def _start(card: ModelCard, changes: Labelling) -> float:
    """Seconds from an event to its window."""
    if changes.epoch:
        return changes.epoch[0]
    shift = changes.offset - card.labels.offset if "offset" in changes.model_fields_set and not card.labels.epoch else 0
    return (card.labels.offset if card.start is None else card.start) + shift


def _free_windows(models: Sequence[TrainedModel], examples: Examples, name: str, config: ExplainConfig) -> np.ndarray:
    """(models, windows) bool: those that each model may be explained on."""
    by_person, people = models_by_person(models, examples, config.person), examples.people
    serves = np.array([np.isin(people, [who for who in by_person if model in by_person[who]]) for model in models])
    free = held_out(models, examples, name) & serves
    if not free.any():
        raise InputError(
            f"{name} was trained on every labelled window of {listed(config.data, 3)}, and an explanation needs "
            "held-out ones. Give other recordings, or a run with a test set and the paths that it was trained from."
        )
    log.info("%d of the %d labelled windows are held out.", free.any(0).sum(), len(examples))
    return free


def _swapped(
    models: Sequence[TrainedModel],
    examples: Examples,
    free: np.ndarray,
    rows: np.ndarray,
    parts: Sequence[importance.Part],
    batch_size: int,
) -> tuple[np.ndarray, np.ndarray]:
    """The predictions, (1 + parts, rows, any), and each row's donor.

    Each window goes to one model. Where several could take it, the people take them in turn.
    """
    labels, people = examples.labels, examples.people
    turns = np.unique(people[rows], return_inverse=True)[1] % free[:, rows].sum(0)
    chosen = (free[:, rows].cumsum(0) > turns).argmax(0)
    donors = np.full(len(rows), -1)
    for number in np.unique(chosen):
        own = chosen == number
        donors[own] = importance.donors_for(rows[own], np.flatnonzero(free[number]), labels, people)
    if (alone := donors < 0).any():
        log.warning(
            "Some models were tested on one label alone, so their windows are swapped with ones that they were trained "
            "on. What a model has memorised then counts as well. A split with fewer folds avoids it."
        )
        donors[alone] = importance.donors_for(rows[alone], rows, labels, people)
    used = np.union1d(rows, donors)
    scaled = applying.inputs_for(models[0].card, examples.subset(used)).scaled
    found, total = [], 0
    with progress("Explaining", len(rows) * (1 + len(parts))) as advance:

        def count(windows: int) -> None:
            nonlocal total
            advance(total := total + windows)

        for number in np.unique(chosen):
            own, others = (np.searchsorted(used, side[chosen == number]) for side in (rows, donors))
            arguments = scaled, own, others, people[used], parts, batch_size, count
            found.append(importance.swapped_predictions(models[number], *arguments))
    return np.concatenate(found, axis=1)[:, np.argsort(np.argsort(chosen, kind="stable"))], donors


def _summary(by_person: np.ndarray, error: float, units: int, repeats: int, tests: int) -> dict[str, Any]:
    """The mean with Student's 95% interval over so many `units`.

    It is clear if above 0, allowing for so many `tests`, and for chance that is counted `repeats` times.
    """
    mean = float(by_person.mean())
    usual, strict = error * scipy.stats.t.isf([0.025, 0.025 / tests], units - 1)
    bounds = {"low": round(float(mean - usual), 6), "high": round(float(mean + usual), 6)}
    is_clear = bool(mean > strict * np.sqrt(repeats) and mean > _LEAST)
    return {"importance": round(mean, 6), **bounds, "clear": is_clear, "by_person": by_person.round(6).tolist()}


def _write_tables(folder: Path, result: dict[str, Any]) -> None:
    parts = result["parts"]
    files.write_csv(folder / "importance.csv", _COLUMNS, ([part[key] for key in _COLUMNS] for part in parts))
    each = ((person, part, part["by_person"][i]) for i, person in enumerate(result["people"]) for part in parts)
    rows = ([person, part["kind"], part["name"], value] for person, part, value in each)
    files.write_csv(folder / "people.csv", ["person", "kind", "name", "importance"], rows)
