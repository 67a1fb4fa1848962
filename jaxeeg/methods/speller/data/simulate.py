"""Simulated speller sessions on the paper's timeline, as a 32-channel Emotiv FLEX would record them.

Each mental task scales a few rhythms. The same rhythms also wander on their own, effort varies from stage to stage,
and every session shifts their places, frequencies and sizes. Closing the eyes raises an alpha rhythm that no task
touches, so the eyes say nothing about the task.
"""

import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from pydantic import Field, NonNegativeFloat, PositiveInt

from jaxeeg.data.simulate import Head, write_edf
from jaxeeg.errors import InputError, listed
from jaxeeg.io.channels.electrodes import positions_of
from jaxeeg.io.corpora.mental_state.sam40 import CHANNELS
from jaxeeg.io.recording import Event
from jaxeeg.methods.speller.data.codebook import EYES, STAGES, TASKS, Codebook, load_codebook, written
from jaxeeg.methods.speller.data.scheme import IMAGINE, Paradigm
from jaxeeg.methods.speller.data.sessions import TRIAL
from jaxeeg.progress import progress
from jaxeeg.settings import Settings

SFREQ = 256
INSTRUCTION, FIRST_BLINK, STAGE, LAST_BLINK, REST = 4, 2, 7, 3, 3  # seconds
TRIAL_SECONDS = INSTRUCTION + FIRST_BLINK + len(STAGES) * STAGE + LAST_BLINK + REST
_MARGIN = 6  # seconds before the first trial and after the last
_SLOW_RATE = 8  # Hz, at which amplitudes are drawn
_BACKGROUND_MICROVOLTS = 8.0
_WANDER = 0.15  # standard deviation of a rhythm's log amplitude, whatever the task
_LAPSE_SHARE = 0.02  # of the stages, in which the task is not done at all
_DIRECT_DEPTH = 0.12  # an assumption: how far an imagined character moves each log amplitude


class _Rhythm(NamedTuple):
    electrode: str
    band: tuple[float, float]  # in which a person's frequency lies
    microvolts: float
    effects: tuple[float, float, float, float]  # of each of TASKS on the log amplitude


_RHYTHMS = (
    _Rhythm("Cz", (10, 13), 7, (-0.6, 0.2, 0, 0)),
    _Rhythm("Cz", (18, 26), 5, (-0.5, 0, 0, 0)),
    _Rhythm("FC5", (9, 13), 7, (0.2, -0.5, 0, 0)),
    _Rhythm("FC6", (16, 24), 5, (0, -0.5, 0, 0)),
    _Rhythm("P8", (9, 12), 7, (0, 0, -0.6, -0.1)),
    _Rhythm("P7", (14, 19), 5, (0, 0, -0.4, 0)),
    _Rhythm("Fz", (5, 7), 5, (0, 0, 0.1, 0.5)),
    _Rhythm("P3", (9, 12), 7, (0, 0, -0.1, -0.5)),
)


class SimulateSettings(Settings):
    people: PositiveInt = 1
    """People, each with rhythms of their own."""
    sessions: PositiveInt = 6
    """Sessions per person. Each spells every character once, in random order."""
    noise: NonNegativeFloat = Field(1.0, le=100)
    """Size of the background activity, as a multiple of the default."""
    seed: int = Field(0, ge=0, lt=2**31)
    """Decides the people and their sessions."""
    paradigm: Paradigm = "tasks"
    """`direct` has each character imagined for the length of three stages."""
    text: str | None = Field(None, min_length=1)
    """Instead, write one new session per person that spells this, with no characters in its markers."""
    codebook: str | None = None
    """A codebook file, instead of the default."""


def simulate_sessions(folder: Path, settings: SimulateSettings) -> list[Path]:
    """Writes an EDF+ file for each person and session, and returns their paths."""
    codebook = load_codebook(settings.codebook)
    text = [_row_of(character, codebook, settings) for character in settings.text or ""]
    if settings.paradigm == "tasks" and (unknown := [task for task in codebook.tasks if task not in TASKS]):
        raise InputError(f"{settings.codebook}: the task {unknown[0]!r} cannot be simulated. Use {listed(TASKS)}.")
    names = ["text"] if text else [str(number + 1) for number in range(settings.sessions)]
    paths = {
        (person, name): folder / f"sub-{person + 1:02d}" / f"sub-{person + 1:02d}_ses-{name}.edf"
        for person in range(settings.people)
        for name in names
    }
    if folder.is_file():
        raise InputError(f"{folder} is a file. Give --out a folder.")
    if not text and (stale := sorted(set(folder.glob("sub-*/sub-*_ses-[0-9]*.edf")) - set(paths.values()))):
        raise InputError(
            f"{folder} holds other sessions, such as {stale[0].name}, which would mix in. Use a new --out."
        )
    with progress("Simulating", len(paths)) as advance:
        for done, ((person, name), path) in enumerate(paths.items(), start=1):
            occasion = zlib.crc32(f"{settings.paradigm} {name} {text}".encode())
            rng = np.random.default_rng([settings.seed, person, occasion])
            rows = text or rng.permutation(len(codebook.characters)).tolist()
            signal = session_signal(rows, codebook, settings, person, rng)
            labels = [TRIAL if text else f"{TRIAL}/{written(codebook.characters[row])}" for row in rows]
            write_edf(path, signal, CHANNELS, SFREQ, session_events(labels, settings.paradigm))
            advance(done)
    return list(paths.values())


