"""Short convolutions and the temporal convolutional network, on (features, batch, time)."""

import functools
import math

import jax
import jax.numpy as jnp
from flax import nnx

from jaxeeg.models.contract import Mode
from jaxeeg.models.layers.basic import KERAS_EPSILON, BatchNorm, elu
from jaxeeg.models.layers.filters import Padding, frames, pad_time
from jaxeeg.models.layers.matmul import convolution, product
from jaxeeg.models.layers.random import Initialiser, dropout, zeros
from jaxeeg.models.platform import on_cpu


class ShortConv(nnx.Module):
    """(inputs, batch, time) -> (outputs, batch, steps); on CPU as one product and some shifts.

    `gain` is the initial weights' bound times the root of the fan-in: 1 is PyTorch's default, √6 is He's. A layer
    that is `stacked` with others under `vmap` is a product everywhere: that convolution would gather a sharded batch.
    """

    def __init__(
        self,
        inputs: int,
        outputs: int,
        length: int,
        init: Initialiser,
        *,
        padding: Padding = (0, 0),
        stride: int = 1,
        dilation: int = 1,
        bias: bool = True,
        gain: float = 1.0,
        stacked: bool = False,
    ) -> None:
        assert stride == 1 or dilation == 1, "no network needs both"
        self.padding, self.stride, self.dilation, self.stacked = padding, stride, dilation, stacked
        self.kernel = init.uniform((outputs, length, inputs), gain / math.sqrt(inputs * length))
        self.bias = zeros(outputs) if bias else None

    def __call__(self, maps: jax.Array, mode: Mode) -> jax.Array:
        kernel = self.kernel[...]
        filters, length, inputs = kernel.shape
        steps = (maps.shape[-1] + sum(self.padding) - self.dilation * (length - 1) - 1) // self.stride + 1

        def shifted(values: jax.Array, tap: int) -> jax.Array:
            return pad_time(values, *self.padding)[..., tap * self.dilation :][..., :steps]

        if not (on_cpu() or self.stacked):
            spacing = {"padding": [self.padding], "rhs_dilation": (self.dilation,)}
            outputs = convolution(maps, kernel, mode.dtype, ("CNH", "OHI", "CNH"), self.stride, **spacing)
        elif self.stride > 1:
            pieces = frames(maps, steps, length, self.stride, self.padding[0])
            outputs = product("oki,ibtk->obt", kernel, pieces, mode.dtype)
        elif filters < inputs:  # shift whichever side is narrower
            parts = product("oki,ibt->okbt", kernel, maps, mode.dtype)
            outputs = functools.reduce(jnp.add, (shifted(parts[:, tap], tap) for tap in range(length)))
        else:
            copies = jnp.stack([shifted(maps, tap) for tap in range(length)])
            outputs = product("oki,kibt->obt", kernel, copies, mode.dtype)
        return outputs if self.bias is None else outputs + self.bias[...][:, None, None]


class CausalBlock(nnx.Module):
    """Two dilated causal convolutions and a skip path."""

    def __init__(
        self, inputs: int, filters: int, length: int, dilation: int, rate: float, init: Initialiser, stacked: bool
    ) -> None:
        self.rate = rate
        padding = ((length - 1) * dilation, 0)
        self.convs = nnx.List(
            ShortConv(
                width, filters, length, init, padding=padding, dilation=dilation, gain=math.sqrt(6), stacked=stacked
            )
            for width in (inputs, filters)
        )
        self.norms = nnx.List(BatchNorm(filters, KERAS_EPSILON) for _ in range(2))
        glorot = math.sqrt(6 * inputs / (inputs + filters))
        self.skip = ShortConv(inputs, filters, 1, init, gain=glorot, stacked=stacked) if inputs != filters else None

    def __call__(self, maps: jax.Array, mode: Mode) -> jax.Array:
        hidden = maps
        for conv, norm in zip(self.convs, self.norms, strict=True):
            hidden = dropout(elu(norm(conv(hidden, mode), mode)), self.rate, mode)
        return elu(hidden + (maps if self.skip is None else self.skip(maps, mode)))


class TCN(nnx.Module):
    """(inputs, batch, time) -> (filters, batch, time), through causal blocks whose dilation doubles."""

    def __init__(
        self, inputs: int, filters: int, length: int, depth: int, rate: float, init: Initialiser, stacked: bool = False
    ) -> None:
        self.blocks = nnx.List(
            CausalBlock(filters if level else inputs, filters, length, 2**level, rate, init, stacked)
            for level in range(depth)
        )

    def __call__(self, maps: jax.Array, mode: Mode) -> jax.Array:
        for block in self.blocks:
            maps = block(maps, mode)
        return maps
