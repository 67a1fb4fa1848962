"""The settings of `finetune`, and how a starting checkpoint, a store and a task fill them in."""

from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Literal, TypeVar

from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveFloat, PositiveInt

from jaxeeg.checks import check_target, settings_of, trial_spec, unless_declined, verify_network
from jaxeeg.config import recipes
from jaxeeg.config.given import Given
from jaxeeg.data.labels import choose_task
from jaxeeg.data.opening import entries_of, preprocessing_of_stores
from jaxeeg.data.settings import JobConfig, Labelling, Preprocessing
from jaxeeg.data.splits import Split
from jaxeeg.errors import InputError, listed
from jaxeeg.inference.loading import load_models
from jaxeeg.inference.published import biot_file
from jaxeeg.inference.trained import TrainedModel
from jaxeeg.io.corpora.task import Task
from jaxeeg.io.recording import Entry
from jaxeeg.jobs.finetune import unused
from jaxeeg.jobs.finetune.extension import extended, extensions
from jaxeeg.models.classical import PIPELINES
from jaxeeg.models.registry import FOUNDATIONS, MODELS, model_class, own_preprocessing, settings_class
from jaxeeg.plugins import TARGETS
from jaxeeg.progress import log
from jaxeeg.runs.card import ModelCard
from jaxeeg.runs.folder import model_of
from jaxeeg.settings import NONE, Settings
from jaxeeg.training.settings import LoopSettings

_TRANSFORMER = {"epochs": 20, "optimizer": {"learning_rate": 5e-4}}
_COMPACT = {"optimizer": {"learning_rate": 3e-3, "weight_decay": 0.01}}
# What each model trains with unless told otherwise. None of it depends on the task.
DEFAULTS: dict[str, recipes.Layer] = {
    "tsp": {"epochs": 12, "optimizer": {"learning_rate": 2e-3}},
    "wave": {"epochs": 4, "optimizer": {"learning_rate": 5e-4}},
    **dict.fromkeys(("biot", "st-transformer", "cnn-transformer", "conformer", *FOUNDATIONS), _TRANSFORMER),
    **dict.fromkeys(("eegnet", "eeg-tcnet", "tcnet-fusion"), _COMPACT),
}
# On top of those, from pretrained weights: the rates of each model's authors.
_PRETRAINED: dict[str, recipes.Layer] = {
    "cbramod": {"optimizer": {"learning_rate": 1e-4}},
    "labram": {"layer_decay": 0.65},
    "reve": {"optimizer": {"learning_rate": 5e-5}},
}
_FROZEN = {"epochs": 40, "optimizer": {"learning_rate": 3e-3}}
_NOT_ARCHITECTURE = (
    *("scan_layers", "rematerialize", "descriptors", "pooling", "old_names"),
    *("dropout", "channel_dropout", "block_dropout", "path_dropout"),
)


class PlateauSettings(Settings):
    """Lowers the learning rate when the monitored score stops improving."""

    patience: PositiveInt | None = None
    """Epochs without improvement in `monitor` before the learning rate is lowered. By default it never is."""
    factor: float = Field(default=0.9, gt=0, lt=1)
    """What the learning rate is multiplied by when `plateau.patience` runs out."""


class GridSettings(Settings):
    """Values to try. Each fold picks on its validation windows, under the first seed."""

    learning_rate: tuple[PositiveFloat, ...] = ()
    """Values of `optimizer.learning_rate` to try. Each fold picks the best on its validation windows."""
    weight_decay: tuple[NonNegativeFloat, ...] = ()
    """Values of `optimizer.weight_decay` to try, in the same way."""


