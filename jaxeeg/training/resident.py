"""A small data set that stays on the devices, so that a step needs only its rows' numbers from the host."""

import functools
from collections.abc import Callable, Generator
from typing import Any

import jax
import numpy as np

from jaxeeg.batch import Batch
from jaxeeg.training.devices.mesh import DeviceMesh

_MOST_BYTES = 2**28  # on each device
_LEAST_STEPS, _LEAST_PASSES = 50, 4  # to repay the copy, and compiling the gather
_TOGETHER, _TOGETHER_BYTES = 8, 2**23  # the most batches that are gathered in one dispatch, and what they may take


def repays_keeping(window: Batch, windows: int, steps: int, batch_size: int) -> bool:
    """`window` is a batch of one. Several hosts would each have to read all the windows."""
    is_long = steps >= _LEAST_STEPS and steps * batch_size >= _LEAST_PASSES * windows
    return is_long and jax.process_count() == 1 and windows * _bytes(window) <= _MOST_BYTES


def resident_batches(
    data: Batch, draw: Callable[[int], tuple[np.ndarray, dict[str, np.ndarray]]], steps: range, devices: DeviceMesh
) -> Generator[Batch, None, None]:
    """`draw(step)` gives a batch's places in `data`, and the further rows that the host makes for it."""
    batch_bytes = _bytes(data) * len(draw(steps.start)[0]) // len(jax.tree.leaves(data.rows)[0])
    together = min(max(_TOGETHER_BYTES // batch_bytes, 1), _TOGETHER)
    rows, shared = jax.device_put(data, devices.replicated)
    del data
    for first in steps[::together]:
        group = np.minimum(np.arange(first, first + together), steps[-1]).tolist()  # the last keeps the shape
        drawn = jax.tree.map(lambda *parts: np.stack(parts), *map(draw, group))
        for own in _gather(devices)(rows, *drawn)[: steps.stop - first]:
            yield Batch(own, shared)


@functools.cache
def _gather(devices: DeviceMesh) -> Any:
    def gather(rows: dict[str, jax.Array], places: jax.Array, further: dict[str, jax.Array]) -> list[dict[str, Any]]:
        return [
            {name: values.at[own].get(mode="promise_in_bounds") for name, values in rows.items()}
            | {name: values[turn] for name, values in further.items()}
            for turn, own in enumerate(places)
        ]

    return jax.jit(gather, out_shardings=devices.by_row)


def _bytes(batch: Batch) -> int:
    return sum(values.nbytes for values in batch.rows.values())
