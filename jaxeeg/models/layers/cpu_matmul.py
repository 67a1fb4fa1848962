"""Matrix products and their gradients, laid out for the fastest of XLA's CPU kernels."""

import contextlib
import functools
import math
from pathlib import Path

import jax
import jax.numpy as jnp

from jaxeeg.models.layers.fusion import stored
from jaxeeg.models.platform import on_one_cpu

Axes = tuple[str, str, str]  # a letter for each axis of the two operands and the result
Pair = tuple[jax.Array, jax.Array]

_RESULT_READS = 3  # a weight's gradient is read by the norm and by both moments
_TALL = 64  # rows for each column, beyond which the kernels that take a transposed operand are the faster


@functools.cache
def cpu_multiplies_bfloat16() -> bool:
    """Whether Linux lists instructions for it: `avx512_bf16` or `amx_bf16` on x86, `bf16` on Arm."""
    with contextlib.suppress(OSError):
        return "bf16" in Path("/proc/cpuinfo").read_text()
    return False


def _forward(axes: Axes, dtype: jnp.dtype, left: jax.Array, right: jax.Array) -> tuple[jax.Array, Pair]:
    operands = _rounded(left, dtype), _rounded(right, dtype)
    if _is_dense(axes, operands[0]):
        rows = _as_rows(operands[0])
        return (rows @ operands[1]).reshape(*left.shape[:-1], right.shape[1]), (rows, operands[1])
    return _multiplied(axes, *operands), operands


def _backward(axes: Axes, dtype: jnp.dtype, operands: Pair, cotangent: jax.Array) -> Pair:
    (first, second, result), (left, right), cotangent = axes, operands, _rounded(cotangent, dtype)
    if _is_dense(axes, left):
        rows = _as_rows(cotangent)
        of_left = jax.lax.dot_general(rows, right, (((1,), (1,)), ((), ())))
        of_right = (left.T if len(rows) > _TALL * max(right.shape) else stored(left.T)) @ rows
        return of_left.reshape(*cotangent.shape[:-1], len(right)), stored(of_right)
    return _multiplied((result, second, first), cotangent, right), _multiplied((first, result, second), left, cotangent)


# XLA's fast kernels take no transposed left operand, and use bfloat16 instructions only for two bfloat16 operands and a
# float32 result. Automatic differentiation gives them neither.
cpu_product = jax.custom_vjp(lambda *arguments: _forward(*arguments)[0], nondiff_argnums=(0, 1))
cpu_product.defvjp(_forward, _backward)


def _is_dense(axes: Axes, operand: jax.Array) -> bool:
    """Whether it is a dense layer that can run on plain matrices, which its three products share."""
    first, second, result = axes
    is_dense = len(second) == 2 and first[-1:] == second[0] and result == first[:-1] + second[1]
    return is_dense and operand.dtype == jnp.float32 and on_one_cpu()


def _as_rows(values: jax.Array) -> jax.Array:
    return stored(jax.lax.collapse(values[None], 0, -1))


def _rounded(values: jax.Array, dtype: jnp.dtype) -> jax.Array:
    """Without bfloat16 instructions, the same values are multiplied faster as float32."""
    if dtype == jnp.bfloat16 and not cpu_multiplies_bfloat16():
        return jax.lax.reduce_precision(values, exponent_bits=8, mantissa_bits=7)
    return values.astype(dtype)


@functools.partial(jax.jit, static_argnums=0)
def _multiplied(axes: Axes, left: jax.Array, right: jax.Array) -> jax.Array:
    """The product as (batch, rows, summed) times the other operand, with whichever on the left is cheaper."""
    first, second, result = axes
    sizes = dict(zip(first + second, left.shape + right.shape, strict=True))
    if _transposed_elements((second, first, result), sizes) < _transposed_elements(axes, sizes):
        first, second, left, right = second, first, right, left
    batch = [axis for axis in result if axis in first and axis in second]
    rows, columns = ([axis for axis in result if axis not in other] for other in (second, first))
    summed = [axis for axis in first if axis not in result]
    left_order = batch + rows + summed
    right_order = batch + (columns + summed if second[-1:] in summed else summed + columns)
    contracted = [left_order.index(axis) for axis in summed], [right_order.index(axis) for axis in summed]
    multiplied = jax.lax.dot_general(
        _transposed(left, [first.index(axis) for axis in left_order]),
        _transposed(right, [second.index(axis) for axis in right_order]),
        (contracted, (range(len(batch)),) * 2),
        preferred_element_type=jnp.float32,
    )
    return _pinned(multiplied).transpose([(batch + rows + columns).index(axis) for axis in result])


def _transposed_elements(axes: Axes, sizes: dict[str, int]) -> int:
    """How many elements of the left operand and the result must change their last axis, which is the slow copy."""
    first, _, result = axes
    operand = math.prod(sizes[axis] for axis in first) if first[-1:] in result else 0
    return operand + (_RESULT_READS * math.prod(sizes[axis] for axis in result) if result[-1:] in first else 0)


def _transposed(values: jax.Array, order: list[int]) -> jax.Array:
    """A transposition by itself gets a tiled kernel. Fused with what makes its operand, it takes four times as long."""
    is_apart = values.dtype == jnp.float32 and order[-1:] != [values.ndim - 1]
    return _pinned((stored(values) if is_apart else values).transpose(order))


def _pinned(values: jax.Array) -> jax.Array:
    """Keeps XLA from folding a transposition back into the product."""
    if values.dtype == jnp.float32 and on_one_cpu():
        return stored(values)
    return jax.lax.optimization_barrier(values[None])[0]  # the reshape resets the layout
