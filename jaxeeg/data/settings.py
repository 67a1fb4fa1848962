"""How a store is made from recordings."""

from typing import Literal, Self

import pydantic
from pydantic import Field, PositiveFloat

from jaxeeg.io.options import ReadOptions
from jaxeeg.settings import Settings

HALF_SECONDS = 5  # a pretraining window is a past and a future half of this length
# Keys of `Preprocessing` that earlier releases lack. While off, they are left out of digests, which so stay the same.
LATER_PREPROCESSING = ("zscore", "template_positions")
LATER_LABELLING = ("column", "epoch", "baseline", "reject")  # the same for `Labelling`
OWN_NAMES = {"*": "*"}  # as `labels.events`: every event, labelled by its name, whatever new data calls it


class Preprocessing(Settings):
    """Applied once, when a store is prepared, in this order. The offset of each channel is always removed."""

    channels: tuple[str, ...] | None = None
    """Channels to keep. A pair such as `Fp1-F7` is derived from its two electrodes. By default all are kept."""
    detrend: bool = False
    """Remove a straight line from each channel."""
    sfreq: int = Field(default=200, ge=1, le=20_000)
    """Rate to resample to, in Hz."""
    highpass: PositiveFloat | None = Field(default=0.5, ge=0.01)
    """High-pass edge in Hz, where the amplitude is halved."""
    lowpass: PositiveFloat | None = 75.0
    """Low-pass edge in Hz, up to which nothing is lost."""
    notch: PositiveFloat | None = Field(default=None, ge=5)
    """Mains frequency to remove with its harmonics, in Hz."""
    reference: Literal["original", "average"] = "original"
    """`average` subtracts the mean of the good channels."""
    standardize: bool = False
    """Exponential moving standardisation of each channel."""
    standardize_rate: float = Field(default=0.001, gt=0, lt=1)
    """For `standardize`: weight of each new sample in the moving mean and variance."""
    zscore: bool = False
    """Give each channel a mean of 0 and a standard deviation of 1 over its whole recording."""
    template_positions: bool = False
    """Put named electrodes at their usual places, even where a recording has measured ones."""

    @property
    def keeps_microvolts(self) -> bool:
        return not (self.standardize or self.zscore)

    @pydantic.model_validator(mode="after")
    def _band_is_open(self) -> Self:
        top = min(self.lowpass or self.sfreq, self.sfreq / 2)
        if self.highpass is not None and self.highpass >= top:
            raise ValueError(f"highpass {self.highpass:g} Hz leaves nothing below {top:g} Hz; lower it")
        return self


class Masking(Settings):
    """The share of channels that the encoder does not see: one draw per batch from a truncated normal distribution."""

    mean: float = Field(default=0.55, ge=0, le=1)
    """The objective `tsp` hides a share of the channels, drawn for each batch from a truncated normal distribution.
    This is its mean before truncation."""
    deviation: PositiveFloat = 0.25
    """Standard deviation of the share of channels that is hidden."""
    low: float = Field(default=0.5, ge=0, le=1)
    """The least share of channels that is hidden."""
    high: float = Field(default=0.9, ge=0, le=1)
    """The greatest share of channels that is hidden."""
    buckets: int = Field(default=3, ge=1, le=64)
    """The number of visible channels is padded to one of at most this many sizes per montage. More sizes waste less
    work, but take longer to compile."""

    @pydantic.model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.low > self.high:
            raise ValueError(f"low ({self.low:g}) must not exceed high ({self.high:g})")
        return self


class Labelling(Settings):
    """Where labels come from, when neither a manifest nor a known corpus's task gives them, and how windows are cut."""

    model_config = pydantic.ConfigDict(coerce_numbers_to_str=True)  # classes are often written as 0 and 1

    events: dict[str, str] | None = None
    """Annotations or events to use, each with its class, such as `{ T1 = "left", T2 = "right" }`."""
    attribute: str | None = None
    """A column of the manifest or of `participants.tsv` that labels whole recordings."""
    column: str | None = None
    """A column of the manifest or of the event tables that labels each row, such as `response_time`. With `events`,
    only the rows of those events count."""
    classes: tuple[str, ...] | None = None
    """The classes to keep, in this order. By default, all."""
    window: PositiveFloat | None = None
    """Window length in seconds. By default the task's, or else the trials' length, or 5 s for trials over 10 s."""
    stride: PositiveFloat | None = None
    """Seconds between the windows of a trial. By default they do not overlap."""
    offset: float = 0.0
    """Seconds added to the onset of every trial."""
    epoch: tuple[float, float] | None = None
    """One window for each trial, from and to these seconds around its onset, such as `[-0.2, 0.8]`. It takes the place
    of `window`, `stride` and `offset`."""
    baseline: tuple[float, float] | None = None
    """Subtract each channel's mean over this part of the `epoch`, such as `[-0.2, 0]`."""
    reject: PositiveFloat | None = None
    """Leave out windows in which a channel spans more than this many microvolts from peak to peak."""
    shuffle: bool = False
    """Shuffle the labels among trials, as a control: scores should fall to chance."""

    @pydantic.field_validator("epoch", "baseline")
    @classmethod
    def _in_order(cls, span: tuple[float, float] | None) -> tuple[float, float] | None:
        if span and span[0] >= span[1]:
            raise ValueError("the start must lie before the end; give both in seconds, such as [-0.2, 0.8]")
        return span

    def baseline_samples(self, sfreq: float) -> tuple[int, int] | None:
        """Where the baseline starts and stops in a window."""
        if not (self.baseline and self.epoch):
            return None
        start, stop = (round((time - self.epoch[0]) * sfreq) for time in self.baseline)
        return min(start, max(stop - 1, 0)), max(stop, 1)


class ReadingConfig(Settings):
    strict: bool = False
    """Stop at an unreadable file, instead of reporting and skipping it."""
    read: ReadOptions = ReadOptions()


class StoreConfig(ReadingConfig):
    """How sources become a store."""

    preprocessing: Preprocessing = Preprocessing()


class JobConfig(StoreConfig):
    data: tuple[str, ...] = Field(min_length=1)
    """Recordings, folders, manifests (tables of files) or stores (made by `jaxeeg prepare`)."""
    seed: int = Field(default=0, ge=0, lt=2**31)
    """Seed of everything random."""
