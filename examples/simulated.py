"""Stand-in data for the examples. Most take people who open and close their eyes in annotated turns.

As a script, it writes the practice recordings of the tutorials.
"""

import argparse
import csv
import shutil
import tempfile
from pathlib import Path

import numpy as np

import jaxeeg
from jaxeeg.data.simulate import CAPS, STATES, simulate_corpus, write_edf
from jaxeeg.io.recording import Event

EVENTS = list(STATES)


def recordings(folder: Path, people: int, seed: int = 0) -> list[Path]:
    """Writes `sub-NN/rest.edf` for each person."""
    _announce(people)
    return sorted(simulate_corpus(folder, CAPS["visual"], people=people, seconds=120, seed=seed).glob("*/*.edf"))


def manifest(folder: Path, people: int) -> Path:
    """Writes the folder `recordings`, and beside it a manifest with a row for each labelled stretch."""
    rows = [
        (path.relative_to(folder), path.parent.name, event.name, event.onset, event.duration)
        for path in recordings(folder / "recordings", people)
        for event in jaxeeg.read(path).events
    ]
    with (folder / "labels.csv").open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([("path", "subject", "label", "onset", "duration"), *rows])
    return folder / "labels.csv"


def ages(folder: Path, people: int) -> Path:
    """Writes recordings whose alpha rhythm fades with age, and a manifest with the column `age`."""
    _announce(people)
    rng, rows, cap = np.random.default_rng(0), [], CAPS["visual"]
    alpha = np.sin(2 * np.pi * 10 * np.arange(60 * cap.sfreq) / cap.sfreq)
    for person, age in enumerate(rng.integers(20, 80, people)):
        signal = rng.normal(0, 10, (len(cap.labels), len(alpha))) + 20 * np.exp(-age / 40) * alpha
        write_edf(folder / f"sub-{person}.edf", signal, cap.labels, cap.sfreq, [])
        rows.append((f"sub-{person}.edf", person, age))
    with (folder / "ages.csv").open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([("path", "subject", "age"), *rows])
    return folder / "ages.csv"


def oddball(folder: Path, people: int) -> Path:
    """Writes recordings in which one stimulus in six is a `target`, and evokes a wave at Pz 0.3 s later."""
    _announce(people)
    rng, cap = np.random.default_rng(0), CAPS["visual"]
    wave = 15 * np.exp(-(((np.arange(cap.sfreq) / cap.sfreq - 0.3) / 0.07) ** 2))
    for person in range(people):
        signal, is_target = rng.normal(0, 10, (len(cap.labels), 182, cap.sfreq)), rng.random(180) < 1 / 6
        signal[cap.labels.index("Pz"), 1:-1] += np.outer(is_target, wave)
        events = [Event(1.0 + second, 1.0, "target" if own else "other") for second, own in enumerate(is_target)]
        write_edf(folder / f"sub-{person}" / "task.edf", signal.reshape(len(signal), -1), cap.labels, cap.sfreq, events)
    return folder


def _announce(people: int) -> None:
    print(f"Simulating {people} people. Results on them show only that the code works.")


def practice(folder: Path) -> None:
    """Ten people with labels, and one more to predict."""
    labels = manifest(folder, people=10)
    with tempfile.TemporaryDirectory() as scratch:
        (new,) = simulate_corpus(Path(scratch), CAPS["visual"], people=1, seconds=120, seed=1).glob("*/*.edf")
        shutil.copy(new, folder / "new.edf")
    print(f"Wrote {labels}, its recordings, and {folder / 'new.edf'}.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Write simulated recordings and a manifest, for the tutorials.")
    parser.add_argument("folder", type=Path)
    practice(parser.parse_args().folder)
