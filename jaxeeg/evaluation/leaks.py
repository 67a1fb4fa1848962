"""Whether test people and recordings have shaped a model."""

from collections.abc import Iterable, Sequence

import numpy as np

from jaxeeg.data.examples import Examples
from jaxeeg.data.store.records import Record
from jaxeeg.errors import counted, listed
from jaxeeg.io.corpora import corpus_names
from jaxeeg.progress import log
from jaxeeg.settings import Settings


class Seen(Settings):
    """The people, as `corpus/subject`, and the fingerprints of the recordings that shaped a model."""

    people: tuple[str, ...] = ()
    recordings: tuple[str, ...] = ()

    def __or__(self, other: "Seen") -> "Seen":
        people, recordings = sorted({*self.people, *other.people}), sorted({*self.recordings, *other.recordings})
        return Seen(people=tuple(people), recordings=tuple(recordings))


def seen_in(records: Iterable[Record]) -> Seen:
    """Who and what a model was trained on, for telling later whether a test set is new to it."""
    pairs = [(record.entry.person, record.place.fingerprint) for record in records]
    return Seen(people=tuple(sorted({who for who, _ in pairs})), recordings=tuple(sorted({mark for _, mark in pairs})))


def familiar(examples: Examples, seen: Seen) -> np.ndarray:
    """(windows,) bool: whether each window's person was seen, going by their name or by any of their recordings."""
    marks = set(seen.recordings)
    people = {*seen.people, *(record.entry.person for record in examples.records if record.place.fingerprint in marks)}
    return np.array([record.entry.person in people for record in examples.records], bool)[examples.owners]


def warn_of_namesakes(examples: Examples, rows: np.ndarray, seen: Seen, when: str) -> None:
    """An id that was seen under another source's name may be the same person on another day."""
    subjects = {person.partition("/")[2] for person in seen.people if person.partition("/")[0] not in corpus_names()}
    entries = [record.entry for record in examples.records_of(rows[~familiar(examples, seen)[rows]])]
    if alike := sorted({entry.subject for entry in entries if entry.corpus != entry.layout} & subjects):
        log.warning(
            "The subject ids %s also occur in the %s data, from another source, and count as new people. If they are "
            "the same people, the score does not show how the model does on new people.",
            *(listed(alike, 4), when),
        )


def pretraining_overlap(examples: Examples, rows: np.ndarray, seen: Seen) -> dict[str, list[str]]:
    """The test people and recordings that were in the pretraining data. Warns if there are any."""
    marks = set(seen.recordings)
    people = np.unique(examples.people[rows[familiar(examples, seen)[rows]]]).tolist()
    paths = [record.entry.path for record in examples.records_of(rows) if record.place.fingerprint in marks]
    warn_of_namesakes(examples, rows, seen, "pretraining")
    if people:
        log.warning(
            "%s (%s) and %s were in the pretraining data, so the score may flatter the model. To keep them out of "
            "your own pretraining, list them in its setting `exclude`, as CORPUS/ID. `jaxeeg inspect FILE` on the "
            "pretraining data shows those names, which may differ from these.",
            counted(len(people), "test person", "test people"),
            listed(people, 3),
            counted(len(paths), "test recording"),
        )
    return {"people": people, "recordings": paths}


def overlap_by_start(examples: Examples, tested: Sequence[tuple[Seen, np.ndarray]]) -> dict[str, list[str]]:
    """The same for folds, each with what its own starting weights had seen and its test rows."""
    each = [
        pretraining_overlap(examples, np.concatenate([rows for own, rows in tested if own == seen]), seen)
        for seen in dict.fromkeys(seen for seen, _ in tested)
    ]
    return {key: list(dict.fromkeys(name for overlap in each for name in overlap[key])) for key in each[0]}
