"""Packages that only some formats need."""

import importlib
from pathlib import Path
from types import ModuleType

from jaxeeg.errors import InputError, install_the_extra


def import_extra(path: Path, package: str, extra: str) -> ModuleType:
    """The package that a format needs, and that an extra of jaxeeg installs."""
    try:
        return importlib.import_module(package)
    except ImportError as error:
        raise InputError(f"{path} needs the package {package}. {install_the_extra(extra)}.") from error
