"""Trained models from run folders, exports and published weights, here or on the Hub."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from jaxeeg.config.recipes import differences, validated
from jaxeeg.errors import InputError, listed
from jaxeeg.inference.personal import by_owner, named_models, short_names
from jaxeeg.inference.published import load_published, model_path, weights_file
from jaxeeg.inference.trained import TrainedModel
from jaxeeg.models.registry import MODELS, settings_class
from jaxeeg.plugins import NETWORKS, TARGETS, StoredName
from jaxeeg.progress import log
from jaxeeg.runs import folder as runs
from jaxeeg.runs.card import ModelCard, model_def_of
from jaxeeg.runs.edits import warn_of_edits
from jaxeeg.runs.exports import EXPORT_CONFIG, EXPORT_WEIGHTS, read_export, write_export
from jaxeeg.runs.seen import card_of
from jaxeeg.system import files
from jaxeeg.training.checkpoints import Checkpoints
from jaxeeg.training.devices import hosts
from jaxeeg.training.devices.mesh import devices

MODEL_LIST = "models.json"  # which checkpoint folders hold a run's models, and not candidates of a grid


def load_models(
    location: str | os.PathLike[str], limit: int | None = None, *, whole: bool = False
) -> list[TrainedModel]:
    """The model of a run, an export or published weights, or one for each fold and seed.

    `whole` keeps what only pretraining needs.
    """
    hosts.start()
    if not (path := model_path(location)).exists():
        raise files.missing(path, "Give a run folder or an export, published weights, or hf://ORG/REPO.")
    if file := weights_file(path):
        return [load_published(file, whole)]
    path = path.parent if path.name in (EXPORT_CONFIG, EXPORT_WEIGHTS, "checkpoints") else path
    if not path.is_dir():
        raise InputError(
            f"{path} is a file, and is not a run folder or an export. Nor does it hold published weights. Name the "
            "model before the data."
        )
    if (path / EXPORT_CONFIG).exists() and not (path / EXPORT_WEIGHTS).exists() and not (path / runs.MARKER).exists():
        raise InputError(f"{path} has a {EXPORT_CONFIG}, and no {EXPORT_WEIGHTS}. Copy or download the model again.")
    if (path / EXPORT_WEIGHTS).exists():
        return [TrainedModel(_admit(card, weights, path), weights) for card, weights in read_export(path)[:limit]]
    if path.name.isdecimal() and not (path / runs.MARKER).exists():
        return [_from_checkpoints(path.parent, int(path.name), whole)]
    marker = runs.read_marker(path)
    models = _from_run(path, marker["stage"], limit, whole)
    warn_of_edits(path, marker)  # only now are its classes imported
    return models


def _from_run(path: Path, stage: str, limit: int | None, whole: bool) -> list[TrainedModel]:
    if stage == "pretrain":
        return [_from_checkpoints(path / "checkpoints", whole=whole)]
    if not (path / MODEL_LIST).exists():
        raise InputError(f"{path} holds no finished model. Run its training command again to finish it.")
    listing = files.read_versioned(path / MODEL_LIST, "run", runs.FORMAT_VERSION, "Run its command again.")
    return [_from_checkpoints(path / folder) for folder in listing["checkpoints"][:limit]]


def load_for_embedding(location: str | os.PathLike[str]) -> list[TrainedModel]:
    """Only the first model embeds, so the rest are read only where each person has their own."""
    first = load_models(location, limit=1)
    return load_models(location) if first[0].card.per_subject else first


def export(run: str | os.PathLike[str], out: str | os.PathLike[str], person: str | None = None) -> Path:
    """Writes the weights as safetensors and the cards as JSON. What only training needs is left out."""
    models, folder = named_models(load_models(run), person), files.given_path(out)
    if len(people := list(by_owner(models))) > 1:
        log.warning(
            "The export holds a model for each of %s, and uses each for its own person. To export only one person's "
            "model, add --person.",
            listed(short_names(people), 40),
        )
    write_export(folder, [(model.card, model.weights) for model in models])
    return folder


def _from_checkpoints(folder: Path, step: int | None = None, whole: bool = False) -> TrainedModel:
    def weights_only(stored: dict) -> dict:
        group = "best" if "best" in stored else "weights"
        return {group: stored[group]}

    if (found := Checkpoints(folder, devices()).newest(weights_only, step)) is None:
        raise InputError(f"{folder} holds no checkpoint yet. Let the run go on until it writes one.")
    card, (weights,) = card_of(found.record, folder), found.arrays.values()
    _admit(card, weights, folder)
    if not (card.is_tuned or whole):
        weights = {name: weights[name] for name in model_def_of(card).shapes if not name.startswith("head/")}
    return TrainedModel(card, devices().fetch(weights))


def _admit(card: ModelCard, weights: Mapping[str, Any], origin: Path) -> ModelCard:
    """Finds the classes that a card names. A user's network may have been edited since it was trained."""
    TARGETS.admit(StoredName.of(card.target, origin))
    if card.model not in MODELS:
        NETWORKS.admit(StoredName.of(card.model, origin))
        validated(settings_class(card.model), card.network, origin, prefix="network.")
        dropped, both = ("probe/",) if card.is_tuned else ("head/", "pretext/"), (weights, model_def_of(card).shapes)
        found, wanted = ({name: own[name].shape for name in own if not name.startswith(dropped)} for own in both)
        if changes := differences(found, wanted):
            raise InputError(
                f"{card.model} no longer fits the weights in {origin} ({listed(changes, 4)}). Use the version of the "
                "class that they were trained with."
            )
    return card
