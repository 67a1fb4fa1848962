"""Which settings have no effect, and why. `Given.warn` names those of them that the user gave.

A value that asks for what happens anyway, such as `monitor = "last"` without validation, is not among them.
"""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxeeg.config import recipes
from jaxeeg.config.given import Unused
from jaxeeg.config.shared import StageConfig
from jaxeeg.data.examples import Examples
from jaxeeg.data.settings import Labelling, Preprocessing
from jaxeeg.data.splits import Fold, Split
from jaxeeg.data.store.index import read_field
from jaxeeg.data.store.reading import is_store
from jaxeeg.errors import counted
from jaxeeg.io.options import ReadOptions
from jaxeeg.models.classical import PIPELINES
from jaxeeg.training.settings import OptimizerSettings

if TYPE_CHECKING:
    from jaxeeg.jobs.evaluate import EvaluateConfig
    from jaxeeg.jobs.finetune.config import CrossValidationSettings, FinetuneConfig, FitSettings
    from jaxeeg.jobs.pretrain.config import PretrainConfig
    from jaxeeg.methods.mices.selection import SelectionSettings
    from jaxeeg.methods.speller.config import SpellConfig

Found = Iterator[Unused]
_NOTCH_REACH = 2.0  # Hz from its centre, beyond which a notch takes nothing away


def in_preprocessing(settings: Preprocessing) -> Found:
    top = settings.sfreq / 2
    nothing_there = f"at preprocessing.sfreq = {settings.sfreq} the signal holds nothing above {top:g} Hz"
    if not settings.standardize:
        yield Unused(("preprocessing.standardize_rate",), "preprocessing.standardize is off")
    if settings.highpass and not settings.detrend:
        yield Unused(("preprocessing.detrend",), "the high-pass filter removes the trend anyway")
    if settings.lowpass and settings.lowpass >= top:
        yield Unused(("preprocessing.lowpass",), nothing_there)
    if settings.notch and settings.notch >= top + _NOTCH_REACH:
        yield Unused(("preprocessing.notch",), nothing_there)


def in_reading(data: Sequence[str], options: ReadOptions) -> Found:
    """A file that contradicts an option says so itself, when it is read."""
    if options == ReadOptions() or not all(is_store(Path(path)) for path in data):
        return
    stored = [recipes.spelled(read_field(Path(path), "reading")) for path in data]
    keys = [key for key, value in recipes.plain(options).items() if all(own.get(key) != value for own in stored)]
    yield Unused(tuple(f"read.{key}" for key in keys), "a store was read when it was prepared. Give it to `prepare`")


def in_data(config: StageConfig) -> Found:
    yield from in_reading(config.data, config.read)
    yield from in_preprocessing(config.preprocessing)


def in_labelling(labels: Labelling, task: str | None) -> Found:
    if task:
        yield Unused(("labels.events", "labels.attribute"), f"the task {task} gives the labels")
    elif labels.events:
        yield Unused(("labels.attribute",), "labels.events gives the labels")


def in_windows(labels: Labelling, examples: Examples) -> Found:
    # A longer stride may be the very reason why a trial has one window.
    is_short = labels.stride and round(labels.stride * examples.sfreq) <= examples.samples
    if is_short and len(np.unique(examples.trials)) == len(examples):
        yield Unused(("labels.stride",), "each trial holds only one window. Shorten labels.window")


def in_selection(settings: "SelectionSettings", classes: Sequence[str], seconds: float) -> Found:
    """For windows of these classes and this length."""
    from jaxeeg.methods.mices.selection import (
        ACTIVE_FREQUENCY,
        SelectionSettings,  # `prepare` must not import JAX
    )

    used = {name for label in classes for name in (label, settings.ideal_name(label))}
    absent = [name for name in {*settings.electrodes, *settings.frequencies} if name not in used]
    keys = tuple(f"selection.{table}.{name}" for table in ("electrodes", "frequencies") for name in absent)
    yield Unused(keys, "the data has no such class")
    # Sinusoids of different whole numbers of cycles are uncorrelated, whatever those numbers are.
    usual = ACTIVE_FREQUENCY, SelectionSettings().rest_frequency
    cycles = settings.window * np.array([*usual, settings.rest_frequency, *settings.frequencies.values()])
    if np.allclose(cycles, cycles.round()):
        reason = "all frequencies with whole cycles in selection.window give the same ideal covariance"
        yield Unused(("selection.frequencies", "selection.rest_frequency"), reason)
    if settings.window >= seconds:
        yield Unused(("selection.stride",), f"selection.window covers the whole {seconds:g} s of a window")


