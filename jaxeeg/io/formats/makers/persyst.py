"""Persyst: a .lay file of settings and comments, which names a file of samples."""

import itertools
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from jaxeeg.errors import InputError
from jaxeeg.io import limits
from jaxeeg.io.channels.triggers import with_trigger_events
from jaxeeg.io.folders import head_of
from jaxeeg.io.formats.lazy import binary_reader, scaled, whole_frames
from jaxeeg.io.formats.names import named_file
from jaxeeg.io.marks import annotated
from jaxeeg.io.options import ReadOptions
from jaxeeg.io.raw_file import Note, RawFile, from_reader
from jaxeeg.io.tables.text import read_text

_TYPES = {"0": "<i2", "7": "<i4"}
_PAUSE_SECONDS = 1.0  # less than this between the samples and the clock is taken for drift


def is_persyst(path: Path) -> bool:
    """FieldTrip's layouts of electrodes have the same suffix."""
    return b"[fileinfo]" in head_of(path, 2**16).replace(b"\0", b"").lower()


def open_persyst(path: Path, options: ReadOptions) -> RawFile:
    sections = _read_sections(path)
    facts = _facts(sections)
    for key in ("File", "SamplingRate", "Calibration", "WaveformCount", "DataType"):
        if not facts.get(key.lower()):
            raise InputError(f"{path} has no {key} entry, so it is no complete Persyst layout. Copy it again.")
    if facts.get("filetype", "interleaved").lower() != "interleaved" or facts["datatype"] not in _TYPES:
        raise InputError(
            f"{path} describes a file of type {facts.get('filetype')}, with DataType {facts['datatype']}. "
            f"Read {facts['file']} itself, or export it from Persyst as EDF."
        )
    if (data_file := named_file(path, facts["file"])) is None:
        raise InputError(f"{path} keeps its signal in {facts['file']}, which is missing. Put that file beside it.")
    count, sfreq, offset = int(facts["waveformcount"]), float(facts["samplingrate"]), int(facts.get("headerlength", 0))
    limits.check_channel_count(path, count)
    dtype = np.dtype(_TYPES[facts["datatype"]])
    shape = count, whole_frames(data_file, count * dtype.itemsize, offset)
    limits.check_timing(path, sfreq, shape[1])
    names = {int(number): label for label, number in _pairs(sections.get("channelmap", []))}
    labels = [names.get(row + 1, "") for row in range(count)]
    read_counts = binary_reader(data_file, offset, dtype, shape, interleaved=True)
    read_rows = scaled(read_counts, [float(facts["calibration"])] * count)
    seams = _seams(sections.get("sampletimes", []), sfreq)
    raw_file = from_reader(path, read_rows, shape, sfreq=sfreq, labels=labels, unit="uV", gaps=seams)
    comments = (line.split(",", 4) for line in sections.get("comments", []))
    notes = [Note(float(onset), float(duration), text.strip()) for onset, duration, _, _, text in comments]
    return with_trigger_events(annotated(raw_file, notes))


def companions(path: Path) -> list[Path]:
    facts = _facts(_read_sections(path))
    is_own = facts.get("filetype", "interleaved").lower() == "interleaved"  # a layout may also annotate an EDF file
    return [file] if is_own and (file := named_file(path, facts.get("file", ""))) else []


def _read_sections(path: Path) -> dict[str, list[str]]:
    sections: dict[str, list[str]] = {}
    lines: list[str] = []
    for line in filter(None, map(str.strip, read_text(path).split("\n"))):
        if line.startswith("[") and line.endswith("]"):
            lines = sections.setdefault(line[1:-1].lower(), [])
        else:
            lines.append(line)
    return sections


def _pairs(lines: Sequence[str]) -> list[tuple[str, str]]:
    return [(key.strip(), value.strip()) for key, _, value in (line.rpartition("=") for line in lines)]


def _facts(sections: dict[str, list[str]]) -> dict[str, str]:
    return {key.lower(): value for key, value in _pairs(sections.get("fileinfo", []))}


def _seams(lines: Sequence[str], sfreq: float) -> Iterator[tuple[int, int]]:
    """Each line gives a sample's time of day. Comments go by the samples, so a pause is a seam and not a gap."""
    times = [(int(float(sample)), float(seconds)) for sample, seconds in _pairs(lines)]
    for (before, then), (sample, now) in itertools.pairwise(times):
        if _PAUSE_SECONDS < (now - then - (sample - before) / sfreq) % 86400 < 86400 - _PAUSE_SECONDS:
            yield sample, sample
