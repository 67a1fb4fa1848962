"""Which settings of fine-tuning have no effect, and why."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from jaxeeg.config.given import Found, Unused
from jaxeeg.data.examples import Examples
from jaxeeg.data.splits import Fold, Split
from jaxeeg.data.unused import in_data, in_labelling
from jaxeeg.errors import counted
from jaxeeg.models.classical import PIPELINES
from jaxeeg.models.contract import Encoder
from jaxeeg.models.registry import MODELS
from jaxeeg.plugins import NETWORKS, TARGETS
from jaxeeg.targets.classes import Classes
from jaxeeg.training.settings import OptimizerSettings

if TYPE_CHECKING:
    from jaxeeg.jobs.finetune.config import CrossValidationSettings, FinetuneConfig, FitSettings


def in_estimator(config: "FitSettings") -> Found:
    yield from _in_fitting(config, "an estimator trains on every trial, and holds none out for validation")
    keys = "log_every", "checkpoints", "runtime.tensorboard", "runtime.profile"
    yield Unused(keys, "an estimator writes no logs and no checkpoints")


def in_cross_validation(config: "CrossValidationSettings", unvalidated: str = "") -> Found:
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
    if config.has_no_loop and config.validation_share and not config.rehearsal:
        yield Unused(("validation_share",), f"{_name(config)} has no epoch to choose, so it holds nothing out")
    if config.model in PIPELINES or (config.probe and config.pretrained):
        keys = ("seeds",) if config.labels.shuffle else ("seeds", "seed")
        yield Unused(keys, f"nothing in {_name(config)} is random, and neither is the split")
    yield from in_cross_validation(
        config, "with rehearsal = true the last epoch is always the one that is scored" if config.rehearsal else ""
    )
    yield from in_seeds(config)
    yield from in_target(config, config.target)


def in_target(config: "FitSettings", target: str) -> Found:
    if not issubclass(TARGETS[target], Classes):
        yield Unused(("class_weights",), f"the target {target} has no classes")
    if target == "number" and config.model in PIPELINES:
        yield Unused(("network.c",), "ridge regression chooses its own penalty, by cross-validation")


def in_seeds(config: Any) -> Found:
    if config.seeds and config.seed not in config.seeds and not config.labels.shuffle:
        yield Unused(("seed",), "seeds takes its place")


def in_folds(config: "CrossValidationSettings", examples: Examples, folds: Sequence[Fold]) -> Found:
    """Once the data is split."""
    fitted = [fold for number, fold in enumerate(folds) if number in config.folds or not config.folds]
    if config.has_no_loop:
        return
    if not any(len(fold.validation) for fold in fitted):
        yield from _without_validation(config, "the split leaves no validation windows")
    is_given = Split.parse(config.split or "subject").kind == "given"
    # A rehearsal has made the validation windows its test windows.
    held_out = [fold.test if len(fold.withheld) else fold.validation for fold in fitted]
    if is_given and all((examples.given[rows] == "validation").any() for rows in held_out):
        yield Unused(("validation_share",), "the given split has validation windows of its own")


def _in_fitting(config: "FitSettings", unvalidated: str) -> Found:
    if config.has_no_loop:
        keys = "epochs", "batch_size", "precision", "log_every", "monitor", "patience", "head_first", "layer_decay"
        tables = "optimizer", "grid", "plateau", "checkpoints", "runtime"
        own = ("freeze", "network.*dropout") if config.probe else ()
        yield Unused((*keys, *tables, *own), f"{_name(config)} is fitted in one step, with no training loop")
        return
    if config.freeze:
        yield Unused(("head_first", "layer_decay"), "a frozen backbone is not trained")
    if unvalidated:
        yield from _without_validation(config, unvalidated)
    yield from _in_stopping(config)
    yield from in_schedule(config.optimizer)
    yield from _in_network(config.model, config.network, config.freeze)
    yield Unused(("runtime.peak_tflops",), "only pretraining logs its utilisation")


def _name(config: "FitSettings") -> str:
    return "a probe" if config.probe else config.model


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
    # With these, a patience also changes the default monitor, so it acts even if it never runs out.
    if config.network.get("tokenizer") != "descriptors" and config.model != "wave":
        for key, patience in (("patience", config.patience), ("plateau", plateau)):
            if patience and patience + 1 >= config.epochs:  # the first epoch always counts as an improvement
                yield Unused((key,), f"the training ends after {counted(config.epochs, 'epoch')}, before it could act")


def in_schedule(optimizer: OptimizerSettings) -> Found:
    if optimizer.warmup == 1:
        yield Unused(("optimizer.schedule",), "with optimizer.warmup = 1 nothing follows the warm-up")


def _in_network(model: str, network: Mapping[str, Any], is_frozen: bool) -> Found:
    if model == "tsp":
        yield from in_tokenizer(network["tokenizer"])
        yield Unused(("network.decoder_layers",), "only pretraining has a decoder")
    if is_frozen and model in MODELS:
        # Only the encoders' `dropout` lies in a head.
        dropouts = "network.*_dropout" if issubclass(NETWORKS[model], Encoder) else "network.*dropout"
        keys = dropouts, "network.spatial_limit", "network.max_norm", "network.conv_penalty"
        yield Unused(keys, "a frozen backbone is not trained, and runs without dropout")


def in_tokenizer(tokenizer: str) -> Found:
    if tokenizer != "cnn":
        yield Unused(("network.cnn_*",), 'descriptor tokens have no CNN. network.tokenizer = "cnn" has one')
