"""A linear head that starts from the training windows' features, and from a probe of them."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx

from jaxeeg.models.contract import Constant, Mode
from jaxeeg.models.layers.matmul import product
from jaxeeg.models.layers.random import Initialiser, dropout, zeros
from jaxeeg.models.wave.settings import PATCH

TIME_COURSES = 2  # half waves and whole waves over the window, beside the mean
_PACE = 100.0  # about what a group's features add up to in magnitude, which sets how far a step of Adam moves a logit
_LEAST_VARIANCE = 0.1  # of a group; one that hardly varies, as where windows are too short for it, is not blown up


class FittedHead(nnx.Module):
    """It centres the features, and scales each group so that a small one learns as fast as a large one."""

    def __init__(self, features: int, outputs: int, rate: float, init: Initialiser) -> None:
        self.rate = rate
        self.kernel, self.bias = init.fan_in((features, outputs), features), zeros(outputs)
        self.mean, self.gain = Constant(jnp.zeros(features, jnp.float32)), Constant(jnp.ones(features, jnp.float32))

    def __call__(self, features: jax.Array, mode: Mode) -> jax.Array:
        """(batch, features) -> (batch, outputs)."""
        scaled = dropout((features - self.mean[...]) * self.gain[...], self.rate, mode)
        return product("bi,io->bo", scaled, self.kernel[...], mode.dtype) + self.bias[...]

    def start(self, features: np.ndarray, groups: Sequence[int], probe: Sequence[np.ndarray]) -> dict[str, np.ndarray]:
        """Its weights for (windows, features). They give the logits of `probe`, a kernel and a bias, or else zeros."""
        mean, variances = features.mean(0), np.split(features.var(0), np.cumsum(groups)[:-1])
        gain = np.repeat([_PACE / np.sqrt(len(own) * (own.sum() + _LEAST_VARIANCE)) for own in variances], groups)
        kernel, bias = probe or (np.zeros(self.kernel.shape), np.zeros(self.bias.shape))
        weights = {"mean": mean, "gain": gain, "kernel": kernel / gain[:, None], "bias": bias + mean @ kernel}
        return {name: value.astype(np.float32) for name, value in weights.items()}


def time_basis(samples: int) -> np.ndarray:
    """(1 + courses, patches): the mean over the patches, and the slowest cosines that there are enough of them for."""
    edges = np.r_[0:samples:PATCH, samples] / samples
    orders = np.arange(1 + TIME_COURSES)[:, None]
    cosines = np.cos(np.pi * orders * (edges[:-1] + edges[1:]) / 2) * (orders < len(edges) - 1)
    return (cosines * np.diff(edges)).astype(np.float32)
