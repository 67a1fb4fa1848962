"""Recordings in MATLAB files: EEGLAB's .set and struct, FieldTrip's struct, and plain arrays."""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path, PureWindowsPath
from typing import Any

import numpy as np

from jaxeeg.errors import InputError
from jaxeeg.io import limits
from jaxeeg.io.channels.triggers import with_trigger_events
from jaxeeg.io.folders import names_like
from jaxeeg.io.formats.arrays.fieldtrip import from_fieldtrip, is_fieldtrip
from jaxeeg.io.formats.arrays.mat import Struct, column, load_variables, scalar, word
from jaxeeg.io.formats.arrays.variables import from_variables
from jaxeeg.io.formats.lazy import binary_reader, recently_loaded
from jaxeeg.io.formats.names import beside, named_file, siblings
from jaxeeg.io.marks import annotated, is_bad
from jaxeeg.io.options import ReadOptions
from jaxeeg.io.raw_file import Note, RawFile, RowReader, from_reader

_EEGLAB_FIELDS = {"data", "srate", "nbchan"}
_EEGLAB_HEADER_BYTES = 2**24  # a larger .set is taken to hold its own samples
_REJECTIONS = ("rejmanual", "rejthresh", "rejconst", "rejjp", "rejkurt", "rejfreq", "rejglobal")


def open_mat(path: Path, options: ReadOptions) -> RawFile:
    load = functools.partial(load_variables, path.absolute())
    variables = recently_loaded(load)
    eeglab = _structs(variables, lambda struct: set(struct) >= _EEGLAB_FIELDS)
    if len(structs := eeglab or _structs(variables, is_fieldtrip)) > 1:
        raise InputError(f"{path} holds {len(structs)} recordings. Save each in a file of its own.")
    if structs:
        name = structs[0]

        def get() -> Struct:
            return recently_loaded(load)[name] if name else recently_loaded(load)

        return with_trigger_events(_from_eeglab(path, get)) if eeglab else from_fieldtrip(path, name, get)
    if path.suffix.lower() == ".set":
        raise InputError(f"{path} holds no EEGLAB recording with data, srate and nbchan. Save it again from EEGLAB.")
    return from_variables(path, load, options)


def eeglab_companions(path: Path) -> list[Path]:
    """An .fdt with its stem is its own. Only the header, which is slow to load, can claim a .dat or another .fdt."""
    if own := siblings(path, ".fdt"):
        return own
    if path.stat().st_size > _EEGLAB_HEADER_BYTES:
        return []
    if not (siblings(path, ".dat") or names_like(path.parent, "*.[fF][dD][tT]")):
        return []
    variables = load_variables(path, ["EEG", "data"])
    struct = variables.get("EEG", variables)
    entry = struct.get("data") if isinstance(struct, dict) else None
    return [file] if isinstance(entry, str) and (file := named_file(path, entry)) else []


def _structs(variables: Struct, is_recording: Callable[[Struct], bool]) -> list[str]:
    """Their names. A struct that was saved as loose variables has none."""
    named = [("", variables), *variables.items()]
    return [name for name, value in named if isinstance(value, Mapping) and is_recording(value)]


