"""The labelled trials that `spell train` learns from, checked before anything is trained."""

import dataclasses
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from jaxeeg.data.splits import Split
from jaxeeg.data.store.records import Record
from jaxeeg.errors import InputError
from jaxeeg.methods.speller.config import SpellConfig
from jaxeeg.methods.speller.data.scheme import Scheme
from jaxeeg.methods.speller.data.sessions import TRIAL, SpelledTrial, no_trials_in, trials_of
from jaxeeg.progress import log


def training_trials(
    records: Sequence[Record], config: SpellConfig, scheme: Scheme
) -> tuple[list[SpelledTrial], np.ndarray]:
    """The trials, and each one's row in the codebook, (trials,)."""
    trials, unused = [], []
    for record in map(_with_session, records):
        own = trials_of(record, scheme, config.preprocessing.sfreq)
        if any(trial.label for trial in own):
            trials += [trial for trial in own if _is_kept(trial, config, scheme)]
        else:
            unnamed = f"{record.entry.path} names no trial's character. To train on it, mark them like {TRIAL}/A."
            unused.append(unnamed if own else no_trials_in(record))
    if unused and (config.strict or not trials):
        raise InputError(unused[0])
    for reason in unused:
        log.warning("Not used: %s", reason)
    sessions = defaultdict(list)
    for number, trial in enumerate(trials):
        sessions[trial.record.entry.person, trial.record.entry.session].append(number)
    _check_sessions({key: [trials[number] for number in own] for key, own in sessions.items()}, config)
    characters = np.array([scheme.codebook.find(trial.label) for trial in trials])
    if config.labels.shuffle:
        rng = np.random.default_rng(config.seed)
        for numbers in sessions.values():
            characters[numbers] = rng.permutation(characters[numbers])
    return trials, characters


def _with_session(record: Record) -> Record:
    """A recording whose session nothing names is a session of its own."""
    entry = dataclasses.replace(record.entry, session=record.entry.session or record.entry.name)
    return dataclasses.replace(record, entry=entry)


def _is_kept(trial: SpelledTrial, config: SpellConfig, scheme: Scheme) -> bool:
    if trial.label and scheme.codebook.find(trial.label) is None:
        raise InputError(
            f"{trial}: the character {trial.label!r} is not in {config.codebook or 'the default codebook'}. "
            "Correct the label, or give --codebook."
        )
    problem = trial.damage or ("" if trial.label else "nothing names its character")
    if problem and not config.labels.skip_damaged:
        raise InputError(f"{trial}: {problem}. Mend its markers, or go on with --set labels.skip_damaged=true.")
    if not trial.label:
        log.warning("%s: %s, so it is left out.", trial, problem)
    return bool(trial.label)


def _check_sessions(sessions: dict[tuple[str, str], list[SpelledTrial]], config: SpellConfig) -> None:
    for own in sessions.values():
        if all(trial.damage for trial in own):
            raise InputError(f"{own[0]}: {own[0].damage}, and no trial of its session is whole. Mend or remove it.")
    if not (config.per_subject and Split.parse(config.split or "").kind == "session"):
        return
    people = [person for person, _ in sessions]
    for (person, _), own in sessions.items():
        if people.count(person) == 1:
            raise InputError(
                f"{own[0].record.entry.path} belongs to the only session of {person}, and leaving a session out for "
                "testing needs two. Name files like sub-01_ses-2.edf, give a manifest with subject and session, or "
                "use --split final."
            )
