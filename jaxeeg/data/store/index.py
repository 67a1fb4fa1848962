"""Reading `store.json` piece by piece, since parsing a large one whole takes five times its size in memory."""

import contextlib
import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxeeg.data.store import maps
from jaxeeg.errors import InputError
from jaxeeg.system import files

FORMAT_VERSION = 2
INDEX = "store.json"
REMEDY = "Delete that file and prepare the store again."
_PIECE_BYTES = 1 << 20
_SPACE = re.compile(r"[ \t\r\n]*")
_decode = json.JSONDecoder().raw_decode


class Item(NamedTuple):
    """One of the index's recordings, and the bytes that it takes there."""

    values: dict[str, Any]
    start: int
    stop: int


def fields(path: Path, content: np.ndarray) -> Iterator[tuple[str, Any]]:
    """The keys and values of the index at `path`, whose bytes are `content`. `recordings` comes once for each Item."""
    text = _Text(content)
    for _ in text.members("{", "}"):
        key = text.value().values
        text.take(":")
        if key == "recordings":
            yield from (("recordings", text.value()) for _ in text.members("[", "]"))
            continue
        value: Any = text.value().values
        if key == "format_version":
            files.check_version(path, "store", value, FORMAT_VERSION)
        yield str(key), value


def read_field(store: Path, key: str) -> Any:
    """One of the settings at the head of a store's index."""
    path = store / INDEX
    with readable(path), path.open("rb") as file:
        for found, value in fields(path, maps.mapped(file)):
            if found == key:
                return value
        raise KeyError(key)


@contextlib.contextmanager
def readable(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (OSError, ValueError, LookupError, TypeError, AttributeError, OverflowError) as error:
        raise InputError(f"{path} is not a readable jaxeeg store ({type(error).__name__}: {error}). {REMEDY}") from None


class _Text:
    """A moving window on JSON. It is held as Latin-1, so that characters count bytes."""

    def __init__(self, content: np.ndarray) -> None:
        self._content, self._text, self._first, self._at = content, "", 0, 0

    def members(self, opening: str, closing: str) -> Iterator[None]:
        """Stops before each member of an object or a list, for the caller to read it."""
        self.take(opening)
        if self._next() == closing:
            self.take(closing)
            return
        yield
        while self.take("," + closing) == ",":
            yield

    def take(self, marks: str) -> str:
        if not (mark := self._next()) or mark not in marks:
            raise ValueError(f"expected {' or '.join(marks)} at byte {self._first + self._at}")
        self._at += 1
        return mark

    def value(self) -> Item:
        self._next()
        while True:
            try:
                value, stop = _decode(self._text, self._at)
            except json.JSONDecodeError as error:
                place = self._first + error.pos
                if not self._extend():
                    raise ValueError(f"{error.msg.removesuffix(' at')} at byte {place}") from None
                continue
            if stop < len(self._text) or not self._extend():  # a number may go on past the window
                break
        start, self._at = self._at, stop
        if not self._text.isascii():
            value = json.loads(self._text[start:stop].encode("latin-1"))
        return Item(value, self._first + start, self._first + stop)

    def _next(self) -> str:
        while True:
            self._at = _SPACE.match(self._text, self._at).end()  # type: ignore[union-attr]
            if self._at < len(self._text) or not self._extend():
                return self._text[self._at : self._at + 1]

    def _extend(self) -> bool:
        if self._first + len(self._text) == len(self._content):
            return False
        size = max(2 * (len(self._text) - self._at), _PIECE_BYTES)
        self._first, self._at = self._first + self._at, 0
        self._text = str(self._content[self._first : self._first + size].data, "latin-1")
        maps.release(self._content)
        return True
