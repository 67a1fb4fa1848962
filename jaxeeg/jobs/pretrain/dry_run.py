"""What a pretraining run would take, from its compiled steps. Nothing is trained, and no run folder is made."""

import collections
import functools
import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax

from jaxeeg.config import recipes
from jaxeeg.data.opening import distinct_records, open_data
from jaxeeg.data.pretraining.shapes import Shape
from jaxeeg.inference.shifts import warn_of_unplaced
from jaxeeg.jobs.pretrain.config import PretrainConfig, pretrain_config
from jaxeeg.jobs.pretrain.run import pretraining_step
from jaxeeg.jobs.pretrain.task import PretrainingTask
from jaxeeg.progress import log
from jaxeeg.training.compiling import side_by_side
from jaxeeg.training.cost import DoesNotFit, device_bytes, peak_flops
from jaxeeg.training.devices import hosts
from jaxeeg.training.devices.collectives import Transfer, transfers
from jaxeeg.training.devices.hardware import Hardware
from jaxeeg.training.devices.mesh import DeviceMesh
from jaxeeg.training.step import TrainStep

UTILIZATION = 0.4  # of the peak rate, as a well-fed transformer reaches; times are estimated from it
_STATE_BYTES = 12  # for each parameter: itself, and Adam's two moments


@dataclass(frozen=True)
class StepCost:
    """One step on batches of one shape."""

    flops: float  # over all devices
    input_bytes: int  # of the whole batch
    device_bytes: int | None  # None where the compiler does not say
    transfers: list[Transfer] | None  # None if the compiler refused the step for its size

    def fits(self, usable: int) -> bool:
        return self.transfers is not None and (self.device_bytes or 0) <= usable


@dataclass(frozen=True)
class Remedy:
    settings: dict[str, Any]  # by dotted recipe key
    device_bytes: int | None


@dataclass(frozen=True)
class Plan:
    corpora: dict[str, tuple[float, float]]  # hours, and share of the steps
    steps: int
    epochs: float
    batch_size: int
    parameters: int
    devices: int
    device_kind: str
    hosts: int
    memory: int | None  # of one device; None where it is not known, as on CPU
    usable_memory: int | None
    peak_flops: float | None
    shares: dict[Shape, float]
    padding: float
    costs: dict[Shape, StepCost]
    remedy: Remedy | None  # for a run that does not fit, if there is one

    @property
    def flops(self) -> float:
        return self.steps * self.mean(lambda cost: cost.flops)

    @property
    def fits(self) -> bool | None:
        return None if (usable := self.usable_memory) is None else all(c.fits(usable) for c in self.costs.values())

    def mean(self, figure: Callable[[StepCost], float]) -> float:
        """Over the steps of the run."""
        return sum(self.shares[shape] * figure(cost) for shape, cost in self.costs.items())

    def seconds(self, flops: float) -> float | None:
        """An estimate, which assumes `UTILIZATION` and that the input keeps up."""
        return self.peak_flops and flops / (UTILIZATION * self.peak_flops)


