"""One set of weights with its card, and running it over windows. Networks and pipelines look the same here."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxeeg.data.imputation import ImputedWindows
from jaxeeg.inference.forward import Forward
from jaxeeg.inference.inputs import ModelInputs
from jaxeeg.models.classical import PIPELINES
from jaxeeg.models.definition import Weights
from jaxeeg.models.registry import MODELS
from jaxeeg.plugins import BY_KEY, TARGETS
from jaxeeg.runs.card import ModelCard, model_def_of, pipeline_of, target_of
from jaxeeg.training.devices.mesh import devices


class Outputs(NamedTuple):
    predictions: np.ndarray  # (windows, any), as the target gives them: for classes, their probabilities
    embeddings: np.ndarray  # (windows, features); with no columns unless they were asked for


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
            return Outputs(self._predictions(logits), features[:, : None if embed else 0].astype(np.float32))
        wanted = ~np.isin(self.card.channels, self.card.dead_channels)
        if self.card.factors and not inputs.scaled.good[indices][:, wanted].all():
            inputs = ModelInputs(ImputedWindows(inputs.scaled, indices, self.card.factors, wanted), self.card)
            indices = np.arange(len(indices))
        sized = self.card.replace(samples=inputs.windows.samples)  # a pretrained encoder takes any length
        forward = Forward(sized, inputs.scaled.piece, devices(), batch_size)
        logits, features = forward(self._placed, inputs.reader(self.card), indices, embed)
        return Outputs(self._predictions(logits), features)

    def _predictions(self, outputs: np.ndarray) -> np.ndarray:
        return np.asarray(target_of(self.card).predict(outputs.astype(float))) if self.card.is_tuned else outputs

    @functools.cached_property
    def _placed(self) -> Weights:
        # A pretrained encoder has no head, and only its embeddings are used.
        shapes = model_def_of(self.card).shapes
        blank = {name: np.zeros(shape.shape, shape.dtype) for name, shape in shapes.items() if name.startswith("head/")}
        return devices().put_weights({name: {**blank, **self.weights}[name] for name in shapes})

    def __getstate__(self) -> dict[str, Any]:
        """scikit-learn sends fitted estimators to other processes, which must learn of a user's classes."""
        names = {"model": self.card.model, "target": self.card.target}
        own = [(key, name, BY_KEY[key][name]) for key, name in names.items() if name not in (*MODELS, *TARGETS)]
        return {"card": self.card, "weights": self.weights, "classes": own}

    def __setstate__(self, state: dict[str, Any]) -> None:
        for key, name, cls in state.pop("classes", ()):
            BY_KEY[key].register(cls, name)
        vars(self).update(state, card=ModelCard(**vars(state["card"])))  # an earlier release's card lacks later fields


def joint_outputs(
    models: Sequence[TrainedModel], inputs: ModelInputs, *, batch_size: int = 32, embed: bool = False
) -> Outputs:
    """The mean of their predictions or, to `embed`, the first one's outputs alone."""
    each = [model.outputs(inputs, batch_size=batch_size, embed=embed) for model in models[: 1 if embed else None]]
    return Outputs(np.mean([outputs.predictions for outputs in each], axis=0), each[0].embeddings)
