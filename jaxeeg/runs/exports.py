"""Exports: weights as safetensors, their cards as JSON, and a README."""

import hashlib
import json
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import safetensors.numpy

from jaxeeg.errors import InputError
from jaxeeg.runs import folder as runs
from jaxeeg.runs.card import ModelCard
from jaxeeg.runs.readme import readme_for
from jaxeeg.system import files
from jaxeeg.version import __version__

EXPORT_VERSION = 1
EXPORT_CONFIG, EXPORT_WEIGHTS = "config.json", "model.safetensors"
README = "README.md"


def is_export(folder: Path) -> bool:
    """Published weights have files of the same names. Either file tells, so that damage to the other is reported."""

    def begins(name: str, mark: bytes) -> bool:
        if not (folder / name).exists():
            return False
        with (folder / name).open("rb") as file:
            return mark in file.read(64)

    return (folder / EXPORT_WEIGHTS).exists() and (
        begins(EXPORT_CONFIG, b'"format_version"') or begins(EXPORT_WEIGHTS, b'{"0/')
    )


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
    is_taken = any((folder / name).exists() for name in (EXPORT_CONFIG, EXPORT_WEIGHTS)) and not is_export(folder)
    if (folder / runs.MARKER).exists() or is_taken:
        raise InputError(f"{folder} holds a run or another {EXPORT_CONFIG} or model. Give --out a folder of its own.")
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
    # The user's own text keeps its bytes, whatever its encoding.
    earlier = (folder / README).read_bytes().decode(errors="surrogateescape") if (folder / README).exists() else None
    files.write_bytes(
        folder / README, readme_for([card for card, _ in models], earlier).encode(errors="surrogateescape")
    )
