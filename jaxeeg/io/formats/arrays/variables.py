"""Finds the signal, and what describes it, among the named arrays of a MAT or NPZ file."""

import dataclasses
import math
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxeeg.errors import InputError, listed
from jaxeeg.io import limits
from jaxeeg.io.channels.names import canonical_name
from jaxeeg.io.channels.triggers import with_trigger_events
from jaxeeg.io.formats.arrays import trials
from jaxeeg.io.formats.arrays.axes import CHANNELS, SAMPLES, TRIALS, Order, order_of, stated_order
from jaxeeg.io.formats.arrays.mat import is_object, scalar
from jaxeeg.io.formats.arrays.trials import Columns
from jaxeeg.io.formats.lazy import recently_loaded
from jaxeeg.io.options import ReadOptions
from jaxeeg.io.raw_file import RawFile, at_rate, from_reader, warned

_SIGNAL = re.compile(r"(raw|eeg)?(data|eeg|signals?)|x|raw")
_RATE = re.compile(r"sfreq|fs|srate|sr|fsample|sampl(e|ing)(rate|freq(uency)?)(hz)?|rate")
_NAMES = re.compile(r"(ch|chan|channel|electrode)s?(names?|labels?)?|clab|labels?|names")
_UNIT = re.compile(r"units?")
_TIME = re.compile(r"t|times?(ms|s|sec|vec(tor)?|axis|points)?|timestamps?|tvec")
_AXES = re.compile(r"dimord(er)?|dims|dim(ension)?(s|names)|axes|axisnames|order|layout")
_CLASSES = re.compile(
    r"(train|test|true|trial|class)?(y|labels?)(train|test|true)?|class(es)?|targets?|cond(ition)?s?|trialinfo"
    r"|events?|(event|trial|stim(ulus)?)(codes?|ids?|types?)|codes?|markers?|triggers?"
)
_COUNTS = {
    TRIALS: re.compile(r"(n|nb|num)?(trials?|epochs?)"),
    CHANNELS: re.compile(r"(n|nb|num)?(chan|channel|electrode)s?"),
    SAMPLES: re.compile(r"(n|nb|num)?(pnts|points|samples|times|timepoints|frames)"),
}
_LONGEST_STEP = 0.02  # times that are this close are seconds; further apart, they might be milliseconds
_MIN_SAMPLES = 16


def channels_first(path: Path, shape: tuple[int, ...], n_names: int | None) -> bool:
    """Whether a two-dimensional array is (channels, samples). The names decide, or else the shorter side."""
    by_names = n_names in shape and shape[0] != shape[1]
    first = shape[0] == n_names if by_names else shape[0] <= shape[1]
    limits.check_channel_count(path, shape[0] if first else shape[1])
    return first


