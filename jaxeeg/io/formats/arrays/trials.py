"""What describes the trials of a FieldTrip struct or an array: the class of each, and where its time is zero."""

import itertools
import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxeeg.errors import counted, listed
from jaxeeg.io.formats.arrays.mat import word
from jaxeeg.io.recording import Event

Columns = dict[str, list[str]]  # by name, with a cell for each trial; "" where a value is missing

_CLASS = re.compile(r"y|cond(ition)?s?|class(es)?|labels?|trialtype|(event)?value|trig(ger)?s?|(event)?codes?")
_NO_CLASS = re.compile(r"rt|latency|duration|onset|offset|(beg|end)?sample|trial|epoch|block|run|session|subj(ect)?")
_FEW = 12  # trials, which may well each have a class of their own


def plain_name(name: str) -> str:
    """`samplerate` for `info.Sample_Rate`."""
    return name.rpartition(".")[2].replace("_", "").casefold()


def columns_of(name: str, value: Any) -> Columns:
    """The columns of a vector, matrix, cell array, struct or table that has a row for each trial."""
    if isinstance(value, list) and value and all(isinstance(row, Mapping) for row in value):
        value = {field: [row.get(field) for row in value] for field in value[0]}
    if isinstance(value, Mapping):
        # Sorted, because the fields of a version 7.3 file come in another order each time.
        return {key: own for field in sorted(value) for key, own in columns_of(f"{name}.{field}", value[field]).items()}
    if isinstance(value, np.ndarray):
        value = np.atleast_1d(np.squeeze(value))
        if value.ndim == 2 and value.dtype.kind in "biuf" and np.isin(value, (0, 1)).all():
            value = next((hot.argmax(axis=1) for hot in (value, value.T) if (hot.sum(axis=1) == 1).all()), value)
        value = value.tolist()
    rows = [row if isinstance(row, list) else [row] for row in (value if isinstance(value, list) else [value])]
    columns = [[word(cell) for cell in column] for column in itertools.zip_longest(*rows)]
    if len(columns) == 1:
        return {name: columns[0]}
    return {f"column {number} of {name}": column for number, column in enumerate(columns, 1)}


def repeats(column: Sequence[str]) -> bool:
    """Whether values recur, as classes do and the names of channels do not."""
    filled = [cell for cell in column if cell]
    return 0 < 2 * len(set(filled)) <= len(filled)


def classes_of(columns: Columns) -> tuple[list[str], list[str]]:
    """The class of each trial, or nothing if no column holds classes; and warnings."""
    columns = {name: column for name, column in columns.items() if any(column)}
    usable = [name for name in columns if not _NO_CLASS.fullmatch(plain_name(name)) and _holds_codes(columns[name])]
    if not usable:
        remedy = "Put each trial's code there, or give the labels in a manifest."
        return [], [f"The trials have no labels: {listed(columns)} holds counts or measures. {remedy}"] * bool(columns)

    def merit(name: str) -> tuple[bool, ...]:
        values = set(columns[name]) - {""}
        varies = len(values) > 1
        return varies and repeats(columns[name]), varies, bool(_CLASS.fullmatch(plain_name(name))), values != {"0"}

    chosen = max(usable, key=merit)  # the first among equals, which is where trial functions put the trigger
    warnings = []
    if others := [name for name in columns if columns[name] != columns[chosen]]:
        warnings.append(
            f"The trials are labelled by {chosen}, and not by {listed(others)}. To use another, save it alone, or "
            "give the labels in a manifest."
        )
    if missing := columns[chosen].count(""):
        warnings.append(f"{chosen} gives no label for {counted(missing, 'trial')}.")
    return columns[chosen], warnings


def _holds_codes(column: Sequence[str]) -> bool:
    """False for what numbers the trials, and for measures such as reaction times."""
    try:
        numbers = np.array([float(cell) for cell in column if cell])
    except ValueError:
        return True
    if repeats(column):
        return True
    return all(map(float.is_integer, numbers)) and not (len(numbers) > _FEW and (np.diff(numbers) > 0).all())


def step_of(times: Any) -> float:
    """From one of (samples,) times to the next, in their own unit. NaN unless they rise evenly."""
    if not isinstance(times, np.ndarray) or times.dtype.kind not in "iuf" or np.squeeze(times).ndim != 1:
        return math.nan
    times = times.ravel().astype(float)
    if len(times) < 2 or not np.isfinite(times).all():
        return math.nan
    even, step = np.linspace(times[0], times[-1], len(times), retstep=True)
    return float(step) if np.abs(times - even).max() < step / 2 else math.nan


def first_sample(times: Any) -> int:
    """How many samples after time zero a trial with these (samples,) times begins; 0 if they do not tell."""
    step = step_of(times)
    return round(float(times.flat[0]) / step) if step > 0 else 0


def trial_events(
    classes: Sequence[str], starts: Sequence[int], firsts: Sequence[int], sfreq: float
) -> tuple[list[Event], float]:
    """An event from each trial's time zero to its end, as in EEGLAB's epochs; and the recording's `epoch_start`.

    `starts` is (trials + 1,) samples of the recording, and `firsts` is the `first_sample` of each trial. A trial that
    does not go on past its time zero has its event at its start.
    """
    events, delays = [], set()
    for name, start, stop, first in zip(classes, starts, starts[1:], firsts, strict=False):
        skipped = -first if 0 < -first < stop - start - 1 else 0
        delays.add((first + skipped) / sfreq)
        if name:
            events.append(Event((start + skipped) / sfreq, (stop - start - skipped) / sfreq, name))
    return events, delays.pop() if len(delays) == 1 else 0.0
