"""The steps that the stages run, each with abstract arguments, on any devices."""

import dataclasses
from pathlib import Path

import numpy as np

from jaxeeg.data.settings import Preprocessing
from jaxeeg.data.store.reading import open_store
from jaxeeg.data.store.records import Montage
from jaxeeg.data.windows import ArrayWindows
from jaxeeg.inference.inputs import ModelInputs, describe_step
from jaxeeg.inference.trained import forward_step
from jaxeeg.io.channels.electrodes import positions_of
from jaxeeg.jobs.finetune.config import FitSettings
from jaxeeg.jobs.finetune.extension import extended
from jaxeeg.jobs.finetune.fitting import card_for, supervised_step
from jaxeeg.jobs.pretrain.config import pretrain_config
from jaxeeg.jobs.pretrain.run import pretraining_step
from jaxeeg.jobs.pretrain.task import PretrainingTask
from jaxeeg.jobs.pretrain.validation import validation_step
from jaxeeg.plugins import NETWORKS
from jaxeeg.runs.card import caches_features
from jaxeeg.training.devices.mesh import DeviceMesh
from jaxeeg.training.optimizer import Hyperparams
from tests.models.support import TINY
from tests.support import CHANNELS, MINUTE_TSP, noise

RATES = Hyperparams(np.float32(0), np.float32(0))
ROWS = 8


def posing_as(platform):
    """This process's devices, for which the layers take another platform's forms."""
    devices = DeviceMesh(1)
    devices.platform = devices.platform._replace(name=platform)
    return devices


def tiny_network(name):
    return MINUTE_TSP if name == "tsp" else TINY.get(name, (0, {}))[1]


def classifier_steps(devices, name, network, samples, precision, case=None):
    """Training first, then the forward pass, and the descriptions if the network keeps them."""
    signal = noise(ROWS * len(CHANNELS), samples).reshape(ROWS, len(CHANNELS), samples)
    windows = ArrayWindows(signal, 200, Montage(CHANNELS, positions_of(CHANNELS)), np.float16)
    network = NETWORKS[name].Settings(**network).model_dump()
    settings = extended(FitSettings)(
        model=name, network=network, batch_size=ROWS, precision=precision, case={"mode": case}
    )
    card = card_for(settings, Preprocessing(), windows, [("left", "right")], None)
    inputs = ModelInputs(windows, card)
    piece, batch = inputs.scaled.piece, inputs.reader(card)(np.arange(ROWS))
    train_step = dataclasses.replace(supervised_step(card, settings, piece), devices=devices)
    state = train_step.abstract_state()
    steps = [(forward_step(train_step.model_def, devices, piece), state.weights, devices.abstract(batch))]
    if caches_features(card):
        signals = devices.abstract(inputs.scaled.batch(np.arange(ROWS), None))
        steps.append((describe_step(train_step.model_def, devices, piece), signals))
    batch.rows.update(labels=np.zeros((ROWS, 1), np.int32), weights=np.ones((ROWS, 1), np.float32))
    return [(train_step.compiled, state, RATES, devices.abstract(batch)), *steps]


def pretraining_steps(devices, store, settings):
    """Training, then validation, on the first batch."""
    config = pretrain_config(None, {"data": [str(store)], "batch_size": ROWS, **settings})
    train_step = pretraining_step(config, devices)
    mixture, state = (
        PretrainingTask(config, open_store(Path(store)).records, train_step).mixture,
        train_step.abstract_state(),
    )
    batch = mixture.batch(0)
    grouped = devices.abstract(batch._replace(shared={**batch.shared, "groups": np.zeros(ROWS, np.int32)}))
    training = train_step.compiled, state, RATES, devices.abstract(batch)
    return [training, (validation_step(train_step), state.weights, np.uint32(0), grouped)]
