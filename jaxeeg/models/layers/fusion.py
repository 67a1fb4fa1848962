"""Keeping XLA's CPU compiler from fusing across a value."""

import jax
from jax.experimental.layout import Layout, with_layout_constraint

from jaxeeg.models.platform import on_one_cpu


def stored(values: jax.Array) -> jax.Array:
    """On one CPU, the values are written out in row-major order, and nothing is fused across them.

    XLA would otherwise work out cheap values again for each of their readers, in whatever order each reads them.
    """
    if not on_one_cpu():
        return values
    # Were the constraint a program's result, in either pass, XLA would feel free to lay out its other results as it
    # likes, and JAX would read them wrongly.
    barrier = jax.lax.optimization_barrier
    return barrier(with_layout_constraint(barrier(values), Layout(tuple(range(values.ndim)))))
