"""Fitting one model. Fine-tuning, the speller and the estimators all come through here."""

import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxeeg.checks import blamed, verify_network
from jaxeeg.data.examples import Examples, shared_montage
from jaxeeg.data.imputation import factors_of
from jaxeeg.data.profile import dead_channels, profile_of
from jaxeeg.data.settings import Preprocessing
from jaxeeg.data.store.records import Montage
from jaxeeg.data.windows import Windows
from jaxeeg.errors import InputError, listed
from jaxeeg.evaluation.probe import Probe, fit_ridge
from jaxeeg.inference.published import biot_file
from jaxeeg.inference.shifts import unit_notes, warn_of_amplitude, warn_of_unplaced
from jaxeeg.inference.trained import TrainedModel
from jaxeeg.jobs.finetune.config import FitSettings
from jaxeeg.jobs.finetune.extension import extensions
from jaxeeg.jobs.finetune.probing import Frozen, head_start
from jaxeeg.jobs.finetune.starts import seen_before
from jaxeeg.jobs.finetune.task import FoldData, SupervisedTask
from jaxeeg.models.classical import PIPELINES
from jaxeeg.models.definition import Weights
from jaxeeg.models.pretrained.biot import load_biot
from jaxeeg.models.registry import MODELS, model_class
from jaxeeg.objectives.supervised import Supervised
from jaxeeg.plugins import TARGETS
from jaxeeg.progress import log
from jaxeeg.runs.card import ModelCard, caches_features, model_def_of, pipeline_of, spec_of, target_of
from jaxeeg.runs.seen import checkpoint_record
from jaxeeg.targets.classes import Classes
from jaxeeg.training.checkpoints import Checkpoints
from jaxeeg.training.devices.mesh import devices
from jaxeeg.training.loop import Output, train
from jaxeeg.training.optimizer import NEW_LAYERS
from jaxeeg.training.step import TrainState, TrainStep

_Solved = tuple[dict[str, np.ndarray], dict[str, Any]]  # weights, and what the result says of the fit


class Place(NamedTuple):
    """Where one fit keeps its logs and checkpoints."""

    logs: Path
    checkpoints: Path


class Fitted(NamedTuple):
    model: TrainedModel
    score: float | None  # the monitored validation score, with higher better
    summary: dict[str, Any]


def card_for(
    settings: FitSettings,
    preprocessing: Preprocessing,
    windows: Windows,
    heads: list[tuple[str, ...]],
    start: TrainedModel | None,
    target: str = "class",
) -> ModelCard:
    """The card of a model for these windows and each head's classes. Raises if the model cannot be built for them."""
    network = model_class(settings.model)
    heads = heads if issubclass(TARGETS[target], Classes) else []
    card = ModelCard(
        model=settings.model,
        network=settings.network,
        preprocessing=preprocessing,
        **seen_before(start),
        target=target,
        classes=tuple(name for classes in heads for name in classes),
        heads=tuple(map(len, heads)),
        mixed_montages=windows.is_mixed,
        per_subject=getattr(settings, "per_subject", False),
        align=getattr(settings, "align", bool(start and start.card.align)),
        probe=settings.probe,
        samples=windows.samples,
    ).on(windows.montage)
    for extension in extensions(type(settings)):
        card = extension.card(settings, card, start)
    if network.sfreq not in (None, rate := preprocessing.sfreq):
        raise InputError(f"{card.model} works at {network.sfreq:g} Hz, not {rate}. Set preprocessing.sfreq to that.")
    if card.model not in MODELS:
        verify_network(network, network.Settings(**card.network), spec_of(card))
    if card.align and not caches_features(card):
        raise InputError(
            "align works on the fixed spectral and covariance features (descriptors) of tsp and wave, which "
            f"{card.model} lacks. Leave out align."
        )
    if card.probe and (card.case or len(heads) > 1):
        what = "CASE's priors" if card.case else f"{len(heads)} heads"
        raise InputError(f"A probe is one linear model, and cannot learn {what}. Use --freeze instead of --probe.")
    if card.model not in PIPELINES:
        model_def_of(card)
        settings.check_batch_size(devices(settings.runtime.fsdp).count)
    if start and not network.any_montage and (card.channels, card.samples) != (start.card.channels, start.card.samples):
        raise InputError(
            f"The {card.model} in {settings.pretrained} takes {start.card.samples} samples of "
            f"{listed(start.card.channels)}, and this data gives {card.samples} of {listed(card.channels)}. "
            "Match them with labels.window and preprocessing.channels, or train from scratch with --model."
        )
    warn_of_unplaced(card, [windows.montage])
    return card


