"""`jaxeeg.load`: a trained model, ready to use from Python."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxeeg.inference.applying import check_classifier
from jaxeeg.inference.arrays import array_outputs, as_trials, is_raw, windows_for, windows_of_raw
from jaxeeg.inference.loading import load_models
from jaxeeg.inference.personal import models_for_arrays
from jaxeeg.inference.predict import applied, predicted_columns
from jaxeeg.inference.trained import Outputs, TrainedModel
from jaxeeg.plugins import trusting
from jaxeeg.runs.card import target_of


def load(path: str | os.PathLike[str], *, trust_code: bool = False) -> "Model":
    """Opens a run folder, an export, published weights, or `hf://ORG/REPO[@REVISION]`.

    With `trust_code`, it imports the network and the target that a run or an export names.
    """
    with trusting(trust_code):
        return Model(load_models(path))


class Model:
    """The model brings its own preprocessing, channels and classes, and averages over the run's folds and seeds.

    Its methods take any of these as `data`:

    - A path or a list of paths, cut into windows as `jaxeeg predict` cuts them. `stride` starts a window every so many
      seconds, and `strict=False` skips unreadable files. `sfreq`, `channels` and `unit` give what a file does not say.
    - An MNE `Raw`, which is cut into consecutive windows, or `Epochs`.
    - An array of (trials, channels, samples) in microvolts. `sfreq` and `channels` default to the model's own.

    With a `per_subject` run, each file gets its own subject's model. For other data, name the subject with `person`.
    """

    def __init__(self, models: Sequence[TrainedModel]) -> None:
        self._models, card = models, models[0].card
        self.name: str = card.model
        self.classes: tuple[str, ...] = card.classes
        self.channels: tuple[str, ...] = card.channels  # empty for a pretrained encoder, which takes any
        self.sfreq: int = card.preprocessing.sfreq
        self.window: float = card.samples / card.preprocessing.sfreq

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _models=state.get("_models") or state["_members"])  # as an earlier release named them

    def __repr__(self) -> str:
        channels = len(self.channels) or "any"
        return f"Model({self.name!r}, classes={self.classes}, channels={channels}, window={self.window:g})"

    def predict(self, data: Any, **options: Any) -> pd.DataFrame:
        """A row per window: `predicted`, and any `p_<class>`. A `Raw` adds `onset`; files also `path` and `label`."""
        if _names_files(data):
            parts = predicted_columns(self._models, _settings(data, **options))
            return pd.concat(map(pd.DataFrame, parts), ignore_index=True)
        check_classifier(self._models[0].card)
        (predictions, _), places = self._outputs(data, False, **options)
        return pd.DataFrame({**target_of(self._models[0].card).columns(predictions), **places})

    def embed(self, data: Any, **options: Any) -> np.ndarray:
        """(windows, features) float32, from the first fold and seed."""
        if _names_files(data):
            parts = applied(self._models, _settings(data, **options), embed=True)
            return np.concatenate([outputs.embeddings for _, outputs in parts])
        return self._outputs(data, True, **options)[0].embeddings

    def _outputs(
        self,
        data: Any,
        embed: bool,
        sfreq: float | None = None,
        channels: Sequence[str] | None = None,
        person: str | None = None,
        batch_size: int = 32,
    ) -> tuple[Outputs, dict[str, np.ndarray]]:
        """Also the columns that say where each window lies."""
        models = models_for_arrays(self._models, person)
        card, places = models[0].card, {}
        if is_raw(data):
            windows, places["onset"] = windows_of_raw(card, data)
        else:
            windows = windows_for(card, as_trials(data, sfreq, channels))
        return array_outputs(models, windows, batch_size, embed=embed), places


def _names_files(data: Any) -> bool:
    items = data if isinstance(data, list | tuple) else [data]
    return bool(items) and all(isinstance(item, str | os.PathLike) for item in items)


def _settings(
    data: Any,
    *,
    stride: float | None = None,
    strict: bool = True,
    batch_size: int = 32,
    person: str | None = None,
    **read: Any,
) -> dict[str, Any]:
    return {"data": data, "stride": stride, "strict": strict, "batch_size": batch_size, "person": person, "read": read}
