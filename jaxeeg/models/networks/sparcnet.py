"""SPaRCNet (Jing et al. 2023): a one-dimensional DenseNet whose depth follows the window's length."""

import math

import jax
import jax.numpy as jnp
from flax import nnx
from pydantic import PositiveInt

from jaxeeg.models.contract import Inputs, InputSpec, Mode
from jaxeeg.models.layers.basic import BatchNorm, Dense, DropoutRate, EluHeadNetwork, elu, require_samples
from jaxeeg.models.layers.convolution import ShortConv
from jaxeeg.models.layers.filters import average_pool, max_pool, same_padding
from jaxeeg.models.layers.random import Initialiser, dropout
from jaxeeg.settings import Settings

STEM_STRIDE = 4  # of the first convolution and the max pool together
HE_GAIN = math.sqrt(6)


class SPaRCNetSettings(Settings):
    layers: PositiveInt = 4
    """Layers in a dense block."""
    growth: PositiveInt = 16
    """Maps that each layer adds."""
    bottleneck: PositiveInt = 256
    """Maps inside a layer."""
    dropout: DropoutRate = 0.5
    """Dropout of each layer's new maps."""


class PreActivatedConv(nnx.Module):
    """Batch norm, ELU and a convolution: (inputs, batch, time) -> (outputs, batch, time)."""

    def __init__(self, inputs: int, outputs: int, length: int, init: Initialiser) -> None:
        self.norm = BatchNorm(inputs)
        self.conv = ShortConv(inputs, outputs, length, init, padding=same_padding(length), gain=HE_GAIN)

    def __call__(self, maps: jax.Array, mode: Mode) -> jax.Array:
        return self.conv(elu(self.norm(maps, mode)), mode)


class DenseBlock(nnx.Module):
    """Densely connected layers, then a transition that halves the maps and the steps."""

    def __init__(self, inputs: int, settings: SPaRCNetSettings, init: Initialiser) -> None:
        self.rate = settings.dropout
        *widths, joined = (inputs + layer * settings.growth for layer in range(settings.layers + 1))
        self.outputs = joined // 2
        self.expand = nnx.List(PreActivatedConv(width, settings.bottleneck, 1, init) for width in widths)
        self.grow = nnx.List(PreActivatedConv(settings.bottleneck, settings.growth, 3, init) for _ in widths)
        self.transition = PreActivatedConv(joined, self.outputs, 1, init)

    def __call__(self, maps: jax.Array, mode: Mode) -> jax.Array:
        for expand, grow in zip(self.expand, self.grow, strict=True):
            maps = jnp.concatenate([maps, dropout(grow(expand(maps, mode), mode), self.rate, mode)])
        return average_pool(self.transition(maps, mode), 2)


class SPaRCNet(EluHeadNetwork):
    Settings = SPaRCNetSettings

    def __init__(self, spec: InputSpec, settings: SPaRCNetSettings, rngs: nnx.Rngs) -> None:
        require_samples("sparcnet", spec, 2 * STEM_STRIDE)
        init = Initialiser(rngs.params())
        width = 2 ** spec.channels.bit_length()
        self.stem = ShortConv(spec.channels, width, 7, init, padding=(3, 3), stride=2, gain=HE_GAIN)
        self.stem_norm = BatchNorm(width)
        self.blocks = nnx.List[DenseBlock]()
        for _ in range((spec.samples // STEM_STRIDE).bit_length() - 1):
            self.blocks.append(DenseBlock(width, settings, init))
            width = self.blocks[-1].outputs
        self.head = Dense(width, spec.outputs, init)

    def features(self, inputs: Inputs, mode: Mode) -> jax.Array:
        maps = max_pool(elu(self.stem_norm(self.stem(inputs.signal.swapaxes(0, 1), mode), mode)), axis=2)
        for block in self.blocks:
            maps = block(maps, mode)
        return maps.mean(-1).T
