"""The encoder with what only pretraining needs: the decoder, the future predictor and the frozen target."""

from typing import Any

import jax
import jax.numpy as jnp
from flax import nnx

from jaxeeg.models.contract import Constant, Mode
from jaxeeg.models.layers.basic import Dense
from jaxeeg.models.layers.random import Initialiser
from jaxeeg.models.tsp import descriptors
from jaxeeg.models.tsp.encoder import ChannelCode, ChannelEncoder
from jaxeeg.models.tsp.settings import BINS, FRAMES, TARGET_WIDTH, TSPSettings
from jaxeeg.models.tsp.transformer import Transformer

_FUTURE_SCALE = 1 / 64


class TokenAdapter(nnx.Module):
    """Stands in for the channel encoder where another network gives the tokens."""

    has_descriptors = True  # as targets

    def __init__(self, settings: TSPSettings, token_width: int, init: Initialiser) -> None:
        self.code = ChannelCode(settings, init)
        self.projection = Dense(token_width, settings.width, init)


class Pretrainer(nnx.Module):
    """With a `token_width` it has no encoder of its own, and is the `pretext` of another network."""

    def __init__(self, settings: TSPSettings, rngs: nnx.Rngs, needs_frames: bool = False, token_width: int = 0) -> None:
        init = Initialiser(rngs.params())
        self.encoder: Any = TokenAdapter(settings, token_width, init) if token_width else ChannelEncoder(settings, init)
        self.decoder = Transformer(settings, settings.decoder_layers, init)
        self.predicts_descriptors = self.encoder.has_descriptors and not needs_frames
        if self.predicts_descriptors:
            self.reconstruction = Dense(settings.width, descriptors.WIDTH, init)
            self.future = Dense(settings.width, descriptors.WIDTH, init, bias=False)
            return
        self.reconstruction = Dense(settings.width, TARGET_WIDTH, init)
        self.future = Dense(settings.width, FRAMES * TARGET_WIDTH, init, bias=False)
        # Frozen, because a target that is trained collapses.
        self.target_kernel = Constant(init.fan_in((BINS, TARGET_WIDTH), BINS)[...])
        self.target_bias = Constant(jnp.zeros(TARGET_WIDTH, jnp.float32))

    def target(self, spectra: jax.Array) -> jax.Array:
        """(..., BINS) -> (..., TARGET_WIDTH): BIOT's patch embedding, without its position and channel codes."""
        return spectra @ self.target_kernel[...] + self.target_bias[...]

    def predict_future(self, summary: jax.Array, mode: Mode) -> jax.Array:
        """(batch, width) -> (batch, FRAMES, TARGET_WIDTH): W_j Z for each future frame j."""
        # The targets are not normalised. Unscaled, each of Adam's steps on W would throw the logits far past chance.
        return (self.future(summary, mode) * _FUTURE_SCALE).reshape(len(summary), FRAMES, TARGET_WIDTH)
