"""Models on disk: in run folders, and as exports."""

import hashlib
import json
import os
from collections.abc import Sequence
from pathlib import Path

import safetensors.numpy

from jaxeeg.errors import InputError, listed
from jaxeeg.inference.personal import by_owner, named_models, short_names
from jaxeeg.inference.trained import TrainedModel
from jaxeeg.progress import log
from jaxeeg.runs import folder as runs
from jaxeeg.runs.card import ModelCard
from jaxeeg.runs.seen import card_of
from jaxeeg.system import files
from jaxeeg.training.checkpoints import Checkpoints
from jaxeeg.training.devices import hosts
from jaxeeg.training.devices.mesh import devices
from jaxeeg.version import __version__

EXPORT_VERSION = 1
EXPORT_CONFIG, EXPORT_WEIGHTS = "config.json", "model.safetensors"
MODEL_LIST = "models.json"


def load_models(location: str | os.PathLike[str], limit: int | None = None) -> list[TrainedModel]:
    """The models of a run or an export: one, or one for each fold and seed."""
    hosts.start()
    path = files.run_path(location)
    if not path.exists():
        raise files.missing(path, "Give a run folder or an export.")
    path = path.parent if path.name in (EXPORT_CONFIG, EXPORT_WEIGHTS, "checkpoints") else path
    if not path.is_dir():
        raise InputError(f"{path} is a file, and is not a run folder or an export. Name the model before the data.")
    if (path / EXPORT_WEIGHTS).exists():
        return _exported(path)[:limit]
    if path.name.isdecimal() and not (path / runs.MARKER).exists():
        return [_from_checkpoints(path.parent, int(path.name))]
    if runs.read_marker(path)["stage"] == "pretrain":
        return [_from_checkpoints(path / "checkpoints")]
    if not (path / MODEL_LIST).exists():
        raise InputError(f"{path} holds no finished model. Run its training command again to finish it.")
    folders = files.read_versioned(path / MODEL_LIST, "run", runs.FORMAT_VERSION, "Run its command again.")[
        "checkpoints"
    ]
    return [_from_checkpoints(path / folder) for folder in folders[:limit]]


def load_for_embedding(location: str | os.PathLike[str]) -> list[TrainedModel]:
    """Only the first model embeds, so the rest are read only where each person has their own."""
    first = load_models(location, limit=1)
    return load_models(location) if first[0].card.per_subject else first


def list_models(run: Path, folders: Sequence[Path]) -> None:
    """Notes which of a run's checkpoint folders hold its models, as opposed to candidates of a grid."""
    relative = ["/".join(folder.parts[len(run.parts) :]) for folder in folders]
    files.write_json(run / MODEL_LIST, {"format_version": runs.FORMAT_VERSION, "checkpoints": relative})


def export(run: str | os.PathLike[str], out: str | os.PathLike[str], person: str | None = None) -> Path:
    """Writes the weights as safetensors and the cards as JSON. The optimiser and TSP's decoder are left out."""
    models, folder = named_models(load_models(run), person), files.given_path(out)
    if len(people := list(by_owner(models))) > 1:
        log.warning(
            "The export holds a model for each of %s, and uses each for its own person. --person exports one's alone.",
            listed(short_names(people), 40),
        )
    files.check_writable(folder)
    if (folder / runs.MARKER).exists() or (
        (folder / EXPORT_CONFIG).exists() and not (folder / EXPORT_WEIGHTS).exists()
    ):
        raise InputError(f"{folder} holds a run or another {EXPORT_CONFIG}. Give --out a folder of its own.")
    tensors = {f"{i}/{name}": array for i, model in enumerate(models) for name, array in model.weights.items()}
    content = safetensors.numpy.save(tensors)
    config = {
        "format_version": EXPORT_VERSION,
        "jaxeeg": __version__,
        "sha256": hashlib.sha256(content).hexdigest(),
        "models": [model.card.model_dump(mode="json") for model in models],
    }
    files.write_bytes(folder / EXPORT_WEIGHTS, content)
    files.write_text(folder / EXPORT_CONFIG, json.dumps(config, indent=1) + "\n")
    return folder


def _exported(folder: Path) -> list[TrainedModel]:
    remedy = "Copy or export the model again."
    config = files.read_versioned(folder / EXPORT_CONFIG, "export", EXPORT_VERSION, remedy)
    content = (folder / EXPORT_WEIGHTS).read_bytes()
    if hashlib.sha256(content).hexdigest() != config["sha256"]:
        raise InputError(f"{folder / EXPORT_WEIGHTS} is damaged, or does not belong to its {EXPORT_CONFIG}. {remedy}")
    tensors = safetensors.numpy.load(content).items()
    return [
        TrainedModel(
            ModelCard(**card), {name.partition("/")[2]: array for name, array in tensors if name.startswith(f"{i}/")}
        )
        for i, card in enumerate(config["models"])
    ]


def _from_checkpoints(folder: Path, step: int | None = None) -> TrainedModel:
    def weights_only(stored: dict) -> dict:
        group = "best" if "best" in stored else "weights"
        return {group: stored[group]}

    if (found := Checkpoints(folder, devices()).newest(weights_only, step)) is None:
        raise InputError(f"{folder} holds no checkpoint yet. Let the run go on until it writes one.")
    card, (weights,) = card_of(found.record, folder), found.arrays.values()
    if not card.classes:
        weights = {name: array for name, array in weights.items() if name.startswith("encoder/")}
    return TrainedModel(card, devices().fetch(weights))
