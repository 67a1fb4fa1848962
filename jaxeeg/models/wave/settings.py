"""The sizes of `wave`."""

from typing import Self

import pydantic
from pydantic import Field, PositiveFloat, PositiveInt

from jaxeeg.settings import Settings

PATCH = 200  # samples: one second


class WaveSettings(Settings):
    """The sizes of the encoder that learns a token from each second of each channel."""

    width: int = Field(default=64, ge=4)
    """Features per token."""
    layers: PositiveInt = 1
    """Pairs of transformer blocks. The first of each attends across the channels, and the second across time."""
    heads: PositiveInt = 2
    """Attention heads."""
    feed_forward: PositiveInt = 2
    """Width of the feed-forward layers, as a multiple of `width`."""
    branch_gain: PositiveFloat = 0.1
    """Initial gain of the attention and feed-forward branches. Under 1, the encoder starts nearly linear."""
    descriptors: bool = True
    """Whether the classifier also reads fixed features (spectra and covariances), beside the learned tokens."""
    dropout: float = Field(default=0.3, ge=0, lt=1)
    """Share of the classifier's inputs that are dropped in fine-tuning."""
    scan_layers: bool | None = None
    """Loop over the layers, which compiles faster. By default on for more than four, except on CPU."""
    rematerialize: bool = False
    """Recompute each layer in the backward pass, to save memory."""

    @pydantic.model_validator(mode="after")
    def _heads_divide_width(self) -> Self:
        if self.width % self.heads or self.width % 2:
            raise ValueError(f"width ({self.width}) must be even and a multiple of heads ({self.heads})")
        return self
