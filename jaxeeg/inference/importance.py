"""What a model relies on: how much worse it does when a part of each window comes from one with another label.

The measure is the target's `agreement`, which is linear in the predictions. A swap that merely unsettles a model then
counts for nothing, and only one that pulls its answer towards the other label does.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxeeg.data.scaled_windows import ScaledWindows
from jaxeeg.data.windows import ArrayWindows
from jaxeeg.evaluation import metrics
from jaxeeg.inference.inputs import ModelInputs
from jaxeeg.inference.trained import TrainedModel
from jaxeeg.runs.card import target_of

_AT_ONCE = 128  # windows
_LEAST_EACH = 2  # windows of a person, where there are more people than the sample has room for
_FADE = 0.2  # of a stretch of time, at each of its ends; a hard cut would be a click in every band


class Part(NamedTuple):
    kind: str  # electrode, band or time
    name: str
    # The donors' signal minus the windows' own, (windows, channels, samples) -> this part of that.
    of: Callable[[np.ndarray], np.ndarray]
    span: tuple[float, float] | None = None  # in Hz or seconds


def electrodes(channels: Sequence[str]) -> list[Part]:
    def part(name: str) -> Part:
        return Part("electrode", name, lambda change: change * (np.array(channels) == name)[:, None])

    return list(map(part, channels))


def bands(edges: Sequence[float], sfreq: float, samples: int) -> list[Part]:
    """Between these edges in Hz, below the first and above the last. Those that a window cannot hold are left out."""
    import scipy.fft

    # A cosine transform mirrors the window, where Fourier's would join its ends with a step.
    frequencies = np.arange(samples) * sfreq / (2 * samples)

    def part(low: float, high: float) -> Part:
        inside = (frequencies >= low) & (frequencies < high)
        name = f"{low:g}-{high:g} Hz"
        return Part("band", name, lambda change: scipy.fft.idct(scipy.fft.dct(change) * inside), (low, high))

    spans = itertools.pairwise([0, *sorted(edge for edge in set(edges) if edge < sfreq / 2), sfreq / 2])
    return [part(low, high) for low, high in spans if ((frequencies >= low) & (frequencies < high)).any()]


def stretches(count: int, sfreq: float, samples: int, start: float) -> list[Part]:
    """Equal parts of a window that begins at `start` seconds. They fade into each other, and add up to the whole."""
    count = min(count, samples)
    place = (np.arange(samples) + 0.5) * count / samples

    def part(number: int) -> Part:
        after = [np.clip((place - edge) / (2 * _FADE) + 0.5, 0, 1) for edge in (number, number + 1)]
        share = ((after[0] if number else 1) - (after[1] if number + 1 < count else np.zeros(samples))).astype("f")
        first, last = (round(start + edge * samples / count / sfreq, 4) + 0.0 for edge in (number, number + 1))
        name = f"{first:g} to {last:g} s".replace("-", "−")  # a spreadsheet takes a leading hyphen for a formula
        return Part("time", name, lambda change: change * share, (first, last))

    return list(map(part, range(count)))


def sampled(rows: np.ndarray, labels: np.ndarray, people: np.ndarray, most: int, by_class: bool) -> np.ndarray:
    """At most so many of `rows`, in order: as many of each person, and `by_class` of each of their classes."""
    rng = np.random.default_rng(0)
    chosen = rng.permutation(np.unique(people[rows]))[: most // _LEAST_EACH]
    rows = rng.permutation(rows[np.isin(people[rows], chosen)])
    turns = np.zeros(len(rows))
    for own in metrics.rows_by(people[rows]).values():
        for alike in metrics.rows_by(labels[rows[own]] * by_class).values():
            turns[own[alike]] = np.arange(len(alike))
        turns[own[np.argsort(turns[own], kind="stable")]] = np.arange(len(own))
    return np.sort(rows[np.argsort(turns, kind="stable")[:most]])


def donors_for(rows: np.ndarray, pool: np.ndarray, labels: np.ndarray, people: np.ndarray) -> np.ndarray:
    """For each of `rows`, one of `pool` with another label: the same person's if there is any. -1 if there is none."""
    rng, donors = np.random.default_rng(0), np.full(len(rows), -1)
    by_person = {person: pool[own] for person, own in metrics.rows_by(people[pool]).items()}
    for place, row in enumerate(rows):
        for candidates in (by_person.get(people[row], pool), pool):
            if len(others := candidates[labels[candidates] != labels[row]]):
                donors[place] = rng.choice(others)
                break
    return donors


