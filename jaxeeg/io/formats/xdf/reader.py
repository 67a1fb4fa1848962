"""XDF, the file of Lab Streaming Layer: one stream is the EEG, and streams of markers give its events."""

import dataclasses
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from jaxeeg.errors import InputError, counted, listed
from jaxeeg.io import limits
from jaxeeg.io.channels.names import canonical_name, is_not_eeg, is_trigger
from jaxeeg.io.channels.triggers import with_trigger_events
from jaxeeg.io.formats.lazy import from_stretches, recently_loaded
from jaxeeg.io.formats.xdf.clock import Timeline, read_timeline
from jaxeeg.io.formats.xdf.streams import Samples, Stream, decode, number_in, read_streams, text_of
from jaxeeg.io.marks import annotated, is_bad, is_seam
from jaxeeg.io.options import ReadOptions
from jaxeeg.io.raw_file import Note, RawFile

_MARKERS = re.compile(r"marker|trigger|event|stim|annotation|cue|label", re.IGNORECASE)
_OTHER_CONTENT = re.compile(
    r"gaze|pupil|mocap|video|nirs|meg|mouse|keyboard|control|orientation|metric|power|fft|psd|imu|wii", re.IGNORECASE
)
_TIME_OR_COUNT = re.compile("time|latency|index|counter|duration", re.IGNORECASE)
_POWERS_OF_TEN = {"0": "V", "-3": "mV", "-6": "uV", "-9": "nV"}  # how MNE-LSL writes units
_MAX_CODES = 256  # a numeric channel with more distinct values is a measurement or a counter


def open_xdf(path: Path, options: ReadOptions) -> RawFile:
    absolute = path.absolute()

    def load() -> tuple[list[Stream], list[Samples], list[str]]:
        """The EEG and then the markers, their samples, and warnings."""
        streams, warnings = read_streams(absolute)
        eeg = _eeg_stream(path, streams, options.channels, warnings)
        read = [eeg, *(stream for stream in streams if stream is not eeg and _may_hold_markers(stream))]
        limits.check_events(path, sum(stream.n_samples for stream in read[1:] if stream.rate < limits.MIN_SFREQ))
        if others := [_summary(stream) for stream in streams if stream not in read]:
            warnings.append(f"The stream {eeg.name!r} was read as the EEG. Left out: {listed(others)}.")
        return [dataclasses.replace(stream, chunks=[]) for stream in read], decode(path, read), warnings

    (eeg, *markers), (signal, *marked), warnings = recently_loaded(load)
    timeline = read_timeline(path, signal.stamps, eeg.rate or options.sfreq or 0.0)
    # Brain Products' connectors can send counts, with the size of one count beside the unit.
    factors = eeg.described("scaling_factor") if eeg.format.startswith("int") else [""] * eeg.n_channels
    scales = np.array([[number_in(factor, 1.0) or 1.0] for factor in factors])

    def read_stored(rows: Sequence[int], start: int, stop: int) -> np.ndarray:
        return recently_loaded(load)[1][0].values[start:stop].T[list(rows)] * scales[list(rows)]

    raw_file = from_stretches(path, read_stored, timeline.stretches, sfreq=timeline.sfreq, labels=eeg.labels)
    warnings = [*warnings, *timeline.warnings, *_doubts(eeg, markers)]
    raw_file = with_trigger_events(_described(raw_file, eeg, signal.values))
    notes = [_notes(stream, samples, timeline, warnings) for stream, samples in zip(markers, marked, strict=True)]
    merged = _kept_apart(markers, notes, {event.name for event in raw_file.events}, warnings)
    return annotated(dataclasses.replace(raw_file, warnings=(*warnings, *raw_file.warnings)), merged)


def _summary(stream: Stream) -> str:
    rate = f" at {stream.rate:g} Hz" if stream.rate else ""
    channels = counted(stream.n_channels, "channel") + rate
    content = channels if stream.n_samples > 1 else counted(stream.n_samples, "sample")
    return f"{stream.name!r} ({stream.kind or 'no type'}, {content})"


def _origin(stream: Stream) -> str:
    """Two headsets of one make have the same name."""
    source = text_of(stream.info, "source_id") or text_of(stream.info, "hostname")
    return f"{stream.name!r} ({source})" if source else repr(stream.name)


