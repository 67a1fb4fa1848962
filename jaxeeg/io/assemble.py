"""From what a file holds to a `Recording`: the one place where names, units, rates and limits are settled."""

import bisect
import dataclasses
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from fractions import Fraction

import numpy as np

from jaxeeg.errors import InputError, listed
from jaxeeg.io import limits
from jaxeeg.io.channels import units
from jaxeeg.io.channels.choice import candidate_rows, choose, spelled
from jaxeeg.io.channels.montages import Point, is_numbered_cap
from jaxeeg.io.channels.names import bare_label, canonical_names, is_trigger
from jaxeeg.io.channels.triggers import with_trigger_events
from jaxeeg.io.options import ReadOptions
from jaxeeg.io.quiet import blaming
from jaxeeg.io.raw_file import RawFile, RowReader, at_rate, warned
from jaxeeg.io.recording import Event, Mark, Recording

_PROBES = 5
_PROBE_SECONDS = 2.0
_REACH = 16  # input samples on each side of an output sample
_TAPS = np.arange(1 - _REACH, _REACH + 1)


def assemble(
    file: RawFile,
    options: ReadOptions,
    *,
    keep: Sequence[str] | None = None,
    positions: Mapping[str, Point] | None = None,
) -> Recording:
    """The EEG of a file.

    `keep` restricts it to these canonical names, in this order. `positions` are measured ones, by stored label.
    """
    limits.check_channel_count(file.path, len(file.labels))
    if len(file.labels) != len(file.rates):
        raise InputError(
            f"{file.path} holds {len(file.rates)} channels where {len(file.labels)} are expected. "
            "Check that it belongs to this corpus."
        )
    bad_rows = {row for row, label in enumerate(file.labels) if label in file.bad}
    file = _with_names(_with_rate(file, options.sfreq), options.channels)
    rows, names, places, warnings = choose(file, options.montage, keep, positions or {})

    fastest = max(rows, key=lambda row: file.rates[row])
    sfreq, n_samples = file.rates[fastest], file.samples_of(fastest)
    limits.check_timing(file.path, sfreq, n_samples)
    if slower := [f"{spelled(file, row)} ({file.rates[row]:g} Hz)" for row in rows if file.rates[row] < sfreq]:
        warnings.append(f"Upsampled to the {sfreq:g} Hz of the other channels: {listed(slower)}.")
    gaps = _tidy_gaps(file.gaps, sfreq / file.sfreq, n_samples)
    if missing := [stop - start for start, stop in gaps if stop > start]:
        warnings.append(f"The recording has {len(missing)} gap(s), {sum(missing) / sfreq:g} s in all.")
    read_samples = _sample_reader(file, rows, _scales(file, rows, options.unit, warnings), fastest, gaps)
    events = _tidy_events(file, n_samples / sfreq, warnings)
    marks = _tidy_marks(file, dict(zip(rows, names, strict=True)), n_samples / sfreq, warnings)
    warnings += _amplitude_warnings(read_samples, sfreq, n_samples, file.units[fastest])
    kept = set(rows)
    return Recording(
        path=str(file.path),
        sfreq=float(sfreq),
        n_samples=int(n_samples),
        channels=tuple(names),
        positions=places,
        read_samples=read_samples,
        events=events,
        gaps=gaps,
        marks=marks,
        epoch_start=file.epoch_start,
        bad_channels=tuple(name for row, name in zip(rows, names, strict=True) if row in bad_rows),
        ignored_channels=tuple(spelled(file, row) for row in range(len(file.labels)) if row not in kept),
        warnings=tuple(dict.fromkeys([*file.warnings, *warnings])),
    )


def _with_rate(file: RawFile, sfreq: float | None) -> RawFile:
    if math.isnan(file.sfreq):
        if sfreq is None:
            raise InputError(f"{file.path} does not give its sampling rate. Pass it in Hz with --sfreq.")
        return at_rate(file, sfreq)
    if sfreq is not None and not any(math.isclose(rate, sfreq, rel_tol=1e-6) for rate in file.rates):
        return warned(file, f"--sfreq {sfreq:g} was not used: the file gives {file.sfreq:g} Hz.")
    return file


