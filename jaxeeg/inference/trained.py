"""One set of weights with its card, and running it over windows. Networks and pipelines look the same here."""

import collections
import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.special

from jaxeeg.batch import Batch
from jaxeeg.data.imputation import ImputedWindows
from jaxeeg.data.scaled_windows import ScaledWindows
from jaxeeg.data.windows import MaskedWindows, Windows, chunks
from jaxeeg.errors import unknown_name
from jaxeeg.inference.feature_cache import FeatureCache
from jaxeeg.models.classical import PIPELINES, Pipeline
from jaxeeg.models.contract import InputSpec
from jaxeeg.models.definition import ModelDef, Weights
from jaxeeg.models.registry import NETWORKS
from jaxeeg.objectives.supervised import by_head, forward_step
from jaxeeg.runs.card import ModelCard
from jaxeeg.settings import Settings
from jaxeeg.system import scratch
from jaxeeg.training.devices.mesh import DeviceMesh, devices

MODELS = (*NETWORKS, *PIPELINES)
_IN_FLIGHT = 4  # batches that the devices may be ahead of the host


class Outputs(NamedTuple):
    probabilities: np.ndarray  # (windows, classes); each head's sum to one
    embeddings: np.ndarray  # (windows, features); with no columns unless they were asked for


def settings_class(model: str) -> type[Settings]:
    if model not in MODELS:
        raise unknown_name("model", model, MODELS)
    return NETWORKS[model].settings if model in NETWORKS else PIPELINES[model].settings_class


def takes_any_montage(model: str) -> bool:
    return model in NETWORKS and NETWORKS[model].any_montage


def model_def_of(card: ModelCard) -> ModelDef:
    spec = InputSpec(
        channels=len(card.channels) or 1,
        samples=card.samples,
        sfreq=card.preprocessing.sfreq,
        outputs=len(card.classes) or 1,
        case=card.case,
        case_width=card.case_width,
    )
    return _model_def(card.model, settings_class(card.model)(**card.network), spec)


def caches_features(card: ModelCard) -> bool:
    if card.model not in NETWORKS:
        return False
    model_def = model_def_of(card)
    return bool(model_def.module(model_def.shapes).caches_features)


def pipeline_of(card: ModelCard) -> Pipeline:
    return PIPELINES[card.model](settings_class(card.model)(**card.network), card.preprocessing.sfreq)


class ModelInputs:
    """Windows with what a kind of model needs of each, which is worked out once for all folds and seeds."""

    def __init__(self, windows: Windows, card: ModelCard, people: np.ndarray | None = None) -> None:
        """`people`, (windows,), matters only to an aligned model. Without it, all windows are one person's."""
        self.windows, self._card = windows, card.replace(samples=windows.samples)
        self._masked: dict[tuple[str, ...], ModelInputs] = {}
        self._people = np.zeros(len(windows)) if people is None else people

    def without(self, channels: tuple[str, ...]) -> "ModelInputs":
        """The same with these channels missing."""
        if not channels or not self.scaled.good[:, np.isin(self.windows.montage.channels, channels)].any():
            return self
        if channels not in self._masked:  # only the last is kept: each holds all the windows' descriptions
            self._masked = {channels: ModelInputs(MaskedWindows(self.windows, channels), self._card, self._people)}
        return self._masked[channels]

    @functools.cached_property
    def scaled(self) -> ScaledWindows:
        seconds = NETWORKS[self._card.model].piece if self._card.model in NETWORKS else None
        return ScaledWindows(self.windows, round(seconds * self.windows.sfreq) if seconds else None)

    @functools.cached_property
    def described(self) -> np.ndarray:
        pipeline, everything = pipeline_of(self._card), np.arange(len(self.windows))
        parts = (pipeline.describe(self.scaled.microvolts(part)) for part in chunks(self.windows, everything))
        return scratch.concatenate(parts, len(everything))

    def reader(self, card: ModelCard) -> Callable[[np.ndarray], Batch]:
        """Indices -> the batch. That function starts no work on the devices, so any thread may call it."""
        if caches_features(card):
            return self._cache.batch
        amplitude = card.amplitude if NETWORKS[card.model].scaling == "global" else None
        return functools.partial(self.scaled.batch, amplitude=amplitude)

    @functools.cached_property
    def _cache(self) -> FeatureCache:
        descriptions = FeatureCache(self.scaled, model_def_of(self._card))
        if self._card.align:
            descriptions.align(self._people)
        return descriptions


