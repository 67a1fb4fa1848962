"""Supervised networks through each library's `EEGClassifier.fit`, on 256 trials of 22 x 1,000 in batches of 64.

A round of ours is a whole call of `fit`, with its checks and its pass over the data for the scales. A round of
braindecode's is one epoch inside a call, so that its setting up is not counted.
"""

import functools
import warnings
from pathlib import Path
from typing import Any, NamedTuple

from harness import KEEP_FREED_MEMORY, Comparison, Lap, Row, Side, torch_device

TRIALS, CHANNELS, SAMPLES, CLASSES, BATCH = 256, 22, 1000, 4, 64


class Pair(NamedTuple):
    title: str
    epochs: int  # in one of our rounds
    target: float
    peer: str  # its class in braindecode.models
    peer_sizes: dict[str, Any] = {}  # where its defaults are not ours
    channels_last: bool = False  # where that was the faster of PyTorch's two layouts on CPU


PAIRS = {
    "eegnet": Pair("EEGNet", 20, 8, "EEGNet", channels_last=True),
    "eeg-tcnet": Pair("EEG-TCNet", 10, 3, "EEGTCNet", {"kern_length": 32, "drop_prob_eeg": 0.2, "drop_prob_tcn": 0.3}),
    "shallow": Pair("ShallowConvNet", 10, 3, "ShallowFBCSPNet"),
    "atcnet": Pair("ATCNet", 5, 3, "ATCNet"),
    "conformer": Pair("EEGConformer", 3, 3, "EEGConformer", channels_last=True),
}


def trials(count: int = TRIALS, channels: int = CHANNELS, samples: int = SAMPLES) -> tuple[Any, Any]:
    import numpy as np

    return np.random.default_rng(0).standard_normal((count, channels, samples), np.float32), np.arange(count) % CLASSES


def ours(model: str, folder: Path, lap: Lap) -> None:
    from jaxeeg import EEGClassifier
    from jaxeeg.runs.card import model_def_of

    signal, labels = trials()
    classifier = EEGClassifier(model, epochs=PAIRS[model].epochs, batch_size=BATCH).fit(signal, labels)
    lap(1, parameters=model_def_of(classifier.member_.card).parameter_count)
    while True:
        lap(classifier.fit(signal, labels).epochs)


def braindecode(model: str, folder: Path, lap: Lap) -> None:
    warnings.simplefilter("ignore")
    import torch
    from braindecode import EEGClassifier, models
    from skorch.callbacks import Callback

    pair, device = PAIRS[model], torch_device()
    network = getattr(models, pair.peer)(n_chans=CHANNELS, n_times=SAMPLES, n_outputs=CLASSES, **pair.peer_sizes)
    if pair.channels_last:
        network = network.to(memory_format=torch.channels_last)

    class Laps(Callback):
        def on_epoch_end(self, net: Any, **_: Any) -> None:
            lap(1, parameters=sum(weights.numel() for weights in network.parameters()))

    EEGClassifier(
        network,
        optimizer=torch.optim.AdamW,
        optimizer__lr=1e-3,
        optimizer__fused=True,
        batch_size=BATCH,
        max_epochs=10**6,
        train_split=None,
        iterator_train__pin_memory=device == "cuda",
        callbacks=[Laps()],
        device=device,
        verbose=0,
    ).fit(*trials())


def _differing_sizes(title: str, sides: dict[str, Any]) -> str:
    own, other = (side["notes"]["parameters"] for side in sides.values())
    return f"{title} has {own:,} parameters here and {other:,} in braindecode." if own != other else ""


ROWS = [
    Row(
        model,
        unit="epochs",
        sides=[
            Side("jaxeeg", functools.partial(ours, model), "jax"),
            Side("braindecode", functools.partial(braindecode, model), "torch", KEEP_FREED_MEMORY),
        ],
        comparisons=[Comparison(pair.title, "jaxeeg", "braindecode", pair.target)],
        remark=functools.partial(_differing_sizes, pair.title),
    )
    for model, pair in PAIRS.items()
]
