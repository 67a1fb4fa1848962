"""Dense layers, normalisations, activations and weight limits."""

import math
from typing import Annotated

import jax
import jax.numpy as jnp
import pydantic
from flax import nnx

from jaxeeg.errors import InputError
from jaxeeg.models.contract import InputSpec, Mode, Network
from jaxeeg.models.layers.fusion import stored
from jaxeeg.models.layers.matmul import product
from jaxeeg.models.layers.random import Initialiser, zeros
from jaxeeg.models.platform import on_cpu

DropoutRate = Annotated[float, pydantic.Field(ge=0, lt=1)]

KERAS_EPSILON = 1e-3
TORCH_EPSILON = 1e-5
MOMENTUM = 0.9


def require_samples(model: str, spec: InputSpec, least: int) -> None:
    if spec.samples < least:
        raise InputError(
            f"With these sizes {model} needs windows of at least {least} samples "
            f"({least / spec.sfreq:.3g} s at {spec.sfreq:g} Hz), but they have {spec.samples}. "
            "Use longer windows, a higher sampling rate or another model."
        )


def elu(values: jax.Array) -> jax.Array:
    if not on_cpu():
        return jax.nn.elu(values)
    # exp vectorises on CPU, unlike the expm1 in jax.nn.elu.
    positive = values > 0
    return jnp.where(positive, values, jnp.exp(jnp.where(positive, 0, values)) - 1)


def gelu(values: jax.Array) -> jax.Array:
    """The exact form, which PyTorch defaults to."""
    # Its gradient would keep three arrays of this size, which an accelerator recomputes sooner than it reads.
    return (_cpu_gelu if on_cpu() else jax.checkpoint(_gelu, prevent_cse=False))(values)


def _gelu(values: jax.Array) -> jax.Array:
    return 0.5 * values * (1 + jax.lax.erf(values * 2**-0.5))


_cpu_gelu = jax.custom_jvp(_gelu)


@_cpu_gelu.defjvp
def _with_stored_slope(primals: tuple[jax.Array], tangents: tuple[jax.Array]) -> tuple[jax.Array, jax.Array]:
    """The backward pass needs only the slope, so that is all that is kept."""
    (values,), (tangent,) = primals, tangents
    below = 0.5 * (1 + jax.lax.erf(values * 2**-0.5))
    slope = below + values * jnp.exp(-0.5 * values**2) * (2 * math.pi) ** -0.5
    return stored(values * below), stored(slope) * tangent


def limit_norm(weights: nnx.Param, limit: float | None, axis: int | tuple[int, ...]) -> None:
    """Max-norm: shrinks in place the slices whose L2 norm over `axis` exceeds `limit`."""
    if limit is not None:
        norm = jnp.sqrt(jnp.sum(weights[...] ** 2, axis, keepdims=True))
        weights[...] = weights[...] * (limit / jnp.maximum(norm, limit))


def flatten(maps: jax.Array) -> jax.Array:
    """(features, batch, time) -> (batch, features * time)."""
    return maps.swapaxes(0, 1).reshape(maps.shape[1], -1)


class Dense(nnx.Module):
    """(..., inputs) -> (..., outputs)."""

    def __init__(
        self, inputs: int, outputs: int, init: Initialiser, *, bias: bool = True, glorot: bool = False
    ) -> None:
        shape = (inputs, outputs)
        self.kernel = init.glorot(shape, inputs, outputs) if glorot else init.fan_in(shape, inputs)
        self.bias = zeros(outputs) if bias else None

    def __call__(self, values: jax.Array, mode: Mode) -> jax.Array:
        outputs = product("...i,io->...o", values, self.kernel[...], mode.dtype, row_major=True)
        return outputs if self.bias is None else outputs + self.bias[...]


class LayerNorm(nnx.Module):
    """Normalises the last axis."""

    def __init__(self, features: int, epsilon: float = TORCH_EPSILON) -> None:
        self.epsilon = epsilon
        self.scale = nnx.Param(jnp.ones(features, jnp.float32))
        self.bias = zeros(features)

    def __call__(self, values: jax.Array) -> jax.Array:
        return _layer_norm(self.epsilon, values, self.scale[...], self.bias[...])


