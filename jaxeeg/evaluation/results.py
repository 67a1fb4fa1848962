"""Predictions as tables, and the scores that are made from them."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxeeg.data.examples import UNLABELLED, Examples
from jaxeeg.errors import counted, listed
from jaxeeg.evaluation import metrics
from jaxeeg.io.corpora import corpus_names
from jaxeeg.progress import log
from jaxeeg.runs.card import Seen

FORMAT_VERSION = 1
HEADLINE = ("balanced_accuracy", "accuracy", "kappa", "f1", "auroc")


class Predictions(NamedTuple):
    rows: np.ndarray  # indices of examples; each comes once for each seed
    probabilities: np.ndarray  # (rows, classes)
    seeds: np.ndarray


def prediction_header(classes: Sequence[str], *, labelled: bool) -> list[str]:
    return ["path", "onset", "predicted", *["label"] * labelled, *(f"p_{name}" for name in classes)]


def prediction_rows(
    examples: Examples, rows: np.ndarray, probabilities: np.ndarray, classes: Sequence[str], *, labelled: bool
) -> Iterator[list[Any]]:
    for row, chances in zip(rows.tolist(), probabilities, strict=True):
        label = "" if examples.labels[row] == UNLABELLED else examples.classes[examples.labels[row]]
        onset = f"{examples.starts[row] / examples.sfreq:.3f}"
        yield [
            examples.paths[row],
            onset,
            classes[chances.argmax()],
            *[label] * labelled,
            *(f"{p:.6f}" for p in chances),
        ]


def scored(examples: Examples, predictions: Predictions) -> dict[str, Any]:
    """Scores over the pooled windows, averaged over seeds, with their spread over people, recordings and seeds."""
    rows, probabilities, seeds = predictions
    labels, predicted, classes = examples.labels[rows], probabilities.argmax(1), probabilities.shape[1]
    by_seed = [
        {"seed": seed, **metrics.scores(labels[seeds == seed], probabilities[seeds == seed])}
        for seed in dict.fromkeys(seeds.tolist())
    ]
    values = {name: [scores[name] for scores in by_seed] for name in HEADLINE if by_seed[0][name] is not None}
    by_person = metrics.confusion_by(examples.people[rows], labels, predicted, classes)
    by_recording = metrics.confusion_by(examples.owners[rows], labels, predicted, classes)
    return {
        **{name: float(np.mean(values[name])) if name in values else None for name in HEADLINE},
        "deviation": {name: float(np.std(each, ddof=1)) for name, each in values.items()} if len(by_seed) > 1 else None,
        "interval": metrics.intervals(list(by_person.values())),
        "chance": metrics.chance(labels),
        "windows": len(rows) // len(by_seed),
        "people": len(by_person),
        "classes": list(examples.classes),
        "confusion": metrics.confusion(labels, predicted, classes).tolist(),
        "per_seed": by_seed,
        "per_person": [
            {"person": person, **_of_group(counts, len(by_seed)), "confusion": counts.tolist()}
            for person, counts in by_person.items()
        ],
        "per_recording": [
            {"path": examples.records[owner].entry.path, **_of_group(counts, len(by_seed))}
            for owner, counts in by_recording.items()
        ],
    }


def confusion_by_person(result: Mapping[str, Any]) -> dict[str, np.ndarray]:
    """What `metrics.paired` takes, from a result."""
    return {item["person"]: np.array(item["confusion"]) for item in result["per_person"]}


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
            "the same people, this is no score on new ones.",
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
            "%s (%s) and %s were in the pretraining data, so the score may flatter the "
            "model. `pretrain` keeps people out with `exclude`.",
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


def warn_of_bad_windows(examples: Examples, good: np.ndarray) -> int:
    """Counts the windows that were left out, and those in which most channels, (windows, channels), are bad.

    The latter are scored like any other. The former were warned of when they were cut.
    """
    if (bad := np.flatnonzero(~examples.mostly_good(good))).size:
        where = listed((f"{examples.paths[row]} at {examples.starts[row] / examples.sfreq:g} s" for row in bad), 3)
        log.warning("In %d window(s) most channels are flat, clipped or missing. They are kept: %s", bad.size, where)
    return bad.size + len(examples.left_out)


def _of_group(counts: np.ndarray, seeds: int) -> dict[str, Any]:
    return {
        "windows": int(counts.sum()) // seeds,
        **{name: float(measure(counts)) for name, measure in metrics.MEASURES.items()},
    }
