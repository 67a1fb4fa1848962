"""What a small network would gain from running several steps in one dispatch, or several folds in one step.

    python benchmarks/dispatch.py

It times EEGNet's real training step on batches that are already on the device, on whichever device JAX finds.
"""

import statistics
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from common import report

from jaxeeg.batch import Batch
from jaxeeg.models.contract import InputSpec
from jaxeeg.models.definition import network_def
from jaxeeg.models.networks.eegnet import EEGNet
from jaxeeg.objectives.supervised import Supervised
from jaxeeg.targets.classes import Classes
from jaxeeg.training.devices import hosts
from jaxeeg.training.optimizer import Hyperparams
from jaxeeg.training.settings import LoopSettings
from jaxeeg.training.step import TrainStep

STEPS, FOLDS, SECONDS = 8, 4, 2
SIZES = {"usual": (32, 22, 1000), "minute": (8, 2, 64)}  # batch, channels, samples


def milliseconds(function: Callable[[Any, Any], Any], state: Any, batch: Any, steps: int) -> float:
    """For each of the `steps` that one call stands for."""
    options = {"xla_backend_optimization_level": 1} if jax.default_backend() == "cpu" else {}
    compiled, times = jax.jit(function, donate_argnums=0, compiler_options=options), []
    while sum(times[1:]) < SECONDS:
        began = time.perf_counter()
        for _ in range(STEPS):
            state = compiled(state, batch)
        jax.block_until_ready(state)
        times.append(time.perf_counter() - began)
    return round(1000 * statistics.median(times[1:]) / STEPS / steps, 3)


def ways(rows: int, channels: int, samples: int) -> dict[str, float]:
    spec = InputSpec(channels=channels, samples=samples, sfreq=200, outputs=2)
    objective = Supervised(target=Classes(classes=("a", "b"), heads=(2,)), piece=samples)
    step = TrainStep.of(network_def(EEGNet, EEGNet.Settings(), spec), objective, LoopSettings(batch_size=rows), ("",))
    arrays = {
        "signal": np.random.default_rng(0).standard_normal((rows, samples, channels), np.float32),
        "scales": np.ones((rows, channels, 1), np.float32),
        "labels": np.arange(rows, dtype=np.int32)[:, None] % 2,
        "weights": np.ones((rows, 1), np.float32),
    }
    batch = step.devices.put(Batch(arrays, {"positions": np.zeros((channels, 2, 3), np.float32)}))

    def one(state: Any, batch: Batch) -> Any:
        return step.compiled.jitted(state, Hyperparams(1e-3, 0.01, 1.0), batch)[0]

    def several(state: Any, batches: Batch) -> Any:
        return jax.lax.scan(lambda state, batch: (one(state, batch), None), state, batches)[0]

    def stacked(tree: Any, count: int) -> Any:
        return jax.tree.map(lambda leaf: jnp.stack([leaf] * count), tree)

    states = stacked(step.initial_state(0), FOLDS)
    return {
        "one_at_a_time": milliseconds(one, step.initial_state(0), batch, 1),
        f"{STEPS}_in_a_dispatch": milliseconds(several, step.initial_state(0), stacked(batch, STEPS), STEPS),
        f"{FOLDS}_folds_vectorised": milliseconds(jax.vmap(one), states, stacked(batch, FOLDS), FOLDS),
    }


if __name__ == "__main__":
    hosts.start()
    report({"milliseconds_a_step": {name: ways(*sizes) for name, sizes in SIZES.items()}})