def _with_names(file: RawFile, given: Sequence[str] | None) -> RawFile:
    if given is None:
        return file
    candidates = candidate_rows(file)
    own = [file.labels[row] for row in candidates]
    known = [name for name in canonical_names(own) if name]
    if 2 * len(known) > len(own) and not is_numbered_cap([bare_label(label) for label in own]):
        if known == [name for name in canonical_names(given) if name]:
            return file
        return warned(file, f"--channels {listed(given)} was not used: the file names its own ({listed(known)}).")
    rows = range(len(file.labels)) if len(given) == len(file.labels) else candidates
    if len(given) != len(rows):
        raise InputError(
            f"{file.path} holds {len(candidates)} signal channels, but --channels gives {len(given)} names "
            f"({listed(given)}). Give one name for each, in stored order."
        )
    names = dict(zip(rows, given, strict=True))
    relabelled = [(file.labels[row], name) for row, name in names.items()]
    renamed = dataclasses.replace(
        file,
        labels=tuple(names.get(row, label) for row, label in enumerate(file.labels)),
        positions={name: file.positions[label] for label, name in relabelled if label in file.positions},
    )
    return with_trigger_events(renamed, [row for row in candidates if is_trigger(names[row])])


def _scales(file: RawFile, rows: Sequence[int], given: str | None, warnings: list[str]) -> np.ndarray:
    """(rows,) microvolts per stored unit."""
    fallback = 1.0 if given is None else units.option_microvolts(given)
    scales: dict[str | None, float] = {}
    for unit in dict.fromkeys(file.units[row] for row in rows):
        stated = units.microvolts_per(unit or "")
        scales[unit] = stated or fallback
        if stated and given is not None and stated != fallback:
            warnings.append(f"--unit {given} was not used: the file gives {unit}.")
        elif not stated and given is None and unit is not None:
            problem = f"The unit {unit!r} is not known" if unit.strip() else "The unit is blank"
            warnings.append(f"{problem}, so microvolts were assumed. If that is wrong, pass --unit.")
    return np.array([scales[file.units[row]] for row in rows], np.float32)


def _tidy_gaps(gaps: Iterable[tuple[int, int]], ratio: float, n_samples: int) -> tuple[tuple[int, int], ...]:
    """Sorted, merged and inside the recording, after a change of rate by `ratio`."""
    merged: list[tuple[int, int]] = []
    for first, last in sorted(gaps):
        start, stop = max(round(first * ratio), 0), min(round(last * ratio), n_samples)
        if stop <= 0 or start >= n_samples or stop < start:
            continue
        if merged and start <= merged[-1][1]:
            start, earlier_stop = merged.pop()
            stop = max(stop, earlier_stop)
        merged.append((start, stop))
    return tuple(merged)


def _tidy_events(file: RawFile, seconds: float, warnings: list[str]) -> tuple[Event, ...]:
    limits.check_events(file.path, len(file.events))
    inside = [event for event in file.events if event.onset <= seconds and event.onset + event.duration >= -1e-9]
    if len(inside) < len(file.events):
        warnings.append(f"{len(file.events) - len(inside)} event(s) lie outside the recording and were dropped.")
    return tuple(sorted(inside, key=lambda event: event.onset))


def _tidy_marks(file: RawFile, names: Mapping[int, str], seconds: float, warnings: list[str]) -> tuple[Mark, ...]:
    """Sorted, inside the recording, and on the channels that are kept, whose `names` are given by row."""
    limits.check_events(file.path, len(file.marks))
    marks, elsewhere = set(), set()
    for onset, duration, name, rows in file.marks:
        channels = tuple(dict.fromkeys(names[row] for row in rows if row in names))
        if rows and not channels:
            elsewhere.add(name)
        elif onset < seconds and (onset >= 0 or onset + duration > 0):
            length = min(duration + min(onset, 0.0), seconds - max(onset, 0.0))
            marks.add(Mark(max(onset, 0.0), length, name, channels if len(channels) < len(names) else ()))
    if marks:
        warnings.append(
            f"These annotations mark bad signal, which is not used: {listed(sorted({m.name for m in marks}))}."
        )
    if elsewhere:
        warnings.append(
            f"Annotations of bad signal on channels that are not read have no effect: {listed(sorted(elsewhere))}."
        )
    return tuple(sorted(marks))


