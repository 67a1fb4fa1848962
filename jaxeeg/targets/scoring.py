"""Predictions as tables, and the scores that are made from them, for any target."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxeeg.data.examples import Examples
from jaxeeg.errors import InputError
from jaxeeg.evaluation import metrics
from jaxeeg.targets.classes import Classes
from jaxeeg.targets.contract import Target


class Predictions(NamedTuple):
    rows: np.ndarray  # indices of examples; each comes once for each seed
    values: np.ndarray  # (rows, any), as the target predicts them
    seeds: np.ndarray


def prediction_columns(target: Target, examples: Examples, rows: np.ndarray, values: np.ndarray) -> dict[str, Any]:
    """`label` is there if any of the examples has one, and None for the others."""
    columns = target.columns(values)
    label = {"label": examples.texts[rows]} if examples.classes else {}
    places = {"path": examples.paths[rows], "onset": examples.onsets[rows]}
    return {**places, "predicted": columns["predicted"], **label, **columns}


def csv_rows(columns: dict[str, Any]) -> Iterator[list[Any]]:
    """Without the header."""
    forms = [".3f" if name == "onset" else ".6f" if name.startswith("p_") else ".8g" for name in columns]
    for row in zip(*(np.asarray(column).tolist() for column in columns.values()), strict=True):
        yield [format(cell, form) if isinstance(cell, float) else cell for cell, form in zip(row, forms, strict=True)]


def check_labels(kind: type[Target], examples: Examples) -> None:
    """Raises for the first label that the target cannot read."""
    for row in () if issubclass(kind, Classes) else np.unique(examples.labels, return_index=True)[1]:
        try:
            problem = "" if np.isfinite(kind().encode(examples.texts[[row]])).all() else "it is not finite"
        except Exception as error:  # a user's code may raise anything
            problem = str(error)
        if problem:
            raise InputError(
                f"{examples.paths[row]} has the label {examples.texts[row]!r}, which the target {kind.__name__} cannot "
                f"read ({problem}). Correct it, or leave it out."
            )


def scores_of(target: Target, text: np.ndarray, values: np.ndarray) -> dict[str, float | None]:
    return metrics.defined(target.scores(target.encode(text), values))


def scored(target: Target, examples: Examples, predictions: Predictions) -> dict[str, Any]:
    """Scores over the pooled windows, averaged over seeds, with their spread over people, recordings and seeds."""
    rows, values, seeds = predictions
    labels, people, owners = target.encode(examples.texts[rows]), examples.people[rows], examples.owners[rows]
    by_seed = [
        {"seed": seed, **metrics.defined(target.scores(labels[seeds == seed], values[seeds == seed]))}
        for seed in dict.fromkeys(seeds.tolist())
    ]
    known = {name: each for name in target.measures if None not in (each := [scores[name] for scores in by_seed])}

    def by(groups: np.ndarray) -> dict[Any, dict[str, Any]]:
        sizes = {name: len(own) // len(by_seed) for name, own in metrics.rows_by(groups).items()}
        return {name: {"windows": sizes[name], **own} for name, own in target.scores_by(groups, labels, values).items()}

    return {
        "chance": {},
        **target.details(labels, values),
        **target.details_of_people(people, seeds, labels, values),
        **{name: float(np.mean(known[name])) if name in known else None for name in target.measures},
        "measures": target.measures,
        "deviation": {name: float(np.std(each, ddof=1)) for name, each in known.items()} if len(by_seed) > 1 else None,
        "interval": target.score_intervals(people, labels, values),
        "windows": len(rows) // len(by_seed),
        "people": len(np.unique(people)),
        "per_seed": by_seed,
        "per_person": [{"person": person, **own} for person, own in by(people).items()],
        "per_recording": [
            {"path": examples.records[owner].entry.path, **{key: own[key] for key in own if key != "confusion"}}
            for owner, own in by(owners).items()
        ],
    }
