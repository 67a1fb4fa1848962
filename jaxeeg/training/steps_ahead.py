"""The steps that the host has handed to the devices and has not yet seen finish."""

import collections
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxeeg.training.devices.mesh import DeviceMesh
from jaxeeg.training.step import Measures, TrainState

LIMIT = 4  # enough to bridge the host's pauses; each holds a batch on the devices


class Status(NamedTuple):
    """Two scalars that every host gets alike. They outlive the state, which the next step donates."""

    failed_at: jax.Array  # as in `TrainState`
    save_wanted: jax.Array


class StepsAhead:
    """Keeps the host at most `LIMIT` steps ahead, and reads a step's status only once it has fallen that far behind.

    The lag is the same on every host, however fast each is, so all of them act on a status at the same step.
    """

    def __init__(self, devices: DeviceMesh, state: TrainState) -> None:
        self.failed_at, self.save_wanted = 0, False
        self._queue: collections.deque[tuple[jax.Array, Status | None]] = collections.deque()
        self._votes = [
            jax.make_array_from_process_local_data(devices.by_row, np.full(jax.local_device_count(), vote))
            for vote in (False, True)
        ]
        self._status = jax.jit(_status, out_shardings=devices.replicated)
        self.status(state, save_wanted=False)  # compiles it, while nothing is queued

    def status(self, state: TrainState, save_wanted: bool) -> Status:
        """Queued behind the step that makes `state`. All hosts ask at the same steps, and one's wish holds for all."""
        return jax.copy_to_host_async(self._status(state.failed_at, self._votes[save_wanted]))

    def add(self, measures: Measures, status: Status | None) -> None:
        self._queue.append((measures["loss"], status))
        self._wait_until(LIMIT)

    def drain(self, state: TrainState) -> None:
        """Waits for every step up to the one that makes `state`."""
        self._wait_until(0)
        self.failed_at = int(state.failed_at)

    def _wait_until(self, left: int) -> None:
        while len(self._queue) > left:
            loss, status = self._queue.popleft()
            loss.block_until_ready()
            if status is not None:
                self.failed_at = int(status.failed_at)
                self.save_wanted |= bool(status.save_wanted)


def _status(failed_at: jax.Array, votes: jax.Array) -> Status:
    return Status(jnp.copy(failed_at), votes.any())
