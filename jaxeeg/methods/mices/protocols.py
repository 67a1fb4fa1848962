"""Cross-validation within each person or session, under the honest protocol or the paper's, and its figures."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxeeg.data.examples import Examples
from jaxeeg.data.splits import Split, make_folds, trial_groups
from jaxeeg.evaluation import metrics
from jaxeeg.methods.mices.classifiers import CLASSIFIERS, Features, predictions
from jaxeeg.methods.mices.config import SelectConfig
from jaxeeg.methods.mices.selection import select_windows

UNTESTED = -1
CONDITIONS = ("all", "selected", "shuffled")


class Plan(NamedTuple):
    """Which windows each fold trains and tests on."""

    folds: np.ndarray  # (windows,): the fold that tests each, or UNTESTED
    train: np.ndarray  # (folds, windows) bool
    kept_share: float  # of the windows that selection chose among
    topped_up: list[str]  # where a class fell short of `min_kept`


class Group(NamedTuple):
    """A person, or one of their sessions."""

    name: str
    person: str
    rows: np.ndarray  # indices of its windows
    recalls: dict[str, np.ndarray]  # by condition, (classifiers, classes, classes): confusion in rows that sum to 1
    selected: Plan

    @property
    def lost(self) -> float:
        return len(self.rows) * (1 - self.selected.kept_share)

    def accuracy(self, condition: str, classifier: int) -> float:
        return float(metrics.balanced_accuracy(self.recalls[condition][classifier]))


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


def study(
    examples: Examples, features: Features, config: SelectConfig, rng: np.random.Generator
) -> tuple[dict[str, np.ndarray], Plan]:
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
    return recalls, selected


def summarised(groups: Sequence[Group], leading: str) -> dict[str, Any]:
    """The scores of `result.json`, with those of the `leading` classifier at the top level."""
    by_classifier = {name: _of_classifier(groups, number) for number, name in enumerate(CLASSIFIERS)}
    windows = sum(len(group.rows) for group in groups)
    return {
        **{condition: by_classifier[leading][condition] for condition in CONDITIONS},
        "windows": windows,
        "kept_share": 1 - sum(group.lost for group in groups) / windows,
        "people": len({group.person for group in groups}),
        "classifiers": by_classifier,
        "per_group": [
            {
                "group": group.name,
                "person": group.person,
                "windows": len(group.rows),
                "lost": group.lost,
                "folds": len(group.selected.train),
                **{
                    name: {condition: group.accuracy(condition, number) for condition in CONDITIONS}
                    for number, name in enumerate(CLASSIFIERS)
                },
            }
            for group in groups
        ],
    }


def loss_fit(lost: np.ndarray, accuracy: np.ndarray) -> dict[str, float | None]:
    """The least-squares line of (groups,) accuracy against windows lost. Two points always fit, so it takes three."""
    if len(lost) < 3 or np.allclose(lost, lost[0]) or np.allclose(accuracy, accuracy[0]):
        return dict.fromkeys(("r_squared", "slope", "intercept"))
    slope, intercept = np.polyfit(lost, accuracy, 1).tolist()
    return {"r_squared": float(np.corrcoef(lost, accuracy)[0, 1] ** 2), "slope": slope, "intercept": intercept}


def _of_classifier(groups: Sequence[Group], classifier: int) -> dict[str, Any]:
    # Rows of a confusion sum to 1, so what `metrics` pools is the mean over people, however many windows each kept.
    by_group = {c: {group.name: group.recalls[c][classifier] for group in groups} for c in CONDITIONS}
    people: dict[str, list[str]] = {}
    for group in groups:
        people.setdefault(group.person, []).append(group.name)
    by_person = {
        condition: {person: np.mean([recalls[name] for name in names], 0) for person, names in people.items()}
        for condition, recalls in by_group.items()
    }
    each = {condition: list(recalls.values()) for condition, recalls in by_person.items()}
    selected = np.array([group.accuracy("selected", classifier) for group in groups])
    has_sessions = len(groups) > len(people)
    return {
        **{c: float(metrics.balanced_accuracy(np.sum(each[c], 0))) for c in CONDITIONS},
        "interval": {c: (metrics.intervals(each[c]) or {}).get("balanced_accuracy") for c in CONDITIONS},
        "selected_minus_all": metrics.paired(by_person["selected"], by_person["all"]),
        "selected_minus_shuffled": metrics.paired(by_person["selected"], by_person["shuffled"]),
        "p_value_over_sessions": (
            metrics.paired(by_group["selected"], by_group["all"])["p_value"] if has_sessions else None
        ),
        **loss_fit(np.array([group.lost for group in groups]), selected),
    }
