"""MNE's `Raw` and `Epochs`: the caller's own, such as MOABB's data, and those that the readers of `mne.io` give."""

import dataclasses
import re
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxeeg.errors import InputError
from jaxeeg.io import limits
from jaxeeg.io.assemble import assemble
from jaxeeg.io.channels.triggers import with_trigger_events
from jaxeeg.io.formats.lazy import recently_loaded
from jaxeeg.io.marks import annotated, is_bad, is_seam, rows_named
from jaxeeg.io.options import ReadOptions
from jaxeeg.io.quiet import quietly
from jaxeeg.io.raw_file import Note, RawFile, from_array, warned
from jaxeeg.io.recording import Event, Recording
from jaxeeg.progress import log

_CHUNK_VALUES = 2**22  # MNE reads float64, and every row of the file
_CUT_SHORT = re.compile(r"invalid tag with only|split raw file detected but|likely truncated", re.IGNORECASE)
_WORTH_PASSING_ON = re.compile(
    r"omitted \d+ annotation|not unique|event table|number of samples|could not parse the xml", re.IGNORECASE
)


def from_raw(raw: Any, options: ReadOptions | None = None) -> Recording:
    """The EEG of a `Raw`, which is read on demand and must not be changed meanwhile."""
    path = Path(next((str(name) for name in raw.filenames if name), "<Raw>"))
    return assemble(_raw_file_of_raw(path, lambda: raw), options or ReadOptions())


def from_epochs(epochs: Any, options: ReadOptions | None = None) -> Recording:
    """The epochs end to end, with a seam between each two and an event that spans each."""
    return assemble(raw_file_of_epochs(Path("<Epochs>"), epochs), options or ReadOptions())


