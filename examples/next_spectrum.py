"""An objective of your own. From this folder: jaxeeg pretrain --data D --out RUN --objective next_spectrum:Forecast"""

from typing import Any

import jax
import jax.numpy as jnp
from flax import nnx

from jaxeeg.extend import Encoder, InputSpec, Mode, Objective, Settings


class ForecastSettings(Settings):
    bands: int = 40
    """Bands of 1 Hz to predict, from 1 Hz up."""


class Forecast(Objective):
    """Each channel's tokens of the past 5 s predict its log spectrum in the next 5 s."""

    Settings = ForecastSettings

    def pretext(self, spec: InputSpec, patches: int, width: int, rngs: nnx.Rngs) -> nnx.Module:
        return nnx.Linear(width, self.settings.bands, rngs=rngs)

    def __call__(self, model: Encoder, batch: Any, mode: Mode) -> tuple[jax.Array, dict[str, jax.Array]]:
        past, future = self.halves(batch)
        predicted = model.pretext(model.tokens(past, mode).mean(2))  # (batch, channels, bands)
        seconds = future.signal.reshape(*past.present.shape, 5, -1)
        power = (jnp.abs(jnp.fft.rfft(seconds, norm="ortho")) ** 2).mean(2)
        target = jnp.log(power[..., 1 : self.settings.bands + 1] + 1e-4)

        # Bad channels, and those that only fill the batch up, are not `present` and must not count.
        weights = (past.present / past.present.sum())[..., None]
        loss = (weights * (predicted - target) ** 2).mean(-1).sum()
        guess = (weights * (target - (weights * target).sum((0, 1))) ** 2).mean(-1).sum()
        # The report reads `loss_NAME` against `baseline_NAME`.
        return loss, {"loss_spectrum": loss, "baseline_spectrum": guess}
