"""The `select` job: does MI-CES help a classifier on this data?"""

import dataclasses
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxeeg.config.given import Given
from jaxeeg.data.examples import Examples, labelled_examples, settled
from jaxeeg.data.opening import distinct_records, open_data
from jaxeeg.data.splits import trial_groups
from jaxeeg.data.unused import in_windows
from jaxeeg.errors import InputError, listed
from jaxeeg.io.corpora.task import Task
from jaxeeg.jobs.report import finish_run
from jaxeeg.methods.mices.classifiers import Features, amplitude_spectra
from jaxeeg.methods.mices.config import SelectConfig, in_selection, select_config
from jaxeeg.methods.mices.protocols import UNTESTED, Group, study, summarised
from jaxeeg.methods.mices.scoring import group_names, motor_signal, warn_of_top_ups
from jaxeeg.methods.mices.selection import Selection, ideal_covariances, score_windows, select_windows
from jaxeeg.methods.mices.window_map import window_maps
from jaxeeg.progress import collected_warnings, log, progress
from jaxeeg.runs import folder as runs
from jaxeeg.system import files
from jaxeeg.training.devices.platforms import open_devices

_LEAK = (
    "The `paper` protocol leaks: test windows are chosen by their labels, and overlapping windows fall into both the "
    "training and the test set. Compare its scores with the `shuffled` control, not with chance."
)


def select(recipe: str | os.PathLike[str] | None = None, *, out: str | os.PathLike[str], **settings: Any) -> Path:
    """Runs the MI-CES study into the folder `out`, and returns its path. `settings` are recipe keys."""
    run = files.run_path(out)
    open_devices()
    with collected_warnings() as warnings:
        given = Given()
        config, task = select_config(recipe, settings, given)
        config, examples = study_windows(config, task, given)
        runs.check_settings(run, "select", config)
        ideals = ideal_covariances(config.selection, examples.classes, examples.sfreq)
        features, names = _features(examples, ideals, config), group_names(examples, config.selection)
        overall = select_windows(features.scores, examples.labels, names, config.selection)
        usable, left_out = _usable_groups(examples, names, config)
        with runs.claimed(run, "select", config, runs.examples_identity(examples, None)):
            if config.protocol == "paper":
                log.warning(_LEAK)
            groups = _studied(examples, features, usable, config)
            topped_up = [f"{place} of {group.name}" for group in groups for place in group.selected.topped_up]
            warn_of_top_ups(topped_up, config.selection)
            _write_windows(run / "windows.csv", examples, features.scores, overall, groups)
            maps = _covariance_maps(examples, features.covariances, ideals, overall)
            runs.write_result(run / "covariances.json", {"channels": config.selection.channels, "maps": maps})
            result = {
                "protocol": config.protocol,
                "leaks": config.protocol == "paper",
                "classifier": config.classifier,
                **config.selection.model_dump(include={"score", "threshold", "per"}),
                "classes": examples.classes,
                "chance": 1 / len(examples.classes),
                **summarised(groups, config.classifier),
            }
            result.update(left_out=left_out, topped_up=topped_up, warnings=warnings)
            seed = config.seed
            if config.report and (planes := window_maps(features.spectra, names, examples.labels, overall.kept, seed)):
                runs.write_result(run / "map.json", {"maps": planes}, indent=None)
            finish_run(run, result, report=config.report)
    return run


def study_windows(config: SelectConfig, task: Task | None, given: Given | None = None) -> tuple[SelectConfig, Examples]:
    """What `finetune` would take as windows, cut again into those of MI-CES."""
    records, sfreq = distinct_records(open_data(config.data, config)), config.preprocessing.sfreq
    config = config.replace(labels=settled(records, task, config.labels, sfreq))
    whole = labelled_examples(records, task, config.labels, sfreq)
    if len(whole.classes) < 2:
        raise InputError(
            f"Every window of {config.data[0]} is of the class {whole.classes[0]!r}, and the study needs two. Add "
            "recordings of the other hand, or check the labels with `jaxeeg inspect`."
        )
    if given:
        given.warn(in_windows(config.labels, whole))
        given.warn(in_selection(config.selection, whole.classes, whole.samples / sfreq))
    whole = whole.shuffled(config.seed) if config.labels.shuffle else whole
    samples, offsets = config.selection.pieces(whole.samples, sfreq)
    cut = whole.subset(np.repeat(np.arange(len(whole)), len(offsets)))
    cut = dataclasses.replace(cut, baseline=None, samples=samples, starts=cut.starts + np.tile(offsets, len(whole)))
    ends = np.array([record.place.n_samples for record in cut.records])[cut.owners]
    cut = cut.subset(np.flatnonzero((cut.starts >= 0) & (cut.starts + samples <= ends)))
    # With labels.stride, the longer windows overlap and give the same short one twice.
    return config, cut.subset(np.unique(np.stack([cut.trials, cut.starts], 1), axis=0, return_index=True)[1])