def in_sampler(settings: "SelectionSettings", classes: Sequence[str], seconds: float) -> Found:
    yield Unused(("selection.per",), "MICES normalises within the `groups` that `fit` is given")
    yield from in_selection(settings, classes, seconds)


def in_evaluation(config: "EvaluateConfig", examples: Examples) -> Found:
    """For one model on one data set."""
    yield from in_reading(config.data, config.read)
    yield from in_labelling(config.labels, config.task)
    yield from in_windows(config.labels, examples)
    if config.labels.window and round(config.labels.window * examples.sfreq) != examples.samples:
        yield Unused(("labels.window",), "a model takes windows of the length that it was trained on")


def in_all(each: Sequence[Sequence[Unused]]) -> Found:
    """What holds for every one of several uses of the same settings."""
    return (found for own in each[:1] for found in own if all(found in other for other in each))


def in_pretraining(config: "PretrainConfig") -> Found:
    """`network.head` and the dropouts count as used, since fine-tuning inherits them."""
    objective, masking = config.objective, config.masking
    yield from in_data(config)
    yield from _in_tokenizer(config.network.tokenizer)
    yield from _in_schedule(config.optimizer)
    if config.steps:
        yield Unused(("epochs",), "steps sets the length of the run")
    if not objective.spatial_weight:
        yield Unused(("network.decoder_layers",), "only the spatial loss has a decoder, and its weight is 0")
    # Otherwise the negatives decide what the spatial loss predicts, too.
    if not objective.temporal_weight and (config.network.tokenizer == "cnn" or objective.target_weights):
        yield Unused(("objective.negatives",), "only the temporal loss has negatives, and its weight is 0")
    if masking.low == masking.high:
        yield Unused(("masking.mean", "masking.deviation", "masking.buckets"), "masking.low equals masking.high")
    if not config.validation.share:
        yield Unused(("validation.every", "validation.batches"), "validation.share = 0 holds nobody out")


def in_mixture(config: "PretrainConfig", corpora: Sequence[str], is_validated: bool) -> Found:
    """Once it is known which corpora are trained on, and whether anybody is held out."""
    if len(corpora) == 1:
        keys = "mixture.temperature", f"mixture.weights.{corpora[0]}"
        yield Unused(keys, f"{corpora[0]} is the only corpus that is trained on")
    if config.validation.share and not is_validated:
        yield Unused(("validation",), "no corpus has a second person to hold out")


def in_estimator(config: "FitSettings") -> Found:
    yield from _in_fitting(config, "an estimator trains on every trial, and holds none out for validation")
    keys = "log_every", "checkpoints", "runtime.tensorboard", "runtime.profile"
    yield Unused(keys, "an estimator writes no logs and no checkpoints")


def _in_cross_validation(config: "CrossValidationSettings", unvalidated: str = "") -> Found:
    """`unvalidated` says why there will be no validation windows, if the caller knows a reason."""
    if not config.validation_share and Split.parse(config.split or "subject").kind != "given":
        unvalidated = unvalidated or "validation_share = 0 leaves no validation windows"
    yield from _in_fitting(config, unvalidated)
    for name, values in config.grid:
        if values:
            yield Unused((f"optimizer.{name}",), f"grid.{name} takes its place")


def in_finetuning(config: "FinetuneConfig") -> Found:
    yield from in_data(config)
    yield from in_labelling(config.labels, config.task)
    if config.model in PIPELINES:
        if config.validation_share and not config.rehearsal:
            yield Unused(("validation_share",), f"{config.model} has no epoch to choose, so it holds nothing out")
        keys = ("seeds",) if config.labels.shuffle else ("seeds", "seed")
        yield Unused(keys, f"nothing in {config.model} is random, and neither is the split")
    yield from _in_cross_validation(config, "a rehearsal scores the last epoch" if config.rehearsal else "")
    yield from _in_seeds(config)
    if not config.select:
        yield Unused(("selection",), "no windows are selected. Add --select mi-ces")


def in_finetuning_data(config: "FinetuneConfig", examples: Examples, folds: Sequence[Fold]) -> Found:
    yield from in_folds(config, examples, folds)
    yield from in_windows(config.labels, examples)
    yield from in_selection(config.selection, examples.classes, examples.samples / examples.sfreq)