@dataclass(frozen=True, eq=False)
class TrainedModel:
    card: ModelCard
    weights: Mapping[str, np.ndarray]

    def outputs(
        self, inputs: ModelInputs, indices: np.ndarray | None = None, *, batch_size: int = 32, embed: bool = False
    ) -> Outputs:
        indices = np.arange(len(inputs.windows)) if indices is None else indices
        inputs = inputs.without(self.card.dead_channels)
        if self.card.model in PIPELINES:
            features = pipeline_of(self.card).features(self.weights, inputs.described[indices])
            logits = features @ self.weights["kernel"].astype(float) + self.weights["bias"]
            return Outputs(probabilities_of(logits, self.card), features[:, : None if embed else 0].astype(np.float32))
        wanted = ~np.isin(self.card.channels, self.card.dead_channels)
        if self.card.factors and not inputs.scaled.good[indices][:, wanted].all():
            inputs = ModelInputs(ImputedWindows(inputs.scaled, indices, self.card.factors, wanted), self.card)
            indices = np.arange(len(indices))
        sized = self.card.replace(samples=inputs.windows.samples)  # a pretrained encoder takes any length
        forward = Forward(sized, inputs.scaled.piece, devices(), batch_size)
        logits, features = forward(self._placed, inputs.reader(self.card), indices, embed)
        return Outputs(probabilities_of(logits, self.card), features)

    @functools.cached_property
    def _placed(self) -> Weights:
        # A pretrained encoder has no head, and only its embeddings are used.
        shapes = model_def_of(self.card).shapes
        blank = {name: np.zeros(shape.shape, shape.dtype) for name, shape in shapes.items() if name.startswith("head/")}
        return devices().put_weights({name: {**blank, **self.weights}[name] for name in shapes})

    def __getstate__(self) -> dict[str, Any]:
        return {"card": self.card, "weights": self.weights}  # scikit-learn sends fitted estimators between processes

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, card=ModelCard(**vars(state["card"])))  # an earlier release's card lacks later fields


def joint_outputs(
    models: Sequence[TrainedModel], inputs: ModelInputs, *, batch_size: int = 32, embed: bool = False
) -> Outputs:
    """The mean of their probabilities or, to `embed`, the first one's outputs alone."""
    each = [model.outputs(inputs, batch_size=batch_size, embed=embed) for model in models[: 1 if embed else None]]
    return Outputs(np.mean([outputs.probabilities for outputs in each], axis=0), each[0].embeddings)


class Forward:
    """Runs a network over windows, sharded over the devices. In float32, so that batching cannot move a score."""

    def __init__(self, card: ModelCard, piece: int, devices: DeviceMesh, batch_size: int) -> None:
        self._step = forward_step(model_def_of(card), devices, piece)
        self._devices, self._size = devices, devices.round_up(batch_size)

    def __call__(
        self, weights: Weights, read: Callable[[np.ndarray], Batch], indices: np.ndarray, embed: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """Logits and features, a row for each of `indices`. The rows that fill up the last batch are dropped."""
        logits, features = zip(*self._batches(weights, read, indices, embed), strict=True)
        return np.concatenate(logits)[: len(indices)], np.concatenate(features)[: len(indices)]

    def kept_features(self, weights: Weights, read: Callable[[np.ndarray], Batch], indices: np.ndarray) -> np.ndarray:
        """The features alone, (indices, features), in memory only if the job has room for them."""
        return scratch.concatenate((part for _, part in self._batches(weights, read, indices, True)), len(indices))

    def _batches(
        self, weights: Weights, read: Callable[[np.ndarray], Batch], indices: np.ndarray, embed: bool
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        pending: collections.deque[tuple[jax.Array, jax.Array]] = collections.deque()
        for first in range(0, len(indices), self._size):
            rows = np.resize(indices[first : first + self._size], self._size)[self._devices.own_rows(self._size)]
            pending.append(self._step(weights, self._devices.put(read(rows))))
            while len(pending) > (_IN_FLIGHT if first + self._size < len(indices) else 0):
                logits, features = pending.popleft()
                yield np.asarray(logits), np.asarray(features) if embed else np.zeros((self._size, 0), np.float32)


def probabilities_of(logits: np.ndarray, card: ModelCard) -> np.ndarray:
    heads = by_head(logits.astype(float), card.heads or (logits.shape[1],))
    return np.concatenate([scipy.special.softmax(head, axis=1) for head in heads], axis=1)


@functools.lru_cache(16)
def _model_def(model: str, settings: Settings, spec: InputSpec) -> ModelDef:
    return ModelDef(functools.partial(NETWORKS[model].network, spec, settings))
