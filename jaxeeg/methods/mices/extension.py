"""MI-CES in fine-tuning: it filters each fold's training windows."""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np

from jaxeeg.config.given import Found, Given, Unused
from jaxeeg.config.recipes import Layer
from jaxeeg.data.examples import Examples
from jaxeeg.data.splits import Fold
from jaxeeg.inference.trained import TrainedModel
from jaxeeg.jobs.finetune.config import FinetuneConfig
from jaxeeg.jobs.finetune.extension import Extension
from jaxeeg.methods.mices.scoring import group_names, motor_signal, warn_of_top_ups
from jaxeeg.methods.mices.selection import SelectionSettings, ideal_covariances, score_windows, select_windows
from jaxeeg.methods.mices.unused import in_selection
from jaxeeg.progress import log
from jaxeeg.settings import Settings


class SelectionKeys(Settings):
    select: Literal["mi-ces"] | None = None
    """Train only on the windows that MI-CES keeps. Validation and test windows are never filtered."""
    selection: SelectionSettings = SelectionSettings()


class MICES(Extension):
    Keys, extends = SelectionKeys, FinetuneConfig

    def check(self, config: Any, start: TrainedModel | None) -> Found:
        if not config.select:
            yield Unused(("selection",), "no windows are selected. Add --select mi-ces")

    def folds(self, config: Any, examples: Examples, folds: list[Fold], given: Given) -> tuple[list[Fold], Layer]:
        given.warn(in_selection(config.selection, examples.classes, examples.samples / examples.sfreq))
        folds, summary = selected_folds(examples, folds, config.selection) if config.select else (folds, None)
        return folds, {"selection": summary}


def selected_folds(
    examples: Examples, folds: Sequence[Fold], settings: SelectionSettings
) -> tuple[list[Fold], dict[str, Any]]:
    """The folds with only the training windows that MI-CES keeps, and the counts for `result.json`."""
    ideals = ideal_covariances(settings, examples.classes, examples.sfreq)
    trained = np.unique(np.concatenate([fold.train for fold in folds]))
    signals = motor_signal(examples.subset(trained), settings)
    scores = np.concatenate([score_windows(signal, examples.sfreq, ideals, settings).scores for signal in signals])
    groups, chosen, counts = group_names(examples, settings), [], []
    places: list[str] = []
    for number, fold in enumerate(folds):
        labels, owners = examples.labels[fold.train], groups[fold.train]
        selection = select_windows(scores[np.searchsorted(trained, fold.train)], labels, owners, settings)
        chosen.append(fold._replace(train=fold.train[selection.kept]))
        by_class = np.bincount(labels[selection.kept], minlength=len(examples.classes)).tolist()
        named = dict(zip(examples.classes, by_class, strict=True))
        counts.append({"fold": number, "windows": len(labels), "kept": sum(by_class), "kept_by_class": named})
        short = sorted(set(zip(owners[selection.topped_up], labels[selection.topped_up], strict=True)))
        places += [f"{examples.classes[label]} of {owner} in fold {number}" for owner, label in short]
    warn_of_top_ups(places, settings)
    share = sum(len(fold.train) for fold in chosen) / sum(len(fold.train) for fold in folds)
    log.info("MI-CES keeps %.0f%% of the training windows", 100 * share)
    summary = {"score": settings.score, "threshold": settings.threshold, "kept_share": share}
    return chosen, {**summary, "per_fold": counts, "topped_up": places}
