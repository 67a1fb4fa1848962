"""The settings and presets of `pretrain`."""

import functools
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any

import pydantic
from pydantic import Field, PositiveFloat, PositiveInt

from jaxeeg.checks import settings_of, verify_objective
from jaxeeg.config import recipes
from jaxeeg.config.given import Found, Given, Unused
from jaxeeg.data.opening import preprocessing_of_stores
from jaxeeg.data.settings import HALF_SECONDS, JobConfig, Labelling, Masking
from jaxeeg.data.unused import in_data
from jaxeeg.errors import InputError, listed
from jaxeeg.inference.loading import load_models
from jaxeeg.jobs.finetune.config import architecture_changes, check_scale, check_start, has_tsp_sizes, names_no_model
from jaxeeg.jobs.finetune.unused import in_schedule, in_tokenizer
from jaxeeg.models.contract import Encoder
from jaxeeg.models.registry import FOUNDATIONS, MODELS, model_class, own_preprocessing
from jaxeeg.models.tsp.settings import TSPSettings
from jaxeeg.objectives.contract import Objective, is_built_in
from jaxeeg.objectives.mixed import mixed
from jaxeeg.objectives.tsp import ObjectiveSettings
from jaxeeg.plugins import OBJECTIVES
from jaxeeg.progress import log
from jaxeeg.runs.card import ModelCard
from jaxeeg.runs.folder import model_of
from jaxeeg.settings import NONE, Settings, flattened
from jaxeeg.training.settings import LoopSettings

DEFAULT_PRESET = "wave-small"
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
    "wave-small": {
        "batch_size": 32,
        "epochs": 20,
        "objective": {"name": "masked"},
        "masking": {"buckets": 1},
        "mixture": {"temperature": 2.0},
        "optimizer": {"learning_rate": 3e-3, "beta2": 0.99},
    },
    "wave-base": {
        "batch_size": 512,
        "precision": "bfloat16",
        "objective": {"name": "masked"},
        "network": {"width": 384, "layers": 4, "heads": 6, "feed_forward": 4},
        "mixture": {"temperature": 2.0},
        "optimizer": {"beta2": 0.99},
    },
    # Sized for going on from published weights on a lab's own recordings.
    **{
        name: {
            "batch_size": 32,
            "epochs": 10,
            "objective": {"name": "cbramod" if name == "cbramod" else "masked"},
            "mixture": {"temperature": 2.0},
            "optimizer": {"learning_rate": 1e-4, "beta2": 0.99},
        }
        for name in FOUNDATIONS
    },
}


class MixtureSettings(Settings):
    """How often each corpus is drawn. By default, in proportion to its usable duration."""

    weights: dict[str, Annotated[float, Field(ge=0)]] = {}
    """Factors on how often each named corpus is drawn, such as `{ muse = 2 }`."""
    temperature: PositiveFloat = 1.0
    """A corpus is drawn in proportion to its duration to the power 1 / temperature, so higher values even the corpora
    out."""


class ValidationSettings(Settings):
    """Losses on people whom pretraining never sees."""

    share: float = Field(default=0.1, ge=0, lt=1)
    """Share of each corpus's people to hold out: at least one, if it has two or more. 0 holds out nobody."""
    every: PositiveInt | None = None
    """Steps between validations. By default there are ten, at least 100 steps apart."""
    batches: PositiveInt = 8
    """Validation batches per corpus, the same ones every time."""


class ProbeSettings(Settings):
    """A labelled set on which the frozen encoder is scored at every validation, for the report."""

    data: str | None = None
    """Labelled data (a folder, manifest or store) on which a linear probe scores the encoder at each validation. People
    in `exclude` are left out. By default there is no probe."""
    task: str | None = None
    """Which of a known corpus's tasks gives the labels. By default its first."""
    windows: int = Field(default=1000, ge=20)
    """Approximate limit on the windows that the probe uses."""
    labels: Labelling = Labelling()


class PretrainConfig(LoopSettings, JobConfig):
    model: str = DEFAULT_PRESET
    """A preset of the network `tsp` (`tiny`, `small`, `base`, `paper`) or of `wave` (`wave-small`, `wave-base`);
    `cbramod`, `labram` or `reve`; or your own encoder as `package.module:Class`. With `pretrained` the network
    comes from there."""
    pretrained: str | None = None
    """A run, an export, published weights or `hf://ORG/REPO` to go on from (`--from`), with a new schedule and
    optimiser."""
    epochs: PositiveFloat = 70
    """Length of the run. An epoch draws one window for every 10 s of usable signal."""
    steps: PositiveInt | None = None
    """Length of the run in steps, instead of `epochs`."""
    exclude: tuple[str, ...] = ()
    """People to keep out altogether, each as `corpus/subject`."""
    network: TSPSettings = TSPSettings()
    objective: ObjectiveSettings = ObjectiveSettings()
    masking: Masking = Masking()
    mixture: MixtureSettings = MixtureSettings()
    validation: ValidationSettings = ValidationSettings()
    probe: ProbeSettings = ProbeSettings()

    @property
    def network_name(self) -> str:
        return _network_name(self.model)

    @property
    def built_objective(self) -> Objective:
        return _objective_class(self.objective.name)(self.objective)

    @property
    def batch_masking(self) -> Masking:
        """An objective that masks for itself needs only one shape of batch for each montage."""
        return self.masking if self.built_objective.uses_masking else Masking(low=0.5, high=0.5, buckets=1)

    def card(self) -> ModelCard:
        network, samples = self.network.model_dump(mode="json"), HALF_SECONDS * self.preprocessing.sfreq
        return ModelCard(model=self.network_name, network=network, preprocessing=self.preprocessing, samples=samples)


