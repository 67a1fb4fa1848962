"""What an OpenBCI Cyton writes to its SD card: a line of hexadecimal counts for each sample."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from jaxeeg.errors import InputError
from jaxeeg.io.folders import head_of
from jaxeeg.io.formats.lazy import Spool, from_stretches
from jaxeeg.io.formats.text.clock import paused
from jaxeeg.io.formats.text.devices import exg_labels
from jaxeeg.io.options import ReadOptions
from jaxeeg.io.raw_file import RawFile, warned

# A counter, 8 or 16 channels of 24 bits, and on some lines the accelerometer or another input.
_SAMPLE = re.compile(rb"^[0-9A-F]{2}((?:,[0-9A-F]{6}){16}|(?:,[0-9A-F]{6}){8})(?:,[0-9A-F]{4})*,?\r?$", re.MULTILINE)
_NOTE = re.compile(rb"^%([^\r\n]*)\r?\n(?:([0-9A-F]+)\r?$)?", re.MULTILINE)
_MICROVOLTS = 4.5e6 / 24 / (2**23 - 1)  # for a count, at the usual gain
_USUAL_RATE = 250.0
_BLOCK = 2**20


def is_openbci_sd(path: Path) -> bool:
    head = head_of(path)
    samples = _SAMPLE.findall(head)
    return len(samples) > head.count(b"\n") / 2 and re.search(rb"[A-F]", b"".join(samples)) is not None


def open_openbci_sd(path: Path, options: ReadOptions) -> RawFile:
    spool = Spool(len(_SAMPLE.findall(head_of(path))[0]) // 7)
    stops: list[tuple[int, float]] = []
    stated = None
    for text, note, value in _sections(path):
        _append(path, text, spool, stops)
        if note in (b"STOP AT", b"START AT"):
            stops.append((spool.length, int(value, 16) / 1000 if value else np.nan))
        elif note.startswith(b"SamplingFreq") and value:
            stated = int(value, 16)
        elif note.startswith(b"Total time"):
            break  # the rest is about the card, or is left from an earlier recording
    sfreq = stated or options.sfreq or _USUAL_RATE
    stretches = paused(stops, spool.length, sfreq)
    warnings = ["An SD card does not record the gain, so the Cyton's usual 24 was assumed."]
    if not stated and not options.sfreq:
        warnings.append(f"The file gives no rate, so the Cyton's usual {sfreq:g} Hz was assumed. If not, pass --sfreq.")
    if damaged := sum(np.isnan(time) and 0 < sample < spool.length for sample, time in stops):
        warnings.append(f"{damaged} damaged line(s) were left out. The signal is not continuous there.")
    raw_file = from_stretches(path, spool.read, stretches, sfreq=sfreq, labels=exg_labels(spool.width), unit="uV")
    return warned(raw_file, *warnings)


def _sections(path: Path) -> Iterator[tuple[bytes, bytes, bytes | None]]:
    """(lines of samples, the note after them, its value), up to the erased part, which may be most of the file."""
    with path.open("rb") as file:
        while block := file.read(_BLOCK):
            block += file.readline(_BLOCK)
            if block[block.rfind(b"\n", 0, -1) + 1 :].startswith(b"%"):
                block += file.readline(_BLOCK)  # the note's value
            written = block.partition(b"\x00")[0].partition(b"\xff")[0]
            *parts, rest = _NOTE.split(written)
            yield from zip(parts[::3], parts[1::3], parts[2::3], strict=True)
            yield rest, b"", None
            if len(written) < len(block):
                return


def _append(path: Path, text: bytes, spool: Spool, stops: list[tuple[int, float]]) -> None:
    samples = []
    for line in text.split():
        match = _SAMPLE.match(line)
        if match and len(match[1]) == 7 * spool.width:
            samples.append(match[1])
        else:
            stops.append((spool.length + len(samples), np.nan))
    if len(stops) > max(spool.length + len(samples), 1000) / 10:
        raise InputError(f"{path} starts like a Cyton's SD card, but many of its lines are damaged. Copy it again.")
    octets = np.frombuffer(bytes.fromhex(b"".join(samples).replace(b",", b"").decode()), np.uint8).reshape(-1, 3)
    counts = octets[:, 0].astype(np.int8) * 65536.0 + octets[:, 1] * 256.0 + octets[:, 2]
    spool.append(counts.reshape(-1, spool.width) * _MICROVOLTS)
