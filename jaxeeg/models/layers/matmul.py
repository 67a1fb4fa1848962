"""Matrix products and convolutions in mixed precision, in the form that each platform runs fastest.

A weight's gradient is a sum over the batch, which the devices finish among themselves in the type that it comes out in.
So it comes out in float32, where automatic differentiation would give it the type of the operands.
"""

import functools
import string
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxeeg.models.layers.cpu_matmul import Axes, Pair, cpu_product
from jaxeeg.models.platform import on_cpu


def product(
    subscripts: str, left: jax.Array, right: jax.Array, dtype: jax.typing.DTypeLike, *, row_major: bool = False
) -> jax.Array:
    """An einsum with operands in `dtype` and a float32 result.

    On CPU, `row_major` copies the operands of both passes into the layout of the fastest kernels. That pays in float32
    for dense layers and attention, and in bfloat16 always.
    """
    left, right, axes = left.astype(jnp.float32), right.astype(jnp.float32), _axes(subscripts, left, right)
    if axes and on_cpu() and (row_major or dtype == jnp.bfloat16):
        return cpu_product(axes, jnp.dtype(dtype), left, right)
    if dtype == jnp.float32:
        return jnp.einsum(subscripts, left, right)
    if axes:
        return _narrow_product(axes, jnp.dtype(dtype), left, right)
    return jnp.einsum(subscripts, _with_bfloat16_digits(left), _with_bfloat16_digits(right))


def convolution(
    signal: jax.Array, kernel: jax.Array, dtype: jax.typing.DTypeLike, layout: Axes, stride: int, **options: Any
) -> jax.Array:
    """`jax.lax.conv_general_dilated` with operands in `dtype` and a float32 result."""
    options.update(dimension_numbers=layout, window_strides=(stride,) * (signal.ndim - 2))
    convolve: Callable[..., jax.Array] = functools.partial(jax.lax.conv_general_dilated, **options)
    if dtype == jnp.float32:
        return convolve(signal, kernel)
    return _narrow_convolution(convolve, jnp.dtype(dtype), signal, kernel)


def _narrow_forward(axes: Axes, dtype: jnp.dtype, left: jax.Array, right: jax.Array) -> tuple[jax.Array, Pair]:
    operands = left.astype(dtype), right.astype(dtype)
    return jnp.einsum("{},{}->{}".format(*axes), *operands).astype(jnp.float32), operands


def _narrow_backward(axes: Axes, dtype: jnp.dtype, operands: Pair, cotangent: jax.Array) -> Pair:
    (first, second, result), (left, right), cotangent = axes, operands, cotangent.astype(dtype)
    return (
        jnp.einsum(f"{result},{second}->{first}", cotangent, right, preferred_element_type=jnp.float32),
        jnp.einsum(f"{first},{result}->{second}", left, cotangent, preferred_element_type=jnp.float32),
    )


_narrow_product = jax.custom_vjp(lambda *arguments: _narrow_forward(*arguments)[0], nondiff_argnums=(0, 1))
_narrow_product.defvjp(_narrow_forward, _narrow_backward)


def _convolved(
    convolve: Callable[..., Any], dtype: jnp.dtype, signal: jax.Array, kernel: jax.Array
) -> tuple[jax.Array, Pair]:
    operands = signal.astype(dtype), kernel.astype(dtype)
    return convolve(*operands).astype(jnp.float32), operands


def _convolved_backward(convolve: Callable[..., Any], dtype: jnp.dtype, operands: Pair, cotangent: jax.Array) -> Pair:
    """cuDNN has no float32 result for bfloat16 operands, so those of the kernel's gradient are widened."""
    signal, kernel = operands
    (of_signal,) = jax.linear_transpose(lambda signal: convolve(signal, kernel), signal)(cotangent.astype(dtype))
    widened = functools.partial(convolve, signal.astype(jnp.float32))
    (of_kernel,) = jax.linear_transpose(widened, kernel.astype(jnp.float32))(cotangent)
    return of_signal.astype(jnp.float32), of_kernel


_narrow_convolution = jax.custom_vjp(lambda *arguments: _convolved(*arguments)[0], nondiff_argnums=(0, 1))
_narrow_convolution.defvjp(_convolved, _convolved_backward)


def _with_bfloat16_digits(values: jax.Array) -> jax.Array:
    """Rounded values, whose gradient is not."""
    return values + jax.lax.stop_gradient(jax.lax.reduce_precision(values, exponent_bits=8, mantissa_bits=7) - values)


def _axes(subscripts: str, left: jax.Array, right: jax.Array) -> Axes | None:
    """None if the einsum also broadcasts, sums or takes a diagonal, so that its gradients are not plain products."""
    spare = "".join(letter for letter in string.ascii_letters if letter not in subscripts)
    first, second, result = subscripts.replace("->", ",").split(",")
    leading = spare[: left.ndim - len(first.replace("...", ""))]
    first, second, result = (part.replace("...", leading) for part in (first, second, result))
    if len(set(first)) != left.ndim or len(set(second)) != right.ndim:
        return None
    sizes = {*zip(first, left.shape, strict=True), *zip(second, right.shape, strict=True)}
    letters = first + second + result
    is_plain = len(sizes) == len(set(letters)) and all(letters.count(letter) > 1 for letter in letters)
    return (first, second, result) if is_plain else None
