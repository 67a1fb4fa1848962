"""Starting from an earlier run: which of its models a fold takes, and what it keeps of that."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxeeg.data.examples import Examples
from jaxeeg.errors import InputError, counted, listed
from jaxeeg.evaluation.leaks import Seen, familiar
from jaxeeg.inference.personal import by_owner, models_by_person, models_for_arrays, short_names
from jaxeeg.inference.trained import TrainedModel
from jaxeeg.jobs.finetune.task import FoldData
from jaxeeg.progress import log

_ONE_PERSON = "Start from one person's model, which `jaxeeg export RUN --person ID` writes."


def starts_for(
    models: Sequence[TrainedModel], examples: Examples, folds_data: Sequence[FoldData], name: str
) -> list[TrainedModel]:
    """For each fold, the model of the fine-tuned run `name` that has seen the least of its test people."""
    owned, labelled = by_owner(models), {model: model.card.labelled for model in models}
    knows = {model: familiar(examples, labelled[model]) for model in models}
    own = models_by_person(models, examples, remedy=_ONE_PERSON) if len(owned) > 1 else None
    starts, seen = [], set()
    for fold_data in folds_data:
        people = np.unique(examples.people[fold_data.train]).tolist()
        if own and len(people) > 1:
            raise InputError(
                f"{name} has a model for each of {listed(short_names(list(owned)), 40)}, and this run trains one for "
                f"several people. Set per_subject = true. Or: {_ONE_PERSON}"
            )
        candidates = own[people[0]] if own else models
        marks = {record.place.fingerprint for record in examples.records_of(fold_data.test)}
        overlaps = [
            (knows[model][fold_data.test].sum(), len(marks.intersection(labelled[model].recordings)))
            for model in candidates
        ]
        starts.append(candidates[overlaps.index(min(overlaps))])
        seen.update(examples.people[fold_data.test[knows[starts[-1]][fold_data.test]]].tolist())
    if len(models) > 1:
        log.warning(
            "%s holds %d models. Each fold starts from the model that saw the least of its test data%s (the first, in "
            "a tie): %s.",
            *(name, len(models), ", among its person's own" * bool(own)),
            listed((f"number {models.index(start) + 1}" for start in starts), 12),
        )
    if seen:
        log.warning(
            "The starting model in %s was trained on the labels of %s (%s), so the score does not show how it does on "
            "new people, and leaks if the test trials were among them. Start from a run that left them out.",
            *(name, counted(len(seen), "test person", "test people"), listed(sorted(seen), 3)),
        )
    return starts


def warn_of_pretrained_labels(start: TrainedModel, examples: Examples, folds_data: Sequence[FoldData]) -> None:
    """Supervised pretraining may have used labels that a fold holds back, for its test or by `label_share`."""
    known = np.flatnonzero(familiar(examples, start.card.tuned_on))
    held_back = [np.setdiff1d(known, np.union1d(data.train, data.validation)) for data in folds_data]
    if people := np.unique(examples.people[np.concatenate(held_back)]).tolist():
        log.warning(
            "The encoder was pretrained on labels of %s (%s) whose labels this run holds back, so its score leaks if "
            "those were the same labels. Start from an encoder that left them out.",
            *(counted(len(people), "person", "people"), listed(people, 3)),
        )


def warn_of_unchecked_start(models: Sequence[TrainedModel], name: str) -> None:
    """For trials that do not say whose they are, which start from the first model of `name`, which saw labels."""
    first = models_for_arrays(models, None, _ONE_PERSON)[0]
    which = f"the first of the {len(models)} models in " * (len(models) > 1)
    log.warning(
        "Starting from %s%s, which was trained on the labels of %s. A score on them does not show how it does on new "
        "people.",
        *(which, name, listed(first.card.labelled.people)),
    )


def seen_before(start: TrainedModel | None) -> dict[str, Any]:
    """The card's fields for all that shaped the starting weights, and for the part of it whose labels did."""
    if start is None:
        return {"pretrained_on": Seen(), "tuned_on": Seen(), "published": None}
    card = start.card
    return {
        "pretrained_on": card.pretrained_on | card.trained_on,
        "tuned_on": card.labelled,
        "published": card.published,
    }
