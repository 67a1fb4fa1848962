"""The test predictions of all folds and seeds together: their scores, their baselines and `predictions.csv`."""

from pathlib import Path
from typing import Any

import numpy as np

from jaxeeg.data.examples import Examples
from jaxeeg.inference.baselines import RIDGE, baseline_predictions, with_baselines
from jaxeeg.inference.trained import TrainedModel
from jaxeeg.io.corpora.task import Bands
from jaxeeg.jobs.finetune.folds import FoldModel
from jaxeeg.jobs.finetune.ridge import ridge_beside
from jaxeeg.jobs.finetune.task import FoldData
from jaxeeg.runs.card import target_of
from jaxeeg.runs.exports import write_export
from jaxeeg.system import files
from jaxeeg.targets.scoring import Predictions, csv_rows, prediction_columns, scored, scores_of
from jaxeeg.training.devices import hosts


class PooledTests:
    def __init__(self, examples: Examples, bands: Bands | None) -> None:
        self._examples, self._bands = examples, bands
        self._parts: list[tuple[np.ndarray, ...]] = []
        self._by_fold: dict[int, tuple[TrainedModel, dict[str, np.ndarray]]] = {}  # a ridge, and the baselines
        self._ridges: list[TrainedModel] = []  # one for each model
        self._baselines: list[dict[str, np.ndarray]] = []

    def add(self, fitted: FoldModel, data: FoldData, rows: np.ndarray, values: np.ndarray) -> dict[str, Any] | None:
        """Takes one model's predictions of its test `rows`, and returns their scores if there are any."""
        fold, seed, model, _ = fitted
        self._target = target_of(model.card)
        if model.card.target == "number":
            if fold not in self._by_fold:
                ridge = ridge_beside(model, data, self._bands)
                self._by_fold[fold] = (
                    ridge,
                    baseline_predictions(model, ridge, data.inputs.scaled, rows) if len(rows) else {},
                )
            ridge, baselines = self._by_fold[fold]
            self._ridges += [ridge] * (model.card.model != "tangent")
            self._baselines += [baselines] * bool(baselines)
        if not len(rows):
            return None
        self._parts.append((rows, values, np.full(len(rows), seed), np.full(len(rows), fold)))
        return scores_of(self._target, self._examples.texts[rows], values)

    def finish(self, run: Path) -> dict[str, Any]:
        """Writes the predictions, and the ridges for `evaluate`. Returns what the result says of them."""
        if self._ridges:
            hosts.on_leader(lambda: write_export(run / RIDGE, [(own.card, own.weights) for own in self._ridges]))
        if not self._parts:
            return {}
        *pooled, folds = map(np.concatenate, zip(*self._parts, strict=True))
        result = scored(self._target, self._examples, predictions := Predictions(*pooled))
        names = self._baselines[0] if self._baselines else ()
        baselines = {name: np.concatenate([own[name] for own in self._baselines]) for name in names}
        hosts.on_leader(lambda: self._write(run, predictions, {"fold": folds, "seed": predictions.seeds}, baselines))
        return with_baselines(result, self._examples, predictions, baselines) if baselines else result

    def _write(self, run: Path, predictions: Predictions, *more: dict[str, np.ndarray]) -> None:
        order = np.argsort(predictions.rows, kind="stable")
        rows, values, _ = (part[order] for part in predictions)
        columns = prediction_columns(self._target, self._examples, rows, values)
        columns["person"] = self._examples.people[rows]
        columns |= {name: column[order] for own in more for name, column in own.items()}
        files.write_csv(run / "predictions.csv", list(columns), csv_rows(columns))
