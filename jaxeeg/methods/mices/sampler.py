"""MI-CES as a sampler. imbalanced-learn's pipeline needs only `fit_resample`, so nothing is imported from it."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from jaxeeg.config import recipes
from jaxeeg.config.given import Given, Unused
from jaxeeg.data.windows import cleaned
from jaxeeg.errors import InputError, listed
from jaxeeg.inference.arrays import Trials, as_trials, is_epochs, is_epochs_list
from jaxeeg.methods.mices import selection
from jaxeeg.methods.mices.config import in_selection
from jaxeeg.methods.mices.scoring import motor_rows, warn_of_top_ups
from jaxeeg.methods.mices.selection import SelectionSettings


class MICES(BaseEstimator):
    """Keeps the trials whose covariance is most like their class's ideal example. Once fitted, it scores new ones.

    It takes MNE `Epochs`, or (trials, channels, samples) arrays that `sfreq` and `channels` describe. `classes` says
    what labels mean, such as `{0: "left_hand", 1: "right_hand"}`, where neither they nor the Epochs' `event_id` do.
    `settings` holds further keys of the `[selection]` table, such as `{"channels": ["FC3", "C3", "FC4", "C4"]}`.

    After fitting, `scores_` holds each trial's normalised score and `sample_indices_` the rows that were kept.
    """

    def __init__(
        self,
        *,
        sfreq: float | None = None,
        channels: Sequence[str] | None = None,
        classes: Mapping[Any, str] | None = None,
        score: str = "frobenius",
        threshold: float = 0.5,
        settings: Mapping[str, Any] | None = None,
    ) -> None:
        self.sfreq, self.channels, self.classes = sfreq, channels, classes
        self.score, self.threshold, self.settings = score, threshold, settings

    def fit(self, X: Any, y: Any = None, groups: Any = None) -> Self:
        """Without `y`, the labels are the Epochs' event codes. `groups` names each trial's person or session."""
        chosen = recipes.user_layer(None, {"score": self.score, "threshold": self.threshold, **(self.settings or {})})
        settings = recipes.validated(SelectionSettings, chosen, prefix="selection.")
        trials = as_trials(X, self.sfreq, self.channels)
        if trials.sfreq is None or not trials.is_named:
            raise InputError("MICES needs the rate and the electrodes of X. Give sfreq and channels, or MNE Epochs.")
        classes, labels = np.unique(_one_each(_labels(X, y), "y", trials), return_inverse=True)
        groups = None if groups is None else _one_each(groups, "groups", trials)
        names = self._class_names(X, classes.tolist(), settings)
        given = Given({"selection": chosen})
        per = Unused(("selection.per",), "MICES normalises within the `groups` that `fit` is given")
        given.warn([per, *in_selection(settings, names, trials.signal.shape[2] / trials.sfreq)])
        self.settings_, self.sfreq_, self.channels_ = settings, trials.sfreq, trials.montage.channels
        self.classes_, self.ideals_ = classes, selection.ideal_covariances(settings, names, trials.sfreq)
        scores = self._raw_scores(trials)
        found = selection.select_windows(scores, labels, groups, settings)
        warn_of_top_ups([names[label] for label in np.unique(labels[found.topped_up])], settings)
        self.scores_, self.sample_indices_ = found.normalised, np.flatnonzero(found.kept)
        # The least and the greatest score of each class: over all trials under None, and within each group.
        members = {None: np.ones(len(labels), bool)}
        if groups is not None:
            members.update({group: groups == group for group in np.unique(groups).tolist()})
        self.ranges_ = {
            (group, label): (float(own.min()), float(own.max()))
            for group, inside in members.items()
            for number, label in enumerate(classes.tolist())
            if (own := scores[inside & (labels == number), number]).size
        }
        return self

    def fit_resample(self, X: Any, y: Any = None, groups: Any = None) -> tuple[Any, np.ndarray]:
        """The kept trials, whole and unfiltered, and their labels."""
        kept = self.fit(X, y, groups).sample_indices_
        labels = np.asarray(_labels(X, y))[kept]
        if is_epochs_list(X):
            single = [(epochs, row) for epochs in X for row in range(len(epochs))]
            return [epochs[row] for epochs, row in (single[index] for index in kept)], labels
        return (X[kept] if is_epochs(X) else np.asarray(X)[kept]), labels

    def score_samples(self, X: Any, y: Any = None, group: Any = None) -> np.ndarray:
        """(trials,): from 0 to 1, on the scale of the fitted trials of each one's class, or of those of `group`."""
        check_is_fitted(self)
        is_array = not (is_epochs(X) or is_epochs_list(X))
        trials = as_trials(X, self.sfreq_, self.channels_ if is_array else None)
        labels = _one_each(_labels(X, y), "y", trials).tolist()
        if unseen := [label for label in labels if (group, label) not in self.ranges_]:
            raise InputError(
                f"MICES was fitted to no trial of {unseen[0]!r}{'' if group is None else f' in the group {group!r}'}. "
                f"Give a group that it saw, and a label among: {listed(self.classes_)}."
            )
        low, high = np.array([self.ranges_[group, label] for label in labels]).T
        own = self._raw_scores(trials)[np.arange(len(labels)), np.searchsorted(self.classes_, labels)]
        return selection.normalised(own.astype(float), low, high)

    def score_window(self, window: Any, label: Any, group: Any = None) -> float:
        """The same for one (channels, samples) window, in the unit of the fitted trials: microvolts for Epochs."""
        if np.ndim(window) != 2:
            raise InputError(f"The window has the shape {np.shape(window)}. Give one of (channels, samples).")
        return float(self.score_samples(np.asarray(window)[None], [label], group)[0])

    def _raw_scores(self, trials: Trials) -> np.ndarray:
        """(trials, classes)."""
        rows = motor_rows(trials.montage.channels, self.settings_, "X")
        signal, _ = cleaned(trials.signal[:, rows].swapaxes(1, 2))
        return selection.score_windows(signal, self.sfreq_, self.ideals_, self.settings_).scores

    def _class_names(self, data: Any, labels: list[Any], settings: SelectionSettings) -> list[str]:
        parts = data if is_epochs_list(data) else [data] if is_epochs(data) else []
        meanings = {code: name for epochs in parts for name, code in epochs.event_id.items()} | dict(self.classes or {})
        names = [str(meanings.get(label, label)) for label in labels]
        if unknown := [name for name in names if settings.ideal_name(name) is None]:
            raise InputError(
                f"MICES cannot tell which hand is meant by {listed(unknown)}. Say so with "
                f"classes={{{labels[0]!r}: 'left_hand', ...}}, or give another class its active electrodes with "
                f"settings={{'electrodes': {{{unknown[0]!r}: ['Cz']}}}}."
            )
        return names


def _labels(data: Any, given: Any) -> Any:
    return data.events[:, 2] if given is None and is_epochs(data) else given


def _one_each(values: Any, name: str, trials: Trials) -> np.ndarray:
    array = np.asarray(values)
    if array.shape != (len(trials.signal),):
        raise InputError(
            f"{name} has the shape {array.shape}. Give a value for each of the {len(trials.signal)} trials."
        )
    return array
