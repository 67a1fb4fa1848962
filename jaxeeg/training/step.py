"""The one training step: jitted, donated, and data-parallel over the mesh."""

import concurrent.futures
import functools
import os
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxeeg.batch import Batch
from jaxeeg.models.contract import Mode, Network
from jaxeeg.models.definition import ModelDef, Weights
from jaxeeg.models.platform import tracing_for
from jaxeeg.progress import progress
from jaxeeg.system.job_memory import workers_that_fit
from jaxeeg.training.cost import DoesNotFit, product_flops
from jaxeeg.training.devices.mesh import DeviceMesh, devices
from jaxeeg.training.optimizer import AdamW, Hyperparams
from jaxeeg.training.settings import LoopSettings

Measures = dict[str, jax.Array]
Result = TypeVar("Result")

_COMPILER_BYTES = 2**31  # what compiling a large step takes of the host's memory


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


class Executable(NamedTuple):
    run: jax.stages.Compiled
    flops: float  # over all devices


class Compiled:
    """A jitted function whose last argument is a batch, with one executable for each shape of batch."""

    def __init__(self, function: Callable[..., Any], devices: DeviceMesh, **options: Any) -> None:
        @functools.wraps(function)
        def for_platform(*arguments: Any) -> Any:
            with tracing_for(devices.platform):
                return function(*arguments)

        self.jitted, self._devices = jax.jit(for_platform, **options), devices
        self.executables: dict[Hashable, Executable] = {}

    def __call__(self, *arguments: Any) -> Any:
        return self.executable(*arguments).run(*arguments)

    def executable(self, *arguments: Any) -> Executable:
        shape = tuple((leaf.shape, leaf.dtype) for leaf in jax.tree.leaves(arguments[-1]))
        if shape not in self.executables:
            traced = self.jitted.trace(*arguments)
            flops = product_flops(traced.jaxpr)
            try:
                compiled = traced.lower().compile(_compiler_options(self._devices))
            except jax.errors.JaxRuntimeError as error:
                if "RESOURCE_EXHAUSTED" in str(error):
                    raise DoesNotFit(str(error), flops) from error
                raise
            self.executables[shape] = Executable(compiled, flops)
        return self.executables[shape]


def _compiler_options(devices: DeviceMesh) -> dict[str, Any]:
    level = "xla_backend_optimization_level"
    if devices.platform.name == "cpu" and level not in os.environ.get("XLA_FLAGS", ""):
        return {level: 1}  # LLVM's higher levels take half as long again to compile, and TSP's step then runs slower
    if devices.platform.name == "gpu" and devices.are_absent:
        return {"xla_gpu_enable_triton_gemm": False}  # tiles are chosen by timing them, and the default may not compile
    return {}


def side_by_side(compilations: Sequence[Callable[[], Result]]) -> list[Result]:
    """XLA releases the GIL, so several compile at once."""
    threads = workers_that_fit(min(os.cpu_count() or 1, 8), _COMPILER_BYTES)
    with concurrent.futures.ThreadPoolExecutor(threads) as pool, progress("Compiling", len(compilations)) as advance:
        try:
            futures = [pool.submit(compilation) for compilation in compilations]
            for done, future in enumerate(concurrent.futures.as_completed(futures), start=1):
                future.result()
                advance(done)
            return [future.result() for future in futures]
        finally:
            pool.shutdown(cancel_futures=True)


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
        """A new state, born sharded, with the `given` host arrays in place of the initial weights of their names."""
        state = _functions(self).initialise(np.uint32(seed))
        return state._replace(weights={**state.weights, **self.devices.put_weights(given or {})})

    def abstract_state(self) -> TrainState:
        return _functions(self).abstract

    @property
    def compiled(self) -> Compiled:
        """(state, hyperparams, batch) -> (state, measures). The old state is donated."""
        return _functions(self).step

    def _initialise(self, seed: jax.Array) -> TrainState:
        weights = self.model_def.initial(jax.random.key(seed))
        zero = jnp.zeros((), jnp.int32)
        return TrainState(weights, self.optimizer.init(self._parameters(weights)), zero, seed, zero)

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
    initialise: Callable[[np.uint32], TrainState]
    step: Compiled


@functools.lru_cache(16)
def _functions(train_step: TrainStep) -> _Functions:
    devices = train_step.devices
    abstract = devices.shaped(jax.eval_shape(train_step._initialise, np.uint32(0)))
    layout = jax.tree.map(lambda leaf: leaf.sharding, abstract)
    step = Compiled(
        train_step._step,
        devices,
        in_shardings=(layout, devices.replicated, devices.batch_layout),
        out_shardings=(layout, devices.replicated),
        donate_argnums=0,
    )
    return _Functions(abstract, jax.jit(train_step._initialise, out_shardings=layout), step)
