"""Recurrent layers with PyTorch's gates and biases, (batch, steps, inputs) -> (batch, steps, units).

The inputs are projected for all steps at once, which leaves one product in the loop.
"""

import jax
import jax.numpy as jnp
from flax import nnx

from jaxeeg.models.contract import Mode
from jaxeeg.models.layers.basic import Dense
from jaxeeg.models.layers.random import Initialiser


class GRU(nnx.Module):
    def __init__(self, inputs: int, units: int, init: Initialiser) -> None:
        self.units = units
        self.from_input = Dense(inputs, 3 * units, init)
        self.from_state = Dense(units, 3 * units, init)

    def __call__(self, sequence: jax.Array, mode: Mode) -> jax.Array:
        def step(state: jax.Array, drive: jax.Array) -> tuple[jax.Array, jax.Array]:
            reset, keep, candidate = jnp.split(drive, 3, axis=-1)
            own_reset, own_keep, own_candidate = jnp.split(self.from_state(state, mode), 3, axis=-1)
            candidate = jnp.tanh(candidate + jax.nn.sigmoid(reset + own_reset) * own_candidate)
            state = candidate + jax.nn.sigmoid(keep + own_keep) * (state - candidate)
            return state, state

        start = jnp.zeros((len(sequence), self.units), jnp.float32)
        return jax.lax.scan(step, start, self.from_input(sequence.swapaxes(0, 1), mode))[1].swapaxes(0, 1)


class LSTM(nnx.Module):
    def __init__(self, inputs: int, units: int, init: Initialiser) -> None:
        self.units = units
        self.from_input = Dense(inputs, 4 * units, init)
        self.from_state = Dense(units, 4 * units, init)

    def __call__(self, sequence: jax.Array, mode: Mode) -> jax.Array:
        def step(carry: tuple[jax.Array, jax.Array], drive: jax.Array) -> tuple[tuple[jax.Array, jax.Array], jax.Array]:
            state, cell = carry
            admit, keep, candidate, emit = jnp.split(drive + self.from_state(state, mode), 4, axis=-1)
            cell = jax.nn.sigmoid(keep) * cell + jax.nn.sigmoid(admit) * jnp.tanh(candidate)
            state = jax.nn.sigmoid(emit) * jnp.tanh(cell)
            return (state, cell), state

        start = jnp.zeros((len(sequence), self.units), jnp.float32)
        return jax.lax.scan(step, (start, start), self.from_input(sequence.swapaxes(0, 1), mode))[1].swapaxes(0, 1)
