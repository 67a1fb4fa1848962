"""Attention and transformer blocks, on (batch, tokens, width)."""

import jax
import jax.numpy as jnp
from flax import nnx

from jaxeeg.models.contract import Mode
from jaxeeg.models.layers.basic import Dense, LayerNorm, gelu
from jaxeeg.models.layers.matmul import product
from jaxeeg.models.layers.random import Initialiser, dropout
from jaxeeg.models.platform import current_platform

_LARGEST_FUSED_HEAD = 128


def position_code(tokens: int, width: int) -> jax.Array:
    """(tokens, width): sines in the even features and cosines in the odd ones."""
    feature = jnp.arange(width)
    angles = jnp.arange(tokens)[:, None] / 10000.0 ** (feature // 2 * 2 / width)
    return jnp.where(feature % 2 == 0, jnp.sin(angles), jnp.cos(angles))


def split_heads(projected: jax.Array, heads: int) -> list[jax.Array]:
    """(batch, tokens, 3 * heads * size) -> queries, keys and values, each (batch, tokens, heads, size)."""
    return [part.reshape(*part.shape[:2], heads, -1) for part in jnp.split(projected, 3, axis=-1)]


def can_fuse(head_size: int, mode: Mode) -> bool:
    """Whether `jax.nn.dot_product_attention` reaches a fused kernel. The only one is cuDNN's, in 16 bits."""
    is_supported = mode.dtype == jnp.bfloat16 and head_size % 8 == 0 and head_size <= _LARGEST_FUSED_HEAD
    return is_supported and current_platform().fuses_attention


def fused_attention(parts: list[jax.Array], scale: float, present: jax.Array | None = None) -> jax.Array:
    """Queries, keys and values, (batch, tokens, heads, size), and which keys count, (batch, tokens) -> the same."""
    tokens, mask = parts[0].shape[1], None
    if present is not None:
        extra = (0, 0), (0, tokens % 2)  # with a mask, cuDNN takes only even lengths
        parts, present = [jnp.pad(part, (*extra, (0, 0), (0, 0))) for part in parts], jnp.pad(present, extra)
        mask = jnp.repeat(present[:, None, None], present.shape[1], axis=2)
    queries, keys, values = (part.astype(jnp.bfloat16) for part in parts)
    attended = jax.nn.dot_product_attention(queries, keys, values, mask=mask, scale=scale, implementation="cudnn")
    return attended[:, :tokens].astype(jnp.float32)


def attend(
    parts: list[jax.Array], mode: Mode, present: jax.Array | None = None, scale: float | None = None, rate: float = 0.0
) -> jax.Array:
    """The arguments of `fused_attention` -> (batch, tokens, heads * size). `rate` drops attention weights."""
    (queries, keys, values), (batch, tokens, _, size) = parts, parts[0].shape
    scale = scale or size**-0.5
    if can_fuse(size, mode) and not (mode.training and rate):
        return fused_attention(parts, scale, present).reshape(batch, tokens, -1)
    scores = product("bqhd,bkhd->bhqk", queries * scale, keys, mode.dtype, row_major=True)
    scores = scores if present is None else jnp.where(present[:, None, None], scores, -1e30)
    weights = jnp.exp(scores - jax.lax.stop_gradient(scores.max(-1, keepdims=True)))
    mixed = product("bhqk,bkhd->bqhd", dropout(weights, rate, mode), values, mode.dtype, row_major=True)
    # The softmax's division, on the smaller array.
    return (mixed / weights.sum(-1).swapaxes(1, 2)[..., None]).reshape(batch, tokens, -1)


class Attention(nnx.Module):
    """Softmax self-attention. Scores are divided by the root of `scale_width`, and `rate` drops attention weights."""

    def __init__(
        self, width: int, heads: int, head_size: int, scale_width: int, rate: float, init: Initialiser
    ) -> None:
        self.heads, self.scale, self.rate = heads, scale_width**-0.5, rate
        self.qkv = Dense(width, 3 * heads * head_size, init)
        self.output = Dense(heads * head_size, width, init)

    def __call__(self, tokens: jax.Array, mode: Mode, present: jax.Array | None = None) -> jax.Array:
        parts = split_heads(self.qkv(tokens, mode), self.heads)
        return self.output(attend(parts, mode, present, self.scale, self.rate), mode)


class FeedForward(nnx.Module):
    def __init__(self, width: int, hidden: int, rate: float, init: Initialiser) -> None:
        self.rate = rate
        self.expand = Dense(width, hidden, init)
        self.contract = Dense(hidden, width, init)

    def __call__(self, tokens: jax.Array, mode: Mode) -> jax.Array:
        return self.contract(dropout(gelu(self.expand(tokens, mode)), self.rate, mode), mode)


class TransformerBlock(nnx.Module):
    """With `pre_norm`, Conformer's block, which scales scores by the full width; without, PyTorch's encoder layer."""

    def __init__(self, width: int, heads: int, hidden: int, rate: float, init: Initialiser, *, pre_norm: bool) -> None:
        self.rate, self.pre_norm = rate, pre_norm
        head_size = -(-width // heads)
        self.attention = Attention(width, heads, head_size, width if pre_norm else head_size, rate, init)
        self.attention_norm = LayerNorm(width)
        self.feed_forward = FeedForward(width, hidden, rate, init)
        self.feed_forward_norm = LayerNorm(width)

    def __call__(self, tokens: jax.Array, mode: Mode) -> jax.Array:
        for branch, norm in ((self.attention, self.attention_norm), (self.feed_forward, self.feed_forward_norm)):
            if self.pre_norm:
                tokens = tokens + dropout(branch(norm(tokens), mode), self.rate, mode)
            else:
                tokens = norm(tokens + dropout(branch(tokens, mode), self.rate, mode))
        return tokens
