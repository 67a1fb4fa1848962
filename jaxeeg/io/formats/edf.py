"""EDF, EDF+, BDF and BDF+, read straight from their records."""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np

from jaxeeg.errors import InputError
from jaxeeg.io import limits
from jaxeeg.io.channels.names import is_not_eeg
from jaxeeg.io.channels.triggers import with_trigger_events
from jaxeeg.io.formats.lazy import end_of, frame_blocks, gaps_between, read_stretches
from jaxeeg.io.marks import annotated, is_bad, rows_named
from jaxeeg.io.options import ReadOptions
from jaxeeg.io.raw_file import Note, RawFile
from jaxeeg.io.recording import Event
from jaxeeg.io.tables.text import decode

_SIGNAL_FIELDS = {
    "label": 16,
    "transducer": 80,
    "unit": 8,
    "physical minimum": 8,
    "physical maximum": 8,
    "digital minimum": 8,
    "digital maximum": 8,
    "filter": 80,
    "samples per record": 8,
}
_ANNOTATION_LABELS = ("edf annotations", "bdf annotations")
_ANNOTATION = re.compile(rb"([+-]\d+\.?\d*)(?:\x15(\d*\.?\d*))?\x14([^\x00]*)")
_BYTE = np.dtype(np.uint8)


@dataclass(frozen=True)
class _Records:
    """Where the samples of each signal lie, and how they are scaled."""

    path: Path
    offset: int
    count: int
    width: int  # bytes per sample
    starts: np.ndarray  # (signals + 1,) samples into a record
    gains: np.ndarray  # (signals,)
    zeros: np.ndarray  # (signals,) the digital value of physical zero
    status: int | None  # BioSemi's Status signal, whose upper byte is the amplifier's state

    @property
    def size(self) -> int:
        return int(self.starts[-1]) * self.width

    def samples(self, signal: int) -> int:
        return int(self.starts[signal + 1] - self.starts[signal])

    def read(self, signals: Sequence[int], start: int, stop: int) -> np.ndarray:
        """(signals, stop - start) float32, for signals of one rate."""
        samples, chosen = self.samples(signals[0]), list(signals)
        first, last = start // samples, -(-stop // samples)
        result = np.empty((len(chosen), stop - start), np.float32)
        zeros, gains = self.zeros[chosen, None], self.gains[chosen, None]
        with self.path.open("rb") as file:
            for record, block in frame_blocks(file, self.offset, _BYTE, self.size, first, last):
                low, high = max(start, record * samples), min(stop, (record + len(block)) * samples)
                digital = self._digital(block, chosen, samples)[:, low - record * samples : high - record * samples]
                if self.status in chosen:
                    digital[chosen.index(self.status)] &= 0xFFFF
                target = result[:, low - start : high - start]
                np.subtract(digital, zeros, out=target, dtype=np.float32)
                target *= gains
        return result

    def _digital(self, block: np.ndarray, signals: list[int], samples: int) -> np.ndarray:
        """(records, bytes) -> (signals, records * samples) integers."""
        if self.width == 2:
            values = block.view("<i2")
        else:
            # Each 24-bit value is read with the byte before it, which the shift below drops.
            padded = np.concatenate([np.zeros(1, np.uint8), block.ravel()])
            values = np.ndarray((len(block), self.size // 3), "<i4", padded, strides=(self.size, 3))
        digital = np.stack([values[:, start : start + samples] for start in self.starts[signals].tolist()])
        return (digital if self.width == 2 else digital >> 8).reshape(len(signals), -1)


def open_edf(path: Path, options: ReadOptions) -> RawFile:
    header, fields, labels = _read_header(path)
    notes = _annotation_signals(labels)
    signals = [signal for signal in range(len(labels)) if signal not in notes]
    if not signals:
        raise InputError(f"{path} holds annotations and no signal. Use the recording that it belongs to.")
    seconds = _number(path, "record duration", header[244:252])
    if seconds <= 0:
        raise InputError(f"{path} gives a record duration of {seconds:g} s. Its header is damaged: export it again.")
    warnings: list[str] = []
    records, unscaled = _layout(path, header, fields, labels, warnings)
    limits.check_duration(path, records.count * seconds)
    signals = [signal for signal in signals if records.samples(signal)]
    if not signals:
        raise InputError(f"{path} has no samples in its records. Its header is damaged: export it again.")
    if doubtful := [labels[signal] for signal in signals if signal in unscaled and not is_not_eeg(labels[signal])]:
        warnings.append(f"The header gives no usable range for {', '.join(doubtful)}, so their scale is unknown.")

    onsets, events = _annotations(records, notes)
    origin = 0.0 if np.isnan(onsets[0]) else float(onsets[0])  # the first sample
    onsets, events = onsets - origin, [event._replace(onset=event.onset - origin) for event in events]
    most = max(records.samples(signal) for signal in signals)
    seconds = _timed_duration(onsets, seconds, most)
    runs = _continuous_runs(path, onsets, seconds, most, header[192:197] in (b"EDF+D", b"BDF+D"), warnings)
    stretches = {
        samples: _stretches(runs, records.count, samples, seconds)
        for samples in {records.samples(signal) for signal in signals}
    }

    def read_rows(rows: Sequence[int], start: int, stop: int) -> np.ndarray:
        chosen = [signals[row] for row in rows]
        return read_stretches(records.read, stretches[records.samples(chosen[0])], chosen, start, stop)

    raw_file = RawFile(
        path=path,
        labels=tuple(labels[signal] for signal in signals),
        units=tuple(_unit(fields["unit"][signal]) for signal in signals),
        kinds=("",) * len(signals),
        rates=tuple(round(records.samples(signal) / seconds, 9) for signal in signals),
        n_samples=end_of(stretches[most]),
        read_rows=read_rows,
        gaps=gaps_between(stretches[most]),
        warnings=tuple(warnings),
    )
    return with_trigger_events(annotated(raw_file, (_note(event, raw_file.labels) for event in events)))


def read_annotation_file(path: Path) -> tuple[list[Event], datetime | None]:
    """The annotations of an EDF+ or BDF+ file, in seconds from the start time in its header, and that time."""
    header, fields, labels = _read_header(path)
    if not (notes := _annotation_signals(labels)):
        raise InputError(f"{path} has no 'EDF Annotations' signal. Use an EDF+ file that holds annotations.")
    return _annotations(_layout(path, header, fields, labels, [])[0], notes)[1], _header_time(header)


def start_time(path: Path) -> datetime | None:
    """The time of the first sample, which EDF+ may put a fraction of a second after the time in the header."""
    header, fields, labels = _read_header(path)
    time, notes = _header_time(header), _annotation_signals(labels)
    if time is None or len(notes) in (0, len(labels)):
        return time
    first_record = replace(_layout(path, header, fields, labels, [])[0], count=1)
    return time + timedelta(seconds=float(np.nan_to_num(_annotations(first_record, notes)[0][0])))


def has_only_annotations(path: Path) -> bool:
    """Whether this is an EDF+ or BDF+ file without signals, such as a hypnogram."""
    try:
        labels = _read_header(path)[2]
    except (InputError, OSError):
        return False
    return len(_annotation_signals(labels)) == len(labels)


def _annotation_signals(labels: Sequence[str]) -> list[int]:
    return [signal for signal, label in enumerate(labels) if label.casefold() in _ANNOTATION_LABELS]


def _header_time(header: bytes) -> datetime | None:
    try:
        day, month, hour, minute, second = (int(header[at : at + 2]) for at in (168, 171, 176, 179, 182))
        if stated := re.match(rb"Startdate \d\d-\w{3}-(\d{4})", header[88:168]):
            year = int(stated[1])
        else:
            year = 1985 + (int(header[174:176]) - 85) % 100  # two digits stand for 1985 to 2084
        return datetime(year, month, day, hour, minute, second)
    except ValueError:
        return None


def _note(event: Event, labels: Sequence[str]) -> Note:
    """EDF+ ties an annotation to a channel as `text@@label`."""
    name, _, label = event.name.partition("@@")
    is_tied = bool(label) and is_bad(name)
    return Note(event.onset, event.duration, name, rows_named(labels, [label])) if is_tied else Note(*event)


def _text(field: bytes) -> str:
    return decode(field).replace("\0", " ").strip()


def _unit(field: bytes) -> str:
    try:
        return field.decode().strip(" \0")
    except UnicodeDecodeError:
        return field.decode("latin-1").strip(" \0")


def _number(path: Path, name: str, field: bytes) -> float:
    try:
        value = float(field.strip(b" \0").replace(b",", b"."))
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise InputError(
            f"{path} has {_text(field)!r} where an EDF header gives the {name}. It is damaged or in another format: "
            "copy or export it again."
        )
    return value


def _read_header(path: Path) -> tuple[bytes, dict[str, list[bytes]], list[str]]:
    """The fixed part, each field of each signal, and the labels."""
    with path.open("rb") as file:
        header = file.read(256)
        if header[:1] not in (b"0", b"\xff"):
            raise InputError(
                f"{path} starts with {header[:8]!r}, which is no EDF or BDF header. It is damaged or in another "
                "format: copy or export it again."
            )
        limits.check_holds(path, 256, len(header))
        count = int(_number(path, "number of signals", header[252:256]))
        limits.check_channel_count(path, count)
        limits.check_holds(path, 256 * (count + 1), path.stat().st_size)
        fields = {name: [file.read(width) for _ in range(count)] for name, width in _SIGNAL_FIELDS.items()}
    return header, fields, [_text(field) for field in fields["label"]]


def _layout(
    path: Path, header: bytes, fields: dict[str, list[bytes]], labels: list[str], warnings: list[str]
) -> tuple[_Records, set[int]]:
    """The records, and the signals whose range is empty."""

    def numbers(name: str) -> np.ndarray:
        return np.array([_number(path, name, field) for field in fields[name]])

    samples = numbers("samples per record")
    if samples.min() < 0 or not 0 < samples.max() < 1e8 or (samples % 1).any():
        raise InputError(f"{path} gives {samples.min():g} samples per record. Its header is damaged: export it again.")
    width = 3 if header[0] == 0xFF else 2
    starts = np.concatenate([[0], np.cumsum(samples.astype(np.int64))])
    offset, size, held = 256 * (len(labels) + 1), int(starts[-1]) * width, path.stat().st_size
    stated_offset = int(_number(path, "header size", header[184:192]))
    if stated_offset > offset and (held - stated_offset) % size == 0:
        offset = stated_offset
    count, complete = int(_number(path, "number of records", header[236:244])), (held - offset) // size
    if count <= 0 < complete:
        warnings.append("The header does not give the length, as when a recording is not closed. It may be cut short.")
        count = complete
    limits.check_holds(path, offset + max(count, 1) * size, held)
    if complete > count:
        warnings.append(f"The file holds {complete - count} more record(s) than its header says. They were not read.")

    low, digital_low = numbers("physical minimum"), numbers("digital minimum")
    span, digital_span = numbers("physical maximum") - low, numbers("digital maximum") - digital_low
    unscaled = (span == 0) | (digital_span == 0)
    status = next((signal for signal, label in enumerate(labels) if width == 3 and label.casefold() == "status"), None)
    raw = unscaled | (np.arange(len(labels)) == status)
    with np.errstate(all="ignore"):
        gains = np.where(raw, 1, span / digital_span)
        zeros = np.where(raw, 0, digital_low - low / gains)
        scaling = gains.astype(np.float32), zeros.astype(np.float32)
    records = _Records(path.absolute(), offset, count, width, starts, *scaling, status)
    return records, set(np.flatnonzero(unscaled).tolist())


def _annotation_bytes(records: _Records, signal: int) -> Iterator[bytes]:
    start, size = int(records.starts[signal]) * records.width, records.samples(signal) * records.width
    with records.path.open("rb", buffering=0) as file:
        for record in range(records.count):
            file.seek(records.offset + record * records.size + start)
            yield file.read(size)


def _annotations(records: _Records, signals: Sequence[int]) -> tuple[np.ndarray, list[Event]]:
    """(records,) onsets, NaN where a record gives none, and the events. Both count from the time in the header."""
    onsets = np.full(records.count if signals else 1, np.nan)
    events = []
    for signal in signals:
        for record, content in enumerate(_annotation_bytes(records, signal)):
            for index, (onset, duration, texts) in enumerate(_ANNOTATION.findall(content.rstrip(b"\0"))):
                names = texts.split(b"\x14")
                if index == 0 and signal == signals[0] and not names[0]:
                    onsets[record] = float(onset)
                seconds = float(duration) if duration.strip(b".") else 0.0
                events += [Event(float(onset), seconds, decode(name).strip()) for name in names if name.strip()]
            limits.check_events(records.path, len(events))
    return onsets, events


def _timed_duration(onsets: np.ndarray, seconds: float, samples: int) -> float:
    """The header's duration of a record, unless the records' start times, by which events are timed, keep another."""
    steps = np.diff(onsets)
    steps = steps[np.abs(steps - seconds) <= max(seconds / samples / 2, 0.001 * seconds, 0.001)]  # without the pauses
    if 2 * len(steps) < len(onsets) or len(steps) < 2:
        return seconds
    scatter = np.abs(np.cumsum(steps - steps.mean())).max()  # from rounding, which must not pass for a drift
    return float(steps.mean()) if abs((steps - seconds).sum()) > max(4 * scatter, 0.001) else seconds


def _continuous_runs(
    path: Path, onsets: np.ndarray, seconds: float, samples: int, interrupted: bool, warnings: list[str]
) -> list[tuple[int, float]]:
    """(first record, onset in seconds) of each run of records that follow one another without a pause."""
    runs = [(0, 0.0)]
    # Writers round the onsets, and a file that calls itself continuous is given more slack.
    slack = max(seconds / samples / 2, 0.001) if interrupted else seconds / 2
    lags = onsets - np.arange(len(onsets)) * seconds
    if not (np.abs(lags) > slack).any() and not (interrupted and np.isnan(lags).any()):
        return runs
    if not (np.diff(lags) >= -slack).all():
        if interrupted:
            record = int(np.flatnonzero(~(np.diff(lags) >= -slack))[0]) + 2
            raise InputError(
                f"{path} is an interrupted recording, and record {record} has no start time after that of the one "
                "before it. Export it again."
            )
        warnings.append("The start times of the records are out of order and were ignored. Events may be misplaced.")
        return runs
    limits.check_duration(path, float(onsets[-1]))
    runs += [(record, float(onsets[record])) for record in (np.flatnonzero(np.diff(lags) > slack) + 1).tolist()]
    if len(runs) == 1:
        warnings.append(f"The start times of the records drift by {lags[-1]:.3g} s. Events may be off by as much.")
    return runs


def _stretches(
    runs: Sequence[tuple[int, float]], count: int, samples: int, seconds: float
) -> list[tuple[int, int, int]]:
    stretches = []
    end = 0
    for (first, onset), (following, _) in zip(runs, [*runs[1:], (count, 0.0)], strict=True):
        start, length = max(round(onset * samples / seconds), end), (following - first) * samples
        stretches.append((start, first * samples, length))
        end = start + length
    return stretches
