"""BrainVision: a header, a file of samples and a file of markers."""

import re
from collections.abc import Sequence
from pathlib import Path, PureWindowsPath

import numpy as np

from jaxeeg.errors import InputError
from jaxeeg.io import limits
from jaxeeg.io.channels.triggers import with_trigger_events
from jaxeeg.io.formats.lazy import binary_reader, checked_length, scaled, text_reader, whole_frames
from jaxeeg.io.formats.names import named_file
from jaxeeg.io.marks import annotated
from jaxeeg.io.options import ReadOptions
from jaxeeg.io.raw_file import Note, RawFile, RowReader, lasting, warned
from jaxeeg.io.tables.text import read_text

_TYPES = {"INT_16": "i2", "UINT_16": "u2", "INT_32": "i4", "IEEE_FLOAT_32": "f4"}
Sections = dict[str, dict[str, str]]


def open_brainvision(path: Path, options: ReadOptions) -> RawFile:
    sections = _read_sections(path)
    common = sections.get("common infos", {})
    for key in ("DataFile", "NumberOfChannels", "SamplingInterval"):
        if not common.get(key.lower()):
            raise InputError(f"{path} has no {key} entry, so it is no complete BrainVision header. Copy it again.")
    if common.get("datatype", "TIMEDOMAIN").upper() != "TIMEDOMAIN":
        raise InputError(f"{path} holds {common['datatype']} data. Export the signal in the time domain.")
    data_file = _named_file(path, common["datafile"])
    if data_file is None:
        raise InputError(f"{path} keeps its signal in {common['datafile']}, which is missing. Put that file beside it.")
    stated = int(common.get("datapoints") or 0)
    interleaved = common.get("dataorientation", "MULTIPLEXED").upper() == "MULTIPLEXED"
    count, sfreq = int(common["numberofchannels"]), round(1e6 / _number(common["samplinginterval"]), 6)
    limits.check_channel_count(path, count)
    entries, keys = sections.get("channel infos", {}), [f"ch{row + 1}" for row in range(count)]
    if missing := [key for key in keys if key not in entries]:
        raise InputError(f"{path} has no entry {missing[0].title()} under [Channel Infos]. Copy or export it again.")
    channels = [_fields(entries[key]) for key in keys]
    read_stored, n_samples = _samples(path, sections, data_file, count, interleaved=interleaved)
    named = PureWindowsPath(common["datafile"].replace("$b", path.stem)).name
    renamed = named.casefold() != data_file.name.casefold()
    labels = tuple(fields[0] for fields in channels)
    raw_file = RawFile(
        path=path,
        labels=labels,
        units=tuple(fields[3] or "µV" for fields in channels),
        kinds=("",) * count,
        rates=(sfreq,) * count,
        n_samples=n_samples,
        read_rows=scaled(read_stored, [_number(fields[2] or "1") for fields in channels]),
        warnings=(f"The header names {named}, but {data_file.name} was read.",) if renamed else (),
        positions=_positions(labels, sections.get("coordinates", {})),
    )
    raw_file = checked_length(raw_file, data_file, stated, interleaved=interleaved)
    raw_file, marked = _with_markers(raw_file, common.get("markerfile", ""))
    # Most headers give no length, so markers past the end are the only sign of a copy that stopped between samples.
    if marked > n_samples + 1:
        late = f"Markers run to {marked / sfreq:g} s, past the end of the signal"
        if not (interleaved or stated):
            raise InputError(f"{data_file} is truncated, which shifts its channels. {late}. Copy or download it again.")
        raw_file = warned(raw_file, f"{late}. It may be truncated.")
    return with_trigger_events(raw_file)


def companions(path: Path) -> list[Path]:
    common = _read_sections(path).get("common infos", {})
    return [file for key in ("datafile", "markerfile") if (file := _named_file(path, common.get(key, "")))]


