"""ST-Transformer (Song et al. 2021) as BIOT builds it: a layer over channels, then a transformer over time."""

import jax
from flax import nnx
from pydantic import PositiveInt

from jaxeeg.models.contract import Inputs, InputSpec, Mode
from jaxeeg.models.layers.attention import TransformerBlock
from jaxeeg.models.layers.basic import BatchNorm, Dense, DropoutRate, EluHeadNetwork, LayerNorm, require_samples
from jaxeeg.models.layers.convolution import ShortConv
from jaxeeg.models.layers.filters import average_pool
from jaxeeg.models.layers.matmul import product
from jaxeeg.models.layers.random import Initialiser, dropout
from jaxeeg.settings import Settings

KERNEL = 15
STRIDE = 8
SCORE_POOL = 100
PROJECTION_DROPOUT = 0.3


class STTransformerSettings(Settings):
    maps: PositiveInt = 64
    """Maps of the first convolution."""
    width: PositiveInt = 256
    """Width of a token."""
    depth: PositiveInt = 4
    """Transformer blocks."""
    heads: PositiveInt = 8
    """Attention heads."""
    feed_forward: PositiveInt = 1024
    """Hidden width of a block's feed-forward layer."""
    dropout: DropoutRate = 0.5
    """Dropout after the channel attention and in the transformer blocks."""
    mix_channels: bool = False
    """Whether channel attention mixes channels. In the original its scores cancel, so its queries and keys are idle."""


class ChannelProjection(nnx.Module):
    """(batch, channels, samples) -> the same, through a normalised linear layer over channels."""

    def __init__(self, channels: int, init: Initialiser) -> None:
        self.dense = Dense(channels, channels, init)
        self.norm = LayerNorm(channels)

    def __call__(self, signal: jax.Array, mode: Mode) -> jax.Array:
        return dropout(self.norm(self.dense(signal.swapaxes(1, 2), mode)), PROJECTION_DROPOUT, mode).swapaxes(1, 2)


class STTransformer(EluHeadNetwork):
    Settings = STTransformerSettings

    def __init__(self, spec: InputSpec, settings: STTransformerSettings, rngs: nnx.Rngs) -> None:
        require_samples("st-transformer", spec, (KERNEL - 1) * STRIDE + KERNEL)
        init = Initialiser(rngs.params())
        self.settings = settings
        width = settings.width
        self.time_norm = LayerNorm(spec.samples)
        self.channel_query = ChannelProjection(spec.channels, init)
        self.channel_key = ChannelProjection(spec.channels, init)
        self.channel_output = ChannelProjection(spec.channels, init)
        self.first = ShortConv(spec.channels, settings.maps, KERNEL, init, stride=STRIDE)
        self.norm = BatchNorm(settings.maps)
        self.second = ShortConv(settings.maps, width, KERNEL, init, stride=STRIDE)
        self.blocks = nnx.List(
            TransformerBlock(width, settings.heads, settings.feed_forward, settings.dropout, init, pre_norm=True)
            for _ in range(settings.depth)
        )
        self.head = Dense(width, spec.outputs, init)

    def features(self, inputs: Inputs, mode: Mode) -> jax.Array:
        hidden = self.time_norm(inputs.signal)
        if self.settings.mix_channels:
            hidden = self._attend_to_channels(hidden, mode)
        signal = inputs.signal + dropout(self.channel_output(hidden, mode), self.settings.dropout, mode)
        maps = jax.nn.leaky_relu(self.norm(self.first(signal.swapaxes(0, 1), mode), mode), 0.2)
        tokens = self.second(maps, mode).transpose(1, 2, 0)
        for block in self.blocks:
            tokens = block(tokens, mode)
        return tokens.mean(1)

    def _attend_to_channels(self, signal: jax.Array, mode: Mode) -> jax.Array:
        queries = average_pool(self.channel_query(signal, mode), SCORE_POOL)
        keys = average_pool(self.channel_key(signal, mode), SCORE_POOL)
        scores = product("bqs,bks->bqk", queries, keys, mode.dtype) * keys.shape[-1] ** -0.5
        return product("bqk,bkt->bqt", jax.nn.softmax(scores), signal, mode.dtype)
