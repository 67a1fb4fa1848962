"""The settings and presets of `pretrain`."""

import os
from collections.abc import Mapping
from typing import Annotated, Any, Self

import pydantic
from pydantic import Field, PositiveFloat, PositiveInt

from jaxeeg.config import recipes
from jaxeeg.config.given import Given
from jaxeeg.config.shared import LoopSettings, StageConfig
from jaxeeg.data.settings import Masking
from jaxeeg.errors import unknown_name
from jaxeeg.jobs import unused
from jaxeeg.jobs.prepare import preprocessing_of_stores
from jaxeeg.models.tsp.settings import SFREQ, ObjectiveSettings, TSPSettings
from jaxeeg.progress import log
from jaxeeg.settings import Settings

DEFAULT_PRESET = "small"
PRESETS: dict[str, recipes.Layer] = {
    "tiny": {
        "batch_size": 32,
        "epochs": 20,
        "network": {"width": 48},
        "masking": {"buckets": 1},
        "optimizer": {"learning_rate": 3e-3},
    },
    "small": {"batch_size": 32, "masking": {"buckets": 1}, "optimizer": {"learning_rate": 2e-3}},
    "base": {
        "batch_size": 1024,
        "precision": "bfloat16",
        "network": {"width": 384, "encoder_layers": 8, "decoder_layers": 2, "heads": 6, "feed_forward": 4},
    },
    "paper": {
        "batch_size": 2048,
        "precision": "bfloat16",
        "epochs": 70,
        "preprocessing": {"highpass": None},
        "network": {
            "width": 512,
            "encoder_layers": 12,
            "decoder_layers": 6,
            "heads": 8,
            "feed_forward": 4,
            "branch_gain": 1.0,
            "tokenizer": "cnn",
            "channel_code": "index",
            "head": "mean",
            "dropout": 0.0,
            "channel_dropout": 0.0,
        },
        "objective": {"negatives": "time"},
        "optimizer": {"learning_rate": 1e-5, "warmup": 40 / 70},
    },
}


class MixtureSettings(Settings):
    """How often each corpus is drawn. By default, in proportion to its usable duration."""

    weights: dict[str, Annotated[float, Field(ge=0)]] = {}
    """A factor for each corpus named, such as `{ muse = 2 }`."""
    temperature: PositiveFloat = 1.0
    """Durations are raised to the power 1 / temperature, so higher values even the corpora out."""


class ValidationSettings(Settings):
    """Losses on people whom pretraining never sees."""

    share: float = Field(default=0.1, ge=0, lt=1)
    """Share of each corpus's people to hold out: at least one, if it has two or more. 0 holds out nobody."""
    every: PositiveInt | None = None
    """Steps between validations. By default there are ten, at least 100 steps apart."""
    batches: PositiveInt = 8
    """Batches per corpus, the same at every validation."""


class PretrainConfig(LoopSettings, StageConfig):
    model: str = DEFAULT_PRESET
    """The preset that the other settings start from: `tiny`, `small`, `base` or `paper`."""
    epochs: PositiveFloat = 70
    """Length of the run. An epoch is the usable duration divided by 10 s, in windows."""
    steps: PositiveInt | None = None
    """Length of the run in steps, instead of `epochs`."""
    exclude: tuple[str, ...] = ()
    """People to keep out altogether, each as `corpus/subject`."""
    network: TSPSettings = TSPSettings()
    objective: ObjectiveSettings = ObjectiveSettings()
    masking: Masking = Masking()
    mixture: MixtureSettings = MixtureSettings()
    validation: ValidationSettings = ValidationSettings()

    @pydantic.model_validator(mode="after")
    def _trainable(self) -> Self:
        if self.preprocessing.sfreq != SFREQ:
            raise ValueError(f"TSP works at {SFREQ} Hz, but preprocessing.sfreq is {self.preprocessing.sfreq}")
        needs_others = self.objective.temporal_weight and self.objective.negatives == "batch"
        if needs_others and self.batch_size < 2 * self.optimizer.accumulation:
            raise ValueError("negatives from the batch need two windows a micro-batch; raise batch_size")
        return self


def pretrain_config(
    recipe: str | os.PathLike[str] | None, overrides: Mapping[str, Any], given: Given | None = None
) -> PretrainConfig:
    """Overrides win over the recipe, the recipe over a given store's preprocessing, and that over the preset."""
    given = given or Given()
    chosen = given.read(recipe, overrides)
    if (name := str(chosen.get("model", DEFAULT_PRESET))) not in PRESETS:
        raise unknown_name("preset", name, PRESETS)
    config = recipes.validated(PretrainConfig, recipes.merged(PRESETS[name], chosen), recipe)
    stored = preprocessing_of_stores(config.data)
    resolved = recipes.validated(PretrainConfig, recipes.merged(PRESETS[name], stored, chosen), recipe)
    if changes := recipes.differences(recipes.plain(config), recipes.plain(resolved)):
        log.warning("The store's preprocessing replaces the preset's (%s).", "; ".join(changes))
    given.compare(resolved, PRESETS[name], stored)
    given.warn(unused.in_pretraining(resolved))
    return resolved
