"""The sizes of TSP, and the constants that its paper fixes."""

from typing import Literal, Self

import pydantic
from pydantic import Field, PositiveFloat, PositiveInt

from jaxeeg.settings import Settings

SFREQ = 200
SAMPLES = 1000  # what the encoder takes: 5 s
FRAME, HOP = 200, 100
FRAMES = (SAMPLES - FRAME) // HOP + 1
BINS = FRAME // 2 + 1
TARGET_WIDTH = 256


class TSPSettings(Settings):
    """The sizes of the TSP encoder and of the decoder that pretrains it."""

    width: PositiveInt = 128
    """Features per channel token."""
    encoder_layers: PositiveInt = 1
    """Transformer blocks in the encoder."""
    decoder_layers: PositiveInt = 1
    """Transformer blocks in the decoder, which only pretraining uses."""
    heads: PositiveInt = 4
    """Attention heads."""
    feed_forward: PositiveInt = 2
    """Width of the feed-forward layers, as a multiple of `width`."""
    branch_gain: PositiveFloat = 0.1
    """Initial gain of the encoder's attention and feed-forward branches. Under 1, it starts nearly linear."""
    tokenizer: Literal["descriptors", "cnn"] = "descriptors"
    """How a channel becomes a token: `descriptors` are fixed features (spectra, covariances and waveform), and `cnn` is
    the TSP paper's CNN of the spectrogram."""
    cnn_filters: PositiveInt = 8
    """Filters at each of the CNN's three scales (C1)."""
    cnn_features: PositiveInt = 4
    """Feature maps after the CNN's pointwise convolution (C2)."""
    cnn_pool: int = Field(default=8, ge=1, le=32)
    """Length of the CNN's two poolings."""
    channel_code: Literal["position", "index"] = "position"
    """What tells channels apart: the electrode's coordinates (`position`), or its row in the recording (`index`, as in
    the paper)."""
    head: Literal["sites", "mean"] = "sites"
    """With `mean`, the classifier reads the class token and the mean over channels. `sites` adds local means around
    twenty fixed scalp positions (10-20 and Oz)."""
    dropout: float = Field(default=0.3, ge=0, lt=1)
    """Share of the classifier's inputs that are dropped in fine-tuning."""
    channel_dropout: float = Field(default=0.2, ge=0, lt=1)
    """Share of the channel tokens that are dropped in fine-tuning."""
    scan_layers: bool | None = None
    """Loop over the blocks, which compiles faster. By default on for more than four, except on CPU."""
    rematerialize: bool = False
    """Recompute each block and the tokeniser in the backward pass, to save memory."""

    @pydantic.model_validator(mode="after")
    def _heads_divide_width(self) -> Self:
        if self.width % self.heads or self.width % 2:
            raise ValueError(f"width ({self.width}) must be even and a multiple of heads ({self.heads})")
        return self
