"""Turns trigger channels into events."""

import dataclasses
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from jaxeeg.errors import listed
from jaxeeg.io import limits
from jaxeeg.io.channels.names import is_trigger, may_be_trigger
from jaxeeg.io.channels.pulses import RECOVERY, find_pulses, levels_of
from jaxeeg.io.raw_file import RawFile, lasting, row_chunks
from jaxeeg.io.recording import Event

TRIGGER_KINDS = frozenset({"stim", "trig", "trigger", "triggers", "marker", "markers", "event"})
_MAX_CODES = 4096  # a channel with more distinct values is a measurement or a counter
_FEW = 30  # changes of level, which are too few to call a line noisy


class _Runs(NamedTuple):
    """The stretches of one code that make up a line."""

    starts: np.ndarray
    lengths: np.ndarray
    codes: np.ndarray


def with_trigger_events(file: RawFile, rows: Iterable[int] | None = None) -> RawFile:
    """Adds the events on these rows, or else on the file's trigger channels: a line's codes, or its pulses."""
    if not file.sfreq > 0:
        return file  # assembling it will ask for the rate
    rows, are_certain = _trigger_rows(file) if rows is None else (list(rows), True)
    lines, warnings, unusable = {}, list(file.warnings), []
    for row in rows:
        if (runs := _runs_of(file, row)) is not None:
            lines[row] = _coded_events(file, row, runs, warnings)
        elif are_certain:
            lines[row] = _pulse_events(file, row, warnings)
            unusable += [] if lines[row] else [repr(file.labels[row])]
    if unusable:
        warnings.append(
            f"These trigger channels hold neither codes nor pulses, and gave no events: {listed(unusable)}."
        )
    return dataclasses.replace(file, events=(*file.events, *_merged(file, lines)), warnings=tuple(warnings))


def _trigger_rows(file: RawFile) -> tuple[list[int], bool]:
    """The rows to read, and whether they are surely triggers. A channel such as STI 014 sums up the single lines."""
    if named := [row for row, label in enumerate(file.labels) if is_trigger(label)]:
        return named, True
    described = {event.name for event in file.events}
    if typed := [row for row, kind in enumerate(file.kinds) if kind.casefold() in TRIGGER_KINDS]:
        return [row for row in typed if file.labels[row] not in described], True
    return [row for row, label in enumerate(file.labels) if not described and may_be_trigger(label)], False


def _merged(file: RawFile, lines: dict[int, list[Event]]) -> Iterator[Event]:
    """The events of all lines. A line that mirrors another counts once, and one line per kind of event names it."""
    distinct = {tuple(events): row for row, events in reversed(lines.items()) if events}
    names = {row: {event.name for event in events} for events, row in distinct.items()}
    for events, row in reversed(distinct.items()):
        is_shared = any(names[row] & own for other, own in names.items() if other != row)
        if len(names[row]) == 1 and (is_shared or (len(lines) > 1 and not is_trigger(file.labels[row]))):
            yield from (event._replace(name=file.labels[row].strip()) for event in events)
        else:
            yield from events


def _runs_of(file: RawFile, row: int) -> _Runs | None:
    """The line as whole numbers, or None if it is analog: if rounding would make events up, or lose them all."""
    length = file.samples_of(row)
    starts, codes = [np.zeros(0, int)], [np.zeros(0)]
    last, count, moves, undecided, levels = np.nan, 0, 0, False, set()
    for start, (chunk,) in row_chunks(file.read_rows, [row], length):
        values = np.nan_to_num(chunk.astype(float), posinf=0, neginf=0)
        rounded = np.rint(values)
        changes = np.flatnonzero(np.diff(rounded, prepend=last))
        starts.append(start + changes)
        codes.append(rounded[changes])
        last, count = rounded[-1], count + len(changes)
        moves += int(np.count_nonzero(np.diff(values)))
        undecided |= bool((np.abs(values - rounded) > 0.4).any())
        levels.update(np.unique(codes[-1]).tolist())
        if count > limits.MAX_EVENTS or len(levels) > _MAX_CODES:
            return None
    at = np.concatenate(starts)
    runs = _Runs(at, np.diff(at, append=length), np.concatenate(codes))
    is_noisy = moves > max(length / 4, _FEW)
    is_analog = (moves and count == 1) or (is_noisy and (undecided or runs.codes.all()))
    return None if is_analog or _is_restless(runs, length, file.rates[row]) else runs


