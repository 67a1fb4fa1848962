"""The losses of held-out people, and the baselines that they are read against."""

import functools
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxeeg.batch import Batch
from jaxeeg.data.pretraining.groups import GroupedMixture, with_two_windows
from jaxeeg.data.pretraining.mixture import Mixture, pools_of
from jaxeeg.data.pretraining.shapes import Shape, visible_count
from jaxeeg.data.store.records import Records
from jaxeeg.jobs.pretrain.config import PretrainConfig
from jaxeeg.models.contract import Mode
from jaxeeg.models.definition import Weights
from jaxeeg.objectives.contract import Objective
from jaxeeg.training.step import Compiled, TrainStep

_SEED = 2**31  # no run's seed, so validation does not repeat training's draws


class Validation:
    """The same windows and draws every time, all through one compiled step."""

    def __init__(self, config: PretrainConfig, records: Records, train_step: TrainStep) -> None:
        self._config, self._train_step, self._step = config, train_step, validation_step(train_step)
        # Micro-batches, so that the contrastive loss picks among as many windows as training's.
        self.rows = config.batch_size // config.optimizer.accumulation
        # It is a small part of the work, so every corpus is padded to one shape, which saves compilations.
        pools = pools_of(records)
        widest = max((len(pool.montage.channels) for pool in pools), default=0)
        self._shapes = [Shape(widest, visible_count(config.batch_masking, widest, 1.0))] if widest else []
        options: dict[str, Any] = {"masking": config.batch_masking, "batch_size": self.rows, "seed": _SEED}
        options |= {"sfreq": config.preprocessing.sfreq, "shapes": self._shapes}
        self.corpora = sorted({pool.corpus for pool in pools})
        self._mixed = {corpus: Mixture(pools, shares={corpus: 1.0}, **options) for corpus in self.corpora}
        self._records, self._options = records, options

    def compile(self) -> None:
        batch = self._mixed[self.corpora[0]].empty(self._shapes[0], self.rows)
        batch.shared["groups"] = np.zeros(self.rows, np.int32)
        weights = self._train_step.abstract_state().weights
        self._step.executable(weights, np.uint32(0), self._train_step.devices.abstract(batch))

    def line(self, corpus: str, weights: Weights) -> dict[str, Any]:
        """A line of the log."""

        def means(grouped: bool) -> dict[str, Any] | None:
            mixture = (self._grouped if grouped else self._mixed).get(corpus)
            return self._means(mixture, weights) if mixture else None

        return {"corpus": corpus, **self._config.built_objective.validation_line(means, self.rows)}

    @functools.cached_property
    def _grouped(self) -> Mapping[str, Mixture]:
        pools = pools_of(with_two_windows(self._records))
        return {name: GroupedMixture(pools, shares={name: 1.0}, **self._options) for name in {p.corpus for p in pools}}

    def _means(self, mixture: Mixture, weights: Weights) -> dict[str, Any]:
        devices, results = self._train_step.devices, []
        for index in range(self._config.validation.batches):
            batch = mixture.batch(index, devices.own_rows(self.rows))
            batch.shared.setdefault("groups", np.arange(self.rows, dtype=np.int32))  # each window by itself
            results.append(self._step(weights, np.uint32(index), devices.put(batch)))
        return jax.tree.map(lambda *values: np.mean(values, axis=0, dtype=float), *jax.device_get(results))


@functools.lru_cache(4)
def validation_step(train_step: TrainStep) -> Compiled:
    def validate(weights: Weights, index: jax.Array, batch: Batch) -> dict[str, jax.Array]:
        assert isinstance(train_step.objective, Objective)
        model = train_step.model_def.module(train_step.devices.gathered(weights))
        mode = Mode(jax.random.key(index), train_step.precision, validating=True)
        return train_step.objective.validation_metrics(model, batch, mode)

    return Compiled(validate, train_step.devices, out_shardings=train_step.devices.replicated)