def in_spelling(config: "SpellConfig") -> Found:
    yield from in_data(config)
    yield from _in_cross_validation(config)
    yield from _in_seeds(config)


def _in_seeds(config: "FinetuneConfig | SpellConfig") -> Found:
    if config.seeds and config.seed not in config.seeds and not config.labels.shuffle:
        yield Unused(("seed",), "seeds takes its place")


def in_folds(config: "CrossValidationSettings", examples: Examples, folds: Sequence[Fold]) -> Found:
    """Once the data is split."""
    fitted = [fold for number, fold in enumerate(folds) if number in config.folds or not config.folds]
    if config.model in PIPELINES:
        return
    if not any(len(fold.validation) for fold in fitted):
        yield from _without_validation(config, "the split leaves no validation windows")
    is_given = Split.parse(config.split or "subject").kind == "given"
    # A rehearsal has made the validation windows its test windows.
    held_out = [fold.test if len(fold.withheld) else fold.validation for fold in fitted]
    if is_given and all((examples.given[rows] == "validation").any() for rows in held_out):
        yield Unused(("validation_share",), "the given split has validation windows of its own")


def _in_fitting(config: "FitSettings", unvalidated: str) -> Found:
    if not config.case.mode:
        yield Unused(("case.descriptions", "case.encoder"), "CASE is off. Add --case, or set case.mode")
    if config.model in PIPELINES:
        keys = "epochs", "batch_size", "precision", "log_every", "monitor", "patience"
        tables = "optimizer", "grid", "plateau", "checkpoints", "runtime"
        yield Unused((*keys, *tables), f"{config.model} is fitted in one step, with no training loop")
        return
    if unvalidated:
        yield from _without_validation(config, unvalidated)
    yield from _in_stopping(config)
    yield from _in_schedule(config.optimizer)
    yield from _in_network(config.model, config.network, config.freeze, bool(config.case.mode))
    yield Unused(("runtime.peak_tflops",), "only pretraining logs its utilisation")


def _without_validation(config: "FitSettings", reason: str) -> Found:
    yield Unused(("patience", "plateau", *(() if config.monitor == "last" else ("monitor",))), reason)


def _in_stopping(config: "FitSettings") -> Found:
    plateau = config.plateau.patience
    if config.monitor == "last":
        yield Unused(("patience", "plateau"), 'with monitor = "last" no epoch counts as worse than an earlier one')
    if not plateau:
        yield Unused(("plateau.factor",), "plateau.patience is not set, so the rate is never lowered")
    elif config.patience and plateau >= config.patience:
        yield Unused(("plateau",), f"patience = {config.patience} stops the training before the rate is lowered")
    # With descriptors, a patience also changes the default monitor, so it acts even if it never runs out.
    if config.network.get("tokenizer") != "descriptors":
        for key, patience in (("patience", config.patience), ("plateau", plateau)):
            if patience and patience + 1 >= config.epochs:  # the first epoch always counts as an improvement
                yield Unused((key,), f"the training ends after {counted(config.epochs, 'epoch')}, before it could act")


def _in_schedule(optimizer: OptimizerSettings) -> Found:
    if optimizer.warmup == 1:
        yield Unused(("optimizer.schedule",), "with optimizer.warmup = 1 nothing follows the warm-up")


def _in_network(model: str, network: Mapping[str, Any], is_frozen: bool, has_case: bool) -> Found:
    if model == "tsp":
        yield from _in_tokenizer(network["tokenizer"])
        yield Unused(("network.decoder_layers",), "only pretraining has a decoder")
    if is_frozen:
        # tsp's `dropout` is the only one that lies in a head.
        dropouts = "network.channel_dropout" if model == "tsp" else "network.*dropout"
        keys = dropouts, "network.spatial_limit", "network.max_norm", "network.conv_penalty"
        yield Unused(keys, "a frozen backbone is not trained, and runs without dropout")
        if not has_case:
            yield Unused(("network.rematerialize",), "no gradient passes through a frozen backbone")


def _in_tokenizer(tokenizer: str) -> Found:
    if tokenizer != "cnn":
        yield Unused(("network.cnn_*",), 'descriptor tokens have no CNN. network.tokenizer = "cnn" has one')
