"""What a regression has to beat: the training mean, and a ridge on tangent features."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxeeg.data.examples import Examples
from jaxeeg.data.scaled_windows import ScaledWindows
from jaxeeg.data.windows import ArrayWindows, chunks
from jaxeeg.evaluation.pairs import paired_results
from jaxeeg.inference.inputs import ModelInputs
from jaxeeg.inference.loading import load_models
from jaxeeg.inference.published import model_path
from jaxeeg.inference.trained import TrainedModel
from jaxeeg.targets.numbers import Number
from jaxeeg.targets.scoring import Predictions, scored

MEAN, RIDGE = "training_mean", "tangent_ridge"  # in results and tables of predictions; the ridge's folder in a run


def ridges_of(models: Sequence[TrainedModel], run: str) -> Sequence[TrainedModel | None]:
    """The ridge that was fitted beside each of a run's models. An export has none."""
    if models[0].card.model == "tangent":
        return models
    ridges = load_models(folder) if (folder := model_path(run) / RIDGE).exists() else []
    return ridges if len(ridges) == len(models) else [None] * len(models)


def baseline_predictions(
    model: TrainedModel, ridge: TrainedModel | None, scaled: ScaledWindows, rows: np.ndarray
) -> dict[str, np.ndarray]:
    """(rows,) from each baseline of a model. A few windows at a time, since tangent features take much memory."""
    found, windows = {MEAN: np.full(len(rows), model.card.target_state["mean"])}, scaled.windows
    if ridge is not None:
        parts = (ArrayWindows(scaled.microvolts(own), windows.sfreq, windows.montage) for own in chunks(windows, rows))
        each = [ridge.outputs(ModelInputs(part, ridge.card)).predictions[:, 0] for part in parts]
        found[RIDGE] = np.concatenate(each)
    return found


def with_baselines(
    result: dict[str, Any], examples: Examples, predictions: Predictions, baselines: Mapping[str, np.ndarray]
) -> dict[str, Any]:
    """The result with the scores of the `baselines`, which have a value for each of its `predictions`."""
    found = {}
    for name, values in baselines.items():
        own = scored(Number(), examples, predictions._replace(values=values[:, None]))
        found[name] = {key: own[key] for key in (*Number.measures, "interval", "by_person")}
        found[name]["paired"] = paired_results(result, own)
    # Across folds the training mean falls where the test labels are high, which is no correlation worth showing.
    for scores in (found[MEAN], found[MEAN]["by_person"]):
        scores["pearson"] = None
        (scores["interval"] or {}).pop("pearson", None)
    chance = {key: found[MEAN][key] for key in Number.measures if found[MEAN][key] is not None}
    return result | {"baselines": found, "chance": chance}
