"""BIOT (Yang et al. 2023): linear attention over the short-time spectra of all channels."""

import math

import jax
import jax.numpy as jnp
from flax import nnx
from pydantic import PositiveInt

from jaxeeg.models.contract import Inputs, InputSpec, Mode
from jaxeeg.models.layers.attention import FeedForward, position_code, split_heads
from jaxeeg.models.layers.basic import Dense, DropoutRate, EluHeadNetwork, LayerNorm, require_samples
from jaxeeg.models.layers.filters import spectrogram
from jaxeeg.models.layers.matmul import product
from jaxeeg.models.layers.random import Initialiser, dropout
from jaxeeg.settings import Settings

FRAME = 200
HOP = 100
BINS = FRAME // 2 + 1


class BIOTSettings(Settings):
    width: PositiveInt = 256
    """Width of a token."""
    depth: PositiveInt = 4
    """Transformer blocks."""
    heads: PositiveInt = 8
    """Attention heads."""
    token_dropout: DropoutRate = 0.1
    """Dropout of the tokens that enter the first block."""
    attention_dropout: DropoutRate = 0.2
    """Dropout of each attention layer's output."""


class LinearAttentionBlock(nnx.Module):
    def __init__(self, settings: BIOTSettings, init: Initialiser) -> None:
        self.heads, self.rate = settings.heads, settings.attention_dropout
        width = settings.width
        inner = -(-width // settings.heads) * settings.heads
        self.attention_norm = LayerNorm(width)
        self.qkv = Dense(width, 3 * inner, init, bias=False)
        self.output = Dense(inner, width, init)
        self.feed_forward_norm = LayerNorm(width)
        self.feed_forward = FeedForward(width, 4 * width, 0.0, init)

    def __call__(self, tokens: jax.Array, visible: jax.Array, mode: Mode) -> jax.Array:
        """(batch, tokens, width) -> the same. `visible`, (batch, tokens), marks those that others may attend to."""
        queries, keys, values = split_heads(self.qkv(self.attention_norm(tokens), mode), self.heads)
        queries = jax.nn.softmax(queries, axis=-1) * queries.shape[-1] ** -0.5
        keys = jax.nn.softmax(jnp.where(visible[:, :, None, None], keys, -jnp.inf), axis=1)
        context = product("bnhd,bnhe->bhde", keys, values, mode.dtype)
        mixed = product("bnhd,bhde->bnhe", queries, context, mode.dtype).reshape(*tokens.shape[:2], -1)
        tokens = tokens + dropout(self.output(mixed, mode), self.rate, mode)
        return tokens + self.feed_forward(self.feed_forward_norm(tokens), mode)


class BIOT(EluHeadNetwork):
    Settings = BIOTSettings
    sfreq = 200.0

    def __init__(self, spec: InputSpec, settings: BIOTSettings, rngs: nnx.Rngs) -> None:
        require_samples("biot", spec, FRAME)
        init = Initialiser(rngs.params())
        self.settings = settings
        self.projection = Dense(BINS, settings.width, init)
        self.channel_tokens = init.uniform((spec.channels, settings.width), math.sqrt(3))  # unit variance
        self.blocks = nnx.List(LinearAttentionBlock(settings, init) for _ in range(settings.depth))
        self.head = Dense(settings.width, spec.outputs, init)

    def features(self, inputs: Inputs, mode: Mode) -> jax.Array:
        tokens = self.projection(spectrogram(inputs.signal, FRAME, HOP), mode)
        batch, _, frames, width = tokens.shape
        tokens = tokens + self.channel_tokens[...][:, None] + position_code(frames, width)
        tokens = dropout(tokens.reshape(batch, -1, width), self.settings.token_dropout, mode)
        # A window with no channel at all keeps every token, so that the softmax and the mean stay defined.
        visible = jnp.repeat(inputs.present | ~inputs.present.any(1, keepdims=True), frames, axis=1)
        for block in self.blocks:
            tokens = block(tokens, visible, mode)
        return tokens.mean(1, where=visible[..., None])
