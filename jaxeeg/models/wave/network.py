"""The network `wave`: learned patch tokens, attention across channels and across time in turn, and a head."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx

from jaxeeg.models.contract import Encoder, Inputs, InputSpec, Mode, mean_of_present
from jaxeeg.models.layers.attention import position_code
from jaxeeg.models.layers.basic import Dense
from jaxeeg.models.layers.fusion import stored
from jaxeeg.models.layers.random import Initialiser
from jaxeeg.models.tsp import descriptors
from jaxeeg.models.tsp.encoder import ChannelCode, describe_pieces, piece_shares
from jaxeeg.models.tsp.settings import SFREQ, TSPSettings
from jaxeeg.models.tsp.sites import SITES, site_means
from jaxeeg.models.tsp.transformer import Block, BlockSizes, Transformer
from jaxeeg.models.wave.head import TIME_COURSES, FittedHead, time_basis
from jaxeeg.models.wave.patches import TRANSIENT_FILTERS, PatchEmbedding, largest
from jaxeeg.models.wave.settings import WaveSettings

_BANDS = (*descriptors.BANDS, (46, 75))  # all that the default preprocessing keeps
# The descriptors' names and sizes. Each band's covariance is a kind of its own, since a task may need only one.
_KINDS = [
    kind
    for name, size in descriptors.sizes_of(_BANDS).items()
    for kind in ([(name, len(SITES))] * len(_BANDS) if name == "covariance" else [(name, size)])
]
_TIME_WIDTH = 16
_CODE_GAIN = 0.5


class AxialLayer(nnx.Module):
    """Attention among the channels of each patch, then among the patches of each channel."""

    def __init__(self, settings: BlockSizes, init: Initialiser) -> None:
        self.across_channels, self.across_time = Block(settings, init), Block(settings, init)

    def __call__(self, tokens: jax.Array, present: jax.Array, mode: Mode) -> jax.Array:
        """(batch, channels, patches, width) and (batch, channels) -> the same as the first."""
        batch, channels, patches, width = tokens.shape
        # The batch stays the leading part of every merged axis, so that devices need not gather it.
        rows = tokens.swapaxes(1, 2).reshape(-1, channels, width)
        rows = self.across_channels(rows, jnp.repeat(present, patches, axis=0), mode)
        rows = rows.reshape(batch, patches, channels, width).swapaxes(1, 2).reshape(-1, patches, width)
        return self.across_time(rows, jnp.ones(rows.shape[:2], bool), mode).reshape(tokens.shape)


class Wave(Encoder):
    """It takes any channels and any length. The descriptors pass the encoder by, so pretraining never needs them."""

    Settings = WaveSettings
    sfreq = SFREQ
    takes_case = True
    reads_only_described = False
    fits_head = True

    def __init__(self, spec: InputSpec, settings: WaveSettings, rngs: nnx.Rngs) -> None:
        self.settings, width = settings, settings.width
        self.case = spec.electrode_prior(width, rngs)
        init = Initialiser(rngs.params())
        self.patches = PatchEmbedding(width, init)
        self.channel_code = ChannelCode(TSPSettings(width=width, heads=settings.heads), init)
        self.time_code = Dense(_TIME_WIDTH, width, init, bias=False)
        self.transformer = Transformer(settings, settings.layers, init, AxialLayer)
        for layer in self.transformer.blocks:
            layer.across_channels.soften(settings.branch_gain)
            layer.across_time.soften(settings.branch_gain)
        self.head = FittedHead(sum(self.feature_groups), spec.outputs, settings.dropout, init)

    @property
    def feature_groups(self) -> tuple[int, ...]:
        half, sites = self.settings.width // 2, len(SITES)
        fixed = [size * (1 if name == "peaks" else sites) for name, size in _KINDS]
        learned = [2 * TRANSIENT_FILTERS, 4 * half, *[sites * half] * 2, *[TIME_COURSES * sites * half] * 2]
        return (*learned, *fixed * self.settings.descriptors)

    @property
    def caches_features(self) -> bool:
        return self.settings.descriptors

    def describe(self, inputs: Inputs) -> jax.Array:
        """(batch, channels, descriptors), averaged over the pieces."""
        pieces = describe_pieces(functools.partial(descriptors.describe, bands=_BANDS), inputs)
        return (pieces * piece_shares(inputs.signal.shape[-1])).sum(2)

    def tokens(self, inputs: Inputs, mode: Mode) -> jax.Array:
        return self._encoded(self.patches(inputs, mode)[0], inputs, mode)

    def features(self, inputs: Inputs, mode: Mode) -> jax.Array:
        """In the order of `feature_groups`: the transients; the mean and the largest of all tokens; by site, each half
        of the mean token, and then of the tokens' course in time; and each kind of descriptor."""
        (tokens, peaks), present = self.patches(inputs, mode), inputs.present
        tokens, sites = self._encoded(tokens, inputs, mode), site_means(inputs.positions, present)
        mean, *courses = ((tokens * weights[:, None]).sum(2) for weights in time_basis(inputs.signal.shape[-1]))
        parts = [mean_of_present(peaks, present), _largest_present(peaks, present)]
        parts += [mean_of_present(mean, present), _largest_present(largest(tokens, 2), present)]
        parts += jnp.split(sites @ mean, 2, axis=-1)
        parts += jnp.split(jnp.stack([sites @ course for course in courses], 1), 2, axis=-1)
        if self.settings.descriptors:
            described = self.describe(inputs) if inputs.described is None else inputs.described
            kinds = jnp.split(described, np.cumsum([size for _, size in _KINDS])[:-1], axis=-1)
            for (name, _), kind in zip(_KINDS, kinds, strict=True):  # the peaks are the same in every channel
                parts.append(mean_of_present(kind, present) if name == "peaks" else sites @ kind)
        return jnp.concatenate([part.reshape(len(present), -1) for part in parts], axis=-1)

    def classify(self, features: jax.Array, mode: Mode) -> jax.Array:
        return self.head(features, mode)

    def _encoded(self, tokens: jax.Array, inputs: Inputs, mode: Mode) -> jax.Array:
        if self.case is not None:
            tokens = jax.vmap(self.case.apply, in_axes=2, out_axes=2)(tokens)
        with jax.default_matmul_precision("highest"):  # as in the channel code
            times = self.time_code(position_code(tokens.shape[2], _TIME_WIDTH), Mode())
        tokens += _CODE_GAIN * (self.channel_code(inputs.positions)[:, None] + times)
        return self.transformer(stored(tokens), inputs.present, mode)


def _largest_present(values: jax.Array, present: jax.Array) -> jax.Array:
    """(batch, channels, width) -> (batch, width). Zero for a window without channels."""
    return jnp.where(present.any(1, keepdims=True), largest(jnp.where(present[..., None], values, -1e30), 1), 0)
