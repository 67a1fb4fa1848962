"""Exports: weights as safetensors, and their cards as JSON."""

import hashlib
import json
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import safetensors.numpy

from jaxeeg.errors import InputError
from jaxeeg.runs import folder as runs
from jaxeeg.runs.card import ModelCard
from jaxeeg.system import files
from jaxeeg.version import __version__

EXPORT_VERSION = 1
EXPORT_CONFIG, EXPORT_WEIGHTS = "config.json", "model.safetensors"


def read_export(folder: Path) -> list[tuple[ModelCard, Mapping[str, np.ndarray]]]:
    remedy = "Copy or export the model again."
    config = files.read_versioned(folder / EXPORT_CONFIG, "export", EXPORT_VERSION, remedy)
    content = (folder / EXPORT_WEIGHTS).read_bytes()
    if hashlib.sha256(content).hexdigest() != config["sha256"]:
        raise InputError(f"{folder / EXPORT_WEIGHTS} is damaged, or does not belong to its {EXPORT_CONFIG}. {remedy}")
    tensors = safetensors.numpy.load(content).items()
    return [
        (ModelCard(**card), {name.partition("/")[2]: array for name, array in tensors if name.startswith(f"{i}/")})
        for i, card in enumerate(config["models"])
    ]


def write_export(folder: Path, models: Sequence[tuple[ModelCard, Mapping[str, np.ndarray]]]) -> None:
    files.check_writable(folder)
    has_other_config = (folder / EXPORT_CONFIG).exists() and not (folder / EXPORT_WEIGHTS).exists()
    if (folder / runs.MARKER).exists() or has_other_config:
        raise InputError(f"{folder} holds a run or another {EXPORT_CONFIG}. Give --out a folder of its own.")
    tensors = {f"{i}/{name}": array for i, (_, weights) in enumerate(models) for name, array in weights.items()}
    content = safetensors.numpy.save(tensors)
    config = {
        "format_version": EXPORT_VERSION,
        "jaxeeg": __version__,
        "sha256": hashlib.sha256(content).hexdigest(),
        "models": [card.model_dump(mode="json") for card, _ in models],
    }
    files.write_bytes(folder / EXPORT_WEIGHTS, content)
    files.write_text(folder / EXPORT_CONFIG, json.dumps(config, indent=1) + "\n")
