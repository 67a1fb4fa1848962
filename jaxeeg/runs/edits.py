"""Noticing that a user's class was edited after a run began, which would pair its weights with other code."""

import hashlib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from jaxeeg.config import recipes
from jaxeeg.plugins import BY_KEY
from jaxeeg.progress import log
from jaxeeg.settings import Settings, flattened


def code_digests(config: Settings) -> dict[str, str]:
    """For each class of the user's that these settings name, a digest of its file."""
    values = (value for key, value in flattened(recipes.plain(config)) if key in BY_KEY)
    files = _files(name for value in values for name in str(value).split("+"))  # objectives may be mixed
    return {name: _digest(file) for name, file in files.items()}


def warn_of_edits(run: Path, marker: Mapping[str, Any]) -> None:
    """Only a warning, because an edit elsewhere in the file is harmless."""
    digests = marker.get("code", {})
    for name, file in _files(digests).items():
        if _digest(file) != digests[name]:
            log.warning(
                "%s has been edited since %s was started. If that changed %s, weights that were trained with the old "
                "code are now used with the new. To train again, use a new --out.",
                *(file, run, name),
            )


def _files(names: Iterable[str]) -> dict[str, Path]:
    return {name: file for name in names for registry in BY_KEY.values() if (file := registry.source_file(name))}


def _digest(file: Path) -> str:
    return hashlib.sha256(file.read_bytes().replace(b"\r\n", b"\n")).hexdigest()[:24]
