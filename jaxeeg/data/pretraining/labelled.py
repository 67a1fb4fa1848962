"""Labelled batches for pretraining. Each holds one task of one corpus, and depends only on the seed and the step."""

import collections
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxeeg.batch import Batch
from jaxeeg.data.examples import Examples, labelled_examples, settled, shared_montage
from jaxeeg.data.labels import choose_task
from jaxeeg.data.pretraining.mixture import Mixture, golden
from jaxeeg.data.pretraining.shapes import ShapeUse
from jaxeeg.data.scaled_windows import ScaledWindows
from jaxeeg.data.settings import HALF_SECONDS, Labelling
from jaxeeg.data.store.records import Record
from jaxeeg.data.store.shards import SAMPLE
from jaxeeg.errors import InputError, listed, unknown_name
from jaxeeg.io.corpora import corpus_names, tasks_of
from jaxeeg.io.sources.grouping import grouped
from jaxeeg.progress import log


class LabelledShape(NamedTuple):
    width: int  # channels
    samples: int


class LabelledPool:
    """Some of a task's windows. Its classes are the outputs from `first` on."""

    def __init__(self, examples: Examples, first: int) -> None:
        self.examples, self.first, self.corpus = examples, first, examples.records[0].entry.corpus
        self.montage = shared_montage(examples.records, union=True)
        self.seconds = len(examples) * examples.samples / examples.sfreq
        self.shape = LabelledShape(len(self.montage.channels), examples.samples)
        self.scaled = ScaledWindows(examples.windows(self.montage), HALF_SECONDS * examples.sfreq)
        self._cumulative = np.cumsum(1 / np.bincount(examples.labels)[examples.labels])
        self._cumulative /= self._cumulative[-1]

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Windows, of every class equally often."""
        return self._cumulative.searchsorted(rng.random(count), side="right")


def examples_for_pretraining(
    records: Sequence[Record], name: str | None, labelling: Labelling, sfreq: int, seed: int
) -> Examples:
    """What `finetune` would take for the task of this name, without the test side of a given split."""
    task = choose_task([record.entry for record in records], name, labelling)
    examples = labelled_examples(records, task, settled(records, task, labelling, sfreq), sfreq)
    corpus = records[0].entry.corpus
    if (is_test := examples.given == "test").any():
        log.info("%s: the labels of %d test windows are left out", corpus, is_test.sum())
        examples = examples.subset(np.flatnonzero(~is_test))
    if len(np.unique(examples.labels)) < 2:
        raise InputError(f"Outside its test set, {corpus} has fewer than two classes. Add recordings of another.")
    return examples.shuffled(seed) if labelling.shuffle else examples


def labelled_tasks(
    records: Sequence[Record], names: Sequence[str], labelling: Labelling, sfreq: int, seed: int
) -> list[Examples]:
    """For each corpus, the tasks of these names that it has; or without names, what `finetune` would train on."""
    known = {task.name for layout in corpus_names() for task in tasks_of(layout)}
    if unknown := set(names) - known:
        raise unknown_name("task in objective.tasks:", min(unknown), known)
    found, reasons = [], []
    for _, own in sorted(grouped(records, lambda record: record.entry.corpus).items()):
        has = {task.name for layout in {record.entry.layout for record in own} for task in tasks_of(layout)}
        for name in [wanted for wanted in dict.fromkeys(names) if wanted in has] if names and has else [None]:
            try:
                found.append(examples_for_pretraining(own, name, labelling, sfreq, seed))
            except InputError as error:
                reasons.append(str(error))
    if not (found or reasons):
        reasons.append(f"No corpus in the data has one of the tasks {listed(names)}. Name others in objective.tasks.")
    if not found:
        raise InputError(f"The objective supervised has nothing to learn. {reasons[0]} Or use --objective masked.")
    for reason in reasons:
        log.warning("Left out of the objective supervised: %s", reason)
    return found


def labelled_pools(tasks: Sequence[Examples], people: set[str], room: int) -> list[LabelledPool]:
    """The windows of these people, with the tasks' classes numbered one after another."""
    firsts = np.cumsum([0, *(len(task.classes) for task in tasks)]).tolist()
    if firsts[-1] > room:
        sizes = listed(f"{task.records[0].entry.corpus} {len(task.classes)}" for task in tasks)
        raise InputError(
            f"The tasks have {firsts[-1]} classes ({sizes}), and the setting most_classes allows {room}. Raise it to "
            f"at least {firsts[-1]}."
        )
    rows = [np.flatnonzero(np.isin(task.people, list(people))) for task in tasks]
    return [LabelledPool(t.subset(own), first) for t, own, first in zip(tasks, rows, firsts, strict=False) if len(own)]


