"""The `predict` and `embed` jobs. They hold a few thousand windows' results at a time, however long the input."""

import dataclasses
import os
import shutil
import tempfile
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import PositiveFloat

from jaxeeg.data.examples import Examples
from jaxeeg.errors import InputError
from jaxeeg.inference import applying
from jaxeeg.inference.loading import load_for_embedding, load_models
from jaxeeg.inference.personal import models_by_person
from jaxeeg.inference.shifts import Shifts, warn_of_bad_windows, warn_of_one_class
from jaxeeg.inference.trained import Outputs, TrainedModel, joint_outputs
from jaxeeg.progress import log, progress
from jaxeeg.runs.card import ModelCard, target_of
from jaxeeg.system import files
from jaxeeg.targets.scoring import csv_rows, prediction_columns

_AT_ONCE = 1024


class PredictConfig(applying.ApplyConfig):
    stride: PositiveFloat | None = None
    """Slide windows by this many seconds over whole recordings, even where they have trials."""


def applied(
    models: Sequence[TrainedModel], settings: dict[str, Any], *, embed: bool
) -> Iterator[tuple[Examples, Outputs]]:
    """Yields windows in order with their outputs: the mean answer of their models, or the first's embeddings."""
    config, card = applying.apply_config(PredictConfig, settings), models[0].card
    if not embed:
        applying.check_classifier(card)
    with applying.new_records(card, config) as records:
        examples = applying.examples_of(records, card, config.stride)
        by_person = models_by_person(models, examples, config.person)
        if embed and len({own[0] for own in by_person.values()}) > 1:
            log.warning("Each person's embeddings come from their own model, and cannot be compared with another's.")
        done, shifts, answers = 0, Shifts(), []
        with progress("Embedding" if embed else "Predicting", len(examples)) as advance:
            lengths = np.array([applying.window_length(card, record.breaks()) for record in records])[examples.owners]
            for rows in _parts(card, examples, lengths):
                part = dataclasses.replace(examples.subset(rows), samples=int(lengths[rows[0]]))
                own = by_person[examples.people[rows[0]]]
                inputs = applying.inputs_for(card, part)
                warn_of_bad_windows(part, inputs.scaled.good)
                shifts.look(own[0].card, inputs.scaled, np.arange(len(part)), part)
                outputs = joint_outputs(own, inputs, batch_size=config.batch_size, embed=embed)
                answers += [] if embed else [outputs.predictions]
                yield part, outputs
                advance(done := done + len(rows))
        shifts.warn()
        if answers:
            warn_of_one_class(card, np.concatenate(answers), examples.texts)


def _parts(card: ModelCard, examples: Examples, lengths: np.ndarray) -> list[np.ndarray]:
    """Runs of windows that share a montage, a length and, where each has their own model, a person."""
    if card.align:  # it needs all of a person's windows together
        people = examples.people
        return [np.flatnonzero(people == person) for person in dict.fromkeys(people.tolist())]
    keys = [(record.montage.channels, card.per_subject and record.entry.person) for record in examples.records]
    numbers = {key: number for number, key in enumerate(set(keys))}
    changes = np.diff(np.array([numbers[key] for key in keys])[examples.owners]) | np.diff(lengths)
    edges = sorted({*range(0, len(examples), _AT_ONCE), *(np.flatnonzero(changes) + 1).tolist()})
    return np.split(np.arange(len(examples)), edges[1:])


def write_predictions(run: str | os.PathLike[str], out: Path, **settings: Any) -> None:
    models = load_models(run)
    _check_output(out, ".csv", settings["data"])
    with (
        files.replacing(out) as temporary,
        temporary.open("w", encoding="utf-8", errors="backslashreplace", newline="") as file,
    ):
        for columns in predicted_columns(models, settings):
            file.write(files.csv_text([*[list(columns)] * (file.tell() == 0), *csv_rows(columns)]))


def predicted_columns(models: Sequence[TrainedModel], settings: dict[str, Any]) -> Iterator[dict[str, Any]]:
    for examples, (values, _) in applied(models, settings, embed=False):
        yield prediction_columns(target_of(models[0].card), examples, np.arange(len(examples)), values)


def write_embeddings(run: str | os.PathLike[str], out: Path, **settings: Any) -> None:
    models, paths, onsets = load_for_embedding(run), [], []
    _check_output(out, ".npz", settings["data"])
    with files.replacing(out) as temporary, tempfile.TemporaryFile(dir=temporary.parent) as spool:
        for examples, (_, embeddings) in applied(models, settings, embed=True):
            spool.write(embeddings.astype("<f4").tobytes())
            paths.append(examples.paths)
            onsets.append(examples.onsets)
        spool.seek(0)
        with zipfile.ZipFile(temporary, "w") as archive:
            with archive.open("embeddings.npy", "w", force_zip64=True) as array:
                header = {"descr": "<f4", "fortran_order": False, "shape": (sum(map(len, onsets)), embeddings.shape[1])}
                np.lib.format.write_array_header_1_0(array, header)
                shutil.copyfileobj(spool, array)
            for name, values in (("path", np.concatenate(paths).astype(str)), ("onset", np.concatenate(onsets))):
                with archive.open(f"{name}.npy", "w", force_zip64=True) as array:
                    np.save(array, values, allow_pickle=False)


def _check_output(out: Path, suffix: str, data: Sequence[str]) -> None:
    """A slip in `--out` must not cost a recording or a manifest, so only earlier results are ever replaced."""
    if out.is_dir() or out.resolve() in [Path(path).resolve() for path in data]:
        raise InputError(f"--out {out} is a folder or one of the inputs. Name a new file.")
    if out.suffix.lower() != suffix:
        raise InputError(f"--out {out} does not end in {suffix}, the format that is written. Name such a file.")
    if out.is_file() and _holds_data(out):
        raise InputError(f"--out {out} would replace a manifest or a recording. Name a new file, or delete that one.")
    files.check_writable(out.parent)


def _holds_data(path: Path) -> bool:
    if path.suffix.lower() == ".npz":
        if not zipfile.is_zipfile(path):
            return False
        with zipfile.ZipFile(path) as archive:
            return "embeddings.npy" not in archive.namelist()
    with path.open("rb") as file:
        head = file.read(1 << 16)
    return b"predicted" not in head.partition(b"\n")[0] and len(head.strip().splitlines()) > 1
