"""What the runs of a study scored: each cell's result, pooled over folds where they ran apart."""

import csv
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxeeg.errors import InputError, RunError, listed
from jaxeeg.evaluation.pairs import paired_measure, paired_results
from jaxeeg.inference.baselines import MEAN, RIDGE, with_baselines
from jaxeeg.jobs.study.cells import scorer
from jaxeeg.jobs.study.config import StudyConfig
from jaxeeg.jobs.study.jobs import FORMAT_VERSION, Job
from jaxeeg.jobs.study.plan import Cell
from jaxeeg.runs.folder import write_result
from jaxeeg.system import files
from jaxeeg.targets.classes import Classes
from jaxeeg.targets.numbers import Number
from jaxeeg.targets.scoring import Predictions, scored

Result = dict[str, Any]
_REMEDY = "Delete it, and run the study again."


class Scores(NamedTuple):
    table: Result  # what result.json holds
    results: dict[tuple[str, str], Result]  # by row and data set, without the gaps


def shown_measures(config: StudyConfig, cells: Sequence[Cell]) -> tuple[str, ...]:
    """The study's, and the leading one of any cell that has none of those."""
    each = (cell.checked.measures or scorer(config.stage).measures for cell in cells)
    return tuple(dict.fromkeys([*config.measures, *(own[0] for own in each if set(own).isdisjoint(config.measures))]))


def collected(config: StudyConfig, cells: Sequence[Cell]) -> Scores:
    found, entries, warnings = {}, [], []
    for cell in cells:
        entry: Result = {"row": cell.row, "dataset": cell.dataset, "state": "finished", "failure": None}
        failure = next(filter(None, (job.failure for job in cell.jobs.values())), None)
        if all(job.is_finished for job in cell.jobs.values()):
            try:
                found[cell.row, cell.dataset] = _result(cell.jobs[None]) if None in cell.jobs else _pooled(cell)
            except (InputError, RunError) as error:
                failure = str(error)
        if (result := found.get((cell.row, cell.dataset))) is None:
            entry.update(state="failed" if failure else "unfinished", failure=failure)
            warnings += [f"{cell.row} on {cell.dataset} failed. {failure}"] if failure else []
        elif people := result["pretraining_overlap"]["people"]:
            warnings.append(
                f"{cell.row} on {cell.dataset}: {len(people)} test people were in the pretraining data, so the score "
                "may flatter the model. For an encoder that the study pretrains, per_fold = true keeps them out."
            )
        published = config.rows[cell.row].published.get(cell.dataset, {})
        measures = [name for name in config.measures if name in (cell.checked.measures or config.measures)]
        entry["scores"] = {name: _score(result or {}, name, published.get(name)) for name in measures}
        for key, own in (result or {}).get("baselines", {}).items():
            entry.setdefault("baselines", {})[key] = {name: _score(own, name, None) for name in measures}
        entries.append({**entry, "people": _people(result or {}, config.measures)})
    for entry in entries:
        versus = config.rows[entry["row"]].versus
        both = [found.get((row, entry["dataset"])) for row in (entry["row"], versus) if row]
        pair = [result for result in both if result] if versus else []
        is_alike = len(pair) == 2 and paired_measure(pair[0]) == paired_measure(pair[1])
        entry["paired"] = paired_results(*pair) if is_alike else None
    table = {
        "format_version": FORMAT_VERSION,
        "title": config.title,
        "measures": list(config.measures),
        "datasets": list(dict.fromkeys(cell.dataset for cell in cells)),
        "rows": [
            {"name": name, "label": row.label or name, "versus": row.versus}
            for name, row in config.rows.items()
            if any(cell.row == name for cell in cells)
        ],
        "cells": entries,
        "warnings": warnings,
    }
    return Scores(table, found)


def _result(job: Job) -> Result:
    return files.read_versioned(job.folder / "result.json", "result", FORMAT_VERSION, _REMEDY)


def _pooled(cell: Cell) -> Result:
    """Scores the folds' test predictions together, as one run over all folds would."""
    examples, parts = cell.checked.examples, []
    assert examples is not None
    for fold, job in cell.jobs.items():
        assert fold is not None
        overlap = _result(job)["pretraining_overlap"]
        if leaked := overlap["people"] or overlap["recordings"]:
            raise RunError(f"{job.name} is tested on {listed(leaked, 3)}, which its encoder was pretrained on.")
        parts.append(_predictions(cell, job, np.sort(cell.checked.folds[fold].test)))
    pooled = Predictions(*map(np.concatenate, zip(*parts, strict=True)))
    if _is_number(cell):
        values, *baselines = pooled.values.T
        result = scored(Number(), examples, pooled := pooled._replace(values=values[:, None]))
        result = with_baselines(result, examples, pooled, dict(zip((MEAN, RIDGE), baselines, strict=True)))
    else:
        result = scored(Classes(classes=examples.classes, heads=(len(examples.classes),)), examples, pooled)
    result["pretraining_overlap"] = {"people": [], "recordings": []}
    write_result(cell.folder / "pooled.json", result)
    return result


def _is_number(cell: Cell) -> bool:
    return getattr(cell.checked.config, "target", None) == "number"


def _predictions(cell: Cell, job: Job, test: np.ndarray) -> Predictions:
    """Each class's probability or, for a number, the prediction and those of the baselines."""
    examples, config, path = cell.checked.examples, cell.checked.config, job.folder / "predictions.csv"
    assert examples is not None
    rows = np.repeat(test, len(config.seeds) or 1)  # the file is sorted by window
    columns = ["predicted", MEAN, RIDGE] if _is_number(cell) else [f"p_{name}" for name in examples.classes]
    remedy = "Delete the result.json beside it, and run again."
    try:
        with path.open(encoding="utf-8", newline="") as file:
            lines = list(csv.DictReader(file))
        onsets, seeds = (np.array([float(line[column]) for line in lines]) for column in ("onset", "seed"))
        values = np.array([[float(line[column]) for column in columns] for line in lines])
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path} cannot be read ({error!r}). {remedy}") from None
    if len(lines) != len(rows) or not np.allclose(onsets, examples.onsets[rows], rtol=0, atol=1e-3):
        raise InputError(f"{path} does not hold its fold's test windows. {remedy}")
    return Predictions(rows, values, seeds.astype(int))


def _score(result: Result, measure: str, published: float | tuple[float, float] | None) -> dict[str, float | None]:
    low, high = (result.get("interval") or {}).get(measure, (None, None))
    figure, spread = published if isinstance(published, tuple) else (published, None)
    deviation = (result.get("deviation") or {}).get(measure)
    measured = {"mean": result.get(measure), "deviation": deviation, "low": low, "high": high}
    return {**measured, "published": figure, "published_deviation": spread}


def _people(result: Mapping[str, Any], measures: Sequence[str]) -> list[Result]:
    items = [*result.get("per_person", ()), *result.get("per_session", ())]
    return [{key: item.get(key) for key in ("person", "session", *measures)} for item in items]
