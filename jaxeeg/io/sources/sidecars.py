"""What a BIDS recording's sidecars add to it: channel types, units, bad channels, positions, rate and length."""

import dataclasses
import json
import math
import re
from pathlib import Path
from typing import Any

from jaxeeg.errors import InputError, listed
from jaxeeg.io.channels.names import is_trigger
from jaxeeg.io.channels.triggers import TRIGGER_KINDS, with_trigger_events
from jaxeeg.io.marks import label_key
from jaxeeg.io.raw_file import RawFile, at_rate, warned
from jaxeeg.io.recording import Entry
from jaxeeg.io.sources import bids
from jaxeeg.io.tables.table import read_rows
from jaxeeg.io.tables.text import read_text

Positions = dict[str, tuple[float, float, float]]

_CHANNEL_TYPE = re.compile(
    r"s?eeg|[hv]?eog|e[ckm]g|ecog|dbs|meg\w*|nirs\w*|trig|stim|misc|other|ref|audio|eyegaze|pupil|gsr|ppg|resp|temp"
    r"|sysclock|adc|dac|pd|accel|angaccel|gyro|magn|ornt|pos|vel|latency"
)
# Coordinate systems whose x axis points at the nose and whose y axis at the left ear.
_NOSE_FIRST = ("eeglab", "eeglab-hj", "ctf", "4dbti", "kityokogawa")


def with_sidecars(file: RawFile, entry: Entry) -> tuple[RawFile, Positions]:
    """The recording as its sidecars describe it, and the measured positions by stored label."""
    if not bids.is_recording(Path(entry.path)):
        return file, {}

    def named(kind: str) -> list[Path]:
        return [path for path in map(Path, entry.companions) if path.name.lower().endswith(kind)]

    stated = _merged(named("eeg.json"))
    file = _checked_duration(_with_rate(file, stated.get("SamplingFrequency")), stated.get("RecordingDuration"))
    for path in named("channels.tsv"):
        file = _with_channels(file, path)
    positions: Positions = {}
    for path in named("electrodes.tsv"):
        system = str(_merged(named("coordsystem.json")).get("EEGCoordinateSystem"))
        points = _read_positions(path, nose_first=system.lower() in _NOSE_FIRST)
        positions = {label: points[label_key(label)] for label in file.labels if label_key(label) in points}
    return file, positions


def _merged(paths: list[Path]) -> dict[str, Any]:
    merged: dict[str, Any] = {}
    for path in paths:
        try:
            content = json.loads(read_text(path))
        except (json.JSONDecodeError, RecursionError) as error:
            raise InputError(f"{path} is not valid JSON ({error}). Correct it, or remove it.") from None
        if not isinstance(content, dict):
            raise InputError(f"{path} holds {str(content)[:40]!r}, not a JSON object. Correct it, or remove it.")
        merged |= content
    return merged


def _with_rate(file: RawFile, stated: object) -> RawFile:
    if not isinstance(stated, int | float):
        return file
    if math.isnan(file.sfreq):
        return at_rate(file, float(stated))
    tolerance = min(1e-3, 1 / max(file.n_samples, 1))  # of one sample by the end
    if any(math.isclose(rate, stated, rel_tol=tolerance) for rate in file.rates):
        return file
    own = f"{file.sfreq:.9g}"
    return warned(file, f"Its _eeg.json gives {stated:.9g} Hz, but the recording's own {own} Hz was used.")


def _checked_duration(file: RawFile, stated: object) -> RawFile:
    """For a format that gives no length of its own, this is the only sign of a copy that stopped early."""
    seconds = file.n_samples / file.sfreq if file.sfreq > 0 else math.nan
    if isinstance(stated, int | float) and seconds < 0.99 * stated - 1:  # converters round it
        return warned(file, f"Its _eeg.json gives {stated:g} s, but it lasts {seconds:g} s. It may be truncated.")
    return file


def _with_channels(file: RawFile, path: Path) -> RawFile:
    rows = read_rows(path, one_of=("name",))
    if not any(file.labels) and len(rows) == len(file.labels):
        file = dataclasses.replace(file, labels=tuple(row.value("name") for row in rows))
    by_name = {label_key(row.value("name")): row for row in rows}
    kinds, units, bad = list(file.kinds), list(file.units), list(file.bad)
    strange = set()
    for index, label in enumerate(file.labels):
        if (row := by_name.pop(label_key(label), None)) is None:
            continue
        kind = row.value("type").lower()
        if _CHANNEL_TYPE.fullmatch(kind):
            kinds[index] = kind
        elif kind:
            strange.add(row.value("type"))
        # The units column often repeats what the source of a conversion had, so it only fills a blank.
        if units[index] is not None and not str(units[index]).strip():
            units[index] = row.value("units") or units[index]
        if row.value("status").lower() == "bad":
            bad.append(label)
    typed = [
        index
        for index, (label, before) in enumerate(zip(file.labels, file.kinds, strict=True))
        if kinds[index] in TRIGGER_KINDS and before not in TRIGGER_KINDS and not is_trigger(label)
    ]
    file = dataclasses.replace(file, kinds=tuple(kinds), units=tuple(units), bad=tuple(bad))
    if not file.events:
        file = with_trigger_events(file, typed)
    if strange:
        file = warned(file, f"{path.name} has types that BIDS lacks, which were not used: {listed(sorted(strange))}.")
    if by_name:
        absent = listed(row.value("name") for row in by_name.values())
        return warned(file, f"{path.name} describes channels that the recording lacks: {absent}.")
    return file


def _read_positions(path: Path, *, nose_first: bool) -> Positions:
    points = {}
    for row in read_rows(path, one_of=("name",)):
        x, y, z = (row.number(axis) for axis in "xyz")
        if x is not None and y is not None and z is not None:
            points[label_key(row.value("name"))] = (-y, x, z) if nose_first else (x, y, z)
    return points
