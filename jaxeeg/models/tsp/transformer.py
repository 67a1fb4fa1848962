"""Sandwich-LayerNorm transformer blocks over channel tokens."""

from collections.abc import Callable
from typing import Any, Protocol

import jax
import jax.numpy as jnp
from flax import nnx

from jaxeeg.models.contract import Mode
from jaxeeg.models.layers.attention import can_fuse, fused_attention, split_heads
from jaxeeg.models.layers.basic import Dense, LayerNorm, gelu
from jaxeeg.models.layers.matmul import product
from jaxeeg.models.layers.random import Initialiser
from jaxeeg.models.layers.stack import through_blocks
from jaxeeg.models.platform import on_cpu


class BlockSizes(Protocol):
    width: int
    heads: int
    feed_forward: int
    scan_layers: bool | None
    rematerialize: bool


class Block(nnx.Module):
    """x + LN(Attention(LN(x))), then x + LN(MLP(LN(x))). The second norm of each branch keeps the sum bounded."""

    def __init__(self, settings: BlockSizes, init: Initialiser) -> None:
        width, hidden = settings.width, settings.width * settings.feed_forward
        self.heads = settings.heads
        self.before_attention, self.after_attention = LayerNorm(width), LayerNorm(width)
        self.query_key_value = Dense(width, 3 * width, init, glorot=True)
        self.attention_output = Dense(width, width, init, glorot=True)
        self.before_mlp, self.after_mlp = LayerNorm(width), LayerNorm(width)
        self.expand = Dense(width, hidden, init, glorot=True)
        self.contract = Dense(hidden, width, init, glorot=True)

    def soften(self, gain: float) -> None:
        """Scales both branches."""
        for norm in (self.after_attention, self.after_mlp):
            norm.scale[...] *= gain

    def __call__(self, tokens: jax.Array, present: jax.Array, mode: Mode) -> jax.Array:
        """(batch, tokens, width), of which only those `present`, (batch, tokens), are attended to -> the same."""
        parts = split_heads(self.query_key_value(self.before_attention(tokens), mode), self.heads)
        attended = _attention(parts, present, mode).reshape(tokens.shape)
        tokens = tokens + self.after_attention(self.attention_output(attended, mode))
        return tokens + self.after_mlp(self.contract(gelu(self.expand(self.before_mlp(tokens), mode)), mode))


def _attention(parts: list[jax.Array], present: jax.Array, mode: Mode) -> jax.Array:
    query, key, value = parts
    if can_fuse(size := query.shape[-1], mode):
        return fused_attention(parts, size**-0.5, present)
    dtype = jnp.float32 if on_cpu() else mode.dtype  # on CPU, rounding costs more than these small products
    scores = product("bqhd,bkhd->bhqk", query, key, dtype, row_major=True) * size**-0.5
    weights = jax.nn.softmax(jnp.where(present[:, None, None], scores, -1e30), axis=-1)
    return product("bhqk,bkhd->bqhd", weights, value, dtype, row_major=True)


class Transformer(nnx.Module):
    """Blocks, then a final norm."""

    def __init__(self, settings: BlockSizes, layers: int, init: Initialiser, block: Callable[..., Any] = Block) -> None:
        self.scan, self.rematerialize = settings.scan_layers, settings.rematerialize
        self.blocks = nnx.List([block(settings, init) for _ in range(layers)])
        self.norm = LayerNorm(settings.width)

    def __call__(self, tokens: jax.Array, present: jax.Array, mode: Mode) -> jax.Array:
        # The blocks have no dropout, and so take no keys.
        return self.norm(
            through_blocks(self.blocks, tokens, present, Mode(None, mode.dtype), self.scan, self.rematerialize)
        )
