"""The classifier that fine-tuning builds on the TSP encoder."""

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx

from jaxeeg.errors import InputError
from jaxeeg.methods.case.prior import ElectrodePrior
from jaxeeg.models.contract import Inputs, InputSpec, Mode, Network
from jaxeeg.models.layers.basic import Dense
from jaxeeg.models.layers.random import Initialiser, dropout
from jaxeeg.models.tsp.descriptors import Channels
from jaxeeg.models.tsp.encoder import Encoder, whole_frames
from jaxeeg.models.tsp.settings import FRAME, SAMPLES, SFREQ, TSPSettings
from jaxeeg.models.tsp.sites import SITES, by_site, site_shares

_SITE_GAIN = 0.25  # at full strength the many site features would learn the training people by heart first


class TSPClassifier(Network):
    """The encoder under a linear head. It takes any channels, and encodes long windows in pieces of five seconds."""

    def __init__(self, spec: InputSpec, settings: TSPSettings, rngs: nnx.Rngs) -> None:
        if spec.sfreq != SFREQ:
            raise InputError(f"tsp works at {SFREQ} Hz, not {spec.sfreq:g}. Set preprocessing.sfreq = {SFREQ}.")
        self.settings, self.samples = settings, spec.samples
        self.case = ElectrodePrior(spec, settings.width, rngs) if spec.case else None
        init = Initialiser(rngs.params())
        self.encoder = Encoder(settings, init)
        self.head = Dense((2 + len(SITES) * (settings.head == "sites")) * settings.width, spec.outputs, init)
        self.head.kernel[...] *= 0.1  # with few labels, training would not wash a louder start out

    @property
    def caches_features(self) -> bool:
        return self.encoder.has_descriptors  # spectrograms are cheap, and larger than the signal

    def features(self, inputs: Inputs, mode: Mode) -> jax.Array:
        """The class token, the mean of the channels and the sites, averaged over the pieces."""
        described = self.describe(inputs) if inputs.described is None else inputs.described
        batch, channels, pieces = described.shape[:3]
        tokens = self.encoder.tokenize(described.swapaxes(1, 2).reshape(-1, channels, *described.shape[3:]), mode)
        tokens = tokens if self.case is None else self.case.apply(tokens)
        present = jnp.repeat(self._kept(inputs.present, mode), pieces, axis=0)
        first, embedded = self.encoder(tokens + self.encoder.code(inputs.positions), present, mode)
        parts = [first, (embedded * present[..., None]).sum(1) / jnp.maximum(present.sum(1, keepdims=True), 1)]
        if self.settings.head == "sites":
            parts.append(_SITE_GAIN * by_site(embedded, site_shares(inputs.positions), present).reshape(len(first), -1))
        samples = inputs.signal.shape[-1] if inputs.described is None else self.samples
        frames = np.array([whole_frames(length) for length in _piece_lengths(samples)], np.float32)
        shares = (frames / frames.sum()).reshape(pieces, 1)  # fails if built for another length, and does not broadcast
        return (jnp.concatenate(parts, axis=-1).reshape(batch, pieces, -1) * shares).sum(1)

    def classify(self, features: jax.Array, mode: Mode) -> jax.Array:
        return self.head(dropout(features, self.settings.dropout, mode), mode)

    def describe(self, inputs: Inputs) -> jax.Array:
        """(batch, channels, pieces, ...). The whole pieces go through together, and a shorter last one alone."""
        (batch, channels), lengths = inputs.present.shape, _piece_lengths(inputs.signal.shape[-1])
        scales = jnp.ones((batch, channels, len(lengths))) if inputs.scales is None else inputs.scales
        shares, parts = site_shares(inputs.positions), []
        for length in dict.fromkeys(lengths):
            first, count = lengths.index(length), lengths.count(length)
            signal = inputs.signal[..., first * SAMPLES :][..., : count * length].reshape(
                batch, channels, count, length
            )
            described = self.encoder.describe(
                Channels(
                    signal.swapaxes(1, 2).reshape(-1, channels, length),
                    scales[..., first : first + count].swapaxes(1, 2).reshape(-1, channels),
                    jnp.repeat(inputs.present, count, axis=0),
                    shares,
                )
            )
            parts.append(described.reshape(batch, count, *described.shape[1:]).swapaxes(1, 2))
        return jnp.concatenate(parts, axis=2)

    def _kept(self, present: jax.Array, mode: Mode) -> jax.Array:
        """Channel dropout. A window that would lose all its channels keeps them."""
        kept = present & (dropout(jnp.ones(present.shape), self.settings.channel_dropout, mode) > 0)
        return jnp.where(kept.any(1, keepdims=True), kept, present)


def _piece_lengths(samples: int) -> list[int]:
    """After a whole piece, a remainder of under a frame is left out."""
    whole, rest = divmod(samples, SAMPLES)
    return [SAMPLES] * whole + [rest] * (rest >= FRAME or not whole)