class FitSettings(LoopSettings):
    """What fitting one model to labelled windows takes."""

    model: str = "wave"
    """A network, a classical pipeline, or your own network as `package.module:Class`. With `pretrained` it comes
    from there."""
    pretrained: str | None = None
    """What to start from (`--from`): a run or an export, whose `case` and `align` carry over; published weights, as a
    folder or a file; or `hf://ORG/REPO[@REVISION]`."""
    network: dict[str, Any] = {}
    """The model's own settings. Those in a table such as `[network.eegnet]` hold only for that model."""
    batch_size: PositiveInt = 32
    """Windows per step, over all devices."""
    epochs: PositiveInt = 40
    """Passes over the training windows, at most. Some models have their own default."""
    freeze: bool = False
    """Train only the head (the final classifier), and leave the rest of the network fixed."""
    probe: bool = False
    """Fit a ridge model to the frozen features, with its penalty chosen by cross-validation over the training
    people. Nothing is trained step by step."""
    head_first: float = Field(default=0.0, ge=0, lt=1)
    """Share of the steps, at the start, in which only the head learns."""
    layer_decay: float = Field(default=1.0, gt=0, le=1)
    """Layer-wise learning-rate decay: the rate is multiplied by this at each step down from the head, through the
    blocks, to all other layers."""
    class_weights: Literal["balanced", "equal"] = "balanced"
    """In the loss, `balanced` weighs each class by the inverse of its frequency, and `equal` does not."""
    monitor: Literal["loss", "kappa", "balanced_accuracy", "last"] = "loss"
    """The validation score that picks the best epoch and `grid` values: `loss`, `kappa` or `balanced_accuracy`. `last`,
    the default for `wave` and `tsp`, keeps the last epoch."""
    patience: PositiveInt | None = None
    """Stop after this many epochs without improvement. By default all epochs run."""
    plateau: PlateauSettings = PlateauSettings()

    @property
    def has_no_loop(self) -> bool:
        """Whether it is fitted in one step, and so has no epoch to choose."""
        return self.probe or self.model in PIPELINES


class CrossValidationSettings(FitSettings, JobConfig):
    """What fitting models to the folds of a split takes."""

    split: str | None = None
    """What is held out for testing: `subject`, `session`, `recording` or `trial`. Add `:4` for four folds, or `:all` to
    leave out each in turn. `given` takes the data's own split, and `final` has no test set. By default the task's or
    the data's own, or else `subject`."""
    folds: tuple[NonNegativeInt, ...] = ()
    """Fit and test only these folds of the split, counted from 0. By default, all."""
    per_subject: bool = False
    """Train and test a separate model for each person."""
    validation_share: float = Field(default=0.2, ge=0, lt=1)
    """Share of the training people (or else trials) held out for validation, unless the split has its own. In
    cross-validation it is 0 by default if there is no best epoch or `grid` value to choose."""
    seeds: tuple[int, ...] = ()
    """Train with each of these seeds instead of `seed`, and average the scores."""
    grid: GridSettings = GridSettings()
    report: bool = True
    """Write `report.html`, and compute the diagnostics that it shows."""

    def all_seeds(self) -> tuple[int, ...]:
        return self.seeds or (self.seed,)


class FinetuneConfig(CrossValidationSettings):
    task: str | None = None
    """Which of a known corpus's tasks gives the labels. By default its first."""
    target: str = "class"
    """What a label is: `class`, `number`, or your own target as `package.module:Class`."""
    label_share: float = Field(default=1.0, gt=0, le=1)
    """Share of the people outside the test set whose labels are used."""
    rehearsal: bool = False
    """For trying out settings without touching the test set: score the last epoch on the validation windows instead."""
    align: bool = False
    """For `wave` and `tsp`: subtract each person's mean from their fixed spectral and covariance features. This uses
    the test people's unlabelled signal."""
    labels: Labelling = Labelling()


C = TypeVar("C", bound=FitSettings)


def finetune_config(
    recipe: recipes.Recipe, overrides: Mapping[str, Any], given: Given | None = None, run: Path | None = None
) -> tuple[FinetuneConfig, Task | None, TrainedModel | None]:
    given = given or Given()
    chosen = given.read(recipe, overrides)
    if names_no_model(chosen) and (model := model_of(run, "finetune") or ("tsp" if has_tsp_sizes(chosen) else None)):
        chosen = {**chosen, "model": model}
    draft = drafted(FinetuneConfig, chosen, recipe)
    Split.parse(draft.split or "subject")
    entries = entries_of(draft.data, draft.read)
    task = choose_task(entries, draft.task, draft.labels, draft.target == "number")
    is_given = any(entry.attributes.get("split") or any(trial.split for trial in entry.trials) for entry in entries)
    _warn_of_namesakes(entries)
    from_data: recipes.Layer = {"split": (task and task.split) or ("given" if is_given else "subject")}
    from_data["task"] = task and task.name
    if task and not task.classes:
        from_data["target"] = "number"
    if task and task.channels:
        from_data["preprocessing"] = {"channels": task.channels}
    if task and task.bands and draft.model == "tangent":
        from_data["network"] = {"bands": task.bands}
    chosen = {key: value for key, value in chosen.items() if key not in ("task", "split") or getattr(draft, key)}
    stored = preprocessing_of_stores(draft.data)
    config, start = resolve(FinetuneConfig, stored, recipes.merged(from_data, chosen), recipe, given)
    given.warn(unused.in_finetuning(config))
    _check_target(config)
    if config.labels.reject and not config.preprocessing.keeps_microvolts:
        raise InputError(
            "labels.reject is in microvolts, which preprocessing.standardize and preprocessing.zscore do away with. "
            "Leave out one or the other."
        )
    is_idle = config.monitor == "last" and not (config.rehearsal or any(config.grid.model_dump().values()))
    if is_idle and Split.parse(config.split or "").folds is not None and "validation_share" not in chosen:
        config = config.replace(validation_share=0)  # they would choose nothing
    return config, task, start