def _features(examples: Examples, ideals: np.ndarray, config: SelectConfig) -> Features:
    parts = []
    for signal in motor_signal(examples, config.selection):
        covariances, scores = score_windows(signal, examples.sfreq, ideals, config.selection)
        parts.append((scores, covariances, amplitude_spectra(signal, examples.sfreq, config.fft_band)))
    return Features(*map(np.concatenate, zip(*parts, strict=True)))


def _usable_groups(
    examples: Examples, names: np.ndarray, config: SelectConfig
) -> tuple[dict[str, np.ndarray], dict[str, str]]:
    """The windows of each person or session that can be cross-validated, and why each of the others cannot."""
    usable, left_out = {}, {}
    for name in np.unique(names).tolist():
        rows = np.flatnonzero(names == name)
        units, labels = trial_groups(examples.subset(rows)), examples.labels[rows]
        # A class needs separate trials to be both trained on and tested.
        if lacking := [kind for label, kind in enumerate(examples.classes) if len(set(units[labels == label])) < 2]:
            left_out[name] = f"fewer than two separate trials of {listed(lacking)}"
        else:
            usable[name] = rows
    remedy = "Add trials" + (", or set selection.per=person" if config.selection.per == "session" else "")
    reasons = listed((f"{name} has {reason}" for name, reason in left_out.items()), 3)
    if not usable:
        raise InputError(f"No {config.selection.per} of {config.data[0]} can be cross-validated: {reasons}. {remedy}.")
    if left_out:
        log.warning(
            "%d cannot be cross-validated, and are left out (result.json names them): %s. %s.",
            len(left_out),
            reasons,
            remedy,
        )
    return usable, left_out


def _studied(
    examples: Examples, features: Features, usable: dict[str, np.ndarray], config: SelectConfig
) -> list[Group]:
    groups = []
    with progress("Cross-validating", len(usable)) as advance:
        for number, (name, rows) in enumerate(usable.items()):
            rng = np.random.default_rng([config.seed, number])
            recalls, selected = study(examples.subset(rows), features.subset(rows), config, rng)
            groups.append(Group(name, str(examples.people[rows[0]]), rows, recalls, selected))
            advance(number + 1)
    return groups


def _write_windows(
    path: Path, examples: Examples, scores: np.ndarray, overall: Selection, groups: Sequence[Group]
) -> None:
    folds, trained = np.full(len(examples), UNTESTED), np.zeros(len(examples), int)
    for group in groups:
        folds[group.rows], trained[group.rows] = group.selected.folds, group.selected.train.sum(0)
    columns = {
        "path": examples.paths,
        "onset": [f"{onset:.3f}" for onset in examples.onsets],
        "person": examples.people,
        "session": examples.sessions,
        "trial": examples.trials,
        "label": np.array(examples.classes)[examples.labels],
        "score": [f"{score:.6g}" for score in scores[np.arange(len(examples)), examples.labels]],
        "normalised": [f"{score:.6f}" for score in overall.normalised],
        "kept": overall.kept.astype(int),
        "test_fold": ["" if fold == UNTESTED else fold for fold in folds],
        "trained_in_folds": trained,
    }
    files.write_csv(path, list(columns), zip(*columns.values(), strict=True))


def _covariance_maps(
    examples: Examples, covariances: np.ndarray, ideals: np.ndarray, overall: Selection
) -> dict[str, dict[str, Any]]:
    """For each class, its ideal and the means of its kept and its dropped windows, each at a mean variance of 1."""

    def mean_pattern(matrices: np.ndarray) -> list[list[float]] | None:
        variances = np.einsum("wcc->w", matrices, dtype=float) / matrices.shape[1]
        scaled = matrices[variances > 0] / variances[variances > 0, None, None]
        return scaled.mean(0).round(4).tolist() if len(scaled) else None

    return {
        name: {
            "ideal": mean_pattern(ideals[label, None]),
            "kept": mean_pattern(covariances[(examples.labels == label) & overall.kept]),
            "dropped": mean_pattern(covariances[(examples.labels == label) & ~overall.kept]),
        }
        for label, name in enumerate(examples.classes)
    }