def _likeness(stream: Stream) -> int:
    """How surely a stream is EEG: 3 by its type and labels, 2 by either, 1 if nothing speaks against it, else 0."""
    if stream.format == "string" or not 0 < stream.n_channels <= limits.MAX_CHANNELS:
        return 0
    labels, kinds = stream.labels, [kind.casefold() for kind in stream.described("type")]
    if all(label and is_not_eeg(label) for label in labels):
        return 0
    if stream.kind.casefold() == "eeg":
        return 3
    said = f"{stream.kind} {stream.name}"
    if stream.rate < limits.MIN_SFREQ or _MARKERS.search(stream.kind) or _OTHER_CONTENT.search(stream.kind):
        return 0
    if stream.kind and is_not_eeg(stream.kind):
        return 0
    named = sum(canonical_name(label) is not None for label in labels)
    if "eeg" in kinds or "eeg" in said.casefold() or 2 * named > len(labels):
        return 2
    return 0 if _MARKERS.search(said) or _OTHER_CONTENT.search(said) else 1


def _eeg_stream(path: Path, streams: Sequence[Stream], names: Sequence[str] | None, warnings: list[str]) -> Stream:
    """The stream that `names` fit best, and among equals the likeliest and then the largest."""
    likeness = {stream: _likeness(stream) for stream in streams}
    candidates = [stream for stream in streams if likeness[stream] and stream.n_samples > 1]
    # Where the amplifier sent nothing, a stream that merely might be EEG is something else.
    if not candidates or max(likeness[stream] for stream in candidates) == 1 < max(likeness.values()):
        raise InputError(
            f"{path} holds no EEG. Its streams are: {listed(map(_summary, streams)) or 'none'}. "
            "Record it with the amplifier's stream selected, and with the type EEG."
        )

    def fit(stream: Stream) -> tuple[bool, bool]:
        own = [canonical_name(label) or label for label in stream.labels if not (label and is_not_eeg(label))]
        if names is None:
            return False, False
        return {canonical_name(name) or name for name in names} <= set(own), len(names) in (len(own), stream.n_channels)

    def rank(stream: Stream) -> tuple[object, ...]:
        named = any(map(canonical_name, stream.labels))
        return *fit(stream), likeness[stream], named, stream.n_channels * stream.n_samples

    best = max(candidates, key=rank)
    rivals = [
        other
        for other in candidates
        if other is not best and likeness[other] >= min(likeness[best], 2) and fit(other) == fit(best)
    ]
    if rivals:
        remedy = "give its channel names with --channels"
        if any(other.labels == best.labels for other in rivals):
            remedy = "save it in a file of its own, since their channels do not tell them apart"
        warnings.append(
            f"Several streams could be the EEG. {_origin(best)} was read, and not {listed(map(_origin, rivals))}. "
            f"To read another, {remedy}."
        )
    if likeness[best] < 3:
        warnings.append(f"The stream {best.name!r} has the type {best.kind!r}, and was taken for EEG.")
    return best


def _may_hold_markers(stream: Stream) -> bool:
    if not stream.n_samples or not 0 < stream.n_channels <= limits.MAX_CHANNELS:
        return False
    if stream.format == "string" or _MARKERS.search(stream.kind):
        return True
    unknown = not _OTHER_CONTENT.search(stream.kind) and not (stream.kind and is_not_eeg(stream.kind))
    return unknown and (bool(_MARKERS.search(stream.name)) or (not stream.rate and stream.n_channels == 1))


def _kinds(stream: Stream, values: np.ndarray) -> list[str]:
    """The type of each channel. `values` is (samples, channels), which gives away a counter that has no name."""
    kinds = [kind.casefold() for kind in stream.described("type")]
    if not {"eeg", ""} & set(kinds):  # some connectors write the number format or `ExG` there
        kinds = [""] * len(kinds)
    with np.errstate(all="ignore"):
        counts = (np.diff(values[:1024].astype(float), axis=0) == 1).mean(axis=0) > 0.9
    if not any(map(canonical_name, stream.labels)):
        # After its eight electrodes, g.tec's Unicorn sends motion, battery, counter and validity, or else a trigger.
        if stream.n_channels == 17 and counts[15]:
            return ["eeg"] * 8 + ["misc"] * 9
        if stream.n_channels == 9 and stream.name.startswith("UnicornRecorder"):
            return ["eeg"] * 8 + ["stim"]
    return ["misc" if is_counter else kind for kind, is_counter in zip(kinds, counts, strict=True)]


def _described(raw_file: RawFile, stream: Stream, values: np.ndarray) -> RawFile:
    """Adds the units, types and positions of the channels."""
    points = zip(*(map(number_in, stream.described(f"location/{axis}")) for axis in "XYZ"), strict=True)
    return dataclasses.replace(
        raw_file,
        kinds=tuple(_kinds(stream, values)),
        units=tuple(_POWERS_OF_TEN.get(unit, unit) or None for unit in stream.described("unit", "units")),
        positions={label: point for label, point in zip(raw_file.labels, points, strict=True) if label},
    )


