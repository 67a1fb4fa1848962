"""The errors that users are meant to read."""

import difflib
import traceback
from collections.abc import Iterable


class InputError(ValueError):
    """Bad input. The message names the file, the value and the remedy; the command line prints it and exits 2."""


class RunError(RuntimeError):
    """A run that started and cannot go on, such as a non-finite loss or a full disk. The command line exits 1."""


def unknown_name(kind: str, name: str, known: Iterable[str]) -> InputError:
    """The error for a mistyped name, with the nearest valid one."""
    choices = sorted(known)
    return InputError(f"Unknown {kind} {name!r}.{suggestion(name, choices)} Choose from: {listed(choices, limit=40)}.")


def nearest(name: str, known: Iterable[str]) -> str | None:
    """The known name that is most like this one, whatever the letter case, if any is close."""
    by_folded = {choice.casefold(): choice for choice in known}
    return next((by_folded[match] for match in difflib.get_close_matches(name.casefold(), by_folded, n=1)), None)


def suggestion(name: str, known: Iterable[str]) -> str:
    """A sentence to append to a message, or nothing."""
    return f" Did you mean {match!r}?" if (match := nearest(name, known)) else ""


def listed(items: Iterable[object], limit: int = 8) -> str:
    """A comma-separated list for a message, cut short when it is long."""
    words = [str(item) for item in items]
    rest = f" and {len(words) - limit} more" if len(words) > limit else ""
    return ", ".join(words[:limit]) + rest


def install_the_extra(extra: str) -> str:
    return f'Install the `{extra}` extra (`pip install ".[{extra}]"` in the jaxeeg checkout)'


def counted(count: int, one: str, many: str = "") -> str:
    return f"{count:,} {one if count == 1 else many or one + 's'}"


def people(count: int) -> str:
    return counted(count, "person", "people")


class Stopped(KeyboardInterrupt):
    """A run saved its state and stopped, because a signal asked it to."""

    def __init__(self, message: str, signal: int) -> None:
        super().__init__(message)
        self.signal = signal


def described(error: Exception) -> str:
    """What a user's code raised, in one line, with the last place in it: outside jaxeeg and the libraries it uses."""
    ours = ("jaxeeg", "jax", "flax", "numpy", "optax", "pydantic", "importlib", "pkgutil", "contextlib", "functools")
    places = [
        f" at {frame.f_code.co_filename}:{line}"
        for frame, line in traceback.walk_tb(error.__traceback__)
        if frame.f_globals.get("__name__", "").partition(".")[0] not in ours
    ]
    text = " ".join(str(error).partition("For further information")[0].split())[:500].rstrip(".")
    return f"{type(error).__name__}{''.join(places[-1:])}: {text}"