def _read_sections(path: Path) -> Sections:
    """Entries by section and key, both in lower case. The free text of the comment section is no INI syntax."""
    sections: Sections = {}
    entries: dict[str, str] = {}
    for line in map(str.strip, read_text(path).split("\n")):
        if title := re.fullmatch(r"\[(.+)\]", line):
            entries = sections.setdefault(title[1].strip().lower(), {})
        elif "=" in line and not line.startswith(";"):
            key, _, value = line.partition("=")
            entries[key.strip().lower()] = value.strip()
    return sections


def _fields(entry: str) -> list[str]:
    """At least four fields. The format writes a comma inside one as `\\1`."""
    return [field.replace("\\1", ",").strip() for field in [*entry.split(","), "", "", ""]]


def _number(text: str) -> float:
    return float(text.replace(",", "."))


def _named_file(path: Path, entry: str) -> Path | None:
    return named_file(path, entry.replace("$b", path.stem))


def _samples(
    path: Path, sections: Sections, data_file: Path, count: int, *, interleaved: bool
) -> tuple[RowReader, int]:
    """A reader of the stored numbers, and how many each row has."""
    if path.suffix.lower() == ".ahdr":  # V-Amp stores one more row than it lists
        count += 1
    if sections["common infos"].get("dataformat", "BINARY").upper() != "BINARY":
        lines, columns = (int(sections.get("ascii infos", {}).get(key) or 0) for key in ("skiplines", "skipcolumns"))
        return text_reader(data_file, count, interleaved=interleaved, skip_lines=lines, skip_columns=columns)
    binary = sections.get("binary infos", {})
    if (kind := binary.get("binaryformat", "INT_16").upper()) not in _TYPES:
        raise InputError(f"{path} has the BinaryFormat {kind}. Export it as one of {', '.join(_TYPES)}.")
    dtype = np.dtype((">" if binary.get("usebigendianorder", "").upper() == "YES" else "<") + _TYPES[kind])
    length = whole_frames(data_file, count * dtype.itemsize)
    return binary_reader(data_file, 0, dtype, (count, length), interleaved=interleaved), length


def _positions(labels: Sequence[str], entries: dict[str, str]) -> dict[str, np.ndarray]:
    positions = {}
    for row, label in enumerate(labels):
        radius, *angles = (float(field or 0) for field in _fields(entries.get(f"ch{row + 1}", ""))[:3])
        if radius:
            tilt, turn = np.radians(angles)
            direction = [np.sin(tilt) * np.cos(turn), np.sin(tilt) * np.sin(turn), np.cos(tilt)]
            positions[label] = radius * np.array(direction)
    return positions


def _with_markers(raw_file: RawFile, entry: str) -> tuple[RawFile, int]:
    """Also gives the length, in samples, that the markers imply."""
    if not entry:
        return raw_file, 0
    file = _named_file(raw_file.path, entry)
    markers = _read_sections(file).get("marker infos") if file else None
    if markers is None:
        fault = "has no [Marker Infos] section, so it may be truncated" if file else "is missing"
        return warned(raw_file, f"The marker file {entry} {fault}."), 0
    notes, marked = [], 0
    for key, marker in markers.items():
        kind, description, position, size, channel = [*_fields(marker), ""][:5]
        if marker.count(",") < 3 or not position.lstrip("-").isdecimal() or not (size or "0").isdecimal():
            raise InputError(f"{file} has no position and size in {key.title()}={marker}. Copy or export it again.")
        sample, length = max(int(position) - 1, 0), int(size or 0)
        name = f"{kind}/{description}"
        if kind.casefold() == "new segment" or description.casefold() == "boundary":
            name, length = "boundary", 0  # EEGLAB gives a boundary the size of what was removed
        rows = (int(channel) - 1,) if channel.isdecimal() and 0 < int(channel) <= len(raw_file.labels) else ()
        notes.append(Note(sample / raw_file.sfreq, lasting(length, raw_file.sfreq), name, rows))
        marked = max(marked, sample + max(length, 1))
    return annotated(raw_file, notes), marked
