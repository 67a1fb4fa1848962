"""Steps of fine-tuning CBraMod, LaBraM and REVE at their published sizes, on 19 channels of 4 s in float32.

Both sides train every weight with AdamW and clipping, with the same dropout, from a batch that is already in memory.
"""

import functools
import json
import os
import warnings
from pathlib import Path
from typing import Any, NamedTuple

from classifier_rows import CLASSES, trials
from harness import KEEP_FREED_MEMORY, Comparison, Lap, Row, Side, torch_device

CHANNELS, SAMPLES, SFREQ = 19, 800, 200


class Pair(NamedTuple):
    title: str
    batch: int
    steps: int  # in a round
    peer: str  # its class in braindecode.models
    peer_sizes: dict[str, Any] = {}


PAIRS = {
    "cbramod": Pair("CBraMod", 32, 3, "CBraMod"),
    "labram": Pair("LaBraM", 32, 3, "Labram", {"drop_path_prob": 0.1}),
    "reve": Pair("REVE", 16, 1, "REVE"),
}


def ours(model: str, folder: Path, lap: Lap) -> None:
    import jax
    import numpy as np

    from jaxeeg.inference.arrays import as_trials, unfiltered, windows_of
    from jaxeeg.inference.inputs import ModelInputs
    from jaxeeg.jobs.finetune.config import FitSettings, resolve
    from jaxeeg.jobs.finetune.fitting import card_for, supervised_step
    from jaxeeg.models.foundation.cbramod import PRETRAINING_ORDER
    from jaxeeg.training.devices import hosts
    from jaxeeg.training.optimizer import Hyperparams

    hosts.start()
    pair, (settings, _) = PAIRS[model], resolve(FitSettings, {}, {"model": model})
    signal, labels = trials(pair.batch, CHANNELS, SAMPLES)
    windows = windows_of(as_trials(signal, SFREQ, PRETRAINING_ORDER), unfiltered(SFREQ), as_given=True)
    card = card_for(settings, unfiltered(SFREQ), windows, [tuple(map(str, range(CLASSES)))], None)
    inputs = ModelInputs(windows, card)
    step, batch = supervised_step(card, settings, inputs.scaled.piece), inputs.reader(card)(np.arange(pair.batch))
    batch.rows.update(labels=labels[:, None].astype(np.int32), weights=np.ones((pair.batch, 1), np.float32))
    state, batch, rates = (
        step.initial_state(0),
        step.devices.put(batch),
        Hyperparams(np.float32(1e-4), np.float32(0.05)),
    )
    while True:
        for _ in range(pair.steps):
            state, measures = step.compiled(state, rates, batch)
        jax.block_until_ready(measures)
        lap(pair.steps * pair.batch)


def braindecode(model: str, is_compiled: bool, folder: Path, lap: Lap) -> None:
    warnings.simplefilter("ignore")
    (folder / "reve_positions.json").write_text(json.dumps({"Cz": [0, 0, 0.1]}))  # or building REVE would download it
    os.environ["REVE_POSITIONS_PATH"] = str(folder)
    import torch
    from braindecode import models

    pair, device = PAIRS[model], torch_device()
    sizes = {"n_chans": CHANNELS, "n_times": SAMPLES, "sfreq": SFREQ, "n_outputs": CLASSES}
    network = getattr(models, pair.peer)(**sizes, **pair.peer_sizes).to(device).train()
    signal, labels = (torch.from_numpy(own).to(device) for own in trials(pair.batch, CHANNELS, SAMPLES))
    options = {
        "labram": {"ch_names": models.labram.LABRAM_CHANNEL_ORDER[:CHANNELS]},
        "reve": {"pos": 0.1 * torch.rand(pair.batch, CHANNELS, 3, device=device)},
    }.get(model, {})
    optimizer = torch.optim.AdamW(network.parameters(), 1e-4, weight_decay=0.05, fused=True)
    forward = torch.compile(network) if is_compiled else network
    while True:
        for _ in range(pair.steps):
            optimizer.zero_grad()
            torch.nn.functional.cross_entropy(forward(signal, **options), labels).backward()
            torch.nn.utils.clip_grad_norm_(network.parameters(), 1.0)
            optimizer.step()
        lap(pair.steps * pair.batch)


PEERS = {"braindecode": False, "braindecode, compiled": True}
ROWS = [
    Row(
        model,
        unit="windows",
        sides=[
            Side("jaxeeg", functools.partial(ours, model), "jax"),
            *(
                Side(name, functools.partial(braindecode, model, is_compiled), "torch", KEEP_FREED_MEMORY)
                for name, is_compiled in PEERS.items()
            ),
        ],
        comparisons=[Comparison(f"Fine-tuning {pair.title}", "jaxeeg", name, 1.3) for name in PEERS],
    )
    for model, pair in PAIRS.items()
]
