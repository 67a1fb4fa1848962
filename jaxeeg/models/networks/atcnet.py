"""ATCNet (Altaheri et al. 2023): attention and a TCN on each of several overlapping windows of EEGNet-like features."""

import jax
import jax.numpy as jnp
from flax import nnx
from pydantic import NonNegativeFloat, PositiveFloat, PositiveInt

from jaxeeg.models.contract import Inputs, InputSpec, Mode, Network
from jaxeeg.models.layers import basic
from jaxeeg.models.layers.attention import Attention
from jaxeeg.models.layers.basic import Dense, DropoutRate, elu
from jaxeeg.models.layers.convolution import TCN
from jaxeeg.models.layers.filters import same_padding
from jaxeeg.models.layers.front_ends import DepthwiseFrontEnd
from jaxeeg.models.layers.long_filters import average_steps, mixing_filter
from jaxeeg.models.layers.random import Initialiser, dropout
from jaxeeg.settings import Settings


class ATCNetSettings(Settings):
    filters: PositiveInt = 16
    """Temporal filters (F1)."""
    kernel: PositiveInt = 64
    """Samples in a temporal filter."""
    depth: PositiveInt = 2
    """Spatial filters for each temporal filter (D)."""
    pool: PositiveInt = 8
    """Samples averaged after the spatial filters."""
    second_kernel: PositiveInt = 16
    """Steps in a filter of the second temporal convolution."""
    second_pool: PositiveInt = 7
    """Steps averaged after the second temporal convolution."""
    windows: PositiveInt = 5
    """Overlapping windows, each with its own attention, TCN and classifier."""
    heads: PositiveInt = 2
    """Attention heads."""
    head_size: PositiveInt = 8
    """Width of an attention head."""
    tcn_filters: PositiveInt = 32
    """Filters in each convolution of a TCN."""
    tcn_kernel: PositiveInt = 4
    """Steps in a filter of a TCN."""
    tcn_blocks: PositiveInt = 2
    """Residual blocks in a TCN."""
    dropout: DropoutRate = 0.3
    """Dropout after the pools, after attention and in the TCNs."""
    attention_dropout: DropoutRate = 0.5
    """Dropout of attention weights."""
    max_norm: PositiveFloat | None = 0.6
    """The largest norm of a convolution's filter."""
    conv_penalty: NonNegativeFloat = 0.009
    """Weight in the loss of the convolutions' summed squares."""
    head_penalty: NonNegativeFloat = 0.5
    """Weight in the loss of the classifiers' summed squares."""


class WindowBranch(nnx.Module):
    def __init__(self, width: int, settings: ATCNetSettings, init: Initialiser) -> None:
        self.rate = settings.dropout
        self.norm = basic.LayerNorm(width, epsilon=1e-6)
        size = settings.head_size
        self.attention = Attention(width, settings.heads, size, size, settings.attention_dropout, init)
        self.tcn = TCN(
            width, settings.tcn_filters, settings.tcn_kernel, settings.tcn_blocks, settings.dropout, init, stacked=True
        )

    def __call__(self, tokens: jax.Array, mode: Mode) -> jax.Array:
        """(batch, steps, width) -> (batch, tcn_filters)."""
        tokens = tokens + dropout(self.attention(self.norm(tokens), mode), self.rate, mode)
        return self.tcn(tokens.transpose(2, 0, 1), mode)[..., -1].T


class ATCNet(Network):
    """The branches' weights are stacked on a leading axis, so that all windows compile and run as one."""

    Settings = ATCNetSettings

    def __init__(self, spec: InputSpec, settings: ATCNetSettings, rngs: nnx.Rngs) -> None:
        basic.require_samples("atcnet", spec, settings.pool * settings.second_pool * settings.windows)
        init = Initialiser(rngs.params())
        self.settings = settings
        width, length = settings.filters * settings.depth, settings.second_kernel
        self.front = DepthwiseFrontEnd(spec.channels, settings.filters, settings.kernel, settings.depth, init)
        self.kernel = init.glorot((width, width, length), width * length, width * length)
        self.norm = basic.BatchNorm(width, basic.KERAS_EPSILON)
        self.branches = nnx.vmap(lambda key: WindowBranch(width, settings, Initialiser(key)))(
            jax.random.split(rngs.params(), settings.windows)
        )
        # The windows' classifiers side by side; each keeps its own bias, as in the original.
        self.head = nnx.List(
            Dense(settings.tcn_filters, spec.outputs, init, glorot=True) for _ in range(settings.windows)
        )

    def features(self, inputs: Inputs, mode: Mode) -> jax.Array:
        settings = self.settings
        maps = dropout(average_steps(elu(self.front(inputs.signal, mode)), settings.pool).mT, settings.dropout, mode)
        maps = mixing_filter(maps.mT, self.kernel[...], same_padding(settings.second_kernel), mode.dtype)
        maps = dropout(average_steps(elu(self.norm(maps, mode)), settings.second_pool).mT, settings.dropout, mode)
        tokens = maps.transpose(1, 2, 0)
        steps = tokens.shape[1] - settings.windows + 1
        windows = jnp.stack([tokens[:, start : start + steps] for start in range(settings.windows)])
        keys = jax.random.split(mode.next_key(), settings.windows) if mode.training else None
        run = nnx.vmap(lambda branch, window, key: branch(window, Mode(key, mode.dtype)), out_axes=1)
        return run(self.branches, windows, keys).reshape(len(tokens), -1)

    def classify(self, features: jax.Array, mode: Mode) -> jax.Array:
        parts = jnp.split(features, len(self.head), axis=-1)
        return jnp.stack([layer(part, mode) for layer, part in zip(self.head, parts, strict=True)]).mean(0)

    def penalty(self) -> jax.Array | float:
        convolutions = sum(jnp.sum(kernel[...] ** 2) for kernel, _ in self._convolutions())
        classifiers = sum(jnp.sum(layer.kernel[...] ** 2) for layer in self.head)
        return self.settings.conv_penalty * convolutions + self.settings.head_penalty * classifiers

    def constrain(self) -> None:
        for kernel, axes in self._convolutions():
            basic.limit_norm(kernel, self.settings.max_norm, axes)

    def _convolutions(self) -> list[tuple[nnx.Param, tuple[int, ...]]]:
        """Each kernel, with the axes that its max-norm spans."""
        convs = [conv for block in self.branches.tcn.blocks for conv in (*block.convs, block.skip) if conv is not None]
        trunk = [(self.front.temporal, (1,)), (self.front.spatial, (0, 2)), (self.kernel, (1, 2))]
        return [*trunk, *((conv.kernel, (-2, -1)) for conv in convs)]
