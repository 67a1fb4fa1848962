"""What the runs of a study scored: each cell's result, pooled over folds where they ran apart."""

import csv
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxeeg.errors import InputError, RunError, listed
from jaxeeg.evaluation import metrics
from jaxeeg.jobs.study.config import StudyConfig
from jaxeeg.jobs.study.jobs import FORMAT_VERSION, Job
from jaxeeg.jobs.study.plan import Cell
from jaxeeg.runs.folder import write_result
from jaxeeg.system import files
from jaxeeg.targets.classes import Classes
from jaxeeg.targets.scoring import Predictions, scored

Result = dict[str, Any]
_REMEDY = "Delete it, and run the study again."


class Scores(NamedTuple):
    table: Result  # what result.json holds
    results: dict[tuple[str, str], Result]  # by row and data set, without the gaps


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
        entry["scores"] = {name: _score(result or {}, name, published.get(name)) for name in config.measures}
        entries.append({**entry, "people": _people(result or {}, config.measures)})
    for entry in entries:
        versus = config.rows[entry["row"]].versus
        both = [found.get((row, entry["dataset"])) for row in (entry["row"], versus) if row]
        counts = [metrics.confusion_by_person(result) for result in both if result] if versus else []
        entry["paired"] = metrics.paired(*counts) if len(counts) == 2 else None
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
    target = Classes(classes=examples.classes, heads=(len(examples.classes),))
    result = {**scored(target, examples, pooled), "pretraining_overlap": {"people": [], "recordings": []}}
    write_result(cell.folder / "pooled.json", result)
    return result


def _predictions(cell: Cell, job: Job, test: np.ndarray) -> Predictions:
    examples, config, path = cell.checked.examples, cell.checked.config, job.folder / "predictions.csv"
    assert examples is not None
    rows = np.repeat(test, len(config.seeds) or 1)  # the file is sorted by window
    remedy = "Delete the result.json beside it, and run again."
    try:
        with path.open(encoding="utf-8", newline="") as file:
            lines = list(csv.DictReader(file))
        onsets, seeds = (np.array([float(line[column]) for line in lines]) for column in ("onset", "seed"))
        probabilities = np.array([[float(line[f"p_{name}"]) for name in examples.classes] for line in lines])
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path} cannot be read ({error!r}). {remedy}") from None
    if len(lines) != len(rows) or not np.allclose(onsets, examples.onsets[rows], rtol=0, atol=1e-3):
        raise InputError(f"{path} does not hold its fold's test windows. {remedy}")
    return Predictions(rows, probabilities, seeds.astype(int))


def _score(result: Result, measure: str, published: float | tuple[float, float] | None) -> dict[str, float | None]:
    low, high = (result.get("interval") or {}).get(measure, (None, None))
    figure, spread = published if isinstance(published, tuple) else (published, None)
    deviation = (result.get("deviation") or {}).get(measure)
    measured = {"mean": result.get(measure), "deviation": deviation, "low": low, "high": high}
    return {**measured, "published": figure, "published_deviation": spread}


def _people(result: Mapping[str, Any], measures: Sequence[str]) -> list[Result]:
    items = [*result.get("per_person", ()), *result.get("per_session", ())]
    return [{key: item.get(key) for key in ("person", "session", *measures)} for item in items]
