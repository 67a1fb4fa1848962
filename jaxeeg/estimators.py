"""scikit-learn estimators over the same models and the same training loop."""

import os
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin, TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted

from jaxeeg.config import recipes
from jaxeeg.config.given import Given, message
from jaxeeg.errors import InputError
from jaxeeg.inference.arrays import Trials, array_outputs, as_trials, is_epochs, unfiltered, windows_for, windows_of
from jaxeeg.inference.inputs import ModelInputs
from jaxeeg.inference.loading import load_for_embedding, load_models
from jaxeeg.inference.personal import models_for_arrays
from jaxeeg.inference.trained import Outputs, TrainedModel
from jaxeeg.io.tables.cells import parse_number
from jaxeeg.jobs.finetune import unused
from jaxeeg.jobs.finetune.config import FitSettings, resolve
from jaxeeg.jobs.finetune.fitting import card_for, fit
from jaxeeg.jobs.finetune.starts import warn_of_unchecked_start
from jaxeeg.jobs.finetune.task import FoldData
from jaxeeg.models.classical import PIPELINES
from jaxeeg.models.registry import model_class, own_preprocessing
from jaxeeg.plugins import trusting
from jaxeeg.progress import log
from jaxeeg.training.devices import hosts

_NOMINAL_SFREQ = 250  # for a network that counts in samples, when the rate is not given


class _TakesTrials(BaseEstimator):
    sfreq: float | None
    channels: Sequence[str] | None
    batch_size: int
    member_: TrainedModel
    trust_code = False  # for one that an earlier release saved

    def _outputs(self, data: Any, *, embed: bool = False) -> Outputs:
        check_is_fitted(self)
        trials = as_trials(data, self.sfreq, self.channels)
        trials = trials._replace(sfreq=trials.sfreq or getattr(self, "sfreq_", None))
        return array_outputs([self.member_], windows_for(self.member_.card, trials), self.batch_size, embed=embed)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.two_d_array, tags.input_tags.three_d_array, tags.input_tags.allow_nan = False, True, True
        return tags


class _Trains(_TakesTrials):
    def __init__(
        self,
        model: str | type | None = None,
        *,
        sfreq: float | None = None,
        channels: Sequence[str] | None = None,
        epochs: int | None = None,
        batch_size: int = 32,
        learning_rate: float | None = None,
        weight_decay: float | None = None,
        pretrained: str | os.PathLike[str] | None = None,
        freeze: bool = False,
        seed: int = 0,
        settings: Mapping[str, Any] | None = None,
        trust_code: bool = False,
    ) -> None:
        self.model, self.sfreq, self.channels, self.epochs, self.batch_size = model, sfreq, channels, epochs, batch_size
        self.learning_rate, self.weight_decay, self.pretrained = learning_rate, weight_decay, pretrained
        self.freeze, self.seed, self.settings, self.trust_code = freeze, seed, settings, trust_code

    def _fit(self, trials: Trials, text: np.ndarray, classes: tuple[str, ...], target: str) -> None:
        """`text` is (trials,) labels as a target takes them."""
        hosts.start()
        with trusting(self.trust_code):
            settings, start = self._resolved()
        Given(self.settings).warn(unused.in_target(settings, target))
        if start and (start.card.is_tuned or start.card.labelled.people) and settings.pretrained:
            warn_of_unchecked_start(load_models(settings.pretrained), settings.pretrained)
        network, is_pipeline = model_class(settings.model), settings.model in PIPELINES
        if is_pipeline and self.seed:
            log.warning("%s", message(["seed"], f"nothing in {settings.model} is random"))
        if trials.sfreq is None and (start or is_pipeline or network.sfreq):
            raise InputError(f"{settings.model} needs the rate of X. Give sfreq, or MNE Epochs.")
        self.sfreq_ = trials.sfreq or _NOMINAL_SFREQ
        zscore = own_preprocessing(settings.model).get("zscore", False)
        preprocessing = start.card.preprocessing if start else unfiltered(network.sfreq or self.sfreq_, zscore)
        if start and not network.any_montage:
            windows = windows_for(start.card, trials)
        else:
            windows = windows_of(trials, preprocessing, as_given=not start)
        card = card_for(settings, preprocessing, windows, [classes], start, target).replace(start=trials.start)
        fold_data = FoldData(ModelInputs(windows, card), text, np.arange(len(text)), np.zeros(0, int))
        self.member_ = fit(fold_data, card, settings, self.seed, start).model

    def _checked(self, X: Any, y: Any) -> tuple[Trials, np.ndarray]:
        trials, labels = as_trials(X, self.sfreq, self.channels), np.asarray(y)
        if labels.shape != (len(trials.signal),):
            raise InputError(
                f"y has the shape {labels.shape}. Give one label for each of the {len(trials.signal)} trials."
            )
        return trials, labels

    def _resolved(self) -> tuple[FitSettings, TrainedModel | None]:
        own = {
            "model": self.model or (None if self.pretrained else "eegnet"),
            "pretrained": self.pretrained,
            "epochs": self.epochs,
            "batch_size": self.batch_size,
            "freeze": self.freeze,
            "optimizer.learning_rate": self.learning_rate,
            "optimizer.weight_decay": self.weight_decay,
        }
        chosen = recipes.merged(recipes.user_layer(None, own), recipes.user_layer(None, self.settings or {}))
        return resolve(FitSettings, {"log_every": 1000}, chosen)


