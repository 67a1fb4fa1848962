"""Scoring stored windows, and choosing among the training windows of `finetune`."""

from collections.abc import Iterator, Sequence
from typing import Any, Literal

import numpy as np

from jaxeeg.config.given import Found, Unused
from jaxeeg.config.recipes import Layer
from jaxeeg.data.examples import Examples
from jaxeeg.data.splits import Fold
from jaxeeg.data.store.records import Montage
from jaxeeg.data.windows import chunks, microvolts
from jaxeeg.errors import InputError, listed
from jaxeeg.inference.trained import TrainedModel
from jaxeeg.io.channels.names import canonical_name
from jaxeeg.jobs.finetune.config import FinetuneConfig
from jaxeeg.jobs.finetune.extension import Extension
from jaxeeg.methods.mices.config import in_selection
from jaxeeg.methods.mices.selection import SelectionSettings, ideal_covariances, score_windows, select_windows
from jaxeeg.progress import log
from jaxeeg.settings import Settings


def motor_rows(available: Sequence[str], settings: SelectionSettings, owner: str) -> list[int]:
    """Where the scored electrodes lie among the channels of `owner`, a file or an array."""
    wanted = [name if name in available else canonical_name(name) or name for name in settings.channels]
    if missing := [name for name in wanted if name not in available]:
        raise InputError(
            f"{owner} lacks {listed(missing, 15)}, which MI-CES scores. Set selection.channels to motor electrodes "
            f"that it has ({listed(available, 24)}), and selection.electrodes to the active ones among them, such as "
            '{left_hand=["C4"], right_hand=["C3"]}.'
        )
    return [available.index(name) for name in wanted]


def motor_signal(examples: Examples, settings: SelectionSettings) -> Iterator[np.ndarray]:
    """Every window in order, in chunks of (windows, the scored electrodes, samples), in microvolts."""
    records = examples.records_of(np.arange(len(examples)))
    rows, *_ = [motor_rows(record.montage.channels, settings, record.entry.path) for record in records]
    channels, positions = records[0].montage
    windows = examples.windows(Montage(tuple(channels[row] for row in rows), positions[rows]))
    faulty: list[int] = []
    for indices in chunks(windows, np.arange(len(examples))):
        signal = microvolts(windows, indices)
        faulty += indices[np.count_nonzero(signal, axis=2).min(1) == 0].tolist()
        yield signal
    if faulty:
        log.warning(
            "In %d window(s) an electrode that MI-CES scores is flat, clipped or missing, and counts as zero: %s",
            *(len(faulty), listed(dict.fromkeys(examples.paths[faulty]), 3)),
        )


def group_names(examples: Examples, settings: SelectionSettings) -> np.ndarray:
    """(windows,): the person or the session within which each is normalised."""
    by_session = settings.per == "session"
    entries = [record.entry for record in examples.records]
    if by_session and not any(entry.session for entry in entries):
        log.warning("selection.per is `session`, and no session has a name. A manifest's `session` column gives them.")
    names = [f"{entry.person}/{entry.session}" if by_session and entry.session else entry.person for entry in entries]
    return np.array(names)[examples.owners]


def warn_of_top_ups(places: Sequence[str], settings: SelectionSettings) -> None:
    if places:
        log.warning(
            "In %d case(s) too few windows of a class passed the selection, so its best %d were kept: %s. Lower "
            "selection.threshold (now %g)%s to keep more.",
            *(len(places), settings.min_kept, listed(places, 3), settings.threshold),
            " or set selection.score=cosine" if settings.score == "frobenius" else "",
        )


class SelectionKeys(Settings):
    select: Literal["mi-ces"] | None = None
    """`mi-ces` trains only on the motor-imagery windows whose covariance is most like an ideal example of their class.
    Validation and test windows are never filtered."""
    selection: SelectionSettings = SelectionSettings()


class MICES(Extension):
    Keys, extends = SelectionKeys, FinetuneConfig

    def check(self, config: Any, start: TrainedModel | None) -> Found:
        if not config.select:
            yield Unused(("selection",), "no windows are selected. Add --select mi-ces")

    def unused_in(self, config: Any, examples: Examples) -> Found:
        return in_selection(config.selection, examples.classes, examples.samples / examples.sfreq)

    def folds(self, config: Any, examples: Examples, folds: list[Fold]) -> tuple[list[Fold], Layer]:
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
