"""Packages that only some formats need."""

import importlib
from pathlib import Path
from types import ModuleType

from jaxeeg.errors import InputError


def import_extra(path: Path, package: str, extra: str) -> ModuleType:
    """The package that a format needs, and that an extra of jaxeeg installs."""
    try:
        return importlib.import_module(package)
    except ImportError as error:
        raise InputError(
            f'{path} needs the package {package}. Install the `{extra}` extra (`pip install ".[{extra}]"` in the '
            "jaxeeg checkout)."
        ) from error
