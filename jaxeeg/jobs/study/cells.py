"""One row on one data set: its settings, checked against its data without training anything."""

import pkgutil
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from jaxeeg.config import recipes
from jaxeeg.config.given import Given
from jaxeeg.data.examples import Examples
from jaxeeg.data.splits import Fold, Split
from jaxeeg.data.store.records import Record
from jaxeeg.errors import InputError
from jaxeeg.evaluation import metrics, regression
from jaxeeg.inference.published import biot_file
from jaxeeg.jobs.finetune.config import CrossValidationSettings
from jaxeeg.jobs.finetune.run import finetune, planned
from jaxeeg.models.pretrained.biot import biot_projection
from jaxeeg.plugins import STUDY_JOBS
from jaxeeg.progress import log
from jaxeeg.runs.folder import examples_identity


@dataclass(frozen=True, eq=False)
class Checked:
    config: CrossValidationSettings
    given: Given
    identity: Any  # of the data and the starting weights
    examples: Examples | None = None  # a speller has neither these nor the folds
    folds: Sequence[Fold] = ()
    measures: tuple[str, ...] = ()  # those of its target, where it has only some of the scorer's


class Scorer(NamedTuple):
    """A kind of run that gives a study its scores."""

    run: Callable[..., Path]
    check: Callable[[recipes.Layer], Checked]
    measures: tuple[str, ...]
    pairs_people: bool = False  # whether its results can be compared, and its folds known, person by person


def scorer(stage: str) -> Scorer:
    return pkgutil.resolve_name(STUDY_JOBS[stage])


def checked(stage: str, settings: recipes.Layer) -> Checked:
    """Raises what the job would raise before its first step."""
    level = log.level
    log.setLevel("ERROR")  # the run will warn for itself, and here an encoder's weights may not exist yet
    try:
        found = scorer(stage).check(settings)
    finally:
        log.setLevel(level)
    if file := biot_file(found.config.pretrained):
        biot_projection(file)  # refuses one of other sizes
    if Split.parse(found.config.split or "").kind == "final" or not all(len(fold.test) for fold in found.folds):
        raise InputError(f"The split {found.config.split} tests nothing, so there would be no score. Use another.")
    return found


def people_to_exclude(tested: Iterable[str], known: Sequence[Record]) -> set[str]:
    """The test people, and everybody with whom one of them shares a recording."""
    tested = set(tested)
    marks = {record.place.fingerprint for record in known if record.entry.person in tested}
    return tested | {record.entry.person for record in known if record.place.fingerprint in marks}


def _checked_finetuning(settings: recipes.Layer) -> Checked:
    config, examples, folds, card, start = planned(None, settings, given := Given())
    if not (card.classes or config.target == "number"):
        raise InputError(f"A study compares classifiers or numbers, and {config.target} is neither. Use finetune.")
    identity = examples_identity(examples, start, biot_file(config.pretrained))
    return Checked(
        config, given, identity, examples, folds, tuple(metrics.TITLES if card.classes else regression.TITLES)
    )


FINETUNE = Scorer(finetune, _checked_finetuning, (*metrics.TITLES, *regression.TITLES), pairs_people=True)