def names_no_model(chosen: recipes.Layer) -> bool:
    return "model" not in chosen and chosen.get("pretrained", NONE) == NONE


def has_tsp_sizes(chosen: recipes.Layer) -> bool:
    """Whether it sets what `tsp` has and `wave` lacks, as a recipe may that counts on getting `tsp` unnamed."""
    own = {"tsp", *settings_class("tsp").model_fields}.difference(settings_class("wave").model_fields)
    return isinstance(network := chosen.get("network"), Mapping) and not own.isdisjoint(network)


def drafted(kind: type[C], chosen: recipes.Layer, origin: object) -> C:
    """The user's choices, checked before the data and the starting model have had their say."""
    recipes.admit_classes(chosen, PIPELINES)
    return recipes.validated(extended(kind), chosen, origin)  # type: ignore[arg-type]


def resolve(
    kind: type[C], base: recipes.Layer, chosen: recipes.Layer, origin: object = None, given: Given | None = None
) -> tuple[C, TrainedModel | None]:
    """Layers the model's defaults, `base`, the starting checkpoint (which it loads) and the user's choices.

    A job passes what was `given`, and warns by its own rules. Without that, these are an estimator's settings.
    """
    draft = drafted(kind, recipes.merged(base, chosen), origin)
    kind, start = type(draft), None
    inherited: recipes.Layer = {}
    if biot_file(draft.pretrained):
        inherited = {"model": "biot"}
    elif draft.pretrained:
        start = load_models(draft.pretrained, limit=1)[0]
        inherited = {"model": start.card.model, "network": start.card.network}
        inherited |= {"target": start.card.target, "preprocessing": start.card.preprocessing.model_dump()}
        inherited |= {"align": True} if start.card.align else {}
        for extension in extensions(kind):
            inherited |= extension.inherited(start.card)
        inherited = {key: value for key, value in inherited.items() if key in kind.model_fields}
    model = str(inherited.get("model", draft.model))
    if chosen.get("model", model) != model:
        hint = " `pretrain --model small` makes a tsp encoder." * (draft.model == "tsp")
        raise InputError(
            f"{draft.pretrained} holds a {model}, not a {draft.model}. Give --from or --model, not both.{hint}"
        )
    chosen, cls = _with_own_network(chosen, model), model_class(model)
    is_published = recipes.merged(base, inherited, chosen).get("network", {}).get("tokenizer") == "cnn"
    own = _TRANSFORMER if model == "tsp" and is_published else DEFAULTS.get(model, {})
    if own in (DEFAULTS["tsp"], DEFAULTS["wave"]) and not (draft.patience or draft.plateau.patience):
        own = {**own, "monitor": "last"}  # a few validation people pick an epoch worse than the schedule's end
    own = recipes.merged(own, _PRETRAINED.get(model, {}) if start else {})
    steps = {"preprocessing": own_preprocessing(model)} if "preprocessing" in kind.model_fields else {}
    defaults = recipes.merged(own, _FROZEN if draft.freeze and model != "wave" else {}, steps)
    config = recipes.validated(kind, recipes.merged(defaults, base, inherited, chosen), origin)
    network = settings_of(cls, config.network, "network.", origin)
    config = config.replace(network=network.model_dump(mode="json"))
    _check_model(config, start)
    if model not in MODELS and isinstance(config, CrossValidationSettings):  # before any data is prepared
        seconds = getattr(getattr(config, "labels", None), "window", None) or 5.0
        with unless_declined():
            verify_network(cls, network, trial_spec(cls, seconds, config.preprocessing.sfreq), config.precision)
    idle = [found for extension in extensions(kind) for found in extension.check(config, start)]
    usual = {"network": recipes.defaults_of(type(network))}, defaults, base, inherited
    if given:
        given.compare(config, *usual)
    else:
        given = _estimator_keys(config, chosen, usual)
    given.warn(idle)
    return config, start


