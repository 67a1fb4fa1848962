"""The network `tsp`: the channel encoder, with the head that fine-tuning gives it."""

import jax
import jax.numpy as jnp
from flax import nnx

from jaxeeg.models.contract import Encoder, Inputs, InputSpec, Mode, mean_of_present
from jaxeeg.models.layers.basic import Dense
from jaxeeg.models.layers.random import Initialiser, dropout
from jaxeeg.models.tsp.encoder import ChannelEncoder, describe_pieces, piece_shares
from jaxeeg.models.tsp.settings import SFREQ, TSPSettings
from jaxeeg.models.tsp.sites import SITES, by_site, site_shares

_SITE_GAIN = 0.25  # at full strength the many site features would learn the training people by heart first


class TSP(Encoder):
    """The encoder under a linear head. It takes any channels, and encodes long windows in pieces of five seconds."""

    Settings = TSPSettings
    sfreq = SFREQ
    takes_case = True

    def __init__(self, spec: InputSpec, settings: TSPSettings, rngs: nnx.Rngs) -> None:
        self.settings, self.samples = settings, spec.samples
        self.case = spec.electrode_prior(settings.width, rngs)
        init = Initialiser(rngs.params())
        self.encoder = ChannelEncoder(settings, init)
        self.head = Dense((2 + len(SITES) * (settings.head == "sites")) * settings.width, spec.outputs, init)
        self.head.kernel[...] *= 0.1  # with few labels, training would not wash a louder start out

    @property
    def caches_features(self) -> bool:
        return self.encoder.has_descriptors  # spectrograms are cheap, and larger than the signal

    def tokens(self, inputs: Inputs, mode: Mode) -> jax.Array:
        """A patch is a whole piece."""
        _, embedded, _ = self._encoded(inputs, inputs.present, mode)
        return embedded.reshape(len(inputs.present), -1, *embedded.shape[1:]).swapaxes(1, 2)

    def features(self, inputs: Inputs, mode: Mode) -> jax.Array:
        """The class token, the mean of the channels and the sites, averaged over the pieces."""
        first, embedded, present = self._encoded(inputs, self._kept(inputs.present, mode), mode)
        parts = [first, mean_of_present(embedded, present)]
        if self.settings.head == "sites":
            parts.append(_SITE_GAIN * by_site(embedded, site_shares(inputs.positions), present).reshape(len(first), -1))
        samples = inputs.signal.shape[-1] if inputs.described is None else self.samples
        batch, pieces = len(inputs.present), len(first) // len(inputs.present)
        shares = piece_shares(samples).reshape(pieces, 1)  # fails if built for another length, and does not broadcast
        return (jnp.concatenate(parts, axis=-1).reshape(batch, pieces, -1) * shares).sum(1)

    def classify(self, features: jax.Array, mode: Mode) -> jax.Array:
        return self.head(dropout(features, self.settings.dropout, mode), mode)

    def describe(self, inputs: Inputs) -> jax.Array:
        return describe_pieces(self.encoder.describe, inputs)

    def _encoded(self, inputs: Inputs, present: jax.Array, mode: Mode) -> tuple[jax.Array, jax.Array, jax.Array]:
        """The class token, the channels' embeddings and `present`, with a row for each piece of each window."""
        described = self.describe(inputs) if inputs.described is None else inputs.described
        channels, pieces = described.shape[1:3]
        tokens = self.encoder.tokenize(described.swapaxes(1, 2).reshape(-1, channels, *described.shape[3:]), mode)
        tokens = tokens if self.case is None else self.case.apply(tokens)
        present = jnp.repeat(present, pieces, axis=0)
        return *self.encoder(tokens + self.encoder.code(inputs.positions), present, mode), present

    def _kept(self, present: jax.Array, mode: Mode) -> jax.Array:
        """Channel dropout. A window that would lose all its channels keeps them."""
        kept = present & (dropout(jnp.ones(present.shape), self.settings.channel_dropout, mode) > 0)
        return jnp.where(kept.any(1, keepdims=True), kept, present)
