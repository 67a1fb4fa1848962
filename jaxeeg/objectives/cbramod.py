"""The objective `cbramod`, which is that model's own: single patches are zeroed, and their samples predicted."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
from flax import nnx
from pydantic import Field

from jaxeeg.batch import Batch
from jaxeeg.config.given import Unused
from jaxeeg.errors import InputError
from jaxeeg.models.contract import InputSpec, Mode, mean_of_present
from jaxeeg.models.foundation.base import patches_of
from jaxeeg.models.layers.basic import Dense
from jaxeeg.models.layers.random import Initialiser
from jaxeeg.models.wave.settings import PATCH
from jaxeeg.objectives.contract import Metrics, Objective, spread
from jaxeeg.objectives.masked import error_in, example_of, mean_in
from jaxeeg.settings import Settings

_LIMIT = 1.0  # 100 µV. The authors left out windows that pass it; here the targets are clipped.


class PatchMaskSettings(Settings):
    """CBraMod's own objective, on whole windows of 10 s. Its published weights bring the layer that predicts."""

    share: float = Field(default=0.5, gt=0, lt=1)
    """Share of the patches (one second of one channel) that are hidden, on average."""


class CBraModObjective(Objective):
    Settings = PatchMaskSettings

    def pretext(self, spec: InputSpec, patches: int, width: int, rngs: nnx.Rngs) -> Dense:
        return Dense(width, PATCH, Initialiser(rngs.params()))

    def __call__(self, model: Any, batch: Batch, mode: Mode) -> tuple[jax.Array, Metrics]:
        loss = self.validation_metrics(model, batch, mode)["loss_patches"]
        return loss, {"loss_patches": loss}

    def validation_metrics(self, model: Any, batch: Batch, mode: Mode) -> Metrics:
        past, future = self.halves(batch)
        signal = jnp.concatenate([model.signal_of(past), model.signal_of(future)], axis=-1)
        patches, present = patches_of(signal), past.present
        # Drawn channel by channel, so that padding the montage does not change the draw.
        lots = jax.random.uniform(mode.next_key(), (present.shape[1], len(present), patches.shape[2])).swapaxes(0, 1)
        hidden = (lots < self.settings.share) & present[..., None]
        blanked = jnp.where(hidden[..., None], 0, patches).reshape(*present.shape, -1)
        tokens = model.tokens(past._replace(signal=blanked, scales=None), mode)
        predicted, target = model.pretext(tokens, mode), jnp.clip(patches, -_LIMIT, _LIMIT)
        return {
            "loss_patches": error_in(predicted, target, hidden),
            "baseline_patches": error_in(mean_in(target, hidden), target, hidden),
            "spread": spread(mean_of_present(tokens.mean(2), present)),
            **example_of("waveform", predicted, target, hidden),
        }

    def check_recipe(self, config: Any) -> Iterator[Unused]:
        if config.network_name != "cbramod":
            raise InputError(f"The objective cbramod is for that network, not for {config.model}. Use `masked`.")
        yield from super().check_recipe(config)
