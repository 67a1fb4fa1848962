"""Tells which axes of a three-dimensional array hold its trials, channels and samples."""

import itertools
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from jaxeeg.errors import InputError
from jaxeeg.io import limits

TRIALS, CHANNELS, SAMPLES = range(3)
_AXIS_WORDS = (r"rpt|trial|epoch|subj|event", r"ch|elec|sensor", r"time|sampl|p(oi)?nt|frame")
_LONG_TRIAL = 64  # samples
_PROBE = 256  # steps along each axis that are enough to judge its smoothness

Order = tuple[int, ...]  # the axes of the trials, the channels and the samples
Clue = tuple[int, int]  # a role and a size: a variable says how many trials, channels or samples there are


def stated_order(names: str) -> Order | None:
    """The order that FieldTrip's `rpt_chan_time`, or `samples x channels x trials`, spells out."""
    words = re.findall(r"[a-z]+", names.casefold())
    roles = [role for word in words for role, pattern in enumerate(_AXIS_WORDS) if re.match(pattern, word)]
    roles = list(dict.fromkeys(roles))  # `time points` is one axis
    return tuple(map(roles.index, range(3))) if len(roles) == 3 else None


def order_of(
    path: Path, name: str, array: np.ndarray, stated: Order | None, clues: Iterable[Clue]
) -> tuple[Order, str]:
    """The order of the axes, and a warning if it had to be assumed.

    The surest clues come first. One that fits no axis, or contradicts those before it, is about something else.
    """
    orders: list[Order] = [stated] if stated else list(itertools.permutations(range(3)))
    for role, size in clues if array.ndim == 3 else ():
        orders = [order for order in orders if array.shape[order[role]] == size] or orders
    if array.ndim != 3 or len(orders) == 6:
        raise InputError(
            f"{path} holds {name!r} with shape {array.shape}, and its axes cannot be told apart. Save trials by "
            "channels by samples, and name the channels with --channels."
        )
    order = _likeliest(array, orders)
    trials, channels, samples = (array.shape[axis] for axis in order)
    limits.check_channel_count(path, channels)
    if len(orders) == 1:
        return order, ""
    return order, (
        f"Nothing in the file tells the axes of {name!r} {array.shape} apart, so it was assumed to hold {trials} "
        f"trials of {channels} channels by {samples} samples. To settle it, save it in a MAT or NPZ file with a "
        "variable `dimord` that names the axes in order, such as 'samples_channels_trials'."
    )


def _likeliest(array: np.ndarray, orders: Sequence[Order]) -> Order:
    shape = array.shape
    channel = min((order[CHANNELS] for order in orders), key=lambda axis: (shape[axis], axis != 1, axis))
    orders = [order for order in orders if order[CHANNELS] == channel]
    if len(orders) == 1:
        return orders[0]
    # EEG is smooth in time, and unrelated from one trial to the next. Mains hum can look unrelated at one lag only.
    for order in orders:
        is_unrelated = all(0.75 < _roughness(array, order[TRIALS], lag) < 1.25 for lag in (1, 2))
        if is_unrelated and _roughness(array, order[SAMPLES], 1) < 0.5:
            return order
    if channel == 1 and shape[2] >= _LONG_TRIAL:  # the usual order, even with more trials than samples
        return 0, 1, 2
    return max(orders, key=lambda order: (shape[order[SAMPLES]], order[SAMPLES]))


def _roughness(array: np.ndarray, axis: int, lag: int) -> float:
    """Near 0 where values `lag` apart along the axis are alike, and 1 where they are unrelated or nothing varies."""
    lines = np.moveaxis(array, axis, 0)[:_PROBE, :32, :32].astype(float)
    if len(lines) < 8:
        return 1.0
    with np.errstate(all="ignore"):
        ratios = ((lines[lag:] - lines[:-lag]) ** 2).mean(axis=0) / lines.var(axis=0) / 2
    ratios = ratios[ratios > 0]
    return float(np.median(ratios)) if ratios.size else 1.0
