"""The network contract: what training, evaluation and the estimators may ask of a network."""

import pkgutil
from dataclasses import dataclass
from typing import Any, ClassVar, Literal, NamedTuple

import jax
import jax.numpy as jnp
from flax import nnx

from jaxeeg import settings
from jaxeeg.plugins import ELECTRODE_PRIOR


class Constant(nnx.Variable):
    """An array that travels with the weights and is never trained."""


@dataclass(frozen=True, kw_only=True)
class InputSpec:
    """The sizes that the data fixes. A network gets them as `spec`."""

    channels: int
    samples: int
    sfreq: float
    outputs: int  # what the target asks for, such as a logit for each class
    has_labels: bool = True  # false in pretraining, and for the embeddings of an encoder that was never fine-tuned
    case: Literal["additive", "gate"] | None = None
    case_width: int = 0  # length of an electrode's description vector

    def electrode_prior(self, features: int, rngs: nnx.Rngs) -> Any:
        """For a network that `takes_case`: the module to keep under the attribute `case`, or None."""
        return pkgutil.resolve_name(ELECTRODE_PRIOR)(self, features, rngs) if self.case else None


class Inputs(NamedTuple):
    """A batch of windows as a network sees it."""

    signal: jax.Array  # (batch, channels, samples) float32, already scaled to about 1; zero in absent channels
    present: jax.Array  # (batch, channels) bool
    positions: jax.Array  # (channels, 2, 3) in metres; NaN where unknown
    scales: jax.Array | None = None  # (batch, channels, pieces): what each piece was divided by; None if all alike
    described: jax.Array | None = None  # what `Network.describe` gave earlier; `signal` may then be empty
    gains: jax.Array | None = None  # (batch,): microvolts for each unit of `scales`; None if they are in microvolts

    def only(self, channels: jax.Array) -> "Inputs":
        """A copy in which only these channels, (batch, channels) bool, are present."""
        scales = None if self.scales is None else self.scales * channels[..., None]
        return self._replace(signal=self.signal * channels[..., None], present=self.present & channels, scales=scales)


class Mode:
    """How one forward pass runs. If `training` is true, dropout acts and batch norm uses the batch's statistics.

    `dtype` is the type to multiply matrices in.
    """

    def __init__(
        self, key: jax.Array | None = None, dtype: jax.typing.DTypeLike = jnp.float32, *, validating: bool = False
    ) -> None:
        self.training = key is not None and not validating  # validation needs a key for an objective's masks
        self.dtype = jnp.dtype(dtype)  # of matrix products; weights and statistics stay float32
        self._key = key
        self._draws = 0

    def next_key(self) -> jax.Array:
        """A new random key at each call. In a network, call it only if `training` is true."""
        assert self._key is not None, "there is no key outside training; ask mode.training first"
        self._draws += 1
        return jax.random.fold_in(self._key, self._draws)


class Network(nnx.Module):
    """Turns windows into features, and those into outputs. It is built as `cls(spec, settings, rngs)`.

    Its state is `nnx.Param`, `nnx.BatchStat` and `Constant`, nothing else. All that depends on `spec.outputs` lies
    under the attribute `head`, so that `--freeze` and a change of task can tell it from the rest.
    """

    Settings: ClassVar[type[settings.Settings]] = settings.Settings  # the `[network]` table
    # What the signal is divided by: one amplitude for the training set, or each channel's 95th percentile of |signal|.
    scaling: ClassVar[Literal["global", "percentile"]] = "global"
    piece: ClassVar[float | None] = None  # seconds that each percentile covers; None is the whole window
    sfreq: ClassVar[float | None] = None  # the only rate that it works at; None is any
    any_montage: ClassVar[bool] = False  # its weights depend neither on the channels nor on the length
    takes_case: ClassVar[bool] = False
    reads_only_described: ClassVar[bool] = True  # given `Inputs.described`, it needs no signal
    fits_head: ClassVar[bool] = False  # its head is a `FittedHead`, which fine-tuning starts from the data
    head: Any  # the layers that turn features into outputs

    @property
    def feature_groups(self) -> tuple[int, ...]:
        """The sizes of the consecutive kinds of `features`, which a probe weighs apart. Empty if all are alike."""
        return ()

    @property
    def caches_features(self) -> bool:
        """Whether callers should work out `describe` once for each window, and pass it in `Inputs.described`."""
        return False

    def describe(self, inputs: Inputs) -> jax.Array:
        """(batch, channels, ...): a costly first stage of `features` that uses no weight."""
        raise NotImplementedError

    def features(self, inputs: Inputs, mode: Mode) -> jax.Array:
        """(batch, features): the embedding of each window."""
        raise NotImplementedError

    def classify(self, features: jax.Array, mode: Mode) -> jax.Array:
        """(batch, features) -> (batch, outputs) float32."""
        return self.head(features)

    def __call__(self, inputs: Inputs, mode: Mode) -> jax.Array:
        return self.classify(self.features(inputs, mode), mode)

    def penalty(self) -> jax.Array | float:
        """A term that the architecture adds to the training loss."""
        return 0.0

    def constrain(self) -> None:
        """Projects the weights in place after each update, as max-norm does."""


class Encoder(Network):
    """A network that gives tokens, and so can be pretrained. It takes any channels and any length."""

    scaling = "percentile"
    piece = 5.0  # as in pretraining
    any_montage = True
    pretext: Any  # in pretraining, what the objective adds

    def tokens(self, inputs: Inputs, mode: Mode) -> jax.Array:
        """(batch, channels, patches, width). A channel that is not `present` must not move the others' tokens."""
        raise NotImplementedError

    def features(self, inputs: Inputs, mode: Mode) -> jax.Array:
        """(batch, width): the mean token of the channels that are present."""
        return mean_of_present(self.tokens(inputs, mode).mean(2), inputs.present)


def mean_of_present(values: jax.Array, present: jax.Array) -> jax.Array:
    """(batch, channels, width) and (batch, channels) -> (batch, width)."""
    return (values * present[..., None]).sum(1) / jnp.maximum(present.sum(1, keepdims=True), 1)