def session_events(labels: Sequence[str], paradigm: Paradigm) -> list[Event]:
    events = []
    for label, start in zip(labels, _imagining_starts(len(labels)).tolist(), strict=True):
        events.append(Event(start - FIRST_BLINK - INSTRUCTION, TRIAL_SECONDS, label))
        stages = [Event(start + i * STAGE, STAGE, name) for i, name in enumerate(STAGES)]
        events += [Event(start, len(STAGES) * STAGE, IMAGINE)] if paradigm == "direct" else stages
    return events


def session_signal(
    rows: Sequence[int], codebook: Codebook, settings: SimulateSettings, person: int, rng: np.random.Generator
) -> np.ndarray:
    """(channels, samples) in microvolts, for the characters in these rows of the codebook."""
    traits = np.random.default_rng([settings.seed, person])  # the same draws in every session
    seconds, starts = len(rows) * TRIAL_SECONDS + 2 * _MARGIN, _imagining_starts(len(rows))
    head, clock = Head(CHANNELS, SFREQ, seconds, rng), np.arange(seconds * _SLOW_RATE) / _SLOW_RATE
    onsets = (starts[:, None] + STAGE * np.arange(len(STAGES))).ravel()
    during = _stage_courses(clock, onsets + rng.uniform(0.2, 0.8, len(onsets)))  # people react late
    is_closed = np.tile([settings.paradigm == "tasks" and state == "closed" for state in EYES], len(rows))
    closed = is_closed @ during

    signal = head.background(_BACKGROUND_MICROVOLTS * settings.noise, slope=traits.uniform(1.0, 1.4))
    alpha = _Rhythm("Oz", (9, 11.5), 5, (0, 0, 0, 0))
    sources = [_source(rhythm, head, traits, rng) for rhythm in (*_RHYTHMS, alpha)]
    effort = rng.uniform(0.7, 1.3, len(onsets)) * (rng.random(len(onsets)) > _LAPSE_SHARE)
    effects = _effects(codebook, settings.paradigm, traits)[list(rows)].reshape(len(onsets), -1)
    levels = np.vstack([(effects.T * effort) @ during, 1.2 * closed])
    knots, times = np.arange(0, seconds + 4, 4), np.arange(seconds * SFREQ) / SFREQ
    for (_, course), level in zip(sources, levels, strict=True):
        wander = np.interp(clock, knots, rng.normal(0, _WANDER, len(knots)))
        course *= np.interp(times, clock, np.exp(level + wander))
    signal += np.hstack([spread for spread, _ in sources]) @ np.stack([course for _, course in sources])

    spontaneous = rng.uniform(0, seconds, seconds // 6)
    spontaneous = spontaneous[np.interp(spontaneous, clock, closed) < 0.1]
    cued = np.concatenate([starts - FIRST_BLINK / 2, starts + len(STAGES) * STAGE + LAST_BLINK / 2])
    signal += head.blinks(np.concatenate([cued + rng.uniform(-0.3, 0.3, len(cued)), spontaneous]))
    signal *= rng.lognormal(0, 0.08, (len(CHANNELS), 1))  # the gel is never the same twice
    signal += rng.normal(0, 40, (len(CHANNELS), 1)) * np.linspace(-1, 1, len(times))
    return signal


def _imagining_starts(trials: int) -> np.ndarray:
    return _MARGIN + INSTRUCTION + FIRST_BLINK + TRIAL_SECONDS * np.arange(trials)


def _stage_courses(clock: np.ndarray, onsets: np.ndarray) -> np.ndarray:
    """(stages, clock): rises to one over half a second from each onset, and falls a stage later."""
    since = clock - onsets[:, None]
    return np.clip(2 * since, 0, 1) - np.clip(2 * (since - STAGE), 0, 1)


def _source(
    rhythm: _Rhythm, head: Head, traits: np.random.Generator, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """A rhythm's spread, (channels, 1), and its course, (samples,): the person's own, with this session's drift."""
    place = positions_of([rhythm.electrode])[0, 0] + traits.normal(0, 0.008, 3) + rng.normal(0, 0.004, 3)
    frequency = traits.uniform(*rhythm.band) + rng.normal(0, 0.2)
    size = rhythm.microvolts * traits.lognormal(0, 0.15) * rng.lognormal(0, 0.1)
    return head.spread(place, reach=0.06), size * head.rhythm(frequency, width=1.0)


def _effects(codebook: Codebook, paradigm: Paradigm, traits: np.random.Generator) -> np.ndarray:
    """(characters, stages, rhythms): the change in log amplitude."""
    if paradigm == "direct":
        return traits.normal(0, _DIRECT_DEPTH, (len(codebook.codes), 1, len(_RHYTHMS))).repeat(len(STAGES), axis=1)
    by_task = np.array([rhythm.effects for rhythm in _RHYTHMS]).T * traits.uniform(0.8, 1.2, len(_RHYTHMS))
    return by_task[[[TASKS.index(task) for task in code] for code in codebook.codes]]


def _row_of(character: str, codebook: Codebook, settings: SimulateSettings) -> int:
    if (row := codebook.find(character)) is None:
        raise InputError(
            f"--text {settings.text!r} holds {character!r}, which {settings.codebook or 'the default codebook'} lacks. "
            f"Use only {''.join(codebook.characters)}, or give --codebook."
        )
    return row
