"""The objective contract: a model and a batch give a loss and its metrics."""

import functools
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx

from jaxeeg import settings as tables
from jaxeeg.batch import Batch
from jaxeeg.config.given import Unused
from jaxeeg.data.settings import HALF_SECONDS
from jaxeeg.models.contract import Encoder, Inputs, InputSpec, Mode
from jaxeeg.models.definition import ModelDef
from jaxeeg.models.scaling import scaled

Metrics = dict[str, jax.Array]
# Begins the name of a validation metric that is no scalar, but the first window's targets, what is predicted for them,
# and where they were hidden: (3, channels, features).
EXAMPLE = "example/"


@dataclass(frozen=True)
class Objective:
    """A pretraining loss. It holds only its settings, so that equal objectives share their compiled steps."""

    settings: Any = None  # an instance of `Settings`
    Settings: ClassVar[type[tables.Settings]] = tables.Settings  # the `[objective]` table
    sfreq: ClassVar[float | None] = None  # the only rate that it works at; None is any

    def pretext(self, spec: InputSpec, patches: int, width: int, rngs: nnx.Rngs) -> nnx.Module | None:
        """The layers that only pretraining needs, for tokens of this size. They become `model.pretext`."""
        return None

    def __call__(self, model: Any, batch: Batch, mode: Mode) -> tuple[jax.Array, Metrics]:
        """The loss and the metrics to log, all scalars. JAX traces it."""
        raise NotImplementedError

    @staticmethod
    def halves(batch: Batch) -> list[Inputs]:
        """A pretraining batch as two consecutive windows of 5 s, the past and the future, on the same channels."""
        scales = batch.rows["scales"].astype(jnp.float32)
        present = (scales > 0).all(1)
        signals = jnp.split(batch.rows["signal"].swapaxes(1, 2), 2, axis=-1)
        own = [(scales[:, half] * present)[..., None] for half in (0, 1)]
        inputs = functools.partial(Inputs, positions=batch.shared["positions"], gains=batch.rows.get("gains"))
        return [inputs(scaled(x, s), present, scales=s) for x, s in zip(signals, own, strict=True)]

    # The rest is for built-in objectives.

    uses_masking: ClassVar[bool] = False  # whether the `[masking]` table shapes its batches
    label_share: ClassVar[float] = 0.0  # of its batches that are labelled windows, as its `labelling` says

    @property
    def labelling(self) -> Any:
        return None

    def pretext_for(self, model: nnx.Module, spec: InputSpec, patches: int, width: int, rngs: nnx.Rngs) -> Any:
        return self.pretext(spec, patches, width, rngs)

    def build_model(self, network: Any, spec: InputSpec, settings: Any, rngs: nnx.Rngs) -> nnx.Module:
        """What is pretrained."""
        model, signal = network(spec, settings, rngs), jnp.ones((1, spec.channels, spec.samples))
        inputs = Inputs(signal, signal[..., 0] > 0, jnp.zeros((spec.channels, 2, 3)), signal[..., :1])
        tokens = nnx.eval_shape(lambda model, inputs: model.tokens(inputs, Mode()), model, inputs)
        model.pretext = self.pretext_for(model, spec, tokens.shape[2], tokens.shape[3], rngs)
        return model

    def trained_prefixes(self, model_def: ModelDef) -> tuple[str, ...]:
        """How the names of the parameters to train begin."""
        return ("",)

    def starting_weights(self, model_def: ModelDef) -> dict[str, np.ndarray]:
        return {}

    def check_recipe(self, config: Any) -> Iterable[Unused]:
        """Raises if the recipe does not suit it, and gives the settings that it leaves without effect."""
        yield Unused(("masking",), "it is for the objective tsp")
        if config.network_name == "tsp":
            yield Unused(("network.decoder_layers",), "only the objective tsp has that decoder")

    def validation_metrics(self, model: Any, batch: Batch, mode: Mode) -> Metrics:
        loss, metrics = self(model, batch, mode)
        return {"loss_total": loss, **metrics, "spread": spread(model.features(self.halves(batch)[0], mode))}

    def validation_line(self, means: Callable[[bool], dict[str, Any] | None], rows: int) -> dict[str, Any]:
        """`means(grouped)` averages those over batches of `rows`: the usual ones, or groups from one recording."""
        return {name: float(value) if np.isfinite(value) else None for name, value in (means(False) or {}).items()}


def is_built_in(objective: Objective) -> bool:
    return type(objective).__module__.startswith("jaxeeg.")


def spread(embeddings: jax.Array) -> jax.Array:
    """How much (batch, features) embeddings differ, against their size. Near zero, they have collapsed."""
    return jnp.sqrt(embeddings.var(0).mean() / jnp.maximum((embeddings**2).mean(), 1e-30))


def first_row(values: jax.Array) -> jax.Array:
    """As a sum, which devices do without gathering the batch."""
    return jnp.where(jnp.arange(len(values)).reshape(-1, *[1] * (values.ndim - 1)) == 0, values, 0).sum(0)


@functools.lru_cache(8)
def pretraining_def(objective: Objective, network: type[Encoder], settings: Any, sfreq: int) -> ModelDef:
    return ModelDef(functools.partial(objective.build_model, network, pretraining_spec(sfreq), settings))


def pretraining_spec(sfreq: int) -> InputSpec:
    return InputSpec(channels=1, samples=HALF_SECONDS * sfreq, sfreq=sfreq, outputs=1, has_labels=False)
