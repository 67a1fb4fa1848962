"""Pretraining batches. Each holds one montage of one corpus, and depends only on the seed and the step."""

import collections
import contextlib
import math
import mmap
import weakref
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxeeg.batch import Batch
from jaxeeg.data.pretraining.shapes import Shape, ShapeUse, choose_shapes, shape_use, smallest_holding, visible_count
from jaxeeg.data.settings import HALF_SECONDS, Masking
from jaxeeg.data.store import maps
from jaxeeg.data.store.records import Record, Records
from jaxeeg.data.store.shards import SAMPLE

_GOLDEN_RATIO = (math.sqrt(5) - 1) / 2


class _Places:
    """Where each of some recordings lies, so that reading a window takes no Record."""

    def __init__(self, records: Records) -> None:
        self.records = records
        self.shard_numbers, self.shards = records.shards()
        self.offsets, self.n_samples = records.numbers("offset"), records.numbers("n_samples")
        self.gains = records.numbers("gain")


class Pool:
    """Every usable window of the recordings of one corpus that share a montage."""

    def __init__(self, places: _Places, owners: np.ndarray, runs: np.ndarray) -> None:
        """`runs`, (ranges, 2), are the seconds at which windows may start, and `owners` their recordings."""
        first = places.records[int(owners[0])]
        self.corpus, self.montage = first.entry.corpus, first.montage
        self._places, self._owners, self._stops = places, owners, runs[:, 1].copy()
        self._ends = np.cumsum(runs[:, 1] - runs[:, 0], dtype=np.int64)
        self.starts = int(self._ends[-1])
        self.seconds = self.starts + (2 * HALF_SECONDS - 1) * len(runs)

    def draw(self, rng: np.random.Generator, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The recordings and the starts in seconds of `count` windows; none twice if there are enough."""
        picks = rng.choice(self.starts, count, replace=count > self.starts)
        runs = np.searchsorted(self._ends, picks, side="right")
        return self._owners[runs], self._stops[runs] - (self._ends[runs] - picks)

    def records(self, owners: np.ndarray) -> Records:
        return self._places.records[owners]

    def gains(self, owners: np.ndarray) -> np.ndarray:
        return self._places.gains[owners]

    def read(self, owners: np.ndarray, seconds: np.ndarray, signal: np.ndarray, scales: np.ndarray) -> None:
        """Fills the pool's channels of `signal`, (windows, samples, width), and of `scales`, (windows, 2, width)."""
        places, count, (windows, samples, _) = self._places, len(self.montage.channels), signal.shape
        row, offsets = count * SAMPLE.itemsize, places.offsets[owners]
        numbers = places.shard_numbers[owners].tolist()
        mapped = {number: places.shards[number].content() for number in set(numbers)}

        def pieces(firsts: np.ndarray, rows: int) -> list[np.ndarray]:
            starts, size = (offsets + row * firsts).tolist(), row * rows
            return [mapped[number][start : start + size] for number, start in zip(numbers, starts, strict=True)]

        grids = pieces(places.n_samples[owners] + seconds, HALF_SECONDS + 1)
        signals = pieces(seconds * (samples // (2 * HALF_SECONDS)), samples)
        maps.request(grids + signals)
        # As bytes and in one call, because what Python does for each window would rival the copying.
        target = signal.view(np.uint8).reshape(windows * samples, -1)
        if target.shape[1] == row:
            np.concatenate(signals, out=target.reshape(-1))
        else:
            np.concatenate([piece.reshape(samples, row) for piece in signals], out=target[:, :row])
        scales[:, :, :count] = np.concatenate(grids).view(SAMPLE).reshape(windows, -1, count)[:, ::HALF_SECONDS]


class Draw(NamedTuple):
    """Everything that is random about one batch."""

    pool: Pool
    visible: int
    owners: np.ndarray
    seconds: np.ndarray

    @property
    def windows(self) -> list[tuple[Record, int]]:
        """Each as its recording and its start in seconds."""
        return list(zip(self.pool.records(self.owners), self.seconds.tolist(), strict=True))


def pools_of(records: Sequence[Record]) -> list[Pool]:
    """In the order of their first recordings."""
    records = Records.of(records)
    (owners, runs), (montages, channels) = records.runs(), records.channels()
    if not len(owners):
        return []
    kinds = (records.corpora()[0] * np.int64(len(channels)) + montages)[owners]
    order = np.argsort(kinds, kind="stable").astype(np.int32)
    kinds.sort()
    groups = np.split(order, np.flatnonzero(kinds[1:] != kinds[:-1]) + 1)
    del kinds, montages
    places = _Places(records)
    return [Pool(places, owners[group], runs[group]) for group in sorted(groups, key=lambda group: group[0])]


def corpus_shares(pools: Sequence[Any], weights: Mapping[str, float], temperature: float) -> dict[str, float]:
    """Each corpus's share of the batches: its duration to the power 1 / temperature, times its weight."""
    seconds: collections.Counter[str] = collections.Counter()
    for pool in pools:
        seconds[pool.corpus] += pool.seconds
    longest = max(seconds.values())
    sizes = {name: (size / longest) ** (1 / temperature) * weights.get(name, 1.0) for name, size in seconds.items()}
    return {name: size / sum(sizes.values()) for name, size in sizes.items()}


def golden(bounds: np.ndarray, step: int, phase: float = 0.0) -> int:
    """Whose turn it is, given cumulative shares. Multiples of the golden ratio keep any run of steps close to them."""
    return int(np.searchsorted(bounds[:-1], (phase + step * _GOLDEN_RATIO) % 1, side="right"))


class Buffers:
    """Memory for batches that is used again, because faulting fresh pages in costs more than filling them.

    An array's memory comes back once nothing refers to it, a device's unfinished copy included.
    """

    def __init__(self) -> None:
        self._idle: list[mmap.mmap] = []

    def empty(self, shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
        size, memory = math.prod(shape) * dtype.itemsize, None
        with contextlib.suppress(IndexError):
            memory = self._idle.pop()
        if memory is None or len(memory) < size:
            memory = mmap.mmap(-1, size, access=mmap.ACCESS_COPY)  # aligned, so a CPU device takes it without a copy
        array = np.ndarray(shape, dtype, memory)
        weakref.finalize(array, self._idle.append, memory)
        return array


class Mixture:
    """Batches by step. The host only copies 16-bit samples; scaling, the STFT and masking run on the device."""

    def __init__(
        self,
        pools: Sequence[Pool],
        *,
        shares: Mapping[str, float],
        masking: Masking,
        batch_size: int,
        sfreq: int,
        seed: int,
        shapes: Sequence[Shape] = (),
    ) -> None:
        self.pools = [pool for pool in pools if shares.get(pool.corpus)]
        self._masking, self._batch_size, self._sfreq, self._seed = masking, batch_size, sfreq, seed
        seconds: collections.Counter[str] = collections.Counter()
        for pool in self.pools:
            seconds[pool.corpus] += pool.seconds
        bounds = np.cumsum([shares[pool.corpus] * pool.seconds / seconds[pool.corpus] for pool in self.pools])
        self._bounds = bounds / bounds[-1]
        self._buffers = Buffers()
        self._phase = np.random.default_rng(seed).random()
        self._channel_shares: dict[int, float] = collections.defaultdict(float)
        for pool, share in zip(self.pools, np.diff(self._bounds, prepend=0).tolist(), strict=True):
            self._channel_shares[len(pool.montage.channels)] += share
        self.shapes = shapes or choose_shapes(self._channel_shares, masking)

    def keep_shapes_that_save(self, tokens: float) -> None:
        """Pads further, where a shape of its own would spare the average window fewer tokens than this."""
        self.shapes = choose_shapes(self._channel_shares, self._masking, tokens)

    def draw(self, step: int) -> Draw:
        rng, pool = np.random.default_rng([self._seed, step]), self.pool(step)
        visible = visible_count(self._masking, len(pool.montage.channels), rng.random())
        return Draw(pool, visible, *pool.draw(rng, self._batch_size))

    def pool(self, step: int) -> Pool:
        return self.pools[golden(self._bounds, step, self._phase)]

    def recordings(self, step: int) -> list[str]:
        return sorted({record.entry.path for record, _ in self.draw(step).windows})

    def shape(self, step: int) -> Shape:
        """The shape of the batch at `step`, without the cost of drawing its windows."""
        channels, level = len(self.pool(step).montage.channels), np.random.default_rng([self._seed, step]).random()
        return smallest_holding(self.shapes, Shape(channels, visible_count(self._masking, channels, level)))

    def shape_use(self) -> ShapeUse:
        return shape_use(self.shapes, self._channel_shares, self._masking)

    def empty(self, shape: Shape, rows: int) -> Batch:
        return Batch(
            rows={
                "signal": self._buffers.empty((rows, 2 * HALF_SECONDS * self._sfreq, shape.width), SAMPLE),
                "scales": np.zeros((rows, 2, shape.width), SAMPLE),  # past and future; zero marks a bad channel
                "gains": np.ones(rows, np.float32),  # microvolts per stored unit
            },
            shared={
                "positions": np.zeros((shape.width, 2, 3), np.float32),
                "slots": np.zeros(shape.slots, bool),  # as many are true as channels are visible
                "channels": np.zeros((), np.int32),
            },
        )

    def batch(self, step: int, rows: slice = slice(None)) -> Batch:
        """The given rows of the batch at `step`."""
        draw = self.draw(step)
        positions, count = draw.pool.montage.positions, len(draw.pool.montage.channels)
        owners, seconds = draw.owners[rows], draw.seconds[rows]
        batch = self.empty(smallest_holding(self.shapes, Shape(count, draw.visible)), len(owners))
        batch.rows["signal"][:, :, count:] = 0
        draw.pool.read(owners, seconds, batch.rows["signal"], batch.rows["scales"])
        batch.rows["gains"][:] = draw.pool.gains(owners)
        batch.shared["positions"][:count] = positions
        batch.shared["slots"][: draw.visible] = True
        batch.shared["channels"][...] = count
        return batch
