"""Miniature speller sessions: four characters, stages of two seconds, and tasks that are easy to tell apart."""

import numpy as np

from jaxeeg.data.settings import Preprocessing
from jaxeeg.data.simulate import write_edf
from jaxeeg.io.recording import Event
from jaxeeg.methods.speller.data.codebook import STAGES, Codebook
from jaxeeg.methods.speller.data.scheme import Scheme
from tests.support import noise, store_of

SFREQ = 64
CHANNELS = ("C3", "C4", "O1", "O2")
CODEBOOK = Codebook(
    characters=("A", "B", "7", " "),
    codes=(
        ("feet", "tongue", "tongue"),
        ("feet", "feet", "tongue"),
        ("tongue", "feet", "feet"),
        ("tongue", "tongue", "feet"),
    ),
)
TIMING = {"stage_seconds": 2, "window": 64, "shift": 32}
SCHEME = Scheme(codebook=CODEBOOK, **TIMING)
TRIAL_SECONDS = 8


def events_of(text, labelled=True):
    events = []
    for number, character in enumerate(text):
        onset = float(TRIAL_SECONDS * number)
        events.append(Event(onset, 0, f"trial/{character.replace(' ', 'space')}" if labelled else "trial"))
        events += [Event(onset + 1 + 2 * i, 2, stage) for i, stage in enumerate(STAGES)]
    return events


def signal_of(text, seed):
    """Feet are a rhythm on C3 and the tongue one on C4. Closed eyes are a rhythm between O1 and O2."""
    signal = noise(len(CHANNELS), TRIAL_SECONDS * len(text) * SFREQ, seed) / 4
    clock = np.arange(2 * SFREQ) / SFREQ
    for number, character in enumerate(text):
        for stage, task in enumerate(CODEBOOK.codes[CODEBOOK.find(character)]):
            part = signal[:, (TRIAL_SECONDS * number + 1 + 2 * stage) * SFREQ :][:, : len(clock)]
            part[int(task == "tongue")] += 40 * np.sin(2 * np.pi * 20 * clock)
            part[2:] += np.outer([40, -40], np.sin(2 * np.pi * 10 * clock)) * (stage != 1)
    return signal


def write_session(path, text, seed=0, events=None, signal=None):
    signal = signal_of(text, seed) if signal is None else signal
    write_edf(path, signal, CHANNELS, SFREQ, events_of(text) if events is None else events)
    return path


def write_sessions(folder, people=1, sessions=2, text="AB7 " * 3):
    for person in range(1, people + 1):
        for session in range(1, sessions + 1):
            order = "".join(np.random.default_rng([person, session]).permutation(list(text)))
            write_session(folder / f"sub-{person:02d}_ses-{session}.edf", order, seed=[person, session])
    return folder


def record_of(source):
    (record,) = store_of(source, preprocessing=Preprocessing(sfreq=SFREQ, lowpass=None)).records
    return record
