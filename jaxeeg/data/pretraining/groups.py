"""Batches that set each window among others of its own recording, so that to know the recording earns nothing."""

import numpy as np

from jaxeeg.batch import Batch
from jaxeeg.data.pretraining.mixture import Draw, Mixture
from jaxeeg.data.settings import HALF_SECONDS
from jaxeeg.data.store.records import Records

_WINDOW_SECONDS = 2 * HALF_SECONDS
_LARGEST_GROUP = 8  # so that a batch holds several recordings, and larger batches set the same task


def with_two_windows(records: Records) -> Records:
    """Those that hold two windows which do not overlap."""
    owners, runs = records.runs()
    first, last = np.full(len(records), np.inf), np.full(len(records), -np.inf)
    np.minimum.at(first, owners, runs[:, 0])
    np.maximum.at(last, owners, runs[:, 1] - 1)
    return records[last - first >= _WINDOW_SECONDS]


class GroupedMixture(Mixture):
    """Batches of groups, each of windows from one recording that share no sample. It needs `with_two_windows`.

    Every window of a group is a negative for all the others, so no liking for some of them can beat chance. That
    would not hold if windows were drawn freely, and each left out those that overlap it.
    """

    def draw(self, step: int) -> Draw:
        return self._grouped(step)[0]

    def batch(self, step: int, rows: slice = slice(None)) -> Batch:
        batch = super().batch(step, rows)
        batch.shared["groups"] = self._grouped(step)[1]  # whole, so that devices need not gather it
        return batch

    def _grouped(self, step: int) -> tuple[Draw, np.ndarray]:
        """The windows, and (rows,) the first row of each one's group. A last row that is left over stays alone."""
        draw, rng = super().draw(step), np.random.default_rng([self._seed, step, 1])
        owners, seconds, size = draw.owners.copy(), draw.seconds.copy(), len(draw.owners)
        groups, row = np.arange(size, dtype=np.int32), 0
        numbers, runs = draw.pool.records(draw.owners).runs()
        for number, owner in enumerate(draw.owners):
            if size - row < 2:
                break
            starts = rng.permutation(_apart(runs[numbers == number], rng))[: min(_LARGEST_GROUP, size - row)]
            group = slice(row, row + len(starts))
            owners[group], seconds[group], groups[group], row = owner, starts, row, group.stop
        return draw._replace(owners=owners, seconds=seconds), groups


def _apart(runs: np.ndarray, rng: np.random.Generator) -> list[int]:
    """Starts of windows laid end to end in (ranges, 2) `runs`, after a random delay if that leaves room for two."""
    delayed = _end_to_end(runs, int(runs[0, 0] + rng.integers(_WINDOW_SECONDS)))
    return delayed if len(delayed) > 1 else _end_to_end(runs, 0)


def _end_to_end(runs: np.ndarray, earliest: int) -> list[int]:
    starts: list[int] = []
    for begin, end in runs.tolist():
        starts += range(max(begin, starts[-1] + _WINDOW_SECONDS if starts else earliest), end, _WINDOW_SECONDS)
    return starts
