"""FieldTrip's raw data, and its time-locked data with the trials kept."""

import bisect
import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxeeg.errors import InputError, install_the_extra
from jaxeeg.io.channels.triggers import with_trigger_events
from jaxeeg.io.formats.arrays.axes import CHANNELS, stated_order
from jaxeeg.io.formats.arrays.mat import Struct, column, is_object, load_object, scalar, word
from jaxeeg.io.formats.arrays.trials import Columns, classes_of, columns_of, first_sample, step_of, trial_events
from jaxeeg.io.raw_file import Note, RawFile, from_reader


def is_fieldtrip(struct: Struct) -> bool:
    """Others call a bare array `trial` too, in any order of axes, so a three-dimensional one needs its `dimord`."""
    if not {"trial", "label"} <= set(struct):
        return False
    if _is_block(struct["trial"]) and not stated_order(word(struct.get("dimord"))):
        return False
    return "fsample" in struct or ("time" in struct and all(isinstance(name, str) for name in column(struct, "label")))


def from_fieldtrip(path: Path, name: str, get: Callable[[], Struct]) -> RawFile:
    """The trials end to end. `get` gives the struct, and `name` is that of its variable, if it has one."""
    data = get()
    labels = [word(label) for label in column(data, "label")]
    if any(trial.ndim != 2 or len(trial) != len(labels) for trial in _trials(data)):
        raise InputError(f"{path} has trials that are not {len(labels)} channels by samples. Save FieldTrip raw data.")
    starts = np.cumsum([0, *(trial.shape[1] for trial in _trials(data))]).tolist()
    count = len(starts) - 1

    def read_rows(rows: Sequence[int], start: int, stop: int) -> np.ndarray:
        pieces = list(zip(starts, _trials(get()), strict=False))[bisect.bisect_right(starts, start) - 1 :]
        return np.hstack([trial[list(rows), max(start - at, 0) : stop - at] for at, trial in pieces if at < stop])

    times = column(data, "time")
    times = times if len(times) == count else (times or [None])[:1] * count
    sfreq = scalar(data.get("fsample"))
    if math.isnan(sfreq) and times:
        sfreq = float(f"{1 / step_of(times[0]):.7g}")
    shape, seams = (len(labels), starts[-1]), [(start, start) for start in starts[1:-1]]
    raw_file = from_reader(path, read_rows, shape, sfreq=sfreq, labels=labels, gaps=seams)
    if not sfreq > 0:
        return raw_file
    raw_file = with_trigger_events(raw_file)
    columns, unread = _trialinfo(path, name, data, count)
    classes, warnings = classes_of(columns)
    events, epoch_start = trial_events(classes, starts, [first_sample(time) for time in times], sfreq)

    # A trigger channel that was kept repeats the code by which each trial was cut.
    def place(onset: float) -> int:
        return bisect.bisect_right(starts, round(onset * sfreq))

    triggered = {(place(event.onset), event.name) for event in raw_file.events}
    return dataclasses.replace(
        raw_file,
        events=(*raw_file.events, *(event for event in events if (place(event.onset), event.name) not in triggered)),
        marks=tuple(_artefacts(data, starts, sfreq)),
        epoch_start=epoch_start,
        warnings=(*raw_file.warnings, *unread, *warnings),
    )


def _is_block(trial: Any) -> bool:
    return isinstance(trial, np.ndarray) and trial.ndim == 3


def _trials(data: Struct) -> list[np.ndarray]:
    """Each as (channels, samples)."""
    trial, order = data["trial"], stated_order(word(data.get("dimord"))) or (0, 1, 2)
    if isinstance(trial, np.ndarray) and trial.ndim == 2 and len(column(data, "label")) == 1:
        trial = np.expand_dims(trial, order[CHANNELS])  # loading drops the axis of a single channel
    if _is_block(trial):
        return list(trial.transpose(order))
    return [np.atleast_2d(each) for each in column(data, "trial")]


def _trialinfo(path: Path, name: str, data: Struct, count: int) -> tuple[Columns, list[str]]:
    """Its columns, or a warning that says why there are none."""
    value = data.get("trialinfo", [])
    if not is_object(value):
        columns = columns_of("trialinfo", value)
    else:
        problem = "The trials have no labels: trialinfo is a MATLAB table or another object"
        try:
            table = load_object(path, [name, "trialinfo"] if name else ["trialinfo"])
        except ImportError:
            return {}, [f"{problem}. {install_the_extra('matlab')}."]
        except Exception:  # the signal is of use without it
            return {}, [f"{problem} that cannot be read. Save it as a matrix or a cell array."]
        columns = {f"trialinfo.{key}": [word(cell) for cell in cells] for key, cells in table.items()}
    cells = columns.get("trialinfo", [])
    if len(cells) > count > 0 and len(cells) % count == 0 and (count == 1 or isinstance(value, list)):
        # One trial's row is loaded as a vector, and a version 7.3 cell array as one column after another.
        columns = columns_of("trialinfo", [cells[trial::count] for trial in range(count)])
    if wrong := {len(cells) for cells in columns.values()} - {count}:
        return {}, [f"The trials have no labels: there are {count}, and trialinfo has {max(wrong)} rows. Correct it."]
    return columns, []


def _artefacts(data: Struct, starts: Sequence[int], sfreq: float) -> list[Note]:
    """`cfg.artfctdef.KIND.artifact` counts samples of the original recording, in which `sampleinfo` places trials."""

    def pairs(value: Any) -> np.ndarray:
        """(ranges, 2): first and last samples, from 1."""
        array = np.atleast_2d(value if isinstance(value, np.ndarray) else ())
        return array[:, :2].astype(float) if array.dtype.kind in "iuf" and array.shape[1] > 1 else np.zeros((0, 2))

    cfg, lengths = data.get("cfg"), np.diff(starts)
    kinds = cfg.get("artfctdef") if isinstance(cfg, Mapping) else None
    if not isinstance(kinds, Mapping):
        return []
    origins = pairs(data.get("sampleinfo"))[:, 0]
    origins = origins if len(origins) == len(lengths) else np.add(starts[:-1], 1)
    marks = []
    for kind, definition in kinds.items():
        for first, last in pairs(definition.get("artifact") if isinstance(definition, Mapping) else None):
            low, high = np.maximum(first - origins, 0), np.minimum(last + 1 - origins, lengths)
            for trial in np.flatnonzero(low < high).tolist():
                onset, length = float(starts[trial] + low[trial]), float(high[trial] - low[trial])
                marks.append(Note(onset / sfreq, length / sfreq, f"artfctdef.{kind}"))
    return marks
