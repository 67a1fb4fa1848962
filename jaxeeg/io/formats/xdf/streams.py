"""The streams of an XDF file. Its chunks are checked here, and pyxdf decodes and synchronises the sound ones."""

import dataclasses
import gzip
import io
import logging
import math
import re
import struct
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

import numpy as np

from jaxeeg.errors import InputError
from jaxeeg.io import gzip_size, limits
from jaxeeg.io.quiet import quietly

_MAGIC = b"XDF:"
_BOUNDARY = bytes.fromhex("43a546dccbf5410fb30ed5467383cbe4")  # lets a reader find its way again after damage
_HEADER, _SAMPLES, _OFFSET, _FOOTER = 2, 3, 4, 6
_VALUE_BYTES = {"int8": 1, "int16": 2, "int32": 4, "int64": 8, "float32": 4, "double64": 8, "string": 2}
_STAMP_BYTES = 8


@dataclasses.dataclass(eq=False)
class Stream:
    """What a stream's header says, and what the file holds of it."""

    number: int
    info: ElementTree.Element
    name: str
    kind: str
    n_channels: int
    rate: float  # nominal; 0 for irregular samples
    format: str
    n_samples: int = 0
    unstamped_start: bool = False
    offsets: list[float] = dataclasses.field(default_factory=list)  # seconds from its clock to the recorder's
    chunks: list[memoryview] = dataclasses.field(default_factory=list)  # of samples and clock offsets
    promised: int | None = None  # samples, by its footer
    closed: bool = False

    def described(self, *fields: str) -> list[str]:
        """The first of these fields that each channel has. All are blank unless every channel is described."""
        channels = self.channels if len(self.channels) == self.n_channels else [None] * self.n_channels
        return [
            "" if channel is None else next(filter(None, (text_of(channel, field) for field in fields)), "")
            for channel in channels
        ]

    @property
    def channels(self) -> list[ElementTree.Element]:
        return self.info.findall("desc/channels/channel") or self.info.findall("desc/channel")

    @property
    def labels(self) -> list[str]:
        return self.described("label", "name")


class Samples(NamedTuple):
    stamps: np.ndarray  # (samples,) seconds on the recorder's clock
    values: np.ndarray  # (samples, channels); objects in a stream of strings


def text_of(element: ElementTree.Element, field: str) -> str:
    return (element.findtext(field) or "").strip()


def number_in(text: str, default: float = math.nan) -> float:
    try:
        return number if math.isfinite(number := float(text)) else default
    except ValueError:
        return default


def read_streams(path: Path) -> tuple[list[Stream], list[str]]:
    """The streams, and warnings of damage."""
    content = _content(path)
    streams: dict[int, Stream] = {}
    position, damaged, cut = len(_MAGIC), 0, False
    while position < len(content):
        end = _take_chunk(path, content, position, streams)
        if end is None:
            found = content.find(_BOUNDARY, position)
            end = len(content) if found < 0 else found + len(_BOUNDARY)
            damaged, cut = damaged + end - position, found < 0
        position = end
    warnings = []
    if damaged:
        problem = "is cut short or damaged at its end" if cut else "is damaged"
        warnings.append(f"The file {problem}: {damaged:,} bytes cannot be read. Samples and markers may be missing.")
    elif not all(stream.closed for stream in streams.values()):
        warnings.append("The file lacks its footers: the recorder was interrupted, or this copy is cut short.")
    return list(streams.values()), warnings


