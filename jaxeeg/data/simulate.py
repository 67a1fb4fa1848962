"""Simulated EEG, written as real EDF files: dipoles with 1/f noise and rhythms, seen through a head, with blinks."""

import concurrent.futures
import functools
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxeeg.io.channels.electrodes import positions_of
from jaxeeg.io.channels.names import canonical_name
from jaxeeg.io.corpora.contract import names
from jaxeeg.io.recording import Event
from jaxeeg.system import files
from jaxeeg.system.job_memory import usable_cores

CLINICAL = names("Fp1 Fp2 F7 F3 Fz F4 F8 T3 C3 Cz C4 T4 T5 P3 Pz P4 T6 O1 O2")


class Cap(NamedTuple):
    labels: tuple[str, ...]
    sfreq: int
    spelling: str = "{}"  # how the file writes a label


CAPS = {
    "clinic": Cap(CLINICAL, 250, "EEG {}-REF"),
    "headband": Cap(("TP9", "AF7", "AF8", "TP10"), 256),
    "visual": Cap(("Pz", "PO3", "POz", "PO4", "PO7", "O1", "Oz", "O2"), 128),
}
STATES = ("eyes_open", "eyes_closed")
_BACKGROUND_SOURCES = 40
_STATE_SECONDS = 30


class Head:
    """One simulated person under one cap. Sources lie under electrodes, and spread to all by distance."""

    def __init__(self, channels: Sequence[str], sfreq: int, seconds: float, rng: np.random.Generator) -> None:
        self._places = positions_of(channels)[:, 0]
        self._sfreq, self._samples, self._rng = sfreq, round(seconds * sfreq), rng
        self._frequencies = np.fft.rfftfreq(self._samples, 1 / sfreq)

    def spread(self, place: np.ndarray, reach: float = 0.05) -> np.ndarray:
        """(channels, 1): the share of a source at `place`, (3,), that volume conduction brings to each electrode."""
        return (1 + ((self._places - place) ** 2).sum(1, keepdims=True) / reach**2) ** -1.5

    def under(self, electrode: str, reach: float = 0.05) -> np.ndarray:
        return self.spread(positions_of([electrode])[0, 0], reach)

    def background(self, microvolts: float, slope: float) -> np.ndarray:
        """(channels, samples): scattered sources whose power falls as 1 / f^slope, and sensor noise."""
        directions = self._rng.normal(size=(_BACKGROUND_SOURCES, 3))
        directions[:, 2] = np.abs(directions[:, 2])
        places = 0.08 * directions / np.linalg.norm(directions, axis=1, keepdims=True) + [0, 0, 0.03]
        mixing = np.hstack([self.spread(place) for place in places])
        mixing /= np.linalg.norm(mixing, axis=1, keepdims=True)
        sources = self._noise(np.maximum(self._frequencies, 0.5) ** (-slope / 2), _BACKGROUND_SOURCES)
        return microvolts * mixing @ sources + self._rng.normal(size=(len(mixing), self._samples))

    def rhythm(self, frequency: float, width: float = 0.8) -> np.ndarray:
        """(samples,) of unit variance: noise in a narrow band, which waxes and wanes as rhythms do."""
        return self._noise(np.exp(-0.5 * ((self._frequencies - frequency) / width) ** 2), 1)[0]

    def waning(self, seconds: float) -> np.ndarray:
        """(samples,): a gain around 1 that wanders over about that long, so that the past foretells the future."""
        return np.exp(0.6 * self._noise(np.exp(-((self._frequencies * seconds) ** 2)) * (self._frequencies > 0), 1)[0])

    def blinks(self, times: Sequence[float] | np.ndarray, microvolts: float = 150) -> np.ndarray:
        """(channels, samples): a bump of about 300 ms over the eyes at each time."""
        course, clock = np.zeros(self._samples), np.arange(self._samples) / self._sfreq
        for time in times:
            near = slice(max(round((time - 0.5) * self._sfreq), 0), round((time + 0.5) * self._sfreq))
            course[near] += np.exp(-0.5 * ((clock[near] - time) / 0.07) ** 2)
        return microvolts * self.under("Fpz", 0.07) * course

    def _noise(self, amplitudes: np.ndarray, count: int) -> np.ndarray:
        white = self._rng.normal(size=(count, len(amplitudes), 2)).view(complex)[..., 0]
        signal = np.fft.irfft(white * amplitudes, self._samples)
        return signal / signal.std(axis=1, keepdims=True)


def write_edf(path: Path, microvolts: np.ndarray, labels: Sequence[str], sfreq: int, events: Sequence[Event]) -> None:
    """Writes (channels, samples), a whole number of seconds, as EDF+."""
    import edfio

    signals = [
        edfio.EdfSignal(row, sfreq, label=label, physical_dimension="uV")
        for row, label in zip(microvolts, labels, strict=True)
    ]
    with files.replacing(path) as temporary:
        edfio.Edf(signals, annotations=[edfio.EdfAnnotation(*event) for event in events]).write(temporary)


def simulate_corpus(folder: Path, cap: Cap, *, people: int, seconds: int, seed: int) -> Path:
    """Writes a recording for each person, who opens and closes their eyes in annotated turns of 30 s."""
    write = functools.partial(_write_person, folder, cap, seconds, seed)
    with concurrent.futures.ThreadPoolExecutor(min(usable_cores(), 4)) as pool:
        list(pool.map(write, range(people)))
    return folder


def _write_person(folder: Path, cap: Cap, seconds: int, seed: int, person: int) -> None:
    channels = [canonical_name(label) or label for label in cap.labels]
    rng = np.random.default_rng([seed, len(channels), person])
    head = Head(channels, cap.sfreq, seconds, rng)
    states = (np.arange(-(-seconds // _STATE_SECONDS)) + person) % 2
    closed = np.repeat(states, _STATE_SECONDS * cap.sfreq)[: seconds * cap.sfreq]
    signal = head.background(rng.uniform(8, 16), slope=rng.uniform(1.0, 1.8)) * head.waning(20) ** 0.5
    alpha = head.rhythm(rng.uniform(8.5, 11.5)) * rng.uniform(5, 9) * (1 + 2 * closed)
    signal += head.under("POz", 0.09) * alpha
    for electrode, low, high in (("C3", 9, 13), ("C4", 9, 13), ("Fz", 4, 7), ("Cz", 17, 25)):
        signal += head.under(electrode) * head.rhythm(rng.uniform(low, high)) * head.waning(20) * rng.uniform(2, 8)
    moments = rng.uniform(0, seconds, seconds // 5)
    signal += head.blinks(moments[closed[(moments * cap.sfreq).astype(int)] == 0])
    onsets = range(0, seconds, _STATE_SECONDS)
    events = [Event(t, min(_STATE_SECONDS, seconds - t), STATES[s]) for t, s in zip(onsets, states, strict=True)]
    labels = [cap.spelling.format(label) for label in cap.labels]
    write_edf(folder / f"sub-{100 * seed + person + 1:02d}" / "rest.edf", signal, labels, cap.sfreq, events)