def swapped_predictions(
    model: TrainedModel,
    scaled: ScaledWindows,
    rows: np.ndarray,
    donors: np.ndarray,
    people: np.ndarray,
    parts: Sequence[Part],
    batch_size: int,
    on_progress: Callable[[int], None] = lambda windows: None,
) -> np.ndarray:
    """(1 + parts, rows, any): the predictions for the windows as they are, and with each part from their donors."""
    windows, found = scaled.windows, []
    dtype, order = windows.read(rows[:1]).dtype, np.argsort(people[rows], kind="stable")
    # An aligned model takes the mean of all of a person's windows.
    firsts = np.unique(people[rows[order]], return_index=True)[1]
    for places in np.split(order, (firsts if model.card.align else np.arange(0, len(rows), _AT_ONCE))[1:]):
        own, each = rows[places], []
        signal, both = scaled.microvolts(own), scaled.good[own] & scaled.good[donors[places]]
        change = (scaled.microvolts(donors[places]) - signal) * both[..., None]
        versions = itertools.chain([signal], (signal + part.of(change) for part in parts))
        for blocks in _batched(versions, max(_AT_ONCE // len(own), 1)):
            changed = ArrayWindows(np.concatenate(blocks), windows.sfreq, windows.montage, dtype)
            inputs = ModelInputs(changed, model.card, np.repeat(np.arange(len(blocks)), len(own)))
            each += np.split(model.outputs(inputs, batch_size=batch_size).predictions, len(blocks))
            on_progress(len(changed))
        found.append(np.stack(each))
    return np.concatenate(found, axis=1)[:, np.argsort(order)]


def _batched(blocks: Iterator[np.ndarray], count: int) -> Iterator[list[np.ndarray]]:
    while batch := list(itertools.islice(blocks, count)):
        yield batch


def agreement_lost(
    model: TrainedModel, predictions: np.ndarray, text: np.ndarray, people: np.ndarray
) -> np.ndarray | None:
    """(1 + parts, windows): each window's agreement, then what each swap costs it. Every person has the same say.

    None if the target has no such measure.
    """
    target, (_, index, counts) = target_of(model.card), np.unique(people, return_inverse=True, return_counts=True)
    each = [target.agreement(target.encode(text), own, 1 / counts[index]) for own in predictions]
    if each[0] is None:
        return None
    agreements = np.stack(each)  # type: ignore[arg-type]
    return np.vstack([agreements[0], agreements[0] - agreements[1:]])


def standard_errors(values: np.ndarray, people: np.ndarray, units: np.ndarray, donors: np.ndarray) -> np.ndarray:
    """(any, windows) -> (any,), of the mean over people. `units` and `donors` name a swap's two people or trials.

    A swap between two units counts in both, since a donor that happens to be unusual moves every swap it serves in.
    """
    _, index, counts = np.unique(people, return_inverse=True, return_counts=True)
    weights = 1 / (len(counts) * counts[index])
    shares = (values - (values @ weights)[:, None]) * weights
    sums = [shares[:, (units == unit) | (donors == unit)].sum(1) for unit in np.union1d(units, donors)]
    count = len(np.unique(units))
    return np.sqrt(np.square(sums).sum(0) * count / (count - 1))


def means_by(groups: np.ndarray, values: np.ndarray) -> dict[str, np.ndarray]:
    """(windows,) and (any, windows) -> each group's (any,)."""
    return {name: values[:, own].mean(1) for name, own in metrics.rows_by(groups).items()}
