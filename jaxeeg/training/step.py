"""The one training step: jitted, donated, and data-parallel over the mesh."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxeeg.batch import Batch
from jaxeeg.models.contract import Mode, Network
from jaxeeg.models.definition import ModelDef, Weights
from jaxeeg.training.compiling import Compiled
from jaxeeg.training.devices.mesh import DeviceMesh, devices
from jaxeeg.training.optimizer import AdamW, Hyperparams
from jaxeeg.training.settings import LoopSettings

Measures = dict[str, jax.Array]


class LossFunction(Protocol):
    """All that the step asks of an objective, apart from being hashable."""

    def __call__(self, model: Any, batch: Batch, mode: Mode) -> tuple[jax.Array, Measures]: ...


class TrainState(NamedTuple):
    """All that training carries on the devices."""

    weights: Weights
    optimizer: dict[str, Any]
    step: jax.Array  # updates done; also the position in the data
    seed: jax.Array
    failed_at: jax.Array  # the first update, from 1, whose loss or gradient was not finite; 0 if none


@dataclass(frozen=True)
class TrainStep:
    """What a compiled step depends on, apart from the shape of the batch."""

    model_def: ModelDef
    objective: LossFunction
    optimizer: AdamW
    devices: DeviceMesh
    precision: str = "float32"
    accumulation: int = 1
    trained: tuple[str, ...] = ("",)  # how the names of the parameters to train begin

    @classmethod
    def of(
        cls,
        model: ModelDef,
        objective: LossFunction,
        loop: LoopSettings,
        trained: tuple[str, ...],
        mesh: DeviceMesh | None = None,
        layer_decay: float = 1.0,
    ) -> "TrainStep":
        mesh, optimizer = mesh or devices(loop.runtime.fsdp), loop.optimizer
        loop.check_batch_size(mesh.count)
        adamw = AdamW(optimizer.beta1, optimizer.beta2, optimizer.clip_norm, layer_decay)
        return cls(model, objective, adamw, mesh, loop.precision, optimizer.accumulation, trained)

    def initial_state(self, seed: int, given: Weights | None = None) -> TrainState:
        """A new state, born sharded."""
        return _functions(self).fresh(np.uint32(seed))._replace(weights=self.initial_weights(seed, given))

    def initial_weights(self, seed: int, given: Weights | None = None) -> Weights:
        """With the `given` host arrays in place of those of their names."""
        return {**_functions(self).initialise(np.uint32(seed)), **self.devices.put_weights(given or {})}

    def abstract_state(self) -> TrainState:
        return _functions(self).abstract

    @property
    def compiled(self) -> Compiled:
        """(state, hyperparams, batch) -> (state, measures). The old state is donated."""
        return _functions(self).step

    def _initialise(self, seed: jax.Array) -> Weights:
        return self.model_def.initial(jax.random.key(seed))

    def _fresh(self, seed: jax.Array) -> TrainState:
        """All but the weights."""
        zero, shapes = jnp.zeros((), jnp.int32), self._parameters(cast(Weights, self.model_def.shapes))
        return TrainState({}, self.optimizer.init(shapes), zero, seed, zero)

    def _parameters(self, weights: Weights) -> Weights:
        return {name: weights[name] for name in self.model_def.parameters if name.startswith(self.trained)}

    def _step(self, state: TrainState, hyperparams: Hyperparams, batch: Batch) -> tuple[TrainState, Measures]:
        key = jax.random.fold_in(jax.random.key(state.seed), state.step)
        gradients, statistics, measures = self._accumulated(state.weights, batch, key)
        parameters = self._parameters(state.weights)
        parameters, optimizer, norm = self.optimizer.update(parameters, gradients, state.optimizer, hyperparams)
        weights = {**state.weights, **statistics, **parameters}
        if isinstance(model := self.model_def.module(weights), Network):
            model.constrain()
            weights.update(self._parameters(self.model_def.weights_of(model)))
        step = state.step + 1
        healthy = jnp.isfinite(measures["loss"]) & jnp.isfinite(norm)
        failed_at = jnp.where((state.failed_at == 0) & ~healthy, step, state.failed_at)
        return TrainState(weights, optimizer, step, state.seed, failed_at), {**measures, "grad_norm": norm}

    def _accumulated(self, weights: Weights, batch: Batch, key: jax.Array) -> tuple[Weights, Weights, Measures]:
        """The mean gradient, the new batch-norm statistics and the mean measures over the micro-batches."""
        if self.accumulation == 1:
            return self._gradients(weights, batch, key)
        # Micro-batch m takes every `accumulation`-th row from m, which each device already holds its share of.
        count = self.accumulation
        split = jax.tree.map(lambda rows: rows.reshape(-1, count, *rows.shape[1:]).swapaxes(0, 1), batch.rows)

        def add(carry: tuple[Weights, Weights], micro: tuple[Any, jax.Array]) -> tuple[Any, Measures]:
            (total, statistics), (rows, key) = carry, micro
            gradients, statistics, measures = self._gradients({**weights, **statistics}, batch._replace(rows=rows), key)
            total = jax.tree.map(lambda old, new: old + new / count, total, gradients)
            return (total, statistics), measures

        zeros = jax.tree.map(jnp.zeros_like, self._parameters(weights))
        start = zeros, {name: weights[name] for name in self.model_def.statistics}
        (gradients, statistics), measures = jax.lax.scan(add, start, (split, jax.random.split(key, count)))
        return gradients, statistics, jax.tree.map(jnp.mean, measures)

    def _gradients(self, weights: Weights, batch: Batch, key: jax.Array) -> tuple[Weights, Weights, Measures]:
        def loss_of(parameters: Weights) -> tuple[jax.Array, tuple[Weights, Measures]]:
            model = self.model_def.module(self.devices.gathered({**weights, **parameters}))
            loss, measures = self.objective(model, batch, Mode(key, self.precision))
            after = self.model_def.weights_of(model)
            return loss, ({name: after[name] for name in self.model_def.statistics}, {"loss": loss, **measures})

        gradients, (statistics, measures) = jax.grad(loss_of, has_aux=True)(self._parameters(weights))
        return gradients, statistics, measures


class _Functions(NamedTuple):
    abstract: TrainState
    initialise: Callable[[np.uint32], Weights]
    fresh: Callable[[np.uint32], TrainState]
    step: Compiled


@functools.lru_cache(16)
def _functions(train_step: TrainStep) -> _Functions:
    devices = train_step.devices
    abstract = jax.eval_shape(train_step._fresh, np.uint32(0))._replace(weights=train_step.model_def.shapes)
    abstract = devices.shaped(abstract)
    layout = jax.tree.map(lambda leaf: leaf.sharding, abstract)
    step = Compiled(
        train_step._step,
        devices,
        in_shardings=(layout, devices.replicated, devices.batch_layout),
        out_shardings=(layout, devices.replicated),
        donate_argnums=0,
    )
    initialise = jax.jit(train_step._initialise, out_shardings=layout.weights)
    return _Functions(abstract, initialise, jax.jit(train_step._fresh, out_shardings=layout._replace(weights={})), step)
