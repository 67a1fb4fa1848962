"""CASE: a prior for each electrode, learned from the vector of its description."""

import jax
import jax.numpy as jnp
from flax import nnx

from jaxeeg.errors import InputError
from jaxeeg.models.contract import Constant, InputSpec, Mode
from jaxeeg.models.layers.basic import Dense
from jaxeeg.models.layers.random import Initialiser

HIDDEN_WIDTH = 64
INITIAL_STRENGTH = 0.1


class ElectrodePrior(nnx.Module):
    """λZ, where Z is a two-layer MLP of `vectors`, (channels, case_width), which the caller sets after building."""

    def __init__(self, spec: InputSpec, features: int, rngs: nnx.Rngs) -> None:
        if spec.case is None or spec.case_width < 1:
            raise InputError("CASE needs a form, 'additive' or 'gate', and a description vector for each electrode.")
        # Drawing from a copy leaves `rngs` as it was, so a seed gives the same backbone with CASE and without.
        init = Initialiser(jax.random.fold_in(nnx.clone(rngs).params(), 1))
        self.gates = spec.case == "gate"
        self.vectors = Constant(jnp.zeros((spec.channels, spec.case_width), jnp.float32))
        self.hidden = Dense(spec.case_width, HIDDEN_WIDTH, init, glorot=True)
        self.output = Dense(HIDDEN_WIDTH, features, init, glorot=True)
        self.strength = nnx.Param(jnp.full((), INITIAL_STRENGTH, jnp.float32))

    def __call__(self) -> jax.Array:
        """(channels, features): λZ."""
        mode = Mode()
        return self.strength[...] * self.output(jax.nn.hard_swish(self.hidden(self.vectors[...], mode)), mode)

    def apply(self, hidden: jax.Array) -> jax.Array:
        """(..., channels, features) -> the same: H + λZ, or H * (1 + λZ) for a gate."""
        shift = self()
        return (hidden * (1 + shift) if self.gates else hidden + shift).astype(hidden.dtype)
