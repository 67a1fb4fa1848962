"""The model contract: what the training loop, the evaluator and the estimators may ask of a network."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
from flax import nnx


class Constant(nnx.Variable):
    """An array that travels with the weights and is never trained, such as CASE vectors."""


@dataclass(frozen=True, kw_only=True)
class InputSpec:
    """The sizes that the data fixes."""

    channels: int
    samples: int
    sfreq: float
    outputs: int  # logits; with several heads, their classes side by side
    case: Literal["additive", "gate"] | None = None
    case_width: int = 0  # length of an electrode's description vector


class Inputs(NamedTuple):
    """A batch of windows as a network sees it."""

    signal: jax.Array  # (batch, channels, samples) float32, already scaled to about 1; zero in absent channels
    present: jax.Array  # (batch, channels) bool
    positions: jax.Array  # (channels, 2, 3) in metres; NaN where unknown
    scales: jax.Array | None = None  # (batch, channels, pieces): what each piece was divided by; None if all alike
    described: jax.Array | None = None  # what `Network.describe` gave earlier; `signal` is then empty


class Mode:
    """How one forward pass runs. With a key it trains: dropout acts, and batch norm uses the batch's statistics."""

    def __init__(self, key: jax.Array | None = None, dtype: jax.typing.DTypeLike = jnp.float32) -> None:
        self.training = key is not None
        self.dtype = jnp.dtype(dtype)  # of matrix products; weights and statistics stay float32
        self._key = key
        self._draws = 0

    def next_key(self) -> jax.Array:
        assert self._key is not None, "only a training pass draws random numbers"
        self._draws += 1
        return jax.random.fold_in(self._key, self._draws)


class Network(nnx.Module):
    """A classifier of fixed-length windows, built as `cls(signature, settings, rngs)`.

    Its state is `nnx.Param`, `nnx.BatchStat` and `Constant`, nothing else. Everything that depends on the classes lies
    under the attribute `head`, so that `--freeze` and a change of task can tell it from the rest. A network that takes
    CASE keeps its `ElectrodePrior` under the attribute `case`.
    """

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
        """(batch, features) -> (batch, outputs) float32 logits."""
        raise NotImplementedError

    def __call__(self, inputs: Inputs, mode: Mode) -> jax.Array:
        return self.classify(self.features(inputs, mode), mode)

    def penalty(self) -> jax.Array | float:
        """A term that the architecture adds to the training loss."""
        return 0.0

    def constrain(self) -> None:
        """Projects the weights in place after each update, as max-norm does."""
