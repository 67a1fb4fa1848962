"""The settings and presets of `pretrain`."""

import functools
from collections.abc import Mapping, Sequence
from typing import Annotated, Any

import pydantic
from pydantic import Field, PositiveFloat, PositiveInt

from jaxeeg.checks import settings_of, verify_objective
from jaxeeg.config import recipes
from jaxeeg.config.given import Found, Given, Unused
from jaxeeg.data.opening import preprocessing_of_stores
from jaxeeg.data.settings import HALF_SECONDS, JobConfig, Masking
from jaxeeg.data.unused import in_data
from jaxeeg.errors import InputError, listed
from jaxeeg.jobs.finetune.unused import in_schedule, in_tokenizer
from jaxeeg.models.contract import Encoder
from jaxeeg.models.tsp.settings import TSPSettings
from jaxeeg.objectives.contract import Objective
from jaxeeg.objectives.tsp import ObjectiveSettings
from jaxeeg.plugins import NETWORKS, OBJECTIVES
from jaxeeg.progress import log
from jaxeeg.runs.card import ModelCard
from jaxeeg.settings import Settings
from jaxeeg.training.settings import LoopSettings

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


class PretrainConfig(LoopSettings, JobConfig):
    model: str = DEFAULT_PRESET
    """A preset of the network `tsp` (`tiny`, `small`, `base` or `paper`), or your own as `package.module:Class`."""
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

    @property
    def network_name(self) -> str:
        return "tsp" if self.model in PRESETS else self.model

    @property
    def built_objective(self) -> Objective:
        return OBJECTIVES[self.objective.name](self.objective)

    @property
    def batch_masking(self) -> Masking:
        """An objective that masks for itself needs only one shape of batch for each montage."""
        return self.masking if self.built_objective.uses_masking else Masking(low=0.5, high=0.5, buckets=1)

    def card(self) -> ModelCard:
        network, samples = self.network.model_dump(mode="json"), HALF_SECONDS * self.preprocessing.sfreq
        return ModelCard(model=self.network_name, network=network, preprocessing=self.preprocessing, samples=samples)


def pretrain_config(recipe: recipes.Recipe, overrides: Mapping[str, Any], given: Given | None = None) -> PretrainConfig:
    """Overrides win over the recipe, the recipe over a given store's preprocessing, and that over the preset."""
    given = given or Given()
    recipes.admit_classes(chosen := given.read(recipe, overrides), PRESETS)
    model, name = chosen.get("model", DEFAULT_PRESET), chosen.get("objective", {}).get("name", "tsp")
    network, objective = NETWORKS["tsp" if model in PRESETS else model], OBJECTIVES[name]
    if not issubclass(network, Encoder):
        raise InputError(
            f"{model} gives no tokens, so it cannot be pretrained. Use a preset ({listed(PRESETS)}), or a subclass of "
            "jaxeeg.extend.Encoder with the method `tokens`."
        )
    kind, sfreq = _config_class(network, objective, str(name)), network.sfreq or objective.sfreq
    rate = {"preprocessing": {"sfreq": sfreq}} if sfreq else {}
    preset = recipes.merged(rate, PRESETS.get(model, PRESETS[DEFAULT_PRESET]))
    config = recipes.validated(kind, recipes.merged(preset, chosen), recipe)
    stored = preprocessing_of_stores(config.data)
    resolved = recipes.validated(kind, recipes.merged(preset, stored, chosen), recipe)
    if changes := recipes.differences(recipes.plain(config), recipes.plain(resolved)):
        log.warning("The store's preprocessing replaces the preset's (%s).", "; ".join(changes))
    for owner in (network, objective):
        if owner.sfreq not in (None, sfreq := resolved.preprocessing.sfreq):
            raise InputError(
                f"{owner.__name__} works at {owner.sfreq:g} Hz, but preprocessing.sfreq is {sfreq}. Change it."
            )
    if (resolved.network_name, name) != ("tsp", "tsp"):
        verify_objective(resolved.built_objective, network, resolved.network, sfreq, resolved.precision)
    given.compare(resolved, preset, stored)
    given.warn([*_unused(resolved), *resolved.built_objective.check_recipe(resolved)])
    return resolved


@functools.lru_cache(8)
def _config_class(network: Any, objective: Any, name: str) -> type[PretrainConfig]:
    """The recipe whose `[network]` and `[objective]` tables hold the settings of these classes."""
    sizes, _ = settings_of(network, {}), settings_of(objective, {})
    if (network.Settings, objective.Settings, name) == (TSPSettings, ObjectiveSettings, "tsp"):
        return PretrainConfig
    table = pydantic.create_model("ObjectiveSettings", __base__=objective.Settings, name=(str, name))
    tables: dict[str, Any] = {"network": (network.Settings, sizes), "objective": (table, table())}
    return pydantic.create_model("PretrainConfig", __base__=PretrainConfig, **tables)


def _unused(config: PretrainConfig) -> Found:
    """`network.head` and the dropouts count as used, since fine-tuning inherits them."""
    yield from in_data(config)
    yield from in_schedule(config.optimizer)
    if config.network_name == "tsp":
        yield from in_tokenizer(config.network.tokenizer)
    if config.steps:
        yield Unused(("epochs",), "steps sets the length of the run")
    if not config.validation.share:
        yield Unused(("validation.every", "validation.batches"), "validation.share = 0 holds nobody out")


def in_mixture(config: PretrainConfig, corpora: Sequence[str], is_validated: bool) -> Found:
    """Once it is known which corpora are trained on, and whether anybody is held out."""
    if len(corpora) == 1:
        keys = "mixture.temperature", f"mixture.weights.{corpora[0]}"
        yield Unused(keys, f"{corpora[0]} is the only corpus that is trained on")
    if config.validation.share and not is_validated:
        yield Unused(("validation",), "no corpus has a second person to hold out")