def _layer_norm_forward(
    epsilon: float, values: jax.Array, scale: jax.Array, bias: jax.Array
) -> tuple[jax.Array, tuple[jax.Array, ...]]:
    centred = values - values.mean(-1, keepdims=True)
    gain = jax.lax.rsqrt((centred**2).mean(-1, keepdims=True) + epsilon)
    normalised = centred * gain
    return normalised * scale + bias, (normalised, gain, scale)


def _layer_norm_backward(epsilon: float, kept: tuple[jax.Array, ...], cotangent: jax.Array) -> tuple[jax.Array, ...]:
    (normalised, gain, scale), rows = kept, tuple(range(cotangent.ndim - 1))
    scaled = cotangent * scale
    along = scaled.mean(-1, keepdims=True) + normalised * (scaled * normalised).mean(-1, keepdims=True)
    return gain * (scaled - along), (cotangent * normalised).sum(rows), cotangent.sum(rows)


# The written-out gradient takes fewer passes over the values than the automatic one.
_layer_norm = jax.custom_vjp(lambda *arguments: _layer_norm_forward(*arguments)[0], nondiff_argnums=(0,))
_layer_norm.defvjp(_layer_norm_forward, _layer_norm_backward)


class BatchNorm(nnx.Module):
    """Normalises each feature along `axis`. Running statistics are bias-corrected: their start leaves no trace."""

    def __init__(self, features: int, epsilon: float = TORCH_EPSILON, axis: int = 0) -> None:
        self.epsilon = epsilon
        self.axis = axis
        self.scale = nnx.Param(jnp.ones(features, jnp.float32))
        self.bias = zeros(features)
        self.mean = nnx.BatchStat(jnp.zeros(features, jnp.float32))
        self.variance = nnx.BatchStat(jnp.ones(features, jnp.float32))
        self.updates = nnx.BatchStat(jnp.zeros((), jnp.float32))

    def __call__(self, values: jax.Array, mode: Mode) -> jax.Array:
        others = tuple(axis for axis in range(values.ndim) if axis != self.axis % values.ndim)
        if mode.training:
            mean = values.mean(others)
            # The variance is stationary in the mean, so leaving that path out saves a pass and changes no gradient.
            variance = ((values - jnp.expand_dims(jax.lax.stop_gradient(mean), others)) ** 2).mean(others)
            self.record(mean, variance)
        else:
            mean, variance = self.mean[...], self.variance[...]
        gain, offset = self.affine(mean, variance)
        return values * jnp.expand_dims(gain, others) + jnp.expand_dims(offset, others)

    def affine(self, mean: jax.Array, variance: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The gain and offset, (features,) each, that the layer amounts to under these statistics."""
        gain = self.scale[...] * jax.lax.rsqrt(variance + self.epsilon)
        return gain, self.bias[...] - gain * mean

    def record(self, mean: jax.Array, variance: jax.Array) -> None:
        self.updates[...] += 1
        share = (1 - MOMENTUM) / (1 - MOMENTUM ** self.updates[...])
        self.mean[...] = (1 - share) * self.mean[...] + share * jax.lax.stop_gradient(mean)
        self.variance[...] = (1 - share) * self.variance[...] + share * jax.lax.stop_gradient(variance)


class DenseHeadNetwork(Network):
    """A network that ends in one linear layer."""

    head: Dense

    def classify(self, features: jax.Array, mode: Mode) -> jax.Array:
        return self.head(features, mode)


class EluHeadNetwork(DenseHeadNetwork):
    """A network that begins and ends as BIOT and its baselines do: scaled by percentile, with ELU before the head."""

    scaling = "percentile"

    def classify(self, features: jax.Array, mode: Mode) -> jax.Array:
        return self.head(elu(features), mode)