def _doubts(eeg: Stream, markers: Sequence[Stream]) -> list[str]:
    warnings = []
    if len(eeg.channels) not in (0, eeg.n_channels):
        warnings.append(
            f"The stream {eeg.name!r} has {eeg.n_channels} channels and describes {len(eeg.channels)}, so their "
            "names and units were not used."
        )
    for stream in (eeg, *markers):
        if stream.n_samples + 1 < (stream.promised or 0):
            warnings.append(
                f"The stream {stream.name!r} holds {stream.n_samples:,} of its {stream.promised:,} samples."
            )
    for stream in markers:
        apart = text_of(stream.info, "hostname") != text_of(eeg.info, "hostname")
        shifted = max(map(abs, [*stream.offsets, *eeg.offsets]), default=0.0) > 0.001
        if not (stream.offsets and eeg.offsets) and (apart or shifted):
            warnings.append(
                f"The file lacks the clock offsets between {stream.name!r} and the EEG, so its events may be misplaced."
            )
    return warnings


def _notes(stream: Stream, samples: Samples, timeline: Timeline, warnings: list[str]) -> list[Note]:
    """An event for each marker, or for each stretch of one value in a stream that is sampled steadily."""
    stamps, values = samples
    steady = stream.rate >= limits.MIN_SFREQ and len(stamps) > max(np.ptp(stamps) * stream.rate / 2, stream.rate)
    if steady:
        changes = np.flatnonzero(np.r_[True, (values[1:] != values[:-1]).any(axis=1)])
        lengths = np.diff(changes, append=len(stamps))
        stamps, values, durations = stamps[changes], values[changes], (lengths > 1) * lengths / stream.rate
    else:
        durations = np.zeros(len(stamps))
    columns = [column for column, label in enumerate(stream.labels) if _holds_codes(stream, label, values[:, column])]
    if left := [label or str(column + 1) for column, label in enumerate(stream.labels) if column not in columns]:
        warnings.append(f"These channels of the stream {stream.name!r} hold no event codes: {listed(left)}.")
    idle = ("", "0", "-1") if steady else ("",)
    words = [[_word(value) for value in row] for row in values[:, columns].tolist()]
    names = ["" if all(word in idle for word in row) else "/".join(filter(None, row)) for row in words]
    onsets = timeline.onsets(stamps)
    if lost := sum(bool(name) for name, onset in zip(names, onsets, strict=True) if np.isnan(onset)):
        warnings.append(f"{counted(lost, 'marker')} of {stream.name!r} cannot be placed on the EEG's clock.")
    timed = zip(onsets.tolist(), durations.tolist(), names, strict=True)
    return [Note(onset, duration, name) for onset, duration, name in timed if name and not np.isnan(onset)]


def _holds_codes(stream: Stream, label: str, values: np.ndarray) -> bool:
    """Whether (samples,) of one channel name events. A time or a counter beside a code would make each unique."""
    if stream.n_channels == 1 and stream.format == "string":
        return True
    if stream.n_channels > 1 and _TIME_OR_COUNT.search(label) and not is_trigger(label):
        return False
    distinct = set(values.tolist())
    if stream.n_channels == 1:
        return len(distinct) <= _MAX_CODES or bool((values % 1 == 0).all() and _MARKERS.search(stream.kind))
    numbers = np.array([number_in(str(value)) for value in distinct])
    is_number = not np.isnan(numbers).any()
    unique = len(distinct) == len(values)
    return not (
        is_number and ((unique and len(values) > 12) or ((numbers % 1).any() and 2 * len(distinct) > len(values)))
    )


def _word(value: str | float) -> str:
    if isinstance(value, str):
        return " ".join(value.replace("\x00", "").split())
    return "" if np.isnan(value) else str(int(value)) if value % 1 == 0 else f"{value:.7g}"


def _kept_apart(
    streams: Sequence[Stream], notes: Sequence[list[Note]], taken: set[str], warnings: list[str]
) -> list[Note]:
    """All notes. The same code from two sources means two things, so a stream that shares one puts its name first."""
    names = [{note.name for note in own if not is_bad(note.name) and not is_seam(note.name)} for own in notes]
    sources = Counter(
        name for name, _ in {(name, stream.name) for stream, own in zip(streams, names, strict=True) for name in own}
    )
    merged = []
    for stream, own, classes in zip(streams, notes, names, strict=True):
        if any(sources[name] > 1 or name in taken for name in classes):
            warnings.append(
                f"The markers of {stream.name!r} share names with other events, so they start with its name."
            )
            own = [note._replace(name=f"{stream.name}/{note.name}") if note.name in classes else note for note in own]
        merged += own
    return merged
