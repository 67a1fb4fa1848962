"""TSLD, the speller's network."""

import jax
from flax import nnx
from pydantic import PositiveInt

from jaxeeg.models.contract import Inputs, InputSpec, Mode
from jaxeeg.models.layers.basic import Dense, DenseHeadNetwork
from jaxeeg.models.layers.front_ends import DenseFrontEnd
from jaxeeg.models.layers.random import Initialiser
from jaxeeg.models.layers.recurrent import GRU
from jaxeeg.models.networks.shallow import ShallowSettings, log_power, power_steps


class TSLDSettings(ShallowSettings):
    units: PositiveInt = 64
    """Width of the GRU."""


class TSLD(DenseHeadNetwork):
    """A GRU over ShallowConvNet's log band power."""

    Settings = TSLDSettings

    def __init__(self, spec: InputSpec, settings: TSLDSettings, rngs: nnx.Rngs) -> None:
        power_steps("tsld", spec, settings)
        init = Initialiser(rngs.params())
        self.settings = settings
        self.front = DenseFrontEnd(spec.channels, settings.filters, settings.kernel, settings.maps, init)
        self.gru = GRU(settings.maps, settings.units, init)
        self.head = Dense(settings.units, spec.outputs, init)

    def features(self, inputs: Inputs, mode: Mode) -> jax.Array:
        power = log_power(self.front(inputs.signal, mode), self.settings, mode)
        # The head is linear, so averaging before it equals averaging its logits over time.
        return self.gru(power.transpose(1, 2, 0), mode).mean(1)
