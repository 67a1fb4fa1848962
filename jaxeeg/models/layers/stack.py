"""Runs blocks of one structure in turn: unrolled or as a loop, and with or without recomputation."""

from typing import Any

import jax
import jax.numpy as jnp
from flax import nnx

from jaxeeg.models.contract import Mode
from jaxeeg.models.platform import on_cpu

_MOST_UNROLLED = 4  # blocks, on accelerators


def through_blocks(
    blocks: Any, tokens: jax.Array, present: jax.Array, mode: Mode, scan: bool | None, rematerialize: bool
) -> jax.Array:
    """Each block is called as `block(tokens, present, mode)`, and in training gets a key of its own."""
    structure = nnx.graphdef(blocks[0])
    each = [(nnx.state(block), mode.next_key() if mode.training else None) for block in blocks]

    @jax.jit  # traced once for all blocks
    def apply(tokens: jax.Array, present: jax.Array, own: tuple[nnx.State, jax.Array | None]) -> jax.Array:
        return nnx.merge(structure, own[0])(tokens, present, Mode(own[1], mode.dtype))

    layer = jax.checkpoint(apply) if rematerialize else apply
    if (len(each) > _MOST_UNROLLED and not on_cpu()) if scan is None else scan:
        stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *each)
        return jax.lax.scan(lambda tokens, own: (layer(tokens, present, own), None), tokens, stacked)[0]
    for own in each:
        tokens = layer(tokens, present, own)
    return tokens
