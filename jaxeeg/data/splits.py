"""Which windows train, validate and test. Splits depend on names and labels alone, so every machine gets the same."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxeeg.data.examples import Examples
from jaxeeg.errors import InputError, listed, unknown_name
from jaxeeg.progress import log
from jaxeeg.system import files

SIDES = ("train", "validation", "test")
TEST_SHARE = 0.2
_KINDS = ("subject", "session", "recording", "trial", "given", "final")
_NONE = np.zeros(0, int)


class Fold(NamedTuple):
    """Indices of windows."""

    train: np.ndarray
    validation: np.ndarray
    test: np.ndarray
    person: str | None = None  # whose model it is, where each person gets their own
    withheld: np.ndarray = _NONE  # the real test windows, which a rehearsal never touches

    def rehearsed(self) -> "Fold":
        """The fold with its validation windows standing in for the test windows."""
        if not len(self.validation):
            raise InputError(
                "With rehearsal = true the validation windows are scored instead of the test windows, and there are "
                "none. Raise validation_share."
            )
        return Fold(self.train, _NONE, self.validation, self.person, self.test)


class Split(NamedTuple):
    kind: str
    folds: int | None  # None for a single hold-out; 0 for one fold per group

    @classmethod
    def parse(cls, text: str) -> "Split":
        kind, colon, count = text.strip().lower().partition(":")
        if kind not in _KINDS:
            raise unknown_name("split", kind, _KINDS)
        if colon and (kind in ("given", "final") or not (count == "all" or (count.isdecimal() and int(count) > 1))):
            raise InputError(
                f"--split {text} is not understood. Write subject, subject:4, session:all, trial:5 or the like."
            )
        return cls(kind, (0 if count == "all" else int(count)) if colon else None)


def make_folds(
    examples: Examples, split: Split, *, validation_share: float, label_share: float = 1.0, per_person: bool = False
) -> list[Fold]:
    if per_person and split.kind == "subject":
        raise InputError(
            "per_subject trains a model for each person, so it cannot split by subject. Use --split trial."
        )
    if label_share < 1 and (per_person or len(np.unique(examples.people)) < 2):
        raise InputError("--label-share picks among people, and each model here has only one. Leave it out.")
    units = trial_groups(examples)
    folds = []
    for person in np.unique(examples.people).tolist() if per_person else [None]:
        rows = np.flatnonzero(examples.people == person) if person else np.arange(len(examples))
        for test in _tests(examples, rows, split, units):
            pool = np.setdiff1d(rows, test)
            validation = pool[examples.given[pool] == "validation"] if split.kind == "given" else _NONE
            pool = np.setdiff1d(pool, validation)
            if label_share < 1:
                pool = _pick(examples, pool, examples.people, label_share, "labels", spare=False)
            if validation_share and not validation.size:
                across_people = not np.isin(examples.people[test], examples.people[pool]).any()
                validation = _validation(examples, pool, validation_share, [examples.people] * across_people + [units])
            folds.append(Fold(np.setdiff1d(pool, validation), validation, test, person))
            _check(examples, folds[-1], units, len(folds) - 1)
    tested = {label for fold in folds for label in examples.labels[fold.test].tolist()}
    if tested and (untested := [name for label, name in enumerate(examples.classes) if label not in tested]):
        log.warning("No test window is of the class %s, so the scores say nothing of it.", listed(untested))
    return folds


def trial_groups(examples: Examples) -> np.ndarray:
    """A name for each window, shared by its trial and by any trial that overlaps that in the same signal."""
    _, first, inverse = np.unique(examples.trials, return_index=True, return_inverse=True)
    begins, ends = np.full(len(first), np.iinfo(int).max), np.full(len(first), np.iinfo(int).min)
    np.minimum.at(begins, inverse, examples.starts)
    np.maximum.at(ends, inverse, examples.starts + examples.samples)
    signals = [examples.records[owner].place.fingerprint for owner in examples.owners[first]]
    names, signal, name, end = [""] * len(first), None, "", 0
    for trial in sorted(range(len(first)), key=lambda trial: (signals[trial], begins[trial])):
        # Rounding onsets to samples can make neighbouring trials share one.
        if signals[trial] != signal or begins[trial] >= end - 1:
            signal, name, end = signals[trial], f"{signals[trial]}@{begins[trial] / examples.sfreq:.1f}", ends[trial]
        names[trial], end = name, max(end, ends[trial])
    return np.array(names)[inverse]


def describe_folds(examples: Examples, folds: Sequence[Fold]) -> list[dict[str, Any]]:
    """The recordings on each side of each fold. One that lies on several sides also gets its trials' onsets."""
    described = []
    for fold in folds:
        item: dict[str, Any] = {"person": fold.person} if fold.person else {}
        owners = [np.unique(examples.owners[side]) for side in fold[:3]]
        divided = np.flatnonzero(np.bincount(np.concatenate(owners)) > 1)
        for name, side in zip(SIDES, fold[:3], strict=True):
            item[name] = [record.entry.path for record in examples.records_of(side)]
            item.setdefault("people", {})[name] = np.unique(examples.people[side]).tolist()
            shared = side[np.isin(examples.owners[side], divided)]
            for row in shared[np.unique(examples.trials[shared], return_index=True)[1]]:
                onsets = item.setdefault("trials", {}).setdefault(name, {}).setdefault(examples.paths[row], [])
                onsets.append(float(examples.starts[row] / examples.sfreq))
        described.append(item)
    return described


