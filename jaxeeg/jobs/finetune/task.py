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
from jaxeeg.inference.inputs import ModelInputs
from jaxeeg.inference.trained import Forward
from jaxeeg.jobs.finetune.config import FitSettings
from jaxeeg.models.definition import Weights
from jaxeeg.objectives.supervised import weighted_loss
from jaxeeg.runs.card import ModelCard, target_of
from jaxeeg.training.devices.mesh import DeviceMesh
from jaxeeg.training.loop import TrainingTask
from jaxeeg.training.optimizer import Hyperparams, scheduled_rate
from jaxeeg.training.resident import repays_keeping, resident_batches
from jaxeeg.training.step import TrainState


@dataclass(frozen=True, eq=False)
class FoldData:
    """Labelled windows to fit one model to."""

    inputs: ModelInputs
    labels: np.ndarray  # (windows,) text, or (windows, heads)
    train: np.ndarray
    validation: np.ndarray
    paths: np.ndarray | None = None  # (windows,): the recording of each, for messages
    epoch_size: int | None = None  # windows drawn for an epoch, where they are many crops of few trials
    test: np.ndarray = field(default_factory=lambda: np.zeros(0, int))  # to pick a start that has not seen them
    people: np.ndarray | None = None  # (windows,): whose each is, for a probe's cross-validation

    def people_of(self, rows: np.ndarray) -> np.ndarray:
        return np.zeros(len(rows)) if self.people is None else self.people[rows]


class SupervisedTask(TrainingTask):
    def __init__(
        self, title: str, data: FoldData, card: ModelCard, settings: FitSettings, seed: int, devices: DeviceMesh
    ) -> None:
        self.title, self._data, self._settings, self._seed = title, data, settings, seed
        self._devices = devices
        self._epoch_size = min(data.epoch_size or len(data.train), len(data.train))
        self.batch_size = min(settings.batch_size, devices.round_up(self._epoch_size, settings.optimizer.accumulation))
        self.epoch_steps = math.ceil(self._epoch_size / self.batch_size)
        self.steps = settings.epochs * self.epoch_steps
        self.memory = {"best_score": None, "best_epoch": None, "stale": 0, "flat": 0, "factor": 1.0, "scores": None}
        self._target = target_of(card)
        labels, self._weights = self._encoded(data.train)
        self._labels = self._target.unfitted(labels)[1]
        self._held_out = self._encoded(data.validation) if len(data.validation) else ()
        self._forward = Forward(card, data.inputs.scaled.piece, devices, self.batch_size)
        self._read: Callable[[np.ndarray], Batch] = data.inputs.reader(card)
        self._order = functools.lru_cache(2)(self._epoch_order)

    def reuse_features(self, weights: Weights) -> None:
        """Runs a frozen backbone once, so that the steps need only the head."""
        used = np.union1d(self._data.train, self._data.validation)
        features = self._forward.kept_features(weights, self._read, used)
        self._read = lambda rows: Batch({"features": features[np.searchsorted(used, rows)]}, {})

    def batches(self, start: int) -> contextlib.AbstractContextManager[Iterator[Batch]]:
        train, steps = self._data.train, range(start, self.steps)
        if repays_keeping(self._read(train[:1]), len(train), len(steps), self.batch_size):
            return contextlib.closing(resident_batches(self._read(train), self._drawn, steps, self._devices))
        return prefetched(self._batch, start, self.steps, self._settings.runtime.reader_threads)

    def hyperparams(self, step: int) -> Hyperparams:
        optimizer, is_tuned = self._settings.optimizer, step >= self._settings.head_first * self.steps
        rate = scheduled_rate(optimizer, step, self.steps) * self.memory["factor"]
        return Hyperparams(rate, optimizer.weight_decay, float(is_tuned))

    def recordings(self, step: int) -> list[str]:
        rows, paths = self._data.train[self._rows(step)[0]], self._data.paths
        return sorted(set(paths[rows])) if paths is not None else [f"row {row}" for row in np.unique(rows)]

    def notes(self, steps: range, seconds: float) -> dict[str, Any]:
        return {"epoch": steps[-1] // self.epoch_steps + 1}

    def should_validate(self, step: int) -> bool:
        return step % self.epoch_steps == 0 and len(self._data.validation) > 0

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

    def _validated(self, weights: Weights) -> dict[str, Any]:
        outputs = self._forward(weights, self._read, self._data.validation)[0].astype(float)
        scores = self._target.validation_scores(self._held_out[0], self._target.predict(outputs))
        return {**scores, "loss": float(weighted_loss(self._target, outputs, *self._held_out))}

    def _encoded(self, rows: np.ndarray) -> tuple[np.ndarray, ...]:
        """The labels of these windows as the target takes them, and their weights."""
        labels = np.asarray(self._target.encode(self._data.labels[rows]))
        is_balanced = self._settings.class_weights == "balanced"
        return labels, self._target.loss_weights(labels) if is_balanced else np.ones((len(rows), 1))

    def _epoch_order(self, epoch: int) -> np.ndarray:
        return np.random.default_rng([self._seed, epoch]).permutation(len(self._data.train))[: self._epoch_size]

    def _rows(self, step: int) -> tuple[np.ndarray, np.ndarray]:
        """A batch's places among the training windows, and which count. Those that fill up an epoch do not."""
        epoch, index = divmod(step, self.epoch_steps)
        places = np.arange(self.batch_size) + index * self.batch_size
        return self._order(epoch)[places % self._epoch_size], places < self._epoch_size

    def _drawn(self, step: int) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """This host's places in the batch, with their labels and weights."""
        own = self._devices.own_rows(self.batch_size)
        rows, counts = self._rows(step)
        # The step averages over all rows, so those that count make up for the rest.
        rows, shares = rows[own], (counts / counts.mean())[own]
        labels = self._labels[rows].astype(jax.dtypes.canonicalize_dtype(self._labels.dtype))
        return rows, {"labels": labels, "weights": (self._weights[rows] * shares[:, None]).astype(np.float32)}

    def _batch(self, step: int) -> Batch:
        rows, targets = self._drawn(step)
        batch = self._read(self._data.train[rows])
        batch.rows.update(targets)
        return self._devices.put(batch)


@jax.jit
def _copy(weights: Weights) -> Weights:
    return jax.tree.map(jnp.copy, weights)
