"""The mesh, and which array lies where on it."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from jaxeeg.batch import Batch
from jaxeeg.errors import InputError
from jaxeeg.models.platform import Platform

_AXES = ("replica", "fsdp")
_SMALLEST_SHARDED = 1024  # elements; gathering anything smaller costs more than it saves


class DeviceMesh:
    """Every device of every host. Batches are split over all of them, and weights over groups of `fsdp`."""

    def __init__(self, fsdp: int, absent: Sequence[Any] = ()) -> None:
        """`absent` devices stand in for those of this job, and can only be compiled for."""
        members, self.are_absent = absent or jax.devices(), bool(absent)
        self.count, self.kind, self.platform = len(members), members[0].device_kind, Platform.of(members)
        if self.count % fsdp:
            raise InputError(f"runtime.fsdp = {fsdp} does not divide the {self.count} devices. Choose a divisor.")
        # In order of host, so that each host reads one run of rows, and a group shares a host where it can.
        ordered = sorted(members, key=lambda device: (device.process_index, device.id))
        self.mesh = Mesh(np.reshape(ordered, (-1, fsdp)), _AXES, axis_types=(AxisType.Auto,) * 2)
        self.replicated = NamedSharding(self.mesh, PartitionSpec())
        self.by_row = NamedSharding(self.mesh, PartitionSpec(_AXES))
        self.batch_layout = Batch(self.by_row, self.replicated)  # type: ignore[arg-type]
        self._fsdp = fsdp

    def round_up(self, rows: int, accumulation: int = 1) -> int:
        return -(-rows // (self.count * accumulation)) * self.count * accumulation

    def own_rows(self, batch_size: int) -> slice:
        """The rows of a global batch that this host reads."""
        share = batch_size // jax.process_count()
        return slice(share * jax.process_index(), share * (jax.process_index() + 1))

    def put(self, batch: Batch) -> Batch:
        """This host's rows -> the global batch on the devices."""
        place = jax.make_array_from_process_local_data
        return Batch(place(self.by_row, batch.rows), place(self.replicated, batch.shared))

    def abstract(self, batch: Batch) -> Batch:
        """The global batch's shapes and layout, given a host batch with all the rows."""
        return Batch(self.shaped(batch.rows, self.by_row), self.shaped(batch.shared, self.replicated))

    def shaped(self, tree: Any, layout: NamedSharding | None = None) -> Any:
        """The shapes of a tree of arrays, each with `layout`, or else with the layout of a weight."""
        return jax.tree.map(
            lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=layout or self._layout(leaf.shape)), tree
        )

    def put_weights(self, tree: Any) -> Any:
        """Host arrays that every host has whole -> the devices."""
        return jax.tree.map(
            lambda leaf: jax.make_array_from_callback(leaf.shape, self._layout(leaf.shape), lambda index: leaf[index]),
            jax.tree.map(np.asarray, tree),
        )

    def gathered(self, weights: Any) -> Any:
        """Inside a step, weights made whole for their use. Left alone, the compiler might gather the batch instead."""
        return jax.lax.with_sharding_constraint(weights, self.replicated)

    def fetch(self, tree: Any) -> Any:
        """Device arrays -> whole NumPy copies on every host."""
        if not all(leaf.is_fully_addressable or leaf.is_fully_replicated for leaf in jax.tree.leaves(tree)):
            tree = jax.jit(_same, out_shardings=self.replicated)(tree)
        return jax.tree.map(np.array, tree)

    def _layout(self, shape: tuple[int, ...]) -> NamedSharding:
        """Shards the longest axis that divides evenly."""
        even = [axis for axis, size in enumerate(shape) if size % self._fsdp == 0]
        if self._fsdp == 1 or not even or math.prod(shape) < _SMALLEST_SHARDED:
            return self.replicated
        longest = max(even, key=lambda axis: shape[axis])
        return NamedSharding(self.mesh, PartitionSpec(*[None] * longest, "fsdp"))


@functools.cache
def devices(fsdp: int = 1) -> DeviceMesh:
    return DeviceMesh(fsdp)


def _same(tree: Any) -> Any:
    return tree