def _check_target(config: FinetuneConfig) -> None:
    if config.target == "class":
        return
    if config.target != "number":
        check_target(TARGETS[config.target])
        if config.model in PIPELINES:
            raise InputError(
                f"{config.model} has its own loss, so --target must be class or number. For any other target use a "
                "network, such as eegnet."
            )
        if config.probe:
            raise InputError(f"--probe fits classes or a number, not {config.target}. Use --freeze instead.")
    if config.monitor not in ("loss", "last", *TARGETS[config.target].measures):
        raise InputError(f'The target {config.target} has no {config.monitor}. Set monitor to "loss" or "last".')


def _with_own_network(chosen: recipes.Layer, model: str) -> recipes.Layer:
    """Of the tables for single models, this one's goes under the keys that hold for any."""
    network = chosen.get("network", {})
    tables = {name: table for name, table in network.items() if name in MODELS and isinstance(table, Mapping)}
    for name, table in tables.items():
        recipes.validated(settings_class(name), table, prefix=f"network.{name}.")
    common = {key: value for key, value in network.items() if key not in tables}
    return {**chosen, "network": recipes.merged(tables.get(model, {}), common)}


def _estimator_keys(config: FitSettings, chosen: recipes.Layer, usual: Sequence[recipes.Layer]) -> Given:
    # An estimator passes its batch size whether or not it was given one.
    is_usual = config.batch_size == FitSettings.model_fields["batch_size"].default
    given = Given({**chosen, "batch_size": None} if is_usual else chosen)
    given.compare(config, *usual)
    given.warn(unused.in_estimator(config))
    return given


def _warn_of_namesakes(entries: Sequence[Entry]) -> None:
    """Folders of one study, such as one per session, would otherwise let a person onto both sides unnoticed."""
    named = {(entry.corpus, entry.subject) for entry in entries if entry.corpus != entry.layout}
    people = Counter(subject for _, subject in named)
    if shared := sorted(subject for subject, count in people.items() if count > 1):
        log.warning(
            "The subject ids %s occur in several sources, and count as different people. If they are the same, give "
            "--data the folder that holds all the sources, or one manifest.",
            listed(shared, 4),
        )


def _check_model(config: FitSettings, start: TrainedModel | None) -> None:
    if config.model in PIPELINES and (config.pretrained or config.freeze):
        raise InputError(f"{config.model} has no network to start from or to freeze. Leave out --from and --freeze.")
    if config.model in PIPELINES and config.probe:
        raise InputError(f"{config.model} has no network to probe. Leave out --probe, or give an encoder to --from.")
    if (config.freeze or config.probe) and not config.pretrained:
        log.warning("--%s without --from trains a head on random features.", "probe" if config.probe else "freeze")
    if isinstance(config, JobConfig):
        check_scale(config.model, config.preprocessing)
    if start is None:
        return
    check_start(start.card, config.network, getattr(config, "preprocessing", None), config.pretrained)
    if start.card.align and not getattr(config, "align", True):
        log.warning("%s was trained with align = True, and this run switches that off.", config.pretrained)


def check_scale(model: str, preprocessing: Preprocessing) -> None:
    if own_preprocessing(model).get("zscore") and preprocessing.keeps_microvolts:
        raise InputError(
            f"{model} reads z-scored channels, and preprocessing.zscore is off. Set preprocessing.zscore = true. If "
            "--data is a store that was prepared without it, give the original recordings instead."
        )


def architecture_changes(card: ModelCard, network: recipes.Layer) -> list[str]:
    """From a model's sizes to these. Those that are not given have their defaults."""
    both = (settings_class(card.model)(**own).model_dump(mode="json") for own in (card.network, network))
    return recipes.differences(next(both), next(both), _NOT_ARCHITECTURE)


def check_start(card: ModelCard, network: recipes.Layer, preprocessing: Preprocessing | None, name: object) -> None:
    """A run's settings against those of the model `name` that it starts from."""
    if changes := architecture_changes(card, network):
        raise InputError(f"The architecture comes from {name}. Leave out these network settings: {listed(changes)}.")
    earlier = recipes.plain(card.preprocessing)
    if changes := recipes.differences(earlier, recipes.plain(preprocessing or card.preprocessing), ("channels",)):
        log.warning("The preprocessing differs from that of %s (%s).", name, "; ".join(changes))
