"""Keeps other libraries' warnings, log lines and exceptions away from the user's terminal."""

import contextlib
import importlib
import io
import logging
import threading
import warnings
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType

from jaxeeg.errors import InputError, install_the_extra

_LOCK = threading.RLock()  # warning filters and log levels belong to the whole process


@contextlib.contextmanager
def quietly() -> Iterator[list[str]]:
    """Yields a list that holds what was warned about, once the block has ended."""
    messages: list[str] = []
    logger = logging.getLogger("mne")

    def drop(record: logging.LogRecord) -> bool:
        return False

    # mffpy prints its remarks, which would land in the output of `inspect --json`.
    with _LOCK, contextlib.redirect_stdout(io.StringIO()), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        logger.addFilter(drop)
        try:
            yield messages
        finally:
            logger.removeFilter(drop)
            messages.extend(" ".join(str(warning.message).split()) for warning in caught)


@contextlib.contextmanager
def blaming(path: Path, kind: str) -> Iterator[None]:
    """Turns whatever a parser raises on a damaged file into an error that names the file."""
    try:
        yield
    except InputError:
        raise
    except PermissionError as error:
        raise InputError(f"{error.filename or path} may not be read. Check its permissions.") from error
    except Exception as error:
        cause = " ".join(str(error).split())[:300].rstrip(".") or type(error).__name__
        raise InputError(
            f"{path} cannot be read as {kind} ({cause}). It may be truncated, damaged or in another format: "
            "copy or export it again."
        ) from error


def import_extra(path: Path, package: str, extra: str) -> ModuleType:
    """The package that a format needs, and that an extra of jaxeeg installs."""
    try:
        return importlib.import_module(package)
    except ImportError as error:
        raise InputError(f"{path} needs the package {package}. {install_the_extra(extra)}.") from error