def from_variables(path: Path, load: Callable[[], Mapping[str, Any]], options: ReadOptions) -> RawFile:
    """`load` gives the variables by name, with dictionaries for structs. It is called again when they are needed."""
    found = dict(_leaves(recently_loaded(load)))
    name = _signal_name(path, found)
    # `labels` may as well hold a class for each trial, so a list counts only if it could name the channels.
    lists = [texts for value in _matching(found, _NAMES) if (texts := _texts(value))]
    lists = [*filter(_is_montage, lists), *(texts for texts in lists if len(set(texts)) == len(texts))]
    labels = lists[0] if lists else None
    sfreq, columns = _rate(path, found), _label_columns(found, name)
    times = _times(found, sfreq or options.sfreq)
    shape, order, assumed = _layout(path, found, name, labels or options.channels, columns, times)

    def arrange() -> np.ndarray:
        """A view of the signal as (trials, channels, samples)."""
        return dict(_leaves(recently_loaded(load)))[name].reshape(shape).transpose(order)

    count, rows, length = arrange().shape
    unit = next((units for value in _matching(found, _UNIT) if (units := _texts(value))), [None])

    def read_rows(chosen: Sequence[int], start: int, stop: int) -> np.ndarray:
        first = start // length
        touched = arrange()[first : -(-stop // length)]
        if len(touched) == 1:
            return touched[0][list(chosen), start - first * length : stop - first * length]
        return np.concatenate(touched[:, list(chosen)], axis=1)[:, start - first * length : stop - first * length]

    raw_file = from_reader(
        path,
        read_rows,
        (rows, count * length),
        sfreq=options.sfreq if sfreq is None else sfreq,
        labels=labels,
        unit=unit[0],
        gaps=[(trial * length, trial * length) for trial in range(1, count)],
    )
    if len(unit) == rows:
        raw_file = dataclasses.replace(raw_file, units=tuple(unit))
    if count > 1:
        warnings = [assumed or f"The array {name!r} was read as {count} trials of {rows} channels by {length} samples."]
        columns = {key: column for key, column in columns.items() if len(column) == count}
        unused = [key for key in _class_names(found) if key != name and _texts(found[key]) != labels]
        if unused and not columns:
            problem = f"{listed(unused)} is no plain vector of {count} numbers or texts"
            warnings.append(f"The trials have no labels: {problem}. Save one as `y`.")
        own = next((vector for vector in times if vector.size == length), None)
        raw_file = _with_trials(warned(raw_file, *warnings), count, columns, own)
    return with_trigger_events(raw_file)


def _layout(
    path: Path,
    found: Mapping[str, Any],
    name: str,
    names: Sequence[str] | None,
    columns: Columns,
    times: Sequence[np.ndarray],
) -> tuple[tuple[int, ...], Order, str]:
    """The signal's shape with three axes, their order, and a warning if that is an assumption."""
    array = np.atleast_2d(np.squeeze(found[name]))
    if array.ndim == 2 and not _is_one_channel(found[name], names, columns):
        first = channels_first(path, array.shape, len(names) if names else None)
        return (1, *array.shape), (0, 1, 2) if first else (0, 2, 1), ""
    counts = [(role, scalar(value)) for role, pattern in _COUNTS.items() for value in _matching(found, pattern)]
    clues = [
        *([(CHANNELS, len(names))] if names else []),
        *((role, int(count)) for role, count in counts if count.is_integer()),
        *((TRIALS, len(column)) for column in columns.values() if trials.repeats(column)),
        *((SAMPLES, vector.size) for vector in times),
        # Values that do not recur might as well number the channels.
        *((TRIALS, len(column)) for column in columns.values() if names),
    ]
    stated = next(filter(None, (stated_order(" ".join(_texts(value))) for value in _matching(found, _AXES))), None)
    if array.ndim == 2:
        array, clues = array[:, None], [(CHANNELS, 1), *clues]
        stated = stated and ((0, 1, 2) if stated[TRIALS] < stated[SAMPLES] else (2, 1, 0))
    return array.shape, *order_of(path, name, array, stated, clues)


def _with_trials(raw_file: RawFile, count: int, columns: Columns, times: np.ndarray | None) -> RawFile:
    """Adds an event for each trial: its class from time zero on, or else `trial` for the whole of it."""
    classes, warnings = trials.classes_of(columns)
    if math.isnan(raw_file.sfreq) and (step := trials.step_of(times)) < _LONGEST_STEP:
        raw_file = at_rate(raw_file, float(f"{1 / step:.6g}"))
    if not raw_file.sfreq > 0:
        return raw_file  # assembling it will ask for the rate
    starts = range(0, raw_file.n_samples + 1, raw_file.n_samples // count)
    firsts = [trials.first_sample(times) if classes else 0] * count
    events, epoch_start = trials.trial_events(classes or ["trial"] * count, starts, firsts, raw_file.sfreq)
    return dataclasses.replace(warned(raw_file, *warnings), events=tuple(events), epoch_start=epoch_start)


def _leaves(variables: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in variables.items():
        if isinstance(value, Mapping):
            yield from _leaves(value, f"{prefix}{name}.")
        else:
            yield prefix + name, value


def _is(name: str, pattern: re.Pattern[str]) -> bool:
    return pattern.fullmatch(trials.plain_name(name)) is not None


def _matching(found: Mapping[str, Any], pattern: re.Pattern[str]) -> list[Any]:
    return [value for name, value in found.items() if _is(name, pattern)]


def _texts(value: Any) -> list[Any]:
    """The strings of a string, a list of strings or an array of them; nothing for any other value."""
    items = value.ravel().tolist() if isinstance(value, np.ndarray) and value.dtype.kind in "USO" else value
    items = [items] if isinstance(items, str) else items
    if not isinstance(items, list) or len(items) > limits.MAX_CHANNELS:
        return []
    items = [item.decode("latin-1") if isinstance(item, bytes) else item for item in items]
    return [item.strip() for item in items] if all(isinstance(item, str) for item in items) else []


def _signal_name(path: Path, found: Mapping[str, Any]) -> str:
    arrays = {
        name: value
        for name, value in found.items()
        if isinstance(value, np.ndarray) and value.dtype.kind in "iuf" and max(value.shape, default=0) >= _MIN_SAMPLES
    }
    arrays = {name: value for name, value in arrays.items() if not _is(name, _TIME) and not _is(name, _NAMES)}
    if not arrays:
        raise InputError(
            f"{path} holds no array of real numbers that could be a signal (it has {listed(found) or 'nothing'}). "
            "Save the signal as `data`, channels by samples."
        )
    matrices = {name: value for name, value in arrays.items() if np.squeeze(value).ndim > 1} or arrays
    largest = max(value.size for value in matrices.values())
    rivals = [name for name, value in matrices.items() if value.size * 20 > largest]
    named = [name for name in rivals if _is(name, _SIGNAL)]
    if len(named) != 1 and len(rivals) > 1:
        shapes = listed(f"{name} {matrices[name].shape}" for name in rivals)
        raise InputError(
            f"{path} holds several arrays that could be the signal: {shapes}. Name the right one `data`, save each "
            "in a file of its own, or pass --corpus if this is a known corpus."
        )
    return (named or rivals)[0]


def _class_names(found: Mapping[str, Any]) -> list[str]:
    return sorted(name for name in found if _is(name, _CLASSES))


def _label_columns(found: Mapping[str, Any], signal: str) -> Columns:
    """The variables that might give a class for each trial. One as long as a continuous signal does not."""
    sides = set(found[signal].shape)
    if np.squeeze(found[signal]).ndim < 3:
        sides = {side for side in sides if side <= limits.MAX_CHANNELS}
    columns: Columns = {}
    for name in _class_names(found):
        value = found[name]
        shape = (len(value),) if isinstance(value, list) else getattr(value, "shape", ())
        if name != signal and sides & set(shape) and math.prod(shape) <= limits.MAX_EVENTS:
            columns |= {} if is_object(value) or _is_montage(_texts(value)) else trials.columns_of(name, value)
    return columns


def _is_montage(texts: Sequence[str]) -> bool:
    return any(map(canonical_name, texts)) and not trials.repeats(texts)


def _is_one_channel(array: np.ndarray, names: Sequence[str] | None, columns: Columns) -> bool:
    """Whether an array with two long sides holds the trials of a single channel."""
    sides = np.squeeze(array).shape
    if len(sides) != 2 or (names and len(names) > 1):
        return False
    is_labelled = any(
        len(column) in (sides if names else [min(sides)]) and trials.repeats(column) for column in columns.values()
    )
    return is_labelled or (array.ndim == 3 and (bool(names) or array.shape[1] == 1))


def _times(found: Mapping[str, Any], sfreq: float | None) -> list[np.ndarray]:
    """The vectors that could time a trial's samples: in seconds, milliseconds or samples. Others may be its onsets."""
    steps = [(value, trials.step_of(value)) for value in _matching(found, _TIME)]
    if not sfreq:
        return [value for value, step in steps if step > 0]
    return [value for value, step in steps if any(abs(step * sfreq / unit - 1) < 0.1 for unit in (1, 1000, sfreq))]


def _rate(path: Path, found: Mapping[str, Any]) -> float | None:
    values = [np.asarray(value) for value in _matching(found, _RATE) if not isinstance(value, list)]
    rates = {float(value.item()) for value in values if value.size == 1 and value.dtype.kind in "iuf"}
    if len(rates) > 1:
        raise InputError(f"{path} gives several sampling rates: {listed(sorted(rates))}. Save it with one, as `sfreq`.")
    return rates.pop() if rates else None
