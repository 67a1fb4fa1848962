"""Curry 6 to 9: a file of samples, with text files of parameters, labels and events beside it."""

import dataclasses
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxeeg.errors import InputError
from jaxeeg.io import limits
from jaxeeg.io.channels.triggers import with_trigger_events
from jaxeeg.io.formats.lazy import binary_reader, checked_length, text_reader, whole_frames
from jaxeeg.io.formats.names import siblings
from jaxeeg.io.marks import annotated
from jaxeeg.io.options import ReadOptions
from jaxeeg.io.raw_file import Note, RawFile, RowReader, warned
from jaxeeg.io.tables.text import read_text

_BLOCK = re.compile(r"^(\w+) START(_LIST|)\b[^\n]*\n(.*?)^\1 END\2\b", re.MULTILINE | re.DOTALL)
_EDGE = re.compile(r"^\w+ (START|END)(?:_LIST)?\b", re.MULTILINE)
_COMPRESSED = "2912E8D8-F5C8-4E25-A8E7-A1385967DA09"


class _Blocks(NamedTuple):
    settings: dict[str, dict[str, str]]  # keys in lower case without underscores, as Curry 6 spells NUM_SAMPLES
    lists: dict[str, list[str]]


class _Channel(NamedTuple):
    label: str
    unit: str
    kind: str
    position: list[float]


def is_curry(path: Path) -> bool:
    return bool(_headers(path))


def companions(path: Path) -> list[Path]:
    return [*_headers(path), *_event_files(path), *siblings(path, f"{path.suffix}.hpi")]


def open_curry(path: Path, options: ReadOptions) -> RawFile:
    if not (headers := _headers(path)):
        raise InputError(f"{path} lacks its header, {path.name}.dpa or {path.name}.dpo. Put that file beside it.")
    header_file, header = headers[0], _read_blocks(headers[0])
    if header_file.suffix.lower() == ".dap":  # Curry 6 and 7 keep the labels apart
        if not (labels_files := siblings(path, ".rs3")):
            raise InputError(f"{path} lacks {path.stem}.rs3, which names its channels. Put that file beside it.")
        header.lists.update(_read_blocks(labels_files[0]).lists)
    facts = header.settings.get("DATA_PARAMETERS", {})
    if "numchannels" not in facts:
        raise InputError(f"{header_file} has no NumChannels, so it is no complete Curry header. Copy it again.")
    if _COMPRESSED in facts.get("dataguid", "").upper() or _number(facts, "frequencydomain"):
        raise InputError(f"{path} is compressed or holds spectra. In Curry, save the signal in the raw float format.")
    count, trials = int(facts["numchannels"]), max(int(_number(facts, "numtrials")), 1)
    limits.check_channel_count(path, count)
    interval, sfreq = _number(facts, "sampletimeusec"), _number(facts, "samplefreqhz")
    if interval and not np.isclose(sfreq * interval, 1e6, rtol=1e-4):  # Curry goes by the interval, which it rounds
        sfreq = 1e6 / interval
    interleaved = not facts.get("datasamporder", "").upper().startswith("CHAN")
    if trials > 1 and not interleaved:
        raise InputError(f"{path} holds epochs channel by channel. In Curry, save it sample by sample (multiplexed).")
    read_rows, n_samples = _samples(path, facts, count, interleaved=interleaved)
    limits.check_timing(path, sfreq, n_samples)
    channels = _channels(header_file, header, count)
    raw_file = RawFile(
        path=path,
        labels=tuple(channel.label for channel in channels),
        units=tuple(channel.unit for channel in channels),
        kinds=tuple(channel.kind for channel in channels),
        rates=(sfreq,) * count,
        n_samples=n_samples,
        read_rows=read_rows,
        positions={channel.label: channel.position for channel in channels if channel.position},
    )
    length = max(int(_number(facts, "numsamples")), 0)  # of one trial; -1 while Curry is recording
    raw_file = checked_length(raw_file, path, length * trials, interleaved=interleaved)
    raw_file = annotated(raw_file, _bad_blocks(header.settings.get("FUNCTIONAL_DATA", {}), sfreq))
    if length and (trials > 1 or header.lists.get("EPOCH_INFORMATION")):
        return _with_epochs(raw_file, header, length, _number(facts, "triggeroffsetusec") / 1e6)
    notes = [note for file in _event_files(path)[:1] for note in _events(file, sfreq)]
    # Curry makes its list of events from the trigger channel, which would then repeat them.
    return annotated(raw_file, notes) if notes else with_trigger_events(_with_resting_trigger(raw_file))


def _headers(path: Path) -> list[Path]:
    old = siblings(path, ".dap") if path.suffix.lower() == ".dat" else []
    return [*siblings(path, f"{path.suffix}.dpa", f"{path.suffix}.dpo"), *old, *(old and siblings(path, ".rs3"))]


def _event_files(path: Path) -> list[Path]:
    """The events as edited (.cef) come before the original ones (.ceo)."""
    leads = (path.suffix, "") if path.suffix.lower() == ".dat" else (path.suffix,)
    return siblings(path, *(lead + ending for ending in (".cef", ".ceo") for lead in leads))


