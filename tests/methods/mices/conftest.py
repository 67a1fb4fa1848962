import numpy as np
import pytest

from jaxeeg.data.simulate import write_edf
from jaxeeg.methods.mices.selection import MOTOR_STRIP
from jaxeeg.system import files
from selection.simulated import SFREQ, simulated_person

SECONDS, TRIALS = 3, 20


@pytest.fixture(scope="session")
def trial_rows(tmp_path_factory):
    """Manifest rows for three people on two days each. Every label is the hand that was imagined."""
    folder, rows = tmp_path_factory.mktemp("imagery"), []
    for seed, (name, day) in enumerate((name, day) for name in ("ann", "bob", "cy") for day in "12"):
        person = simulated_person(seed, TRIALS, SECONDS)
        path = folder / f"{name}{day}.edf"
        write_edf(path, np.hstack(person.signal), MOTOR_STRIP, SFREQ, [])
        hands = np.where((person.labels == "left_hand") == person.good, "left", "right")
        rows += [(str(path), name, day, str(hand), SECONDS * trial, SECONDS) for trial, hand in enumerate(hands)]
    return rows


@pytest.fixture(scope="session")
def write_manifest(tmp_path_factory):
    def write(rows, *more_columns):
        path = tmp_path_factory.mktemp("manifest") / "trials.csv"
        files.write_csv(path, ("path", "subject", "session", "label", "onset", "duration", *more_columns), rows)
        return path

    return write


@pytest.fixture(scope="session")
def manifest(trial_rows, write_manifest):
    return write_manifest(trial_rows)
