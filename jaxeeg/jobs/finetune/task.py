"""What supervised training trains on, and how validation picks its epoch."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxeeg.batch import Batch
from jaxeeg.data.pipeline import prefetched
from jaxeeg.evaluation import metrics
from jaxeeg.inference.trained import Forward, ModelInputs, probabilities_of
from jaxeeg.jobs.finetune.config import FitSettings
from jaxeeg.models.definition import Weights
from jaxeeg.objectives.supervised import by_head
from jaxeeg.runs.card import ModelCard
from jaxeeg.training.devices.mesh import DeviceMesh
from jaxeeg.training.loop import TrainingTask
from jaxeeg.training.optimizer import Hyperparams, scheduled_rate
from jaxeeg.training.step import TrainState


@dataclass(frozen=True, eq=False)
class FoldData:
    """Labelled windows to fit one model to."""

    inputs: ModelInputs
    labels: np.ndarray  # (windows, heads)
    train: np.ndarray
    validation: np.ndarray
    paths: np.ndarray | None = None  # (windows,): the recording of each, for messages
    epoch_size: int | None = None  # windows drawn for an epoch, where they are many crops of few trials
    test: np.ndarray = field(default_factory=lambda: np.zeros(0, int))  # to pick a start that has not seen them


class SupervisedTask(TrainingTask):
    def __init__(
        self, title: str, fold_data: FoldData, card: ModelCard, settings: FitSettings, seed: int, devices: DeviceMesh
    ) -> None:
        self.title, self._fold_data, self._card, self._settings, self._seed = title, fold_data, card, settings, seed
        self._devices = devices
        self._epoch_size = min(fold_data.epoch_size or len(fold_data.train), len(fold_data.train))
        self.batch_size = min(settings.batch_size, devices.round_up(self._epoch_size, settings.optimizer.accumulation))
        self.epoch_steps = math.ceil(self._epoch_size / self.batch_size)
        self.steps = settings.epochs * self.epoch_steps
        self.memory = {"best_score": None, "best_epoch": None, "stale": 0, "flat": 0, "factor": 1.0, "scores": None}
        self._weights = self._class_weights(fold_data.train)
        self._forward = Forward(card, fold_data.inputs.scaled.piece, devices, self.batch_size)
        self._read: Callable[[np.ndarray], Batch] = fold_data.inputs.reader(card)
        self._order = functools.lru_cache(2)(self._epoch_order)

    def reuse_features(self, weights: Weights) -> None:
        """Runs a frozen backbone once, so that the steps need only the head."""
        used = np.union1d(self._fold_data.train, self._fold_data.validation)
        features = self._forward.kept_features(weights, self._read, used)
        self._read = lambda rows: Batch({"features": features[np.searchsorted(used, rows)]}, {})

    def batches(self, start: int) -> contextlib.AbstractContextManager[Iterator[Batch]]:
        return prefetched(self._batch, start, self.steps, self._settings.runtime.reader_threads)

    def hyperparams(self, step: int) -> Hyperparams:
        optimizer = self._settings.optimizer
        return Hyperparams(scheduled_rate(optimizer, step, self.steps) * self.memory["factor"], optimizer.weight_decay)

    def recordings(self, step: int) -> list[str]:
        rows, paths = self._rows(step)[0], self._fold_data.paths
        return sorted(set(paths[rows])) if paths is not None else [f"row {row}" for row in np.unique(rows)]

    def notes(self, steps: range, seconds: float) -> dict[str, Any]:
        return {"epoch": steps[-1] // self.epoch_steps + 1}

    def should_validate(self, step: int) -> bool:
        return step % self.epoch_steps == 0 and len(self._fold_data.validation) > 0

    def validate(self, step: int, state: TrainState) -> list[dict[str, Any]]:
        settings, memory, epoch = self._settings, self.memory, step // self.epoch_steps
        scores = self._validated(state.weights)
        score = -scores["loss"] if settings.monitor in ("loss", "last") else scores[settings.monitor]
        if settings.monitor == "last" or memory["best_score"] is None or score > memory["best_score"]:
            memory.update(best_score=score, best_epoch=epoch, stale=0, flat=0, scores=scores)
            self.best = _copy(state.weights)  # the next step donates the original
        else:
            memory.update(stale=memory["stale"] + 1, flat=memory["flat"] + 1)
        if memory["flat"] == settings.plateau.patience:
            memory.update(factor=memory["factor"] * settings.plateau.factor, flat=0)
        return [{"epoch": epoch, **scores}]

    @property
    def finished(self) -> bool:
        return self.memory["stale"] == self._settings.patience

    def _validated(self, weights: Weights) -> dict[str, float]:
        """The loss summed over the heads, and the other scores averaged over them."""
        rows = self._fold_data.validation
        probabilities = probabilities_of(self._forward(weights, self._read, rows)[0], self._card)
        scores = {"loss": 0.0, "balanced_accuracy": 0.0, "kappa": 0.0}
        heads = zip(
            by_head(probabilities, self._card.heads),
            self._fold_data.labels[rows].T,
            self._class_weights(rows),
            strict=True,
        )
        for head, labels, class_weights in heads:
            losses = -np.log(np.maximum(head[np.arange(len(rows)), labels], 1e-30))
            scores["loss"] += float(np.mean(losses * class_weights[labels]))
            counts = metrics.confusion(labels, head.argmax(1), head.shape[1])
            for name in ("balanced_accuracy", "kappa"):
                scores[name] += float(metrics.MEASURES[name](counts)) / len(self._card.heads)
        return scores

    def _class_weights(self, rows: np.ndarray) -> list[np.ndarray]:
        """For each head, a weight per class. Over these rows they average one."""
        weights = []
        for labels, classes in zip(self._fold_data.labels[rows].T, self._card.heads, strict=True):
            counts = np.bincount(labels, minlength=classes)
            balanced = len(rows) / (np.count_nonzero(counts) * np.maximum(counts, 1))
            weights.append(balanced if self._settings.class_weights == "balanced" else np.ones(classes))
        return weights

    def _epoch_order(self, epoch: int) -> np.ndarray:
        return np.random.default_rng([self._seed, epoch]).permutation(self._fold_data.train)[: self._epoch_size]

    def _rows(self, step: int) -> tuple[np.ndarray, np.ndarray]:
        """A batch's windows, and which count. The last batch of an epoch is filled up with ones that do not."""
        epoch, index = divmod(step, self.epoch_steps)
        places = np.arange(self.batch_size) + index * self.batch_size
        return self._order(epoch)[places % self._epoch_size], places < self._epoch_size

    def _batch(self, step: int) -> Batch:
        own = self._devices.own_rows(self.batch_size)
        rows, counts = self._rows(step)
        # The step averages over all rows, so those that count make up for the rest.
        rows, shares = rows[own], (counts / counts.mean())[own]
        batch, labels = self._read(rows), self._fold_data.labels[rows]
        weights = np.stack([weights[head] for weights, head in zip(self._weights, labels.T, strict=True)], axis=1)
        batch.rows.update(labels=labels.astype(np.int32), weights=(weights * shares[:, None]).astype(np.float32))
        return self._devices.put(batch)


@jax.jit
def _copy(weights: Weights) -> Weights:
    return jax.tree.map(jnp.copy, weights)
