"""Which windows each of a run's models has never been trained on."""

import csv
import io
from collections.abc import Sequence

import numpy as np

from jaxeeg.data.examples import Examples
from jaxeeg.errors import InputError
from jaxeeg.evaluation.leaks import Seen, familiar
from jaxeeg.inference.published import model_path
from jaxeeg.inference.trained import TrainedModel
from jaxeeg.runs.folder import FORMAT_VERSION
from jaxeeg.system import files


def held_out(models: Sequence[TrainedModel], examples: Examples, run: str) -> np.ndarray:
    """(models, windows) bool: a recording that the model never saw, or a window that its run tested it on.

    Where some models never saw a window's person, only they count.
    """
    free = np.array([~_among(examples, model.card.labelled) for model in models])
    tuned = np.array([_among(examples, model.card.tuned_on) for model in models])
    free |= _tested(len(models), examples, run) & ~tuned
    if models[0].card.per_subject:
        return free
    strangers = np.array([~familiar(examples, model.card.labelled) for model in models])
    return np.where(strangers.any(0), strangers, free)


def _among(examples: Examples, seen: Seen) -> np.ndarray:
    marks = set(seen.recordings)
    return np.array([record.place.fingerprint in marks for record in examples.records], bool)[examples.owners]


def _tested(count: int, examples: Examples, run: str) -> np.ndarray:
    """A split by trial puts parts of one recording on both sides, and only the run's predictions say which."""
    tested, folder = np.zeros((count, len(examples)), bool), model_path(run)
    if not (folder.is_dir() and (path := folder / "predictions.csv").exists() and (folder / "result.json").exists()):
        return tested
    remedy = "Repeat the command that wrote it."
    fits = files.read_versioned(folder / "result.json", "result", FORMAT_VERSION, remedy).get("per_fold", ())
    numbers = {(str(fit["fold"]), str(fit["seed"])): number for number, fit in enumerate(fits[:count])}
    rows = {
        (file, f"{onset:.3f}"): row
        for row, (file, onset) in enumerate(zip(examples.paths, examples.onsets, strict=True))
    }
    try:
        for line in csv.DictReader(io.StringIO(path.read_bytes().decode("utf-8-sig"), newline="")):
            if (row := rows.get((line["path"], f"{float(line['onset']):.3f}"))) is not None:
                tested[numbers[line["fold"], line["seed"]], row] = True
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path} cannot be read ({error!r}). {remedy}") from None
    return tested