def decode(path: Path, streams: Sequence[Stream]) -> list[Samples]:
    """The samples of these streams, with their clock offsets applied and their jitter left as it is."""
    import pyxdf

    pieces = [_MAGIC, *(piece for stream in streams for piece in _pieces(stream))]
    errors: list[str] = []

    def note(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.ERROR:
            errors.append(record.getMessage().partition(", scanning")[0])
        return False

    logger = logging.getLogger(pyxdf.load_xdf.__module__)
    with quietly():
        logger.addFilter(note)
        try:
            loaded, _ = pyxdf.load_xdf(io.BytesIO(b"".join(pieces)), dejitter_timestamps=False)
        finally:
            logger.removeFilter(note)
    if errors or any(
        len(own["time_stamps"]) < min(stream.n_samples, stream.promised or stream.n_samples)
        for stream, own in zip(streams, loaded, strict=True)
    ):
        raise InputError(f"{path} holds damaged samples. Copy it again, or load and save it with another program.")
    return [
        _samples(stream, own["time_stamps"], own["time_series"]) for stream, own in zip(streams, loaded, strict=True)
    ]


def _samples(stream: Stream, stamps: np.ndarray, values: np.ndarray | list[list[str]]) -> Samples:
    if stream.unstamped_start and stream.rate > 0:
        # pyxdf counts from zero up to the first stamp. Those samples are counted back from that stamp instead.
        jumps = np.flatnonzero(np.abs(np.diff(stamps) * stream.rate - 1) > 0.01)
        if jumps.size:
            first = jumps[0] + 1
            stamps[:first] = stamps[first] - np.arange(first, 0, -1) / stream.rate
    delay = number_in(text_of(stream.info, "desc/synchronization/offset_mean"), 0.0)
    return Samples(stamps - delay, np.asarray(values, object if stream.format == "string" else None))


def _content(path: Path) -> bytes:
    with path.open("rb") as file:
        packed = file.read(2) == gzip_size.MAGIC
    if packed:
        limits.check_gzip(path, limits.MAX_LOADED_BYTES)
    else:
        limits.check_unpacked(path, path.stat().st_size)
    blocks, size = [], 0
    with gzip.open(path) if packed else path.open("rb") as file:
        while block := file.read(2**24):
            blocks.append(block)
            limits.check_unpacked(path, size := size + len(block))
    if not blocks or not blocks[0].startswith(_MAGIC):
        raise InputError(f"{path} does not start with `XDF:`, so it is not from Lab Streaming Layer. Check the file.")
    return b"".join(blocks)


def _count_at(content: bytes, position: int) -> tuple[int, int] | None:
    """A number that starts with its own length in bytes, and the position after it."""
    if position >= len(content) or content[position] not in (1, 4, 8):
        return None
    after = position + 1 + content[position]
    return int.from_bytes(content[position + 1 : after], "little"), after


def _take_chunk(path: Path, content: bytes, position: int, streams: dict[int, Stream]) -> int | None:
    """Files the chunk at `position` under its stream. Gives its end, or None if it is damaged."""
    length, start = _count_at(content, position) or (0, 0)
    end, body = start + length, start + 6
    if length < 2 or end > len(content):
        return None
    tag, number = (int.from_bytes(content[a:b], "little") for a, b in ((start, start + 2), (start + 2, body)))
    if tag not in (_HEADER, _SAMPLES, _OFFSET, _FOOTER):
        return end
    if end < body or (number in streams) == (tag == _HEADER):
        return None
    if tag == _HEADER:
        streams[number] = _stream(path, number, content[body:end])
        return end
    stream = streams[number]
    if tag == _FOOTER:
        footer = _xml(path, content[body:end])
        promised = "" if footer is None else text_of(footer, "sample_count")
        stream.closed, stream.promised = True, int(promised) if promised.isdecimal() else None
        return end
    if tag == _OFFSET:
        if end - body != 16:
            return None
        time, offset = struct.unpack_from("<dd", content, body)
        if not math.isfinite(time + offset):
            return end
        stream.offsets.append(offset)
    else:
        count, first = _count_at(content, body) or (0, end + 1)
        spare = end - first - count * (1 + stream.n_channels * _VALUE_BYTES[stream.format])  # for stamps, and text
        if spare < 0 or (stream.format != "string" and (spare % _STAMP_BYTES or spare > count * _STAMP_BYTES)):
            return None
        if count and not stream.n_samples:
            stream.unstamped_start = content[first] == 0
        stream.n_samples += count
    stream.chunks.append(memoryview(content)[position:end])
    return end


def _xml(path: Path, raw: bytes) -> ElementTree.Element | None:
    text = re.sub(r"[\x00-\x08\x0b\x0c\x0e-\x1f]", "", raw[: limits.MAX_SMALL_FILE_BYTES].decode(errors="replace"))
    if "<!DOCTYPE" in text:  # its entities could expand without bound
        raise InputError(f"{path} declares a document type in its XML, which no recorder does. Export it again.")
    try:
        return ElementTree.fromstring(text.strip())
    except ElementTree.ParseError:
        return None


def _stream(path: Path, number: int, header: bytes) -> Stream:
    info = _xml(path, header)
    if info is None:
        raise InputError(f"{path} has a header that is not XML, in stream {number}. Copy or export it again.")
    name, kind, count, rate, form = (
        text_of(info, field) for field in ("name", "type", "channel_count", "nominal_srate", "channel_format")
    )
    if form not in _VALUE_BYTES or not count.isdecimal() or not number_in(rate or "0") >= 0:
        raise InputError(
            f"{path} gives the stream {name!r} {count!r} channels of the format {form!r} at {rate!r} Hz, which XDF "
            "does not allow. Copy or export it again."
        )
    return Stream(number, info, name or f"stream {number}", kind, int(count), number_in(rate or "0"), form)


def _pieces(stream: Stream) -> Iterator[bytes | memoryview]:
    """The stream's chunks, between a header and a footer that hold only what pyxdf needs."""

    def chunk(tag: int, **fields: object) -> bytes:
        xml = "".join(f"<{name}>{value}</{name}>" for name, value in fields.items())
        body = struct.pack("<HI", tag, stream.number) + f"<info>{xml}</info>".encode()
        return struct.pack("<BI", 4, len(body)) + body

    yield chunk(
        _HEADER, name="_", channel_count=stream.n_channels, nominal_srate=stream.rate, channel_format=stream.format
    )
    yield from stream.chunks
    if stream.promised:  # by it pyxdf knows the spurious last sample of a source that closed early
        yield chunk(_FOOTER, sample_count=stream.promised)
