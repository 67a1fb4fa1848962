"""The supervised objective: a target's loss on labelled windows."""

from dataclasses import dataclass
from typing import Any

import jax

from jaxeeg.batch import Batch
from jaxeeg.models.contract import Mode, Network
from jaxeeg.models.scaling import inputs_of
from jaxeeg.objectives.contract import Metrics, Objective
from jaxeeg.targets.contract import Target


@dataclass(frozen=True, kw_only=True)
class Supervised(Objective):
    target: Target
    piece: int
    frozen: bool = False  # the backbone runs as in evaluation

    def __call__(self, model: Network, batch: Batch, mode: Mode) -> tuple[jax.Array, Metrics]:
        if "features" in batch.rows:
            features = batch.rows["features"]
        else:
            features = model.features(inputs_of(batch, self.piece), Mode(None, mode.dtype) if self.frozen else mode)
        loss = weighted_loss(self.target, model.classify(features, mode), batch.rows["labels"], batch.rows["weights"])
        return loss + model.penalty(), {}


def weighted_loss(target: Target, outputs: Any, labels: Any, weights: Any) -> Any:
    """The mean over the windows, summed over the terms. `weights` is (batch, terms or 1)."""
    return (weights * target.loss(outputs, labels).reshape(len(labels), -1)).mean(0).sum()
