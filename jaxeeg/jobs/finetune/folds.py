"""Fitting and testing every fold, grid point and seed. Each fit resumes on its own, where a kill stopped it."""

import itertools
import json
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxeeg.data.examples import Examples, epoch_start
from jaxeeg.data.splits import Fold, describe_folds
from jaxeeg.errors import InputError
from jaxeeg.evaluation.leaks import Seen, overlap_by_start, seen_in
from jaxeeg.inference.loading import MODEL_LIST, load_models
from jaxeeg.inference.shifts import Shifts, warn_of_one_class
from jaxeeg.inference.trained import TrainedModel
from jaxeeg.jobs.finetune.config import CrossValidationSettings
from jaxeeg.jobs.finetune.fitting import Place, fit
from jaxeeg.jobs.finetune.starts import seen_before, starts_for, warn_of_pretrained_labels
from jaxeeg.jobs.finetune.task import FoldData
from jaxeeg.runs.card import ModelCard
from jaxeeg.runs.folder import write_result
from jaxeeg.system import buckets, files
from jaxeeg.training.devices import hosts


class FoldModel(NamedTuple):
    fold: int
    seed: int
    model: TrainedModel
    summary: dict[str, Any]


def grid_points(settings: CrossValidationSettings) -> list[dict[str, float]]:
    rates = settings.grid.learning_rate or (settings.optimizer.learning_rate,)
    decays = settings.grid.weight_decay or (settings.optimizer.weight_decay,)
    points = [{"learning_rate": rate, "weight_decay": decay} for rate, decay in itertools.product(rates, decays)]
    return points[:1] if settings.has_no_loop else points


def check_folds(folds: Sequence[Fold | FoldData], settings: CrossValidationSettings) -> None:
    if len(grid_points(settings)) > 1 and not all(len(fold.validation) for fold in folds):
        raise InputError(
            "The values in `grid` are compared on validation windows, and there are none. Raise validation_share, or "
            "add data."
        )
    if len(set(settings.folds)) < len(settings.folds) or max(settings.folds, default=0) >= len(folds):
        raise InputError(f"folds = {list(settings.folds)} must be different numbers from 0 to {len(folds) - 1}.")
    if len(set(settings.seeds)) < len(settings.seeds) or not all(0 <= seed < 2**31 for seed in settings.seeds):
        raise InputError(f"seeds = {list(settings.seeds)} must be different whole numbers from 0 to 2147483647.")


def fit_folds(
    run: Path,
    examples: Examples,
    folds_data: Sequence[FoldData],
    card: ModelCard,
    settings: CrossValidationSettings,
    start: TrainedModel | None,
) -> Iterator[FoldModel]:
    """Yields a model for each fold and seed, one at a time. A lone fit writes straight into the run folder."""
    points, seeds = grid_points(settings), settings.all_seeds()
    chosen = sorted(settings.folds) or range(len(folds_data))
    total = len(chosen) * (len(points) + len(seeds) - 1)
    places: dict[str, Place] = {}
    kept, starts = [], dict.fromkeys(chosen, start)
    if start and start.card.is_tuned and (earlier := settings.pretrained):
        found = starts_for(load_models(earlier), examples, [folds_data[fold] for fold in chosen], earlier)
        starts.update(zip(chosen, found, strict=True))
    elif start:
        warn_of_pretrained_labels(start, examples, [folds_data[fold] for fold in chosen])

    def fitted(fold: int, seed: int, point: int, card: ModelCard) -> Any:
        name = f"fold{fold}-seed{seed}" + (f"-grid{point}" if len(points) > 1 else "")
        apart = Place(run / "logs" / name, run / "checkpoints" / name)
        places[name] = Place(run, run / "checkpoints") if total == 1 else apart
        tuned = settings.replace(optimizer=settings.optimizer.replace(**points[point]))
        title = f"Training {card.model}" + (f" ({len(places)} of {total})" if total > 1 else "")
        return fit(folds_data[fold], card, tuned, seed, starts[fold], places[name], title), places[name]

    if card.labels.events and not card.labels.column and (begin := epoch_start(examples.records)) is not None:
        card = card.replace(start=begin + card.labels.offset)
    for fold in chosen:
        fold_data = folds_data[fold]
        own = card.replace(trained_on=seen_in(examples.records_of(np.union1d(fold_data.train, fold_data.validation))))
        if starts[fold] is not start:
            own = own.replace(**seen_before(starts[fold]))
        scores, best = [], 0
        for point in range(len(points)):
            candidate = fitted(fold, seeds[0], point, own)
            scores.append(candidate[0].score)
            if point == 0 or scores[point] > scores[best]:
                best, winner = point, candidate
        for seed in seeds:
            result, place = winner if seed == seeds[0] else fitted(fold, seed, best, own)
            kept.append("/".join(place.checkpoints.parts[len(run.parts) :]))
            summary = {**result.summary, **({} if settings.has_no_loop else points[best])}
            if len(points) > 1:
                summary["grid"] = [{**point, "score": score} for point, score in zip(points, scores, strict=True)]
            yield FoldModel(fold, seed, result.model, summary)
        # In a bucket, joining after every fold would fetch and upload the earlier ones again each time.
        if total > 1 and hosts.is_leader() and (fold == chosen[-1] or not buckets.holds(run)):
            _join_logs(run, places)
    write_result(run / MODEL_LIST, {"checkpoints": kept})


def _join_logs(run: Path, places: dict[str, Place]) -> None:
    for log in ("metrics.jsonl", "validation.jsonl"):
        lines = [{**line, "fit": name} for name, place in places.items() for line in files.read_log(place.logs / log)]
        if lines:
            files.write_text(run / log, "".join(json.dumps(line) + "\n" for line in lines))


class FoldTests:
    """Runs each fold's model on its test windows, and gathers what the result says of the folds."""

    def __init__(self, run: Path, config: CrossValidationSettings, examples: Examples, folds: Sequence[Fold]) -> None:
        self._batch_size, self._examples, self._folds = config.batch_size, examples, folds
        self._shifts = Shifts()
        self._tested: list[tuple[Seen, np.ndarray]] = []
        self.summaries: list[dict[str, Any]] = []
        write_result(run / "splits.json", {"split": config.split, "folds": describe_folds(examples, folds)})

    def predictions(self, fitted: FoldModel, data: FoldData, rows: np.ndarray) -> np.ndarray:
        """Of `rows`, which are among the fold's test windows."""
        fold, seed, model, summary = fitted
        self.summaries.append({"fold": fold, "seed": seed, "person": self._folds[fold].person, **summary})
        self._tested.append((model.card.pretrained_among(self._examples.records), self._folds[fold].test))
        if not len(rows):
            return np.zeros((0, len(model.card.classes)))
        predictions = model.outputs(data.inputs, rows, batch_size=self._batch_size).predictions
        self._shifts.look(model.card, data.inputs.scaled, rows, self._examples)
        labels = data.labels[rows].reshape(len(rows), -1)[:, 0]
        warn_of_one_class(model.card, predictions, labels, f"The model of fold {fold}, seed {seed},")
        return predictions

    def result(self) -> dict[str, Any]:
        self._shifts.warn()
        return {"pretraining_overlap": overlap_by_start(self._examples, self._tested), "per_fold": self.summaries}
