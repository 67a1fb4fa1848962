"""A frozen network's features of labelled windows, and the probe or the first head that is fitted to them."""

from typing import NamedTuple

import numpy as np

from jaxeeg.evaluation.probe import Probe, fit_probe, fit_ridge, sample_rows
from jaxeeg.inference.trained import Forward
from jaxeeg.jobs.finetune.task import FoldData
from jaxeeg.models.definition import Weights
from jaxeeg.runs.card import ModelCard, network_of, target_of
from jaxeeg.targets.numbers import Number
from jaxeeg.training.devices.mesh import DeviceMesh

_PER_DEVICE = 32  # windows at a time
_MOST_FOR_A_START = 6000  # windows; training will see the rest


class Frozen(NamedTuple):
    card: ModelCard
    features: np.ndarray  # (windows, features)
    labels: np.ndarray  # (windows,) text
    people: np.ndarray  # (windows,)

    @classmethod
    def of(cls, data: FoldData, rows: np.ndarray, card: ModelCard, weights: Weights, mesh: DeviceMesh) -> "Frozen":
        forward = Forward(card, data.inputs.scaled.piece, mesh, _PER_DEVICE * mesh.count)
        features = forward.kept_features(weights, data.inputs.reader(card), rows)
        return cls(card, features, data.labels[rows], data.people_of(rows))

    def probe(self, balanced: bool = True) -> Probe:
        target, groups = target_of(self.card), network_of(self.card).feature_groups
        labels = target.encode(self.labels)
        if isinstance(target, Number):
            return fit_ridge(self.features, target.standardised(labels), self.people, groups)
        weights = target.loss_weights(labels)[:, 0] if balanced else np.ones(len(labels))
        return fit_probe(self.features, labels[:, 0], weights, self.people, target.outputs, groups)


def head_start(
    data: FoldData, card: ModelCard, weights: Weights, mesh: DeviceMesh, balanced: bool
) -> dict[str, np.ndarray]:
    """The weights of a `FittedHead`. Only a lone classifier or a number gets a probe."""
    network, is_classifier = network_of(card), card.target == "class" and len(card.heads) == 1
    kinds = target_of(card).encode(data.labels[data.train])[:, 0] if is_classifier else np.zeros(len(data.train))
    frozen = Frozen.of(data, data.train[sample_rows(kinds, _MOST_FOR_A_START)], card, weights, mesh)
    probe = frozen.probe(balanced)[:2] if is_classifier or card.target == "number" else ()
    head = network.head.start(frozen.features, network.feature_groups, probe)
    return {f"head/{name}": value for name, value in head.items()}
