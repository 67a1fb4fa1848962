"""The three baselines on one spectrogram CNN, as BIOT's authors built them: ContraWR, CNN-Transformer and FFCL."""

import itertools

import jax
import jax.numpy as jnp
from flax import nnx
from pydantic import Field, PositiveInt

from jaxeeg.models.contract import Inputs, InputSpec, Mode
from jaxeeg.models.layers.attention import TransformerBlock, position_code
from jaxeeg.models.layers.basic import BatchNorm, Dense, DropoutRate, EluHeadNetwork, require_samples
from jaxeeg.models.layers.filters import max_pool, spectrogram
from jaxeeg.models.layers.matmul import convolution
from jaxeeg.models.layers.random import Initialiser, dropout, zeros
from jaxeeg.models.layers.recurrent import LSTM
from jaxeeg.settings import Settings


class ContraWRSettings(Settings):
    frame: PositiveInt = 200
    """Samples in a frame of the spectrogram."""
    hop: PositiveInt = 10
    """Samples between frames."""
    widths: tuple[PositiveInt, ...] = Field(default=(32, 64, 128, 256), min_length=1)
    """Maps in each residual block."""
    dropout: DropoutRate = 0.5
    """Dropout after each residual block."""


class CNNTransformerSettings(ContraWRSettings):
    pieces: PositiveInt = 5
    """Pieces that a window is cut into; each becomes one token."""
    depth: PositiveInt = 4
    """Transformer blocks, which are as wide as the last residual block."""
    heads: PositiveInt = 4
    """Attention heads."""
    feed_forward: PositiveInt = 256
    """Hidden width of a block's feed-forward layer."""
    token_dropout: DropoutRate = 0.1
    """Dropout of the tokens that enter the first transformer block."""
    block_dropout: DropoutRate = 0.2
    """Dropout in the transformer blocks."""


class FFCLSettings(ContraWRSettings):
    decimation: PositiveInt = 20
    """The LSTM reads each channel this many times, taking every so-many-th sample."""
    units: PositiveInt = 256
    """Width of the two LSTM layers."""
    lstm_dropout: DropoutRate = 0.5
    """Dropout between the LSTM layers."""


class NormalisedConv(nnx.Module):
    """A 3 x 3 convolution and batch norm, on (batch, frames, bins, maps)."""

    def __init__(self, inputs: int, outputs: int, stride: int, init: Initialiser) -> None:
        self.stride = stride
        self.kernel = init.fan_in((3, 3, inputs, outputs), 9 * inputs)
        self.bias = zeros(outputs)
        self.norm = BatchNorm(outputs, axis=-1)

    def __call__(self, image: jax.Array, mode: Mode) -> jax.Array:
        layout = "NHWC", "HWIO", "NHWC"
        filtered = convolution(image, self.kernel[...], mode.dtype, layout, self.stride, padding=[(1, 1), (1, 1)])
        return self.norm(filtered + self.bias[...], mode)


class ResidualBlock(nnx.Module):
    """Shrinks both sides of the image to a quarter."""

    def __init__(self, inputs: int, outputs: int, init: Initialiser) -> None:
        self.first = NormalisedConv(inputs, outputs, 2, init)
        self.second = NormalisedConv(outputs, outputs, 1, init)
        self.skip = NormalisedConv(inputs, outputs, 2, init)

    def __call__(self, image: jax.Array, mode: Mode) -> jax.Array:
        image = self.second(jax.nn.relu(self.first(image, mode)), mode) + self.skip(image, mode)
        return max_pool(max_pool(image, axis=1), axis=2)


