"""Decodes text as people and their spreadsheets save it."""

import codecs
import contextlib
import gzip
import io
import re
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from jaxeeg.errors import InputError
from jaxeeg.io import gzip_size, limits
from jaxeeg.io.folders import head_of
from jaxeeg.io.quiet import blaming

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
ZIP, COMPOUND = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"  # how workbooks start
_WESTERN = "jaxeeg.western"
# Western text has single accented letters, or two; other scripts give runs, or pairs with signs in them.
_NOT_WESTERN = re.compile(rb"[\x80-\xff]{4}|[\x81-\x83\x86-\x90][\x40-\xff]|[\xb1-\xbe][\xa1-\xff]|\W[\xc0-\xff]{3}")
# Fixed-width exports pad a cell with NULs. Those of a half-copied file run for longer, or to its end.
_CELL_PADDING = re.compile(rb'\0(?<=[^\0-\x1f]\0)\0{0,63}(?=[,;|\t"\r\n])')
_BLOCK = 2**20


def _as_western(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    byte = error.object[error.start : error.start + 1]
    return byte.decode("cp1252", errors="ignore") or byte.decode("latin-1"), error.start + 1


codecs.register_error(_WESTERN, _as_western)


def decode(content: bytes) -> str:
    """UTF-8, with Windows-1252 for the bytes that are not."""
    return content.decode("utf-8", errors=_WESTERN)


def decode_field(field: bytes) -> str:
    """A binary header's text, which ends at the first NUL."""
    return decode(field.split(b"\0")[0]).strip()


def unpacked_head(path: Path, size: int = 4096) -> bytes:
    """The first bytes of a file, gzipped or not; none if it is unreadable, which its reader will report."""
    head = head_of(path, size)
    try:
        return zlib.decompressobj(wbits=31).decompress(head, size) if head.startswith(gzip_size.MAGIC) else head
    except zlib.error:
        return b""


def read_text(path: Path) -> str:
    """A small text file, gzipped or not, without byte-order marks and with `\\n` for every line end."""
    return read_text_and_warnings(path)[0]


def read_text_and_warnings(path: Path, *, exact: bool = False) -> tuple[str, tuple[str, ...]]:
    """Like `read_text`, with a warning if the code page had to be assumed.

    With `exact`, for text whose every letter matters, a code page that is clearly not Western is refused.
    """
    path = Path(path)
    with blaming(path, "text"), _open_bytes(path, limits.MAX_SMALL_FILE_BYTES) as file:
        content = file.read(limits.MAX_SMALL_FILE_BYTES + 1)
        limits.check_small(path, len(content))
        if exact and b"\0" in content and not _wide_encoding(content[:4096]):
            content = _CELL_PADDING.sub(b"", content)
        encoding = _encoding(path, content if exact else content[:4096])
        warnings: tuple[str, ...] = ()
        try:
            text = content.decode(encoding)
        except UnicodeDecodeError as error:
            if encoding != "utf-8":
                raise
            text = decode(content)
            foreign = _NOT_WESTERN.search(content) if exact else None
            line = content.count(b"\n", 0, foreign.start() if foreign else error.start)
            shown = text.split("\n")[line].strip()[:80]
            if foreign:
                raise InputError(
                    f"{path} is in a legacy code page that cannot be identified: line {line + 1} reads as {shown!r}. "
                    "Save it with the UTF-8 encoding."
                ) from None
            warnings = (
                f"{path} is not UTF-8, so it was read as Windows-1252: line {line + 1} is {shown!r}. "
                "If that looks wrong, save the file as UTF-8.",
            )
    return _cleaned(text).replace("\r\n", "\n").replace("\r", "\n"), warnings


def line_blocks(path: Path) -> Iterator[list[str]]:
    """The lines of a text file of any size, a block at a time. The last line is "" if the file ends in a line end."""
    with _open_bytes(path, limits.MAX_STREAMED_BYTES) as file:
        encoding = _encoding(path, file.read(4096))
        file.seek(0)
        reader = io.TextIOWrapper(file, encoding, errors=_WESTERN if encoding == "utf-8" else "strict")
        unfinished, total = "", 0
        while block := reader.read(_BLOCK):
            total += len(block)
            limits.check_unpacked(path, total, limits.MAX_STREAMED_BYTES)
            lines = (unfinished + _cleaned(block)).split("\n")
            if len(lines[0]) > limits.MAX_LINE_CHARACTERS:
                raise InputError(
                    f"{path} has a line of more than {limits.MAX_LINE_CHARACTERS:,} characters, which is the limit. "
                    "Save it with one sample per line."
                )
            unfinished = lines.pop()
            if lines:
                yield lines
        yield [unfinished]


def _cleaned(text: str) -> str:
    """Without byte-order marks, zero-width spaces and the DOS end-of-file mark."""
    return text.replace("\ufeff", "").replace("\u200b", "").replace("\x1a", "")


@contextlib.contextmanager
def _open_bytes(path: Path, limit: int) -> Iterator[IO[bytes]]:
    if not path.is_file():
        raise InputError(f"{path} is not a file. Check the path.")
    with path.open("rb") as file:
        if file.peek(2)[:2] != gzip_size.MAGIC:
            yield file
            return
        limits.check_gzip(path, limit)
        with gzip.GzipFile(fileobj=file) as unpacked:
            yield io.BufferedReader(unpacked)


def _encoding(path: Path, content: bytes) -> str:
    if content.startswith((ZIP, COMPOUND)):
        raise InputError(f"{path} is a spreadsheet workbook or an archive, not text. Save it as CSV.")
    if wide := _wide_encoding(content[:4096]):
        return wide
    if b"\0" in content:
        raise InputError(f"{path} holds binary data, not text. If it was half copied, copy it again.")
    return "utf-8"


def _wide_encoding(head: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 40:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None