def _sample_reader(
    file: RawFile, rows: Sequence[int], scales: np.ndarray, fastest: int, gaps: Sequence[tuple[int, int]]
) -> Callable[[int, int], np.ndarray]:
    path, sfreq, n_samples = file.path, file.rates[fastest], file.samples_of(fastest)
    groups = []  # one per rate: its reader, its stored rows and their places in the result
    for rate in {file.rates[row] for row in rows}:
        places = [place for place, row in enumerate(rows) if file.rates[row] == rate]
        members = [rows[place] for place in places]
        read = file.read_rows
        if rate < sfreq:
            read = _upsampled(read, rate / sfreq, file.samples_of(members[0]), gaps)
        groups.append((read, members, places))
    gap_stops = [stop for _, stop in gaps]
    rescale = bool((scales != 1).any())

    def read_samples(start: int, stop: int) -> np.ndarray:
        if not 0 <= start <= stop <= n_samples:
            raise IndexError(f"Samples {start} to {stop} are not within the {n_samples} of {path}.")
        if start == stop:
            return np.empty((len(rows), 0), np.float32)
        # A value beyond float32 becomes infinite, which the store marks like any other that is not finite.
        with blaming(path, "a recording"), np.errstate(over="ignore", invalid="ignore"):
            if len(groups) == 1:
                signal = np.ascontiguousarray(groups[0][0](rows, start, stop), np.float32)
            else:
                signal = np.empty((len(rows), stop - start), np.float32)
                for read, members, places in groups:
                    signal[places] = read(members, start, stop)
            if rescale:
                signal *= scales[:, None]
        for first, last in gaps[bisect.bisect_right(gap_stops, start) :]:
            if first >= stop:
                break
            signal[:, max(first - start, 0) : last - start] = np.nan
        return signal

    return read_samples


def _upsampled(read_rows: RowReader, ratio: float, n_slow: int, gaps: Sequence[tuple[int, int]]) -> RowReader:
    """A reader at 1 / `ratio` times the rate, with the same values however it is sliced.

    `gaps` count fast samples, and nothing is interpolated across them.
    """
    step = Fraction(ratio).limit_denominator(100_000)
    distances = _TAPS - np.arange(step.denominator)[:, None] / step.denominator  # (phases, taps)
    weights = np.sinc(distances) * np.i0(8 * np.sqrt(1 - (distances / _REACH) ** 2))
    weights /= weights.sum(axis=1, keepdims=True)  # so that an offset passes without ripple
    resumes = np.array([0, *(stop for _, stop in gaps)])
    firsts = np.minimum(np.round(resumes * ratio).astype(int), n_slow - 1)
    lasts = np.maximum(np.array([*(round(start * ratio) for start, _ in gaps), n_slow]) - 1, firsts)

    def read(rows: Sequence[int], start: int, stop: int) -> np.ndarray:
        wanted = np.arange(start, stop)
        before, phase = np.divmod(wanted * step.numerator, step.denominator)
        stretch = np.searchsorted(resumes, wanted, side="right") - 1
        first, last = firsts[stretch], lasts[stretch]
        low = int(np.clip(before[0] - _REACH, first[0], last[0]))
        high = int(np.clip(before[-1] + _REACH, first[-1], last[-1])) + 1
        slow = read_rows(rows, low, high)
        fast = np.zeros((len(rows), stop - start))
        for column, tap in enumerate(_TAPS):
            fast += slow[:, np.clip(before + tap, first, last) - low] * weights[phase, column]
        return fast

    return read


def _amplitude_warnings(
    read_samples: Callable[[int, int], np.ndarray], sfreq: float, n_samples: int, unit: str | None
) -> list[str]:
    length = min(round(_PROBE_SECONDS * sfreq), n_samples, 4096)
    starts = np.linspace(0, n_samples - length, min(_PROBES, n_samples // length)).astype(int).tolist()
    with np.errstate(invalid="ignore"):
        spreads = np.concatenate([read_samples(start, start + length).std(axis=1, dtype=float) for start in starts])
    spreads = np.sort(spreads[spreads > 0])
    low, high = units.PLAUSIBLE_MICROVOLTS
    if not spreads.size or low <= (typical := spreads[spreads.size // 2]) <= high:
        return []
    stated = units.microvolts_per(unit or "") is not None
    remedy = "The file may state the wrong unit." if stated else "Give the right unit with --unit."
    return [f"The amplitude is implausible for EEG: a typical channel varies by {typical:.3g} µV. {remedy}"]
