"""Whose models to use, where a run has a model for each person."""

from collections.abc import Sequence

import numpy as np

from jaxeeg.data.examples import Examples
from jaxeeg.errors import InputError, listed, unknown_name
from jaxeeg.inference.trained import TrainedModel
from jaxeeg.io.corpora import corpus_names
from jaxeeg.io.recording import Entry
from jaxeeg.io.sources.grouping import grouped
from jaxeeg.progress import log

_CHOOSE = "Choose whose model to use with --person, or `person` in Python."


def by_owner(models: Sequence[TrainedModel]) -> dict[str, list[TrainedModel]]:
    """Each person's own models. It is empty where the models serve everybody."""
    personal = (model for model in models if model.card.per_subject and model.card.trained_on.people)
    return grouped(personal, lambda model: model.card.trained_on.people[0])


def short_names(people: Sequence[str]) -> list[str]:
    """Subject ids, with their corpus only where that tells them apart."""
    subjects = [person.partition("/")[2] for person in people]
    return subjects if len(set(subjects)) == len(people) else list(people)


def named_models(models: Sequence[TrainedModel], person: str | None) -> Sequence[TrainedModel]:
    """The models of the person whom the user names; all of them if nobody is named."""
    if person is None:
        return models
    if not (owned := by_owner(models)):
        log.warning("person = %r has no effect: this run did not train a separate model for each person.", person)
        return models
    person = str(person)
    matches = [person] if person in owned else _with_id(owned, person)
    if len(matches) != 1:
        raise unknown_name("person", person, short_names(list(owned)))
    return owned[matches[0]]


def models_for_arrays(
    models: Sequence[TrainedModel], person: str | None, remedy: str = _CHOOSE
) -> Sequence[TrainedModel]:
    """For data that does not say whose it is."""
    if len(owned := by_owner(models := named_models(models, person))) > 1:
        raise InputError(
            "The run has a model for each person, and the data does not say whose it is. "
            f"It has those of {listed(short_names(list(owned)), 40)}. {remedy}"
        )
    return models


def models_by_person(
    models: Sequence[TrainedModel], examples: Examples, person: str | None = None, remedy: str = _CHOOSE
) -> dict[str, Sequence[TrainedModel]]:
    """The models for each of the people in `examples`, going by their recordings, else by their name."""
    models, people = named_models(models, person), np.unique(examples.people).tolist()
    if person is not None or not (owned := by_owner(models)):
        return dict.fromkeys(people, models)
    marks = {mark: owner for owner, own in owned.items() for one in own for mark in one.card.trained_on.recordings}
    entries = {record.entry.person: record.entry for record in examples.records}
    owners = {r.entry.person: marks[r.place.fingerprint] for r in examples.records if r.place.fingerprint in marks}
    owners.update({name: name for name in people if name in owned})
    namesakes = {name: found for name in people if name not in owners and (found := _namesake(owned, entries[name]))}
    owners.update(namesakes)
    choices = listed(short_names(list(owned)), 40)
    if strangers := [entries[name] for name in people if name not in owners]:
        whom = listed((f"{entry.subject!r} ({entry.path})" for entry in strangers), 3)
        if len(owned) > 1:
            raise InputError(
                f"The run has a model for each person, and none for {whom}. It has those of {choices}. {remedy}"
            )
        log.warning("The model was trained for %s alone, and is used for somebody else: %s.", choices, whom)
    if namesakes:
        pairs = listed((f"{name} gets that of {owner}" for name, owner in namesakes.items()), 3)
        log.warning("People from another source get the model of the same subject id: %s.", pairs)
    return {name: owned[owners[name]] if name in owners else models for name in people}


def _with_id(owned: dict[str, list[TrainedModel]], subject: str) -> list[str]:
    return [owner for owner in owned if owner.partition("/")[2].removeprefix("sub-") == subject.removeprefix("sub-")]


def _namesake(owned: dict[str, list[TrainedModel]], entry: Entry) -> str | None:
    """A source's name is often just that of a folder, but two known corpora never share a person."""
    matches = _with_id(owned, entry.subject)
    if entry.corpus == entry.layout:
        matches = [owner for owner in matches if owner.partition("/")[0] not in corpus_names()]
    return matches[0] if len(matches) == 1 else None