def dry_run(recipe: str | os.PathLike[str] | None = None, hardware: str | None = None, **settings: Any) -> Plan:
    """The plan for the devices at hand, or for absent `hardware`, after which the process keeps to the CPU."""
    absent = None if hardware is None else Hardware.named(hardware)
    # Ahead of the settings, because checking a user's class starts JAX.
    jax.config.update("jax_platforms", "cpu") if absent else hosts.start()
    config, members = pretrain_config(recipe, settings), []
    memory = usable = None if absent else (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit")
    if absent:
        config.check_batch_size(absent.count)
        members, memory, usable = absent.absent_devices(), absent.memory, absent.usable_memory
        log.info("Compiling for %s, without the hardware", absent.name)

    def step_of(config: PretrainConfig) -> TrainStep:
        return pretraining_step(config, DeviceMesh(config.runtime.fsdp, members) if members else None)

    train_step = step_of(config)
    records = distinct_records(open_data(config.data, config))
    task, parameters = PretrainingTask(config, records, train_step), train_step.model_def.parameter_count
    warn_of_unplaced(config.card(), [pool.montage for pool in task.mixture.pools])
    use, shapes = task.mixture.shape_use(), task.mixture.shapes
    costs = dict(zip(shapes, side_by_side([functools.partial(_cost, task, shape) for shape in shapes]), strict=True))
    remedy = None
    if usable and (too_large := [shape for shape in shapes if not costs[shape].fits(usable)]):
        widest = max(too_large)
        remedy = _remedy(
            config,
            costs[widest],
            lambda changed: _cost(PretrainingTask(changed, records, step_of(changed)), widest),
            usable=usable,
            devices=train_step.devices.count,
            state=_STATE_BYTES * parameters,
        )
    hours: dict[str, float] = collections.defaultdict(float)
    for pool in task.mixture.pools:
        hours[pool.corpus] += pool.seconds / 3600
    return Plan(
        corpora={name: (hours[name], share) for name, share in task.shares.items()},
        steps=task.steps,
        epochs=task.steps * config.batch_size / task.epoch_windows,
        batch_size=config.batch_size,
        parameters=parameters,
        devices=train_step.devices.count,
        device_kind=train_step.devices.kind,
        hosts=absent.hosts if absent else jax.process_count(),
        memory=memory,
        usable_memory=usable,
        peak_flops=peak_flops(train_step.devices, config.precision, config.runtime.peak_tflops),
        shares=use.shares,
        padding=use.padding,
        costs=costs,
        remedy=remedy,
    )


def _cost(task: PretrainingTask, shape: Shape) -> StepCost:
    rows = task.abstract_batch(shape, task.batch_size).rows
    input_bytes = sum(array.size * array.dtype.itemsize for array in rows.values())
    try:
        step = task.executable(shape)
    except DoesNotFit as error:
        return StepCost(error.flops, input_bytes, error.needed, None)
    return StepCost(step.flops, input_bytes, device_bytes(step.run), transfers(step.run.as_text() or ""))


def _remedy(
    config: PretrainConfig,
    cost: StepCost,
    cost_with: Callable[[PretrainConfig], StepCost],
    *,
    usable: int,
    devices: int,
    state: int,
) -> Remedy | None:
    """Adds one saving after another, and compiles each, until the step fits."""
    settings: dict[str, Any] = {}
    while not cost.fits(usable):
        if not (saving := _next_saving(config, cost.device_bytes or 2 * usable, usable, devices, state)):
            return None
        settings.update(saving)
        log.info("It does not fit. Trying %s", ", ".join(f"{key} = {str(settings[key]).lower()}" for key in settings))
        changed = recipes.merged(recipes.plain(config), recipes.user_layer(None, saving))
        config = recipes.validated(type(config), changed)
        cost = cost_with(config)
    return Remedy(settings, cost.device_bytes)


def _next_saving(config: PretrainConfig, needed: int, usable: int, devices: int, state: int) -> dict[str, Any]:
    """Those that change no result come first."""
    fsdp, accumulation = config.runtime.fsdp, config.optimizer.accumulation
    if fsdp < devices and state / fsdp > usable / 4:
        return {"runtime.fsdp": next((n for n in _divisors(devices) if state / n <= usable / 4), devices)}
    if not getattr(config.network, "rematerialize", True):
        return {"network.rematerialize": True}
    # A step holds the state, one whole copy of the weights and its gradients; only the rest shrinks with the batch.
    fixed = state / fsdp + state * 2 / 3
    splits = [n for n in _divisors(config.batch_size // devices) if accumulation < n <= config.batch_size // 2]
    if splits and fixed < usable:
        enough = accumulation * (needed - fixed) / (usable - fixed)
        return {"optimizer.accumulation": next((n for n in splits if n >= enough), splits[-1])}
    return {"runtime.fsdp": devices} if fsdp < devices else {}


def _divisors(number: int) -> list[int]:
    return [divisor for divisor in range(1, number + 1) if number % divisor == 0]