def _is_restless(runs: _Runs, length: int, sfreq: float) -> bool:
    """Whether the codes are noise, the flicker of a converter's last bit, or the steps of filtered edges."""
    starts, lengths, codes = runs
    if len(codes) < _FEW:
        return False
    is_brief = lengths == 1
    recurs = (codes[2:] == codes[:-2]) & (starts[2:] - starts[:-2] < RECOVERY * sfreq)
    flickers = recurs & (is_brief[:-2] | is_brief[1:-1])
    steps = is_brief[1:] & is_brief[:-1] & (codes[1:] != 0) & (codes[:-1] != 0)
    is_busy = len(codes) > max(length / 4, 40 * length / sfreq)
    return bool(is_busy or flickers.mean() > 0.05 or steps.mean() > 0.2)


def _coded_events(file: RawFile, row: int, runs: _Runs, warnings: list[str]) -> list[Event]:
    """An event for each stretch of one code, except that at which the line rests."""
    label, sfreq = file.labels[row].strip(), file.rates[row]
    starts, lengths, codes = _settled(runs, sfreq)
    rests = codes == 0
    if len(codes) and codes[0]:
        at_first = codes == codes[0]
        share = lengths[at_first].sum() / lengths.sum()
        is_status = label.casefold() == "status"
        # Unless it gives way to short pulses only, the first code may be a condition that simply lasts long.
        if share > 0.8 and at_first.sum() > 2 and at_first[-1] and np.median(lengths[~at_first]) <= sfreq / 2:
            rests = at_first if (rests | at_first).all() else rests | at_first
            if not is_status:
                warnings.append(f"The trigger channel {label!r} rests at {codes[0]:.0f}, so that code gave no events.")
        elif is_status and share > 0.5:
            rests |= at_first
    return [
        _event(start, length, sfreq, str(int(code)))
        for start, length, code in zip(*(column[~rests].tolist() for column in (starts, lengths, codes)), strict=True)
    ]


def _settled(runs: _Runs, sfreq: float) -> _Runs:
    """Without the single samples that catch a port while its bits are changing, such as the 1 in 0, 1, 3, 3, 3."""
    starts, lengths, codes = runs
    if len(codes) < 3 or sfreq < 100 or not 0 <= codes.min() <= codes.max() < 2**32:
        return runs
    before, own, after = (codes[shift : len(codes) - 2 + shift].astype(np.int64) for shift in range(3))
    is_part = (lengths[1:-1] == 1) & (own != 0) & (own & ~(before | after) == 0)
    rising = np.pad(is_part & (before == 0) & (lengths[2:] > 2), 1)
    falling = np.pad(is_part & (after == 0) & (lengths[:-2] > 2), 1)
    # A code starts with its first bit.
    starts, kept = np.where(np.roll(rising, 1), starts - 1, starts), ~(rising | falling)
    return _Runs(starts[kept], np.diff(starts[kept], append=lengths.sum()), codes[kept])


def _pulse_events(file: RawFile, row: int, warnings: list[str]) -> list[Event]:
    """An event for each pulse. Its name must be the same in the next recording, whatever the noise."""
    label, sfreq = file.labels[row].strip(), file.rates[row]
    line = np.empty(file.samples_of(row), np.float32)
    for start, (chunk,) in row_chunks(file.read_rows, [row], len(line)):
        line[start : start + len(chunk)] = chunk
    pulses, rest = find_pulses(line, sfreq)
    if not pulses:
        return []
    limits.check_events(file.path, len(pulses))
    values = np.array([pulse.height for pulse in pulses]) + rest
    codes = np.rint(values)
    if abs(rest) < 0.1 and codes.all() and np.abs(codes).max() < 256 and np.abs(values - codes).max() < 0.35:
        names = [str(int(code)) for code in codes]
    else:
        heights = [f"{label} {float(f'{level:.2g}'):g}" for level in levels_of(pulses)]
        names = heights if len(set(heights)) > 1 else [label] * len(pulses)
    warnings.append(f"The trigger channel {label!r} is an analog line, so its pulses were taken for the events.")
    return [_event(pulse.start, pulse.length, sfreq, name) for pulse, name in zip(pulses, names, strict=True)]


def _event(start: int, length: int, sfreq: float, name: str) -> Event:
    return Event(start / sfreq, lasting(length, sfreq), name)
