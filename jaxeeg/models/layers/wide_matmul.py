"""Products of a small matrix with a wide array, which on CPU leave the wide one as it lies, in both passes.

Left to itself, XLA transposes the wide operand for the gradients, and that takes longer than the products. Accelerators
get plain products.
"""

import jax
import jax.numpy as jnp

from jaxeeg.models.layers.matmul import product
from jaxeeg.models.platform import on_one_cpu


def mix_rows(matrix: jax.Array, rows: jax.Array, dtype: jax.typing.DTypeLike) -> jax.Array:
    """(groups, outputs, inputs) times (groups, inputs, ...) -> (groups, outputs, ...)."""
    if on_one_cpu() and dtype == jnp.float32:
        return _mix_rows(matrix, jax.lax.collapse(rows, 2)).reshape(*matrix.shape[:2], *rows.shape[2:])
    rest = "uvwxyz"[: rows.ndim - 2]
    return product(f"goi,gi{rest}->go{rest}", matrix, rows, dtype)


def mix_channels(matrix: jax.Array, signal: jax.Array, dtype: jax.typing.DTypeLike) -> jax.Array:
    """(outputs, channels) times (time, batch, channels) -> (outputs, time, batch)."""
    if on_one_cpu():
        return product("oc,nc->on", matrix, jax.lax.collapse(signal, 0, 2), dtype).reshape(-1, *signal.shape[:2])
    return product("oc,tbc->otb", matrix, signal, dtype)


def row_products(left: jax.Array, right: jax.Array) -> jax.Array:
    """(groups, m, ...) and (groups, n, ...) -> (groups, m, n), summed over the other axes in full precision."""
    if on_one_cpu():
        left, right = jax.lax.collapse(left, 2), jax.lax.collapse(right, 2)
    summed = tuple(range(2, left.ndim))
    return jax.lax.dot_general(left, right, ((summed, summed), ((0,), (0,))), jax.lax.Precision.HIGHEST)


@jax.custom_vjp
def _mix_rows(matrix: jax.Array, rows: jax.Array) -> jax.Array:
    # The barriers keep XLA from folding a transposition into the product, which then takes a slow kernel.
    return jax.lax.batch_matmul(jax.lax.optimization_barrier(matrix), rows)


def _mix_rows_backward(operands: tuple[jax.Array, jax.Array], cotangent: jax.Array) -> tuple[jax.Array, jax.Array]:
    matrix, rows = operands
    # The right operand is repacked, so the one with fewer rows goes there.
    if rows.shape[1] > cotangent.shape[1]:
        return jax.lax.optimization_barrier(row_products(rows, cotangent)).mT, _mix_rows(matrix.mT, cotangent)
    return row_products(cotangent, rows), _mix_rows(matrix.mT, cotangent)


_mix_rows.defvjp(lambda *operands: (_mix_rows(*operands), operands), _mix_rows_backward)
