"""Tells clocks, counters, accelerometers and codes from EEG by their values, for columns whose names do not."""

import numpy as np

from jaxeeg.io.raw_file import RowReader, row_chunks

_FEWEST = 32  # samples that show what a column is
_PROBE = 1024
_MOST_CODES = 64
_GRAVITY = (1.0, 9.81, 1000.0, 9810.0)  # in g, m/s², mg and mm/s²


def counts_evenly(values: np.ndarray) -> bool:
    """Whether (values,) rise like a clock or a counter, which no EEG does."""
    steps = np.diff(values)
    return len(steps) >= 7 and bool((steps > 0).all() and np.quantile(steps, 0.9) < 1.5 * np.median(steps))


def is_unix_time(values: np.ndarray) -> bool:
    """Whether (values,) are seconds since 1970, or thousandths, millionths or billionths of them."""
    stamps = values[np.isfinite(values) & (values != 0)]
    if len(stamps) <= len(values) / 2:
        return False
    fits = any(stamps.min() / scale > 1e9 and stamps.max() / scale < 4e9 for scale in (1, 1e3, 1e6, 1e9))
    steps = np.diff(stamps)
    return fits and bool(np.ptp(stamps) < stamps[0] / 1000 and (steps < 0).sum() <= len(steps) / 3)


def is_clock(values: np.ndarray) -> bool:
    """Whether (values,) keep pace with time, evenly or in bursts, other than by counting the rows."""
    steps = np.diff(values)
    if is_unix_time(values):
        return True
    if len(steps) < _FEWEST or not (steps >= 0).all() or np.median(steps[steps > 0] if steps.any() else 0) in (0, 1):
        return False
    early, late = (half.sum() for half in np.array_split(steps, 2))
    return counts_evenly(values) or bool((steps > 0).sum() >= 7 and late / 1.5 < early < late * 1.5)


def is_counter(values: np.ndarray) -> bool:
    """Whether (values,) only rise, or rise in whole steps and start again."""
    steps = np.diff(values[np.isfinite(values)])
    rises, drops = steps[steps > 0], steps[steps < 0]
    if len(rises) < 16 or not len(drops):
        return len(rises) >= 16
    restarts = np.median(drops) <= -7 * np.median(rises)
    return bool(len(drops) <= len(rises) / 7 and restarts and (steps == np.rint(steps)).all())


def is_held(values: np.ndarray) -> bool:
    """Whether (values,) mostly repeat or are missing, like the readings of a slower sensor."""
    return bool((np.diff(np.nan_to_num(values)) == 0).mean() >= 0.5)


def liveliness(table: np.ndarray) -> float:
    """The mean step of a typical row of (rows, samples)."""
    return float(np.median(np.abs(np.diff(np.nan_to_num(table))).mean(axis=1)))


def gravity_of(axes: np.ndarray) -> float | None:
    """The value of 1 g, if (3, samples) could be an accelerometer. Between its readings, it may be zero or missing."""
    norms = np.linalg.norm(np.nan_to_num(axes), axis=0)
    if np.count_nonzero(norms) < 3:
        return None
    low, high = np.quantile(norms[norms > 0], [0.25, 0.75])
    return next((gravity for gravity in _GRAVITY if 0.8 * gravity < low and high < 1.2 * gravity), None)


def find_roles(read: RowReader, length: int, labels: dict[int, str], unknown: list[int]) -> dict[int, str]:
    """What each of the `unknown` rows holds, where that is no EEG. `labels` has every row that may be EEG, in order."""
    if length < _FEWEST or not unknown:
        return {}
    rows = list(labels)
    starts = range(0, length - _PROBE + 1, (length - _PROBE) // 3) if length > 4 * _PROBE else [0]
    size = _PROBE if len(starts) > 1 else length
    table = np.hstack([read(rows, start, start + size) for start in starts]).astype(float)
    table[~np.isfinite(table)] = np.nan
    probe = dict(zip(rows, table, strict=True))
    roles = {row: "counter or clock" for row in unknown if is_counter(probe[row])}
    if not (lively := [row for row in rows if row not in roles and not is_held(probe[row])]):
        return {}
    axes = _accelerometer(probe, [row for row in unknown if row not in roles], lively)
    roles |= dict.fromkeys(axes, "accelerometer")
    for row in unknown:
        if row not in roles and row not in lively and (role := _code_role(read, row, length, probe[row])):
            roles[row] = role
    lively = [row for row in lively if row not in roles]
    if axes and lively[0] < axes[0]:  # a device lists its EEG together, and then gyroscopes and the like
        roles |= {row: "other sensor" for row in unknown if row > axes[0] and row not in roles and not labels[row]}
    last = max((row for row in rows if row not in roles and not _is_constant(probe[row])), default=rows[-1])
    return roles | {row: "constant" for row in unknown if row > last and row not in roles and not labels[row]}


def _is_constant(values: np.ndarray) -> bool:
    """A channel that is stuck at the end of its range is large, and remains a channel."""
    known = values[np.isfinite(values)]
    return not len(known) or bool((known == known[0]).all() and abs(known[0]) < 1000)


def _accelerometer(probe: dict[int, np.ndarray], rows: list[int], lively: list[int]) -> list[int]:
    """Three neighbours that add up to 1 g. Offsets of EEG may do so too, so they must also differ from the rest."""
    found = []
    for row in rows:
        axes = [row, row + 1, row + 2]
        if not set(axes) <= set(rows) or not gravity_of(values := np.array([probe[axis] for axis in axes])):
            continue
        if others := [probe[other] for other in lively if other not in axes][:64]:
            usual = liveliness(np.array(others))
            if all(is_held(axis) or not usual / 10 < liveliness(axis[None]) < usual * 10 for axis in values):
                found.append((sum(bool(np.nan_to_num(axis).any()) for axis in values), axes))
    return max(found, key=lambda pair: pair[0])[1] if found else []


def _code_role(read: RowReader, row: int, length: int, probe: np.ndarray) -> str | None:
    """For a row of a few whole numbers that seldom change: markers if it rests at zero, and otherwise a state."""
    if (np.diff(np.nan_to_num(probe)) != 0).mean() > 0.1:
        return None
    codes, zeros = np.zeros(0), 0
    for _, (chunk,) in row_chunks(read, [row], length):
        values = np.nan_to_num(chunk)
        codes, zeros = np.union1d(codes, values), zeros + int((values == 0).sum())
        if len(codes) > _MOST_CODES or (codes != np.rint(codes)).any() or np.abs(codes).max() >= 2**16:
            return None
    return None if len(codes) < 2 else "markers" if zeros >= length / 2 else "state"
