"""The losses of held-out people, and the baselines that they are read against."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jaxeeg.batch import Batch
from jaxeeg.data.pretraining.groups import GroupedMixture, with_two_windows
from jaxeeg.data.pretraining.labelled import LabelledMixture, LabelledPool
from jaxeeg.data.pretraining.mixture import Mixture, Pool, pools_of
from jaxeeg.data.pretraining.shapes import Shape
from jaxeeg.data.store.records import Record, Records
from jaxeeg.jobs.pretrain.config import PretrainConfig
from jaxeeg.models.contract import Mode
from jaxeeg.models.definition import Weights
from jaxeeg.objectives.contract import EXAMPLE, Objective
from jaxeeg.training.compiling import Compiled
from jaxeeg.training.step import TrainStep

_SEED = 2**31  # no run's seed, so validation does not repeat training's draws
_SHOWN = 3  # channels of a reconstruction


class Validation:
    """The same windows and draws every time, through as few compiled steps as pay."""

    def __init__(
        self,
        config: PretrainConfig,
        records: Sequence[Record],
        train_step: TrainStep,
        labelled: Sequence[LabelledPool],
        least_saving: float,
    ) -> None:
        """All corpora are padded to the widest, but for shapes that each spare a validation `least_saving` tokens."""
        self._config, self._train_step, self._step = config, train_step, validation_step(train_step)
        # Micro-batches, so that the contrastive loss picks among as many windows as training's.
        self.rows = config.batch_size // config.optimizer.accumulation
        pools = pools_of(records) if len(records) else []
        self._shapes = _shapes(pools, config, self.rows, least_saving) if pools else []
        options: dict[str, Any] = {"masking": config.batch_masking, "batch_size": self.rows, "seed": _SEED}
        options |= {"sfreq": config.preprocessing.sfreq, "shapes": self._shapes}
        self._mixed = {
            name: Mixture(pools, shares={name: 1.0}, **options) for name in sorted({p.corpus for p in pools})
        }
        self._labelled = {
            name: LabelledMixture(
                labelled,
                shares={name: 1.0},
                classes=config.built_objective.labelling.most_classes,
                batch_size=self.rows,
                seed=_SEED,
            )
            for name in sorted({pool.corpus for pool in labelled})
        }
        self.corpora, self._records, self._options = sorted({*self._mixed, *self._labelled}), records, options
        self.examples: dict[tuple[str, str], dict[str, Any]] = {}  # the latest reconstructions, by corpus and target

    def compilations(self) -> list[Callable[[], object]]:
        mixtures: list[Any] = [*self._mixed.values(), *self._labelled.values()]
        by_shape = {shape: mixture for mixture in mixtures for shape in mixture.shapes}
        return [
            functools.partial(self._compile, mixture.empty(shape, self.rows)) for shape, mixture in by_shape.items()
        ]

    def line(self, corpus: str, weights: Weights) -> dict[str, Any]:
        """A line of the log."""

        def means(usual: Any, grouped: bool) -> dict[str, Any] | None:
            mixture = self._grouped.get(corpus) if grouped else usual
            return self._means(mixture, weights, is_shown=not grouped) if mixture else None

        line = {"corpus": corpus}
        for usual in filter(None, (self._labelled.get(corpus), self._mixed.get(corpus))):
            line |= self._config.built_objective.validation_line(functools.partial(means, usual), self.rows)
        return line

    def _compile(self, batch: Batch) -> None:
        batch.shared["groups"] = np.zeros(self.rows, np.int32)
        weights = self._train_step.abstract_state().weights
        self._step.executable(weights, np.uint32(0), self._train_step.devices.abstract(batch))

    @functools.cached_property
    def _grouped(self) -> Mapping[str, Mixture]:
        pools = pools_of(with_two_windows(Records.of(self._records)))
        return {name: GroupedMixture(pools, shares={name: 1.0}, **self._options) for name in {p.corpus for p in pools}}

    def _means(self, mixture: Mixture, weights: Weights, is_shown: bool) -> dict[str, Any]:
        devices, results = self._train_step.devices, []
        for index in range(self._config.validation.batches):
            batch = mixture.batch(index, devices.own_rows(self.rows))
            batch.shared.setdefault("groups", np.arange(self.rows, dtype=np.int32))  # each window by itself
            results.append(self._step(weights, np.uint32(index), devices.put(batch)))
        results, pool = jax.device_get(results), mixture.pool(0)
        for key in (key for key in results[0] if is_shown and key.startswith(EXAMPLE)):
            shown = {"corpus": pool.corpus, "kind": key.removeprefix(EXAMPLE)}
            self.examples[pool.corpus, key] = shown | _example(results[0][key], pool.montage.channels)
        names = [name for name in results[0] if not name.startswith(EXAMPLE)]
        return {name: np.mean([own[name] for own in results], axis=0, dtype=float) for name in names}


def _shapes(pools: Sequence[Pool], config: PretrainConfig, rows: int, least_saving: float) -> Sequence[Shape]:
    """Those of a mixture that holds each corpus equally, with one size of mask for each montage."""
    shares, masking = {pool.corpus: 1.0 for pool in pools}, config.batch_masking.model_copy(update={"buckets": 1})
    whole = Mixture(pools, shares=shares, masking=masking, batch_size=rows, sfreq=config.preprocessing.sfreq, seed=0)
    whole.keep_shapes_that_save(least_saving / (len(shares) * config.validation.batches * rows))
    return whole.shapes


def _example(arrays: np.ndarray, channels: Sequence[str]) -> dict[str, Any]:
    """(3, channels, features) -> a few channels as plain data, first those of which something was hidden."""
    rows = np.sort(np.argsort(~arrays[2, : len(channels)].any(1), kind="stable")[:_SHOWN])
    parts = np.nan_to_num(arrays[:, rows].astype(float)).round(2).tolist()
    return dict(zip(("target", "predicted", "hidden"), parts, strict=True), channels=[channels[row] for row in rows])


@functools.lru_cache(4)
def validation_step(train_step: TrainStep) -> Compiled:
    def validate(weights: Weights, index: jax.Array, batch: Batch) -> dict[str, jax.Array]:
        assert isinstance(train_step.objective, Objective)
        model = train_step.model_def.module(train_step.devices.gathered(weights))
        mode = Mode(jax.random.key(index), train_step.precision, validating=True)
        return train_step.objective.validation_metrics(model, batch, mode)

    return Compiled(validate, train_step.devices, out_shardings=train_step.devices.replicated)