def _read_blocks(path: Path) -> _Blocks:
    blocks, text = _Blocks({}, {}), read_text(path)
    edges = _EDGE.findall(text)
    if not edges or edges[-1] == "START":
        raise InputError(f"{path} is truncated, or no file of Curry's. Copy or download it again.")
    for name, is_list, body in _BLOCK.findall(text):
        lines = [line.strip() for line in body.split("\n")[:-1]]
        if is_list:
            blocks.lists[name] = lines
        else:
            pairs = (line.partition("=") for line in lines)
            blocks.settings[name] = {key.strip().lower().replace("_", ""): value.strip() for key, _, value in pairs}
    return blocks


def _number(settings: dict[str, str], key: str) -> float:
    return float(settings.get(key) or 0)


def _samples(path: Path, facts: dict[str, str], count: int, *, interleaved: bool) -> tuple[RowReader, int]:
    kind, order = facts.get("dataformat", "FLOAT").upper(), facts.get("databyteorder", "INTEL").upper()
    if "ASCII" in (kind, order):
        lines, columns = (int(_number(facts, key)) for key in ("numlinesskip", "numcolumnsskip"))
        return text_reader(path, count, interleaved=interleaved, skip_lines=lines, skip_columns=columns)
    if kind not in ("FLOAT", "6") or order != "INTEL":
        raise InputError(f"{path} has the data format {kind} ({order}). In Curry, save it in the raw float format.")
    length = whole_frames(path, 4 * count)
    return binary_reader(path, 0, np.dtype("<f4"), (count, length), interleaved=interleaved), length


def _channels(header_file: Path, header: _Blocks, count: int) -> list[_Channel]:
    """In stored order. The header lists them by group, and may list a reference that is not stored."""
    placed: list[tuple[int, _Channel]] = []
    for name, device in header.settings.items():
        if (group := name.removeprefix("DEVICE_PARAMETERS")) == name:
            continue
        labels, sensors, places = (header.lists.get(key + group, []) for key in ("LABELS", "SENSORS", "CHAN_IN_FILE"))
        kind = "mag" if "MAG" in group else "misc" if "OTHER" in group else "eeg"
        for index in range(min(int(_number(device, "numchanthisgroup")) or len(labels), limits.MAX_CHANNELS)):
            # Curry's x points left and its y backwards, in millimetres.
            position = np.array(sensors[index].split()[:3], float) * (-1e-3, -1e-3, 1e-3) if sensors[index:] else []
            channel = _Channel(labels[index] if labels else "", device.get("dataunit", "uV"), kind, list(position))
            if place := int(places[index]) if places else len(placed) + 1:
                placed.append((place, channel))
    if sorted(place for place, _ in placed) != list(range(1, count + 1)):
        raise InputError(f"{header_file} describes {len(placed)} of its {count} channels. Copy or export it again.")
    return [channel for _, channel in sorted(placed)]


def _events(file: Path, sfreq: float) -> Iterator[Note]:
    lists = _read_blocks(file).lists
    remarks = lists.get("REMARK_LIST", [])
    for index, line in enumerate(lists.get("NUMBER_LIST", [])):
        sample, _, code, _, first, last = map(int, line.split()[:6])
        remark = remarks[index] if index < len(remarks) else ""
        yield Note(sample / sfreq, max(last - first, 0) / sfreq, remark or str(code))


def _bad_blocks(settings: dict[str, str], sfreq: float) -> list[Note]:
    count = int(_number(settings, "numbadblocks"))
    starts, lengths = (settings.get(key, "").split()[:count] for key in ("badblockstart", "badblockduration"))
    return [Note(int(at) / sfreq, int(span) / sfreq, "BAD_block") for at, span in zip(starts, lengths, strict=True)]


def _with_epochs(raw_file: RawFile, header: _Blocks, length: int, start: float) -> RawFile:
    """Each epoch lasts `length` samples, and begins `start` seconds from its event."""
    facts = [line.split() for line in header.lists.get("EPOCH_INFORMATION", [])]  # averages, of how many, type, ...
    labels, seconds = header.lists.get("EPOCH_LABELS", []), length / raw_file.sfreq
    lead = round(-start * raw_file.sfreq) / raw_file.sfreq if 0 < -start < seconds else 0.0
    notes = [
        Note(trial * seconds + lead, 0.0, labels[trial] if labels[trial:] and labels[trial] else fact[2])
        for trial, fact in enumerate(facts)
    ]
    if any(int(fact[0]) > 1 for fact in facts):
        raw_file = warned(raw_file, "The file holds averages, not single trials.")
    seams = tuple((at, at) for at in range(length, raw_file.n_samples, length))
    return annotated(dataclasses.replace(raw_file, gaps=seams), notes)


def _with_resting_trigger(raw_file: RawFile) -> RawFile:
    """The unused lines of the trigger port may be high, which adds one number, such as 65,280, to every code."""
    if "Trigger" not in raw_file.labels:
        return raw_file
    row = raw_file.labels.index("Trigger")
    rest = float(np.median(raw_file.read_rows([row], 0, min(raw_file.n_samples, 2**16))))
    if rest < 256 or rest % 256:
        return raw_file

    def read_rows(rows: Sequence[int], start: int, stop: int) -> np.ndarray:
        signal = raw_file.read_rows(rows, start, stop)
        signal[np.equal(rows, row)[:, None] & (signal >= rest)] -= rest
        return signal

    return dataclasses.replace(raw_file, read_rows=read_rows)
