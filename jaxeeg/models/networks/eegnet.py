"""EEGNet (Lawhern et al. 2018) and the two networks that add a TCN to it: EEG-TCNet and TCNet-Fusion."""

import math
from typing import Literal

import jax
import jax.numpy as jnp
from flax import nnx
from pydantic import PositiveFloat, PositiveInt

from jaxeeg.models.contract import Inputs, InputSpec, Mode
from jaxeeg.models.layers import basic
from jaxeeg.models.layers.basic import Dense, DropoutRate
from jaxeeg.models.layers.convolution import TCN, ShortConv
from jaxeeg.models.layers.front_ends import DepthwiseFrontEnd
from jaxeeg.models.layers.long_filters import average_steps, depthwise_filter
from jaxeeg.models.layers.random import Initialiser, dropout
from jaxeeg.settings import Settings


class EEGNetSettings(Settings):
    filters: PositiveInt = 8
    """Temporal filters (F1)."""
    kernel: PositiveInt = 64
    """Samples in a temporal filter."""
    depth: PositiveInt = 2
    """Spatial filters for each temporal filter (D)."""
    pool: PositiveInt = 4
    """Samples averaged after the spatial filters."""
    separable_kernel: PositiveInt = 16
    """Steps in a filter of the separable convolution."""
    separable_pool: PositiveInt = 8
    """Steps averaged after the separable convolution."""
    dropout: DropoutRate = 0.25
    """Dropout after each pool."""
    spatial_limit: Literal["norm", "clip"] = "norm"
    """What is held to at most 1: each spatial filter's norm, or each of its weights."""
    head_max_norm: PositiveFloat | None = 0.25
    """The largest norm of a class's weights."""


class EEGTCNetSettings(EEGNetSettings):
    kernel: PositiveInt = 32
    """Samples in a temporal filter."""
    pool: PositiveInt = 8
    """Samples averaged after the spatial filters."""
    dropout: DropoutRate = 0.2
    """Dropout after each pool."""
    spatial_limit: Literal["norm", "clip"] = "clip"
    """What is held to at most 1: each spatial filter's norm, or each of its weights."""
    tcn_filters: PositiveInt = 12
    """Filters in each convolution of the TCN."""
    tcn_kernel: PositiveInt = 4
    """Steps in a filter of the TCN."""
    tcn_blocks: PositiveInt = 2
    """Residual blocks in the TCN."""
    tcn_dropout: DropoutRate = 0.3
    """Dropout in the TCN."""


class TCNetFusionSettings(EEGTCNetSettings):
    filters: PositiveInt = 24
    """Temporal filters (F1)."""
    dropout: DropoutRate = 0.3
    """Dropout after each pool."""


class _EEGNetFamily(basic.DenseHeadNetwork):
    """The trunk, CASE and weight limits that the three networks share."""

    takes_case = True

    def __init__(self, name: str, spec: InputSpec, settings: EEGNetSettings, init: Initialiser, rngs: nnx.Rngs) -> None:
        basic.require_samples(name, spec, settings.pool * settings.separable_pool)
        self.settings = settings
        self.maps = maps = settings.filters * settings.depth
        self.steps = spec.samples // settings.pool // settings.separable_pool
        length = settings.separable_kernel
        self.front = DepthwiseFrontEnd(spec.channels, settings.filters, settings.kernel, settings.depth, init)
        self.depthwise = init.glorot((maps, length), length * maps, length)
        self.pointwise = ShortConv(maps, maps, 1, init, bias=False, gain=math.sqrt(3))
        self.norm = basic.BatchNorm(maps, basic.KERAS_EPSILON)
        self.case = spec.electrode_prior(settings.filters, rngs)

    def trunk(self, inputs: Inputs, mode: Mode) -> jax.Array:
        """(maps, batch, steps)."""
        settings = self.settings
        maps = self.front(inputs.signal, mode, self.case)
        maps = dropout(average_steps(basic.elu(maps), settings.pool).mT, settings.dropout, mode).mT
        maps = self.norm(self.pointwise(depthwise_filter(maps, self.depthwise[...], mode.dtype), mode), mode)
        return dropout(average_steps(basic.elu(maps), settings.separable_pool).mT, settings.dropout, mode)

    def constrain(self) -> None:
        if self.settings.spatial_limit == "norm":
            basic.limit_norm(self.front.spatial, 1.0, axis=-1)
        else:
            self.front.spatial[...] = jnp.clip(self.front.spatial[...], -1, 1)
        basic.limit_norm(self.head.kernel, self.settings.head_max_norm, axis=0)


class EEGNet(_EEGNetFamily):
    """Lawhern et al. 2018: a linear classifier of the trunk."""

    Settings = EEGNetSettings

    def __init__(self, spec: InputSpec, settings: EEGNetSettings, rngs: nnx.Rngs) -> None:
        init = Initialiser(rngs.params())
        super().__init__("eegnet", spec, settings, init, rngs)
        self.head = Dense(self.maps * self.steps, spec.outputs, init, glorot=True)

    def features(self, inputs: Inputs, mode: Mode) -> jax.Array:
        return basic.flatten(self.trunk(inputs, mode))


class EEGTCNet(_EEGNetFamily):
    """Ingolfsson et al. 2020: classifies the TCN's last step."""

    Settings = EEGTCNetSettings

    def __init__(self, spec: InputSpec, settings: EEGTCNetSettings, rngs: nnx.Rngs) -> None:
        init = Initialiser(rngs.params())
        super().__init__("eeg-tcnet", spec, settings, init, rngs)
        self.tcn = _tcn(self.maps, settings, init)
        self.head = Dense(settings.tcn_filters, spec.outputs, init, glorot=True)

    def features(self, inputs: Inputs, mode: Mode) -> jax.Array:
        return self.tcn(self.trunk(inputs, mode), mode)[..., -1].T


class TCNetFusion(_EEGNetFamily):
    """Musallam et al. 2021: classifies every step of the trunk and the TCN, and the trunk's a second time."""

    Settings = TCNetFusionSettings

    def __init__(self, spec: InputSpec, settings: TCNetFusionSettings, rngs: nnx.Rngs) -> None:
        init = Initialiser(rngs.params())
        super().__init__("tcnet-fusion", spec, settings, init, rngs)
        self.tcn = _tcn(self.maps, settings, init)
        self.head = Dense((2 * self.maps + settings.tcn_filters) * self.steps, spec.outputs, init, glorot=True)

    def features(self, inputs: Inputs, mode: Mode) -> jax.Array:
        maps = self.trunk(inputs, mode)
        return basic.flatten(jnp.concatenate([maps, self.tcn(maps, mode), maps]))


def _tcn(inputs: int, settings: EEGTCNetSettings, init: Initialiser) -> TCN:
    return TCN(inputs, settings.tcn_filters, settings.tcn_kernel, settings.tcn_blocks, settings.tcn_dropout, init)