def epochs_array(epochs: Any) -> tuple[np.ndarray, tuple[str, ...], np.ndarray, float]:
    """Microvolts as (trials, channels, samples) float32, the channels, their (channels, 2, 3) positions, the rate.

    A channel is zero, and so counts as bad, in each trial in which it is marked. Every trial is kept, since the
    caller's labels go by their order.
    """
    recording, length = from_epochs(epochs), len(epochs.times)
    trials = np.ascontiguousarray(recording.data.reshape(len(recording.channels), -1, length).transpose(1, 0, 2))
    trials[:, np.isin(recording.channels, recording.bad_channels)] = 0
    spoilt = {start // length for start, stop in recording.gaps if stop > start or start % length}
    for mark in recording.marks:
        trial = min(round(mark.onset * recording.sfreq) // length, len(trials) - 1)
        trials[trial, np.isin(recording.channels, mark.channels)] = 0
        spoilt.update(() if mark.channels else (trial,))
    if spoilt:
        log.warning(
            "%d of the %d Epochs overlap an annotation of bad signal or of a break in the recording, and are used all "
            "the same. Drop them, or make the Epochs with reject_by_annotation=True.",
            *(len(spoilt), len(trials)),
        )
    return trials, recording.channels, recording.positions, recording.sfreq


def open_raw(path: Path, reader: str, **settings: Any) -> tuple[RawFile, Any]:
    """What the file holds, and the `Raw` for what that leaves out. The first does not hold on to the second."""
    absolute = path.absolute()

    def load() -> tuple[Any, list[str]]:
        import mne

        with quietly() as messages:
            raw = getattr(mne.io, reader)(absolute, verbose="warning", **settings)
        return raw, messages

    raw, messages = recently_loaded(load)
    if cut := next(filter(_CUT_SHORT.search, messages), None):
        raise InputError(f"{path} is truncated or lacks a part ({cut}). Copy or download it again.")
    limits.check_channel_count(path, len(raw.ch_names))
    limits.check_timing(path, raw.info["sfreq"], raw.n_times)
    raw_file = _raw_file_of_raw(path, lambda: recently_loaded(load)[0])
    # Fails now, not hours later, if the end is missing.
    raw_file.read_rows([0], raw_file.n_samples - 1, raw_file.n_samples)
    if {"mag", "grad"} & set(raw_file.kinds):  # beside MEG, a channel without a type is a coil or an input
        raw_file = dataclasses.replace(raw_file, kinds=tuple(kind or "misc" for kind in raw_file.kinds))
    passed_on = [message[:300] for message in messages if _WORTH_PASSING_ON.search(message)]
    return warned(raw_file, *passed_on), raw


def _raw_file_of_raw(path: Path, get_raw: Callable[[], Any]) -> RawFile:
    """Describes a `Raw` without holding on to it."""
    raw = get_raw()
    sfreq, step = float(raw.info["sfreq"]), max(_CHUNK_VALUES // len(raw.ch_names), 1)

    def read_rows(rows: Sequence[int], start: int, stop: int) -> np.ndarray:
        signal = np.empty((len(rows), stop - start), np.float32)
        with quietly():
            for first in range(start, stop, step):
                last = min(first + step, stop)
                signal[:, first - start : last - start] = get_raw().get_data(list(rows), first, last)
        return signal

    raw_file = RawFile(
        path=path,
        rates=(sfreq,) * len(raw.ch_names),
        n_samples=int(raw.n_times),
        read_rows=read_rows,
        **_channel_facts(raw.info),
    )
    return with_trigger_events(annotated(raw_file, _notes(raw.annotations, raw.first_time, raw.ch_names)))


def raw_file_of_epochs(path: Path, epochs: Any) -> RawFile:
    with quietly():
        trials = epochs.get_data(copy=False)  # (trials, rows, samples); drops rejected epochs, so it comes first
    count, rows, length = trials.shape
    sfreq = float(epochs.info["sfreq"])
    names = {code: name for name, code in epochs.event_id.items()}
    raw_file = from_array(
        path,
        trials.transpose(1, 0, 2).astype(np.float32, order="C").reshape(rows, count * length),
        sfreq=sfreq,
        labels=epochs.ch_names,
        unit="V",
        events=[
            Event(trial * length / sfreq, length / sfreq, str(names.get(code, code)))
            for trial, code in enumerate(epochs.events[:, 2].tolist())
        ],
        gaps=[(trial * length, trial * length) for trial in range(1, count)],
    )
    raw_file = dataclasses.replace(raw_file, epoch_start=round(float(epochs.tmin), 9), **_channel_facts(epochs.info))
    return annotated(raw_file, _notes_in_epochs(epochs))


def _notes(annotations: Any, origin: float, labels: Sequence[str]) -> Iterator[Note]:
    columns = annotations.onset - origin, annotations.duration, annotations.description, annotations.ch_names
    for onset, duration, name, channels in zip(*columns, strict=True):
        yield Note(round(float(onset), 9), float(duration), str(name), rows_named(labels, channels))


def _notes_in_epochs(epochs: Any) -> Iterator[Note]:
    """The marks and seams that `Epochs` keep from their `Raw`, with the epochs laid end to end."""
    if not epochs.annotations:
        return
    sfreq, length = float(epochs.info["sfreq"]), len(epochs.times)
    # Events count samples of the Raw, whatever the rate has become since.
    firsts = epochs.events[:, 0] / float(np.ravel(getattr(epochs, "_raw_sfreq", sfreq))[0]) + epochs.times[0]
    lasts, slack = firsts + (length - 1) / sfreq, 0.25 / sfreq
    # Where MNE has rejected by annotation, what is left is what the user meant to keep.
    is_cleaned = any(is_bad(reason) for reasons in epochs.drop_log for reason in reasons)
    descriptions = epochs.annotations.description.tolist()
    names = {name for name in set(descriptions) if is_seam(name) or (is_bad(name) and not is_cleaned)}
    if not (chosen := [index for index, name in enumerate(descriptions) if name in names]):
        return
    for note in _notes(epochs.annotations[chosen], 0.0, epochs.ch_names):
        end = note.onset + (0.0 if is_seam(note.name) else note.duration)
        for trial in np.flatnonzero((note.onset < lasts + slack) & (end > firsts + slack)).tolist():
            start, stop = max(note.onset - firsts[trial], 0.0), min(end - firsts[trial], length / sfreq)
            yield note._replace(onset=float(trial * length / sfreq + start), duration=float(stop - start))


def _channel_facts(info: Any) -> dict[str, Any]:
    kinds = info.get_channel_types()
    if "eeg" not in kinds:  # `mne.create_info` types channels as misc unless it is told otherwise
        kinds = ["" if kind == "misc" else kind for kind in kinds]
    return {
        "labels": tuple(info["ch_names"]),
        "units": ("V",) * len(kinds),
        "kinds": tuple(kinds),
        "bad": tuple(info["bads"]),
        "positions": {channel["ch_name"]: channel["loc"][:3].copy() for channel in info["chs"]},
    }