def _from_eeglab(path: Path, get: Callable[[], Struct]) -> RawFile:
    eeg = get()
    rows, sfreq = int(eeg["nbchan"]), scalar(eeg["srate"])
    limits.check_channel_count(path, rows)
    trials = max(int(eeg.get("trials", 1)), 1)
    if isinstance(eeg["data"], str):
        n_samples = int(eeg["pnts"]) * trials
        read_rows = _data_file_reader(path, eeg["data"], rows, n_samples)
    else:
        shape = np.shape(eeg["data"])
        if rows > 1 and shape[:1] != (rows,):
            raise InputError(f"{path} says it has {rows} channels, but its data have shape {shape}. Save it again.")
        n_samples = math.prod(shape) // rows

        def read_rows(chosen: Sequence[int], start: int, stop: int) -> np.ndarray:
            return np.reshape(get()["data"], (rows, n_samples), order="F")[list(chosen), start:stop]

    limits.check_timing(path, sfreq, n_samples)
    notes, seams = _eeglab_notes(eeg.get("event"), sfreq, n_samples // trials if trials > 1 else None)
    seams += [trial * n_samples // trials for trial in range(1, trials)]
    places = eeg.get("chanlocs")
    labels = [word(label) for label in column(places, "labels")]
    given, gaps = labels if any(labels) else None, [(seam, seam) for seam in seams]
    # It has no unit: microvolts are a convention only.
    raw_file = from_reader(path, read_rows, (rows, n_samples), sfreq=sfreq, labels=given, gaps=gaps)
    kinds = [word(kind) for kind in column(places, "type")]
    # EEGLAB's X points to the nose and its Y to the left ear.
    points = zip(labels, *(column(places, axis) for axis in "XYZ"), strict=False)
    raw_file = annotated(raw_file, notes)
    return dataclasses.replace(
        raw_file,
        marks=(*raw_file.marks, *_rejected_epochs(eeg.get("reject"), rows, trials, n_samples / trials / sfreq)),
        kinds=tuple(kinds) if len(kinds) == rows and {"eeg", ""} & set(map(str.casefold, kinds)) else raw_file.kinds,
        positions={label: (-scalar(y), scalar(x), scalar(z)) for label, x, y, z in points},
    )


def _data_file_reader(path: Path, name: str, rows: int, n_samples: int) -> RowReader:
    # A renamed pair still names its old data file, which may by now belong to another recording.
    name = PureWindowsPath(name).name
    file = beside(path, path.stem + Path(name).suffix) or beside(path, name)
    if file is None:
        raise InputError(f"{path} keeps its signal in {name}, which is missing. Put that file beside it.")
    limits.check_holds(file, 4 * rows * n_samples, file.stat().st_size)
    if file.stat().st_size > 4 * rows * n_samples:
        raise InputError(
            f"{file} holds more than the {rows} channels by {n_samples:,} samples that {path.name} describes. "
            "Check that the two belong together."
        )
    return binary_reader(file, 0, np.dtype("<f4"), (rows, n_samples), interleaved=file.suffix.lower() != ".dat")


def _eeglab_notes(struct: Any, sfreq: float, epoch: int | None) -> tuple[list[Note], list[int]]:
    """The events and marks, and the samples that follow a boundary. `epoch` is the samples in each, if it has any."""
    names = [word(name) for name in column(struct, "type")]
    latencies = column(struct, "latency") or column(struct, "sample")
    durations = column(struct, "duration") or [0] * len(names)
    codes = column(struct, "code") or [""] * len(names)  # the type of a marker that came from BrainVision
    notes, seams = [], []
    for name, latency, duration, code in zip(
        names, map(scalar, latencies), map(scalar, durations), map(word, codes), strict=False
    ):
        if not math.isfinite(latency):
            continue
        if name.casefold() in ("boundary", "-99"):
            seams.append(math.ceil(latency - 1))
            continue
        start, length = max(latency - 1, 0), duration if duration > 0 else 0.0
        if epoch:  # cutting epochs leaves durations as they were
            length = min(length, ((start + 0.5) // epoch + 1) * epoch - start)
        is_interval = code.casefold() == "bad interval" and not is_bad(name)
        notes.append(Note(start / sfreq, length / sfreq, f"{code}/{name}" if is_interval else name))
    return notes, seams


def _rejected_epochs(reject: Any, rows: int, trials: int, seconds: float) -> list[Note]:
    """Epochs that are marked for rejection but not yet removed, and channels that are marked in other epochs."""
    if trials == 1 or not isinstance(reject, Mapping):
        return []

    def flags(field: str, *shape: int) -> np.ndarray:
        values = np.asarray(reject.get(field, ()))
        fits = values.dtype.kind in "biuf" and values.shape == tuple(size for size in shape if size > 1)
        return values.reshape(shape) > 0 if fits else np.zeros(shape, bool)

    marks = []
    for field in (*_REJECTIONS, *(f"ica{field}" for field in _REJECTIONS)):
        whole = flags(field, trials)
        # The matrix of an `ica` field is of components.
        single = flags(f"{field}E" if field in _REJECTIONS else "", rows, trials) & ~whole
        for trial in np.flatnonzero(whole | single.any(axis=0)).tolist():
            marks.append(Note(trial * seconds, seconds, field, tuple(np.flatnonzero(single[:, trial]).tolist())))
    return marks