def fit(
    data: FoldData,
    card: ModelCard,
    settings: FitSettings,
    seed: int,
    start: TrainedModel | None,
    place: Place | None = None,
    title: str = "Training",
) -> Fitted:
    """Trains, or resumes from `place`, and returns the weights of the best epoch."""
    scaled, mesh = data.inputs.scaled, devices(settings.runtime.fsdp)
    # With no epoch to pick, a model learns from the validation windows too.
    rows = np.union1d(data.train, data.validation) if settings.has_no_loop else data.train
    card = card.replace(
        amplitude=scaled.amplitude(data.train),
        profile=profile_of(scaled, rows, data.paths),
        dead_channels=dead_channels(scaled, rows),
        factors=() if card.model in PIPELINES or model_class(card.model).any_montage else factors_of(scaled, rows),
    )
    for note in unit_notes(card, card.amplitude):
        log.warning("%s", note)
    if start and start.card.is_tuned:
        warn_of_amplitude(start.card, card.amplitude, "The training data")
        never_learnt = start.card.dead_channels if settings.freeze or settings.probe else ()
        dead = tuple(name for name in card.channels if name in (*card.dead_channels, *never_learnt))
        card = card.replace(amplitude=start.card.amplitude, dead_channels=dead)
    with blamed(TARGETS[card.target], "fit", "on the training labels"):
        learnt = target_of(card).fit(data.labels[rows])
    card = card.replace(target_state=learnt.model_dump(mode="json", exclude={"classes", "heads"}))
    if card.dead_channels:
        log.warning(
            "These channels are flat or missing in nearly all training windows, and so are never used: %s",
            listed(card.dead_channels),
        )
        data = dataclasses.replace(data, inputs=data.inputs.without(card.dead_channels))
    if card.model in PIPELINES:
        return _fit_at_once(card, place, lambda: _pipeline(data, rows, card, settings))
    train_step = supervised_step(card, settings, scaled.piece)
    state = train_step.initial_state(seed, given := _starting_weights(card, settings, seed, start))
    if settings.probe:
        return _fit_at_once(card, place, lambda: _probe(data, rows, card, settings, state.weights))
    task = SupervisedTask(title, data, card, settings, seed, mesh)
    if settings.freeze and not card.case:
        task.reuse_features(state.weights)

    def begin() -> TrainState:
        if "head/kernel" in given or not model_class(card.model).fits_head:
            return state
        head = head_start(data, card, state.weights, mesh, settings.class_weights == "balanced")
        return state._replace(weights={**state.weights, **mesh.put_weights(head)})

    record = checkpoint_record(card, place.checkpoints) if place else {}
    output = Output(*place, record, settings.checkpoints, settings.runtime) if place else None
    state = train(train_step, task, begin, settings.log_every, output)
    summary = {"epochs": -(-int(state.step) // task.epoch_steps), "best_epoch": task.memory["best_epoch"]}
    summary.update(validation=task.memory["scores"], parameters=train_step.model_def.parameter_count)
    return Fitted(TrainedModel(card, mesh.fetch(task.best or state.weights)), task.memory["best_score"], summary)


def supervised_step(card: ModelCard, settings: FitSettings, piece: int) -> TrainStep:
    objective = Supervised(target=target_of(card).unfitted(np.zeros(0))[0], piece=piece, frozen=settings.freeze)
    trained = NEW_LAYERS if settings.freeze else ("",)
    return TrainStep.of(model_def_of(card), objective, settings, trained, layer_decay=settings.layer_decay)


def _starting_weights(card: ModelCard, settings: FitSettings, seed: int, start: TrainedModel | None) -> dict[str, Any]:
    model_def = model_def_of(card)
    given: dict[str, Any] = {}
    if start is not None:
        stale = ("head/",) * (_head_kind(start.card) != _head_kind(card) or start.card.probe)
        given = {
            name: value
            for name, value in start.weights.items()
            if name in model_def.shapes and value.shape == model_def.shapes[name].shape and not name.startswith(stale)
        }
    elif file := biot_file(settings.pretrained):
        network = model_def.module(jax.jit(model_def.initial)(jax.random.key(seed)))
        for warning in load_biot(network, file, card.channels):
            log.warning("%s", warning)
        given = model_def.weights_of(network)
    for extension in extensions(type(settings)):
        given = extension.weights(settings, card, seed, start, given)
    return given


def _head_kind(card: ModelCard) -> tuple[Any, ...]:
    """A head carries over only where this is the same. Where a number comes from tells an age from a rating."""
    source = (card.task, card.labels.attribute, card.labels.column) if card.target == "number" else ()
    return card.target, card.classes, card.network.get("descriptors"), *source


def _fit_at_once(card: ModelCard, place: Place | None, solve: Callable[[], _Solved]) -> Fitted:
    mesh = devices()
    checkpoints = Checkpoints(place.checkpoints, mesh) if place else None
    if checkpoints and (found := checkpoints.newest(lambda stored: stored)):
        return Fitted(TrainedModel(card, mesh.fetch(found.arrays["weights"])), None, found.record.get("summary", {}))
    weights, summary = solve()
    if checkpoints:
        record = {**checkpoint_record(card, checkpoints.folder), "summary": summary}
        checkpoints.save(1, {"weights": mesh.put_weights(weights)}, record)
        checkpoints.wait()
    return Fitted(TrainedModel(card, weights), None, summary)


def _pipeline(data: FoldData, rows: np.ndarray, card: ModelCard, settings: FitSettings) -> _Solved:
    if len(card.heads) > 1:
        raise InputError(
            f"{card.model} predicts one label per window, and this run needs {len(card.heads)}. Use a network, such as "
            "eegnet."
        )
    if card.target == "number":
        return regression_weights(card, data.inputs.described[rows], data, rows)
    labels, balanced = target_of(card).encode(data.labels[rows])[:, 0], settings.class_weights == "balanced"
    return pipeline_of(card).fit(data.inputs.described[rows], labels, len(card.classes), balanced), {}


def regression_weights(card: ModelCard, described: np.ndarray, data: FoldData, rows: np.ndarray) -> _Solved:
    """Of a classical pipeline that ends in a ridge. `described` holds the windows `rows`."""
    weights, features = pipeline_of(card).fit_features(described, np.zeros(len(rows), int))
    target = target_of(card)
    ridge = fit_ridge(features, target.unfitted(target.encode(data.labels[rows]))[1], data.people_of(rows))
    return {**weights, "kernel": ridge.kernel, "bias": ridge.bias}, _summary(card, ridge)


def _summary(card: ModelCard, probe: Probe) -> dict[str, Any]:
    return {"penalty": probe.penalty, "validation": {"balanced_accuracy" if card.classes else "r2": probe.score}}


def _probe(data: FoldData, rows: np.ndarray, card: ModelCard, settings: FitSettings, weights: Weights) -> _Solved:
    frozen = Frozen.of(data, rows, card, weights, mesh := devices(settings.runtime.fsdp))
    probe = frozen.probe(settings.class_weights == "balanced")
    return {**mesh.fetch(weights), "probe/kernel": probe.kernel, "probe/bias": probe.bias}, _summary(card, probe)


def montage_for(examples: Examples, config: FitSettings, start: TrainedModel | None) -> Montage:
    takes_any = model_class(config.model).any_montage
    montage = shared_montage(examples.records, union=takes_any)
    fits_start = start and not takes_any and set(start.card.channels) <= set(montage.channels)
    return start.card.montage if start and fits_start else montage