class LabelledMixture:
    """Batches by step, as `Mixture` gives them. With one as `rest`, only the `share` of the steps are labelled."""

    def __init__(
        self,
        pools: Sequence[LabelledPool],
        *,
        shares: Mapping[str, float],
        classes: int,
        batch_size: int,
        seed: int,
        rest: Mixture | None = None,
        share: float = 1.0,
    ) -> None:
        self._own = [pool for pool in pools if shares.get(pool.corpus)]
        self._classes, self._batch_size, self._seed, self._rest, self._share = classes, batch_size, seed, rest, share
        tasks = collections.Counter(pool.corpus for pool in self._own)
        self._shares = np.array([shares[pool.corpus] / tasks[pool.corpus] for pool in self._own])
        self._shares /= self._shares.sum()
        self.pools = rest.pools if rest else self._own

    @property
    def shapes(self) -> list[Any]:
        return [*(self._rest.shapes if self._rest else ()), *sorted({pool.shape for pool in self._own})]

    def pool(self, step: int) -> LabelledPool:
        rest, step = self._turn(step)
        return rest.pool(step) if rest else self._own[golden(np.cumsum(self._shares), step)]  # type: ignore[return-value]

    def shape(self, step: int) -> tuple[int, int]:
        rest, own = self._turn(step)
        return rest.shape(own) if rest else self.pool(step).shape

    def recordings(self, step: int) -> list[str]:
        rest, own = self._turn(step)
        return rest.recordings(own) if rest else sorted(set(self.pool(step).examples.paths[self._rows(step)]))

    def shape_use(self) -> ShapeUse:
        rest = self._rest.shape_use() if self._rest else ShapeUse({}, 0.0)
        used: dict = collections.Counter({shape: share * (1 - self._share) for shape, share in rest.shares.items()})
        for pool, share in zip(self._own, self._shares.tolist(), strict=True):
            used[pool.shape] += share * self._share
        return ShapeUse(used, rest.padding * (1 - self._share))

    def empty(self, shape: tuple[int, int], rows: int) -> Batch:
        if self._rest and not isinstance(shape, LabelledShape):
            return self._rest.empty(shape, rows)  # type: ignore[arg-type]
        return empty_labelled(LabelledShape(*shape), rows, self._own[0].scaled.piece, self._classes)

    def batch(self, step: int, rows: slice = slice(None)) -> Batch:
        rest, own = self._turn(step)
        if rest:
            return rest.batch(own, rows)
        pool, windows = self.pool(step), self._rows(step)[rows]
        batch = pool.scaled.batch(windows, None)
        batch.rows["labels"] = (pool.first + pool.examples.labels[windows]).astype(np.int32)
        batch.shared["classes"] = np.isin(np.arange(self._classes) - pool.first, range(len(pool.examples.classes)))
        return batch

    def _turn(self, step: int) -> tuple[Mixture | None, int]:
        """The unlabelled mixture if the step is its own, and how many steps of the same kind came before."""
        # The turns wobble, or a log of every tenth step could show only one kind.
        wobble = min(self._share, 1 - self._share)
        before, after = (int(self._share * own + wobble * math.sin(own)) for own in (step, step + 1))
        return (None, before) if after > before else (self._rest, step - before)

    def _rows(self, step: int) -> np.ndarray:
        return self.pool(step).draw(np.random.default_rng([self._seed, step, 2]), self._batch_size)


def empty_labelled(shape: LabelledShape, rows: int, piece: int, classes: int) -> Batch:
    return Batch(
        rows={
            "signal": np.zeros((rows, shape.samples, shape.width), SAMPLE),
            "scales": np.zeros((rows, shape.width, -(-shape.samples // piece)), np.float32),
            "gains": np.ones(rows, np.float32),
            "labels": np.zeros(rows, np.int32),
        },
        shared={"positions": np.zeros((shape.width, 2, 3), np.float32), "classes": np.ones(classes, bool)},
    )