class EEGClassifier(ClassifierMixin, _Trains):
    """Any of jaxeeg's models as a classifier of MNE `Epochs` or (trials, channels, samples) arrays.

    It trains for exactly `epochs` on every row, and holds nothing out. Trials are taken as they are, except that
    models of a fixed rate resample them, `reve` z-scores them together, and what is `pretrained` applies its own
    preprocessing. That is a run, an export, published weights or `hf://ORG/REPO`.

    `model`, a name or a class, defaults to `eegnet` or to that of `pretrained`. `sfreq` and `channels` describe
    arrays. `epochs`, `learning_rate` and `weight_decay` default to the model's. `settings` holds further recipe keys,
    such as `{"network.dropout": 0.25}`. `trust_code` lets `pretrained` import the class that it names.
    """

    def fit(self, X: Any, y: Any = None) -> Self:
        """Without `y`, the labels are the event codes of the Epochs."""
        trials, labels = self._checked(X, X.events[:, 2] if y is None and is_epochs(X) else y)
        if labels.dtype.kind == "f" and (labels[np.isfinite(labels)] % 1).any():
            raise InputError("Unknown label type: y is continuous. Give classes, or use jaxeeg.EEGRegressor.")
        check_classification_targets(labels)
        classes, numbers = np.unique(labels, return_inverse=True)
        if len(classes) < 2:
            raise InputError(f"Every trial is of the class {classes[0]!r}. A classifier needs two or more.")
        names = tuple(map(str, classes))
        self._fit(trials, np.array(names, object)[numbers], names, "class")
        self.classes_ = classes
        return self

    def predict_proba(self, X: Any) -> np.ndarray:
        return self._outputs(X).predictions

    def predict(self, X: Any) -> np.ndarray:
        best = self.predict_proba(X).argmax(1)
        return self.classes_[best]


class EEGRegressor(RegressorMixin, _Trains):
    """Any of jaxeeg's models, predicting a number for each trial. It takes all that `EEGClassifier` takes.

    `y` is standardised for training, and predictions come in its own unit. `score` is R².
    """

    def fit(self, X: Any, y: Any) -> Self:
        trials, labels = self._checked(X, y)
        if labels.dtype.kind == "c":
            raise InputError("Complex data not supported. Give y as real numbers.")
        values = np.zeros(len(labels))
        for row, label in enumerate(labels.tolist()):
            try:
                values[row] = parse_number(label, None) if isinstance(label, str) else label
            except (TypeError, ValueError):
                values[row] = np.nan
            if not np.isfinite(values[row]):
                raise InputError(f"y[{row}] is {label!r}, which is not a finite number. Correct it, or drop the trial.")
        if np.ptp(values) == 0:
            raise InputError(f"Every trial has the label {values[0]:g}, and a constant cannot be learnt. Check y.")
        self._fit(trials, values.astype(object), (), "number")
        return self

    def predict(self, X: Any) -> np.ndarray:
        """(trials,)."""
        return self._outputs(X).predictions[:, 0]


class Embedder(TransformerMixin, _TakesTrials):
    """Turns MNE `Epochs` or (trials, channels, samples) arrays into the embeddings of all that `jaxeeg.load` opens.

    `fit` only loads the model. `sfreq` and `channels` describe arrays, and default to the model's own. `person` says
    whose model of a `per_subject` run to use. `trust_code` lets `pretrained` import the class that it names.
    """

    person: str | None = None  # for one that an earlier release saved

    def __init__(
        self,
        pretrained: str | os.PathLike[str],
        *,
        sfreq: float | None = None,
        channels: Sequence[str] | None = None,
        batch_size: int = 32,
        person: str | None = None,
        trust_code: bool = False,
    ) -> None:
        self.pretrained, self.sfreq, self.channels, self.batch_size = pretrained, sfreq, channels, batch_size
        self.person, self.trust_code = person, trust_code

    def fit(self, X: Any = None, y: Any = None) -> Self:
        with trusting(self.trust_code):
            self.member_ = models_for_arrays(load_for_embedding(self.pretrained), self.person)[0]
        return self

    def transform(self, X: Any) -> np.ndarray:
        """(trials, features) float32."""
        return self._outputs(X, embed=True).embeddings
