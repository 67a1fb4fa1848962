"""Cross-validation within one person or session, under the honest protocol or the paper's."""

from typing import NamedTuple

import numpy as np

from jaxeeg.data.examples import Examples
from jaxeeg.data.splits import Split, make_folds, trial_groups
from jaxeeg.evaluation import metrics
from jaxeeg.methods.mices.classifiers import CLASSIFIERS, Features, predictions
from jaxeeg.methods.mices.config import SelectConfig
from jaxeeg.methods.mices.selection import select_windows

UNTESTED = -1


class Plan(NamedTuple):
    """Which windows each fold trains and tests on."""

    folds: np.ndarray  # (windows,): the fold that tests each, or UNTESTED
    train: np.ndarray  # (folds, windows) bool
    kept_share: float  # of the windows that selection chose among
    topped_up: list[str]  # where a class fell short of `min_kept`


class Outcome(NamedTuple):
    """One person's or session's part of the study."""

    recalls: dict[str, np.ndarray]  # by condition, (classifiers, classes, classes): confusion in rows that sum to 1
    selected: Plan


def lacking_classes(examples: Examples) -> list[str]:
    """The classes with too few separate trials to be both trained on and tested."""
    units = trial_groups(examples)
    return [name for label, name in enumerate(examples.classes) if len(set(units[examples.labels == label])) < 2]


def honest_plan(examples: Examples, scores: np.ndarray | None, config: SelectConfig) -> Plan:
    """Folds by trial, then selects among each fold's training windows. Without `scores`, nothing is selected."""
    count = min(config.folds, len(set(trial_groups(examples))))
    folds, train = np.full(len(examples), UNTESTED), np.zeros((count, len(examples)), bool)
    topped_up: list[str] = []
    for number, fold in enumerate(make_folds(examples, Split("trial", count), validation_share=0)):
        folds[fold.test], train[number, fold.train] = number, True
        if scores is not None:
            selection = select_windows(scores[fold.train], examples.labels[fold.train], None, config.selection)
            train[number, fold.train] = selection.kept
            short = np.unique(examples.labels[fold.train][selection.topped_up])
            topped_up += [f"{examples.classes[label]} in fold {number}" for label in short]
    return Plan(folds, train, float(train.sum() / (len(examples) * (count - 1))), topped_up)


def paper_plan(examples: Examples, scores: np.ndarray | None, config: SelectConfig) -> Plan:
    """Selects among all windows by their labels, then deals the kept ones into folds. Both steps leak."""
    rows, topped_up = np.arange(len(examples)), []
    if scores is not None:
        selection = select_windows(scores, examples.labels, None, config.selection)
        rows = rows[selection.kept]
        topped_up = [examples.classes[label] for label in np.unique(examples.labels[selection.topped_up])]
    rows = np.random.default_rng(config.seed).permutation(rows)
    folds, count = np.full(len(examples), UNTESTED), min(config.folds, len(rows))
    folds[rows[np.argsort(examples.labels[rows], kind="stable")]] = np.arange(len(rows)) % count
    train = (folds != UNTESTED) & (folds != np.arange(count)[:, None])
    return Plan(folds, train, len(rows) / len(examples), topped_up)


def cross_validated(examples: Examples, features: Features, plan: Plan, config: SelectConfig) -> np.ndarray:
    """(classifiers, classes, classes): the confusion over all folds' test windows, in rows that sum to 1."""
    classes = len(examples.classes)
    counts = np.zeros((len(CLASSIFIERS), classes, classes))
    for number, train in enumerate(plan.train):
        test = np.flatnonzero(plan.folds == number)
        predicted = predictions(features, examples.labels, np.flatnonzero(train), test, config.csp_components)
        counts += [metrics.confusion(examples.labels[test], each, classes) for each in predicted]
    return counts / counts.sum(2, keepdims=True)


def study(examples: Examples, features: Features, config: SelectConfig, rng: np.random.Generator) -> Outcome:
    """All windows, the selected ones, and the selected ones after the labels were shuffled among trials."""
    plan_for = honest_plan if config.protocol == "honest" else paper_plan
    selected = plan_for(examples, features.scores, config)
    controls = [examples.shuffled(seed) for seed in rng.integers(2**31, size=config.shuffles).tolist()]
    shuffled = [cross_validated(each, features, plan_for(each, features.scores, config), config) for each in controls]
    recalls = {
        "all": cross_validated(examples, features, plan_for(examples, None, config), config),
        "selected": cross_validated(examples, features, selected, config),
        "shuffled": np.mean(shuffled, 0),
    }
    return Outcome(recalls, selected)
