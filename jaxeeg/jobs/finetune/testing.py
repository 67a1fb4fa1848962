"""Testing the model of each fold."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxeeg.data.examples import Examples
from jaxeeg.data.splits import Fold, describe_folds
from jaxeeg.evaluation.leaks import Seen, overlap_by_start
from jaxeeg.inference.shifts import Shifts, warn_of_one_class
from jaxeeg.jobs.finetune.config import CrossValidationSettings
from jaxeeg.jobs.finetune.folds import FoldModel
from jaxeeg.jobs.finetune.task import FoldData
from jaxeeg.runs.folder import write_result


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
        self._tested.append((model.card.pretrained_on, self._folds[fold].test))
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