class SpectrogramCNN(nnx.Module):
    def __init__(self, channels: int, settings: ContraWRSettings, init: Initialiser) -> None:
        self.settings = settings
        self.blocks = nnx.List(ResidualBlock(*pair, init) for pair in itertools.pairwise((channels, *settings.widths)))

    def __call__(self, signal: jax.Array, mode: Mode) -> jax.Array:
        """(batch, channels, samples) -> (batch, last width)."""
        frame = self.settings.frame
        centred = jnp.pad(signal, [(0, 0), (0, 0), (frame // 2, frame // 2)], mode="reflect")
        image = spectrogram(centred, frame, self.settings.hop).transpose(0, 2, 3, 1) * frame**-0.5
        for block in self.blocks:
            image = dropout(block(image, mode), self.settings.dropout, mode)
        return image.mean((1, 2))  # only long windows leave more than one position


class ContraWR(EluHeadNetwork):
    """The CNN alone (Yang et al. 2021), trained with labels."""

    Settings = ContraWRSettings

    def __init__(self, spec: InputSpec, settings: ContraWRSettings, rngs: nnx.Rngs) -> None:
        require_samples("contrawr", spec, _least_samples(settings))
        init = Initialiser(rngs.params())
        self.cnn = SpectrogramCNN(spec.channels, settings, init)
        self.head = Dense(settings.widths[-1], spec.outputs, init)

    def features(self, inputs: Inputs, mode: Mode) -> jax.Array:
        return self.cnn(inputs.signal, mode)


class CNNTransformer(EluHeadNetwork):
    """Peh et al. 2022: a transformer over the CNN's embeddings of consecutive pieces."""

    Settings = CNNTransformerSettings

    def __init__(self, spec: InputSpec, settings: CNNTransformerSettings, rngs: nnx.Rngs) -> None:
        require_samples("cnn-transformer", spec, settings.pieces * _least_samples(settings))
        init = Initialiser(rngs.params())
        self.pieces, self.rate = settings.pieces, settings.token_dropout
        width = settings.widths[-1]
        self.cnn = SpectrogramCNN(spec.channels, settings, init)
        self.blocks = nnx.List(
            TransformerBlock(width, settings.heads, settings.feed_forward, settings.block_dropout, init, pre_norm=False)
            for _ in range(settings.depth)
        )
        self.head = Dense(width, spec.outputs, init)

    def features(self, inputs: Inputs, mode: Mode) -> jax.Array:
        batch, channels, samples = inputs.signal.shape
        length = samples // self.pieces
        pieces = inputs.signal[..., : self.pieces * length].reshape(batch, channels, self.pieces, length)
        # The batch stays the major axis, so each device keeps its own windows.
        tokens = self.cnn(pieces.swapaxes(1, 2).reshape(-1, channels, length), mode).reshape(batch, self.pieces, -1)
        tokens = dropout(tokens + position_code(*tokens.shape[1:]), self.rate, mode)
        for block in self.blocks:
            tokens = block(tokens, mode)
        return tokens.mean(1)


class FFCL(EluHeadNetwork):
    """Li et al. 2022: the CNN beside an LSTM over decimated channels."""

    Settings = FFCLSettings

    def __init__(self, spec: InputSpec, settings: FFCLSettings, rngs: nnx.Rngs) -> None:
        require_samples("ffcl", spec, max(_least_samples(settings), settings.decimation))
        init = Initialiser(rngs.params())
        self.settings = settings
        self.cnn = SpectrogramCNN(spec.channels, settings, init)
        self.lower = LSTM(spec.samples // settings.decimation, settings.units, init)
        self.upper = LSTM(settings.units, settings.units, init)
        self.head = Dense(settings.widths[-1] + settings.units, spec.outputs, init)

    def features(self, inputs: Inputs, mode: Mode) -> jax.Array:
        batch, channels, samples = inputs.signal.shape
        phases = self.settings.decimation
        length = samples // phases
        decimated = inputs.signal[..., : length * phases].reshape(batch, channels, length, phases)
        sequence = decimated.transpose(0, 3, 1, 2).reshape(batch, phases * channels, length)
        hidden = dropout(self.lower(sequence, mode), self.settings.lstm_dropout, mode)
        return jnp.concatenate([self.cnn(inputs.signal, mode), self.upper(hidden, mode)[:, -1]], axis=-1)


def _least_samples(settings: ContraWRSettings) -> int:
    """Centring reflects half a frame at each end."""
    return settings.frame // 2 + 1
