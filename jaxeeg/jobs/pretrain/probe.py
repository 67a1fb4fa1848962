"""A probe on a labelled set while pretraining runs: whether the encoder is learning anything of use."""

import numpy as np

from jaxeeg.data.examples import shared_montage
from jaxeeg.data.opening import distinct_records, open_data
from jaxeeg.data.pretraining.labelled import examples_for_pretraining
from jaxeeg.errors import InputError
from jaxeeg.evaluation.probe import sample_rows
from jaxeeg.inference.inputs import ModelInputs
from jaxeeg.jobs.finetune.probing import Frozen
from jaxeeg.jobs.finetune.task import FoldData
from jaxeeg.jobs.pretrain.config import PretrainConfig
from jaxeeg.models.definition import Weights
from jaxeeg.runs.card import model_def_of
from jaxeeg.training.devices.mesh import DeviceMesh


class RunningProbe:
    """The same windows every time, scored by cross-validation over their people."""

    def __init__(self, config: PretrainConfig, mesh: DeviceMesh) -> None:
        settings, sfreq, self._mesh = config.probe, config.preprocessing.sfreq, mesh
        assert settings.data is not None
        records = [
            r for r in distinct_records(open_data([settings.data], config)) if r.entry.person not in config.exclude
        ]
        if not records:
            raise InputError(f"exclude names everybody in probe.data, {settings.data}. Give other recordings.")
        examples = examples_for_pretraining(records, settings.task, settings.labels, sfreq, config.seed)
        examples = examples.subset(sample_rows(examples.labels, settings.windows))
        windows, card = examples.windows(shared_montage(examples.records, union=True)), config.card()
        # wave's descriptors are the same at every step, and would hide what its tokens gain.
        network = card.network | ({"descriptors": False} if card.model == "wave" else {})
        card = card.replace(network=network, classes=examples.classes, samples=examples.samples)
        self._card = card.on(windows.montage)
        inputs, rows = ModelInputs(windows, self._card), np.arange(len(examples))
        self._data = FoldData(inputs, examples.texts, rows, rows[:0], people=examples.people)
        self.facts = {
            "windows": len(rows),
            "people": len(set(examples.people)),
            "chance": 1 / len(set(examples.labels)),
        }

    def score(self, weights: Weights) -> float:
        """Balanced accuracy."""
        shapes = model_def_of(self._card).shapes
        head = {name: np.zeros(own.shape, own.dtype) for name, own in shapes.items() if name.startswith("head/")}
        own = {name: weights[name] for name in shapes if name not in head} | self._mesh.put_weights(head)
        return Frozen.of(self._data, self._data.train, self._card, own, self._mesh).probe().score
