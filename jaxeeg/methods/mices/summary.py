"""From each person's or session's outcome to the study's figures."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxeeg.evaluation import metrics
from jaxeeg.methods.mices.classifiers import CLASSIFIERS
from jaxeeg.methods.mices.protocols import Outcome

CONDITIONS = ("all", "selected", "shuffled")


class Group(NamedTuple):
    """A person, or one of their sessions."""

    name: str
    person: str
    rows: np.ndarray  # indices of its windows
    outcome: Outcome

    @property
    def lost(self) -> float:
        return len(self.rows) * (1 - self.outcome.selected.kept_share)

    def accuracy(self, condition: str, classifier: int) -> float:
        return float(metrics.balanced_accuracy(self.outcome.recalls[condition][classifier]))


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
                "folds": len(group.outcome.selected.train),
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
    by_group = {c: {group.name: group.outcome.recalls[c][classifier] for group in groups} for c in CONDITIONS}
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