def by_number(name: str) -> list[int | str]:
    """Sorts session 2 before session 10."""
    return [int(part) if part.isdecimal() else part for part in re.split(r"(\d+)", name)]


def _tests(examples: Examples, rows: np.ndarray, split: Split, units: np.ndarray) -> list[np.ndarray]:
    if split.kind == "final":
        return [_NONE]
    if split.kind == "given":
        if (open_rows := rows[examples.given[rows] == ""]).size:
            raise InputError(
                f"{examples.paths[open_rows[0]]} has no given split. Fill in the manifest's `split` column with "
                "train, validation or test, or use --split subject."
            )
        return [rows[examples.given[rows] == "test"]]
    by_kind = {"subject": examples.people, "session": examples.sessions, "trial": units}
    groups = _recording_names(examples) if split.kind == "recording" else by_kind[split.kind]
    names = np.unique(groups[rows]).tolist()  # sorted as text
    count = len(names) if split.folds == 0 else split.folds
    if len(names) < (least := max(count or 0, 2)):
        noun = {"subject": "people", "trial": "separate trials"}.get(split.kind, f"{split.kind}s")
        found = f": {listed(name or 'unnamed' for name in names)}" if split.kind != "trial" else ""
        raise InputError(
            f"A split by {split.kind} needs at least {least} {noun}, and the data has {len(names)}{found}. "
            "Use fewer folds or another --split (subject, session, trial), or name people and sessions in a manifest."
        )
    if split.kind == "session":
        return _session_tests(examples, rows, split.folds)
    if count is None:
        return [_pick(examples, rows, groups, TEST_SHARE, "test")]
    if split.kind != "subject":  # dealt out class by class, or files of alternating classes would fill a fold each
        strata = _strata(examples, rows, groups, "test")
        names = [name for stratum in strata for name in (stratum if split.kind == "trial" else sorted(stratum))]
    return [rows[np.isin(groups[rows], names[fold::count])] for fold in range(count)]


def _recording_names(examples: Examples) -> np.ndarray:
    """(windows,): person, session and file name, which do not depend on where the data lies."""
    entries = (record.entry for record in examples.records)
    return np.array([f"{entry.person}/{entry.session}/{entry.name}" for entry in entries])[examples.owners]


