"""The networks on ShallowConvNet's front end: ShallowConvNet itself, and EEG Conformer."""

import jax
import jax.numpy as jnp
from flax import nnx
from pydantic import PositiveInt

from jaxeeg.models.contract import Inputs, InputSpec, Mode
from jaxeeg.models.layers.attention import TransformerBlock
from jaxeeg.models.layers.basic import Dense, DenseHeadNetwork, DropoutRate, elu, flatten, require_samples
from jaxeeg.models.layers.filters import pooled_steps
from jaxeeg.models.layers.front_ends import DenseFrontEnd
from jaxeeg.models.layers.long_filters import average_steps
from jaxeeg.models.layers.random import Initialiser, dropout
from jaxeeg.settings import Settings

LEAST_POWER = 1e-6


class ShallowSettings(Settings):
    filters: PositiveInt = 40
    """Temporal filters."""
    kernel: PositiveInt = 25
    """Samples in a temporal filter."""
    maps: PositiveInt = 40
    """Spatial filters, each over all channels and temporal filters."""
    pool: PositiveInt = 75
    """Samples averaged into one step."""
    pool_stride: PositiveInt = 15
    """Samples between steps."""
    dropout: DropoutRate = 0.5
    """Dropout after the pool."""


class ConformerSettings(ShallowSettings):
    depth: PositiveInt = 6
    """Transformer blocks, which are as wide as there are spatial filters."""
    heads: PositiveInt = 10
    """Attention heads."""
    feed_forward: PositiveInt = 160
    """Hidden width of a block's feed-forward layer."""
    block_dropout: DropoutRate = 0.5
    """Dropout in the transformer blocks."""
    dense: tuple[PositiveInt, PositiveInt] = (256, 32)
    """Widths of the two dense layers before the head."""
    dense_dropout: tuple[DropoutRate, DropoutRate] = (0.5, 0.3)
    """Dropout after each of those layers."""


class ShallowConvNet(DenseHeadNetwork):
    """Schirrmeister et al. 2017: a linear classifier of log band power."""

    Settings = ShallowSettings

    def __init__(self, spec: InputSpec, settings: ShallowSettings, rngs: nnx.Rngs) -> None:
        steps = power_steps("shallow", spec, settings)
        init = Initialiser(rngs.params())
        self.settings = settings
        self.front = DenseFrontEnd(spec.channels, settings.filters, settings.kernel, settings.maps, init)
        self.head = Dense(settings.maps * steps, spec.outputs, init, glorot=True)

    def features(self, inputs: Inputs, mode: Mode) -> jax.Array:
        return flatten(log_power(self.front(inputs.signal, mode), self.settings, mode))


class Conformer(DenseHeadNetwork):
    """Song et al. 2023: a transformer over pooled steps."""

    Settings = ConformerSettings

    def __init__(self, spec: InputSpec, settings: ConformerSettings, rngs: nnx.Rngs) -> None:
        steps, width = power_steps("conformer", spec, settings), settings.maps
        init = Initialiser(rngs.params())
        self.settings = settings
        self.front = DenseFrontEnd(spec.channels, settings.filters, settings.kernel, width, init, spatial_bias=True)
        self.projection = Dense(width, width, init)
        self.blocks = nnx.List(
            TransformerBlock(width, settings.heads, settings.feed_forward, settings.block_dropout, init, pre_norm=True)
            for _ in range(settings.depth)
        )
        first, second = settings.dense
        self.dense = nnx.List([Dense(steps * width, first, init), Dense(first, second, init)])
        self.head = Dense(second, spec.outputs, init)

    def features(self, inputs: Inputs, mode: Mode) -> jax.Array:
        settings = self.settings
        maps = average_steps(elu(self.front(inputs.signal, mode)), settings.pool, settings.pool_stride).mT
        tokens = self.projection(dropout(maps, settings.dropout, mode).transpose(1, 2, 0), mode)
        for block in self.blocks:
            tokens = block(tokens, mode)
        hidden = tokens.reshape(len(tokens), -1)
        for layer, rate in zip(self.dense, settings.dense_dropout, strict=True):
            hidden = dropout(elu(layer(hidden, mode)), rate, mode)
        return hidden


def power_steps(name: str, spec: InputSpec, settings: ShallowSettings) -> int:
    require_samples(name, spec, settings.kernel + settings.pool - 1)
    return pooled_steps(spec.samples - settings.kernel + 1, settings.pool, settings.pool_stride)


def log_power(maps: jax.Array, settings: ShallowSettings, mode: Mode) -> jax.Array:
    """(maps, time, batch) -> (maps, batch, steps)."""
    power = average_steps(maps**2, settings.pool, settings.pool_stride).mT
    return dropout(jnp.log(jnp.maximum(power, LEAST_POWER)), settings.dropout, mode)
