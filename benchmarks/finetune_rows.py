"""A whole cross-validation of EEGNet, from simulated EDF files to the scores, each time in a new interpreter.

Ours starts with nothing prepared or compiled, and also writes checkpoints and a report. Run as a script, this file is
the peer: what a user of MNE and braindecode would write.
"""

import itertools
import sys
import warnings
from pathlib import Path

from common import as_installed, run_python
from harness import KEEP_FREED_MEMORY, Lap, Row, Side, Wait, torch_device

PEOPLE, SECONDS, WINDOW, SFREQ, FOLDS, EPOCHS, BATCH = 16, 180, 5, 200, 4, 20, 32
VALIDATION_PEOPLE = 2
STATES = ("eyes_open", "eyes_closed")


def write_study(folder: Path) -> None:
    from jaxeeg.data.simulate import CAPS, simulate_corpus

    simulate_corpus(folder / "study", CAPS["clinic"], people=PEOPLE, seconds=SECONDS, seed=0)
    events = ", ".join(f'{state} = "{state}"' for state in STATES)
    settings = f'model = "eegnet"\nsplit = "subject:{FOLDS}"\nepochs = {EPOCHS}\nbatch_size = {BATCH}\n'
    (folder / "recipe.toml").write_text(f"{settings}[labels]\nevents = {{ {events} }}\nwindow = {WINDOW}\n")


def ours(folder: Path, lap: Lap) -> None:
    for turn in itertools.count():
        arguments = folder / "recipe.toml", "--data", folder / "study", "--out", folder / f"run-{turn}"
        run_python(as_installed(folder, folder / f"ours-{turn}"), "-m", "jaxeeg", "finetune", *arguments)
        lap(1)


def peer(folder: Path, lap: Lap) -> None:
    for turn in itertools.count():
        # The warm-up is there for the bytecode.
        run_python(as_installed(folder, folder / "unused"), __file__, folder / "study", EPOCHS if turn else 1)
        lap(1)


def cross_validate(study: Path, epochs: int) -> None:
    warnings.simplefilter("ignore")
    import mne
    import numpy as np
    import torch
    from braindecode import EEGClassifier, models
    from skorch.dataset import Dataset
    from skorch.helper import predefined_split

    mne.set_log_level("error")
    windows = []
    for person, path in enumerate(sorted(study.rglob("*.edf"))):
        raw = mne.io.read_raw_edf(path, preload=True).filter(0.5, 75).resample(SFREQ, method="polyphase")
        signal = raw.get_data(units="uV").astype(np.float32) / 20
        for event in raw.annotations:
            for start in range(int(event["onset"]), int(event["onset"] + event["duration"]), WINDOW):
                windows.append((signal[:, start * SFREQ :][:, : WINDOW * SFREQ], event["description"], person))
    signals, states, people = map(np.array, zip(*windows, strict=True))
    labels, correct = (states == STATES[1]).astype(np.int64), 0
    for fold in range(FOLDS):
        is_test = people % FOLDS == fold
        is_validation = np.isin(people, np.unique(people[~is_test])[:VALIDATION_PEOPLE])
        is_training = ~is_test & ~is_validation
        network = models.EEGNet(n_chans=signals.shape[1], n_times=signals.shape[2], n_outputs=len(STATES))
        classifier = EEGClassifier(
            network.to(memory_format=torch.channels_last),
            optimizer=torch.optim.AdamW,
            optimizer__lr=1e-3,
            optimizer__fused=True,
            batch_size=BATCH,
            max_epochs=epochs,
            train_split=predefined_split(Dataset(signals[is_validation], labels[is_validation])),
            device=torch_device(),
            verbose=0,
        ).fit(signals[is_training], labels[is_training])
        correct += (classifier.predict(signals[is_test]) == labels[is_test]).sum()
    print(f"Accuracy on simulated data: {correct / len(labels):.3f}", file=sys.stderr)


TITLE = f"`finetune`: EEGNet, {FOLDS} folds of {EPOCHS} epochs, {PEOPLE * SECONDS // WINDOW} simulated windows"
ROWS = [
    Row(
        "finetune",
        unit="runs",
        sides=[Side("jaxeeg", ours), Side("braindecode", peer, environment=KEEP_FREED_MEMORY)],
        waits=[Wait(TITLE, "jaxeeg", peer="braindecode")],
        rounds=2,
        write_data=write_study,
    )
]

if __name__ == "__main__":
    cross_validate(Path(sys.argv[1]), int(sys.argv[2]))