def _session_tests(examples: Examples, rows: np.ndarray, folds: int | None) -> list[np.ndarray]:
    """Sessions count within each person, because they may be named by date; across people if each has but one."""
    people, sessions = examples.people[rows], examples.sessions[rows]
    if len(set(zip(people, sessions, strict=True))) == len(set(people)):
        people = np.zeros(len(rows))
    ranks, last = np.zeros((2, len(rows)), int)
    for own in (people == person for person in np.unique(people)):
        names = sorted(set(sessions[own]), key=by_number)
        ranks[own], last[own] = [names.index(name) for name in sessions[own]], len(names) - 1
    if folds is None:
        return [rows[(ranks == last) & (last > 0)]]
    if folds > (most := last.max() + 1):
        raise InputError(
            f"A split into {folds} folds needs a person with {folds} sessions, and nobody has more than {most}. Give "
            "--split fewer folds, or use --split session:all."
        )
    return [rows[ranks % (folds or most) == fold] for fold in range(folds or most)]


def _strata(examples: Examples, rows: np.ndarray, groups: np.ndarray, salt: str) -> list[list[str]]:
    """The groups, gathered by which classes they hold, each lot in a fixed order that looks random."""
    classes: dict[str, set[int]] = {}
    for name, label in zip(groups[rows].tolist(), examples.labels[rows].tolist(), strict=True):
        classes.setdefault(name, set()).add(label)
    strata: dict[int, list[str]] = {}
    # A person is hashed without the corpus, which may be a folder's name, so that renaming that changes nothing.
    for name in sorted(classes, key=lambda name: (files.digest([salt, name.partition("/")[2] or name]), name)):
        strata.setdefault(min(classes[name]) if len(classes[name]) == 1 else -1, []).append(name)
    return [strata[key] for key in sorted(strata)]


def _pick(
    examples: Examples, rows: np.ndarray, groups: np.ndarray, share: float, salt: str, *, spare: bool = True
) -> np.ndarray:
    """The rows of about that share of the groups, from every class. With `spare`, some of each are left over."""
    strata = _strata(examples, rows, groups, salt)
    chosen = [name for lot in strata for name in lot[: min(max(round(share * len(lot)), 1), len(lot) - spare)]]
    return rows[np.isin(groups[rows], chosen or strata[0][:1])]


def _validation(examples: Examples, pool: np.ndarray, share: float, groupings: list[np.ndarray]) -> np.ndarray:
    """Holds out by the first grouping that leaves every class in training, and two or more in validation."""
    for groups in groupings if pool.size else ():
        picked = _pick(examples, pool, groups, share, "validation")
        keeps_all = set(examples.labels[np.setdiff1d(pool, picked)]) == set(examples.labels[pool])
        if keeps_all and len(set(examples.labels[picked])) >= min(len(examples.classes), 2):
            return picked
    log.warning("There are too few trials to hold any out for validation, so the last epoch's weights are kept.")
    return _NONE


def _check(examples: Examples, fold: Fold, units: np.ndarray, number: int) -> None:
    for first, second in ((0, 2), (1, 2), (0, 1)):
        one, other = fold[first], fold[second]
        assert isinstance(one, np.ndarray) and isinstance(other, np.ndarray)
        sides = f"in both {SIDES[first]} and {SIDES[second]}"
        paths = {record.place.fingerprint: record.entry.path for record in examples.records_of(one)}
        for record in examples.records_of(other):
            if (twin := paths.get(record.place.fingerprint, record.entry.path)) != record.entry.path:
                raise InputError(
                    f"{twin} and {record.entry.path} hold the same signal, which would be {sides}. Remove one."
                )
        if (shared := other[np.isin(units[other], units[one])]).size:
            raise InputError(
                f"The trial at {examples.onsets[shared[0]]:g} s of {examples.paths[shared[0]]}, or one "
                f"that overlaps it, would be {sides}. Give overlapping trials the same split."
            )
    present = set(examples.labels[fold.train].tolist())
    missing = [name for label, name in enumerate(examples.classes) if label not in present]
    where = f"fold {number}" + (f" ({fold.person})" if fold.person else "")
    if len(present) < min(len(examples.classes), 2):
        raise InputError(
            f"The training set of {where} has no window of {listed(missing)}, which leaves nothing to tell apart. Add "
            "recordings, raise --label-share, or use another --split."
        )
    if missing:
        log.warning(
            "The training set of %s has no window of %s, so the model cannot learn that class.", where, listed(missing)
        )