def pretrain_config(
    recipe: recipes.Recipe, overrides: Mapping[str, Any], given: Given | None = None, run: Path | None = None
) -> PretrainConfig:
    """Overrides win over the recipe, the recipe over a given store's preprocessing, and that over the preset."""
    given = given or Given()
    if names_no_model(chosen := given.read(recipe, overrides)):
        chosen = {**chosen, "model": model_of(run, "pretrain") or ("small" if _is_for_tsp(chosen) else DEFAULT_PRESET)}
    recipes.admit_classes(chosen, PRESETS)
    start = _start_of(chosen)
    inherited: recipes.Layer = {"model": _preset_of(start), "network": start.network} if start else {}
    inherited |= {"preprocessing": recipes.plain(start.preprocessing.replace(channels=None))} if start else {}
    model = (inherited | chosen).get("model", DEFAULT_PRESET)
    if start and _network_name(model) != start.model:
        raise InputError(f"{chosen['pretrained']} holds a {start.model}, not a {model}. Leave out --model.")
    if (
        start
        and model in PRESETS
        and model != start.model
        and architecture_changes(start, PRESETS[model].get("network", {}))
    ):
        log.warning(
            "The network's sizes come from %s, so the preset %s sets only how it is trained.",
            chosen["pretrained"],
            model,
        )
    preset = PRESETS.get(model, PRESETS["wave-small" if model == "wave" else "small"])
    name = recipes.merged(preset, chosen).get("objective", {}).get("name", "tsp")
    if name != preset.get("objective", {}).get("name", "tsp"):
        preset = {key: value for key, value in preset.items() if key != "objective"}
    network, objective = model_class(_network_name(model)), _objective_class(name)
    if not issubclass(network, Encoder):
        raise InputError(
            f"{model} gives no tokens, so it cannot be pretrained. Use a preset ({listed(PRESETS)}), or a subclass of "
            "jaxeeg.extend.Encoder with the method `tokens`."
        )
    kind, sfreq = _config_class(network, objective, str(name)), network.sfreq or objective.sfreq
    steps = own_preprocessing(_network_name(model)) | ({"sfreq": sfreq} if sfreq else {})
    preset = recipes.merged({"preprocessing": steps}, preset, inherited)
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
    check_scale(resolved.network_name, resolved.preprocessing)
    if start:
        check_start(start, resolved.network.model_dump(mode="json"), resolved.preprocessing, resolved.pretrained)
    parts = getattr(built := resolved.built_objective, "parts", {name: built})
    for part in parts.values():
        if resolved.network_name not in MODELS or not is_built_in(part):
            verify_objective(part, network, resolved.network, sfreq, resolved.precision)
    given.compare(resolved, preset, stored)
    given.warn([*_unused(resolved), *resolved.built_objective.check_recipe(resolved)])
    return resolved


def _is_for_tsp(chosen: recipes.Layer) -> bool:
    """Whether it has settings that the default preset would refuse or ignore, and that `small` takes."""
    keys = [key for key, _ in flattened(chosen)]
    own = ("masking.", *(f"objective.{name}" for name in ObjectiveSettings.model_fields))
    return has_tsp_sizes(chosen) or ("objective.name" not in keys and any(key.startswith(own) for key in keys))


def _network_name(model: str) -> str:
    return ("wave" if model.startswith("wave") else "tsp") if model in PRESETS and model not in FOUNDATIONS else model


def _preset_of(card: ModelCard) -> str:
    """The one with its sizes, whose rate and batch suit it; or else the name of its network."""
    own = {name: preset.get("network", {}) for name, preset in PRESETS.items() if _network_name(name) == card.model}
    return next((name for name, network in own.items() if not architecture_changes(card, network)), card.model)


def _objective_class(name: str) -> Any:
    names = tuple(name.split("+"))
    return mixed(names, tuple(OBJECTIVES[own] for own in names)) if names[1:] else OBJECTIVES[name]


def _start_of(chosen: recipes.Layer) -> ModelCard | None:
    location = chosen.get("pretrained", NONE)
    return load_models(location, limit=1)[0].card if isinstance(location, str) and location != NONE else None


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
        keys = ("validation.batches",) if config.probe.data else ("validation.every", "validation.batches")
        yield Unused(keys, "validation.share = 0 holds nobody out")
    if not config.probe.data:
        yield Unused(("probe",), "probe.data is not set")


def in_mixture(config: PretrainConfig, corpora: Sequence[str], is_validated: bool) -> Found:
    """Once it is known which corpora are trained on, and whether anybody is held out."""
    if len(corpora) == 1:
        keys: tuple[str, ...] = "mixture.temperature", f"mixture.weights.{corpora[0]}"
        yield Unused(keys, f"{corpora[0]} is the only corpus that is trained on")
    if config.validation.share and not is_validated:
        keys = ("validation.share", "validation.batches") if config.probe.data else ("validation",)
        yield Unused(keys, "no corpus has a second person to hold out")
