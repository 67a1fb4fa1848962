"""An encoder of your own. From this folder: jaxeeg pretrain --data D --out RUN --model patch_encoder:PatchEncoder"""

import jax
import jax.numpy as jnp
from flax import nnx

from jaxeeg import InputError
from jaxeeg.extend import Encoder, Inputs, InputSpec, Mode, Settings, dropout


class PatchSettings(Settings):
    patch: int = 50
    """Samples in a patch."""
    width: int = 32
    """Features of a token."""
    dropout: float = 0.1
    """Dropout on the tokens."""


class PatchEncoder(Encoder):
    """A token for each patch of each channel, which knows its electrode and the other channels at that time."""

    Settings = PatchSettings

    def __init__(self, spec: InputSpec, settings: PatchSettings, rngs: nnx.Rngs) -> None:
        if spec.samples < settings.patch:
            raise InputError(f"Windows of {spec.samples} samples hold no patch. Lower network.patch.")
        self.settings, width = settings, settings.width
        self.filters = nnx.Linear(settings.patch, width, rngs=rngs)
        self.place = nnx.Linear(6, width, rngs=rngs)
        self.mix = nnx.Linear(2 * width, width, rngs=rngs)
        self.head = nnx.Linear(width, spec.outputs, rngs=rngs)

    def tokens(self, inputs: Inputs, mode: Mode) -> jax.Array:
        """-> (batch, channels, patches, width). The inherited `features` is their mean."""
        (batch, channels, samples), size = inputs.signal.shape, self.settings.patch
        patches = inputs.signal[..., : samples // size * size].reshape(batch, channels, -1, size)
        place = self.place(20 * jnp.nan_to_num(inputs.positions).reshape(channels, 6))  # metres to about 1
        own = jnp.log1p(self.filters(patches) ** 2) * (1 + place[:, None])
        present = inputs.present[..., None, None]
        shared = (own * present).sum(1, keepdims=True) / jnp.maximum(present.sum(1, keepdims=True), 1)
        mixed = self.mix(jnp.concatenate([own, jnp.broadcast_to(shared, own.shape)], axis=-1))
        return dropout(own + nnx.gelu(mixed), self.settings.dropout, mode)
