"""Cutting new recordings into a trained model's windows."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxeeg.data import placing
from jaxeeg.data.examples import Cut, Examples, trial_finder
from jaxeeg.data.preprocessing.breaks import Breaks
from jaxeeg.data.preprocessing.preprocess import Preprocessed
from jaxeeg.data.settings import Labelling
from jaxeeg.data.store.records import Montage, Record
from jaxeeg.errors import InputError, listed
from jaxeeg.inference.applying import check_channels, own_labelling, own_task, preprocessing_for
from jaxeeg.io.recording import Trial
from jaxeeg.progress import log
from jaxeeg.runs.card import ModelCard

_WHOLE = Trial(0.0, None, "", to_end=True)


def examples_of(records: Sequence[Record], card: ModelCard, stride: float | None) -> Examples:
    """A recording's trials, where it has any of the kind that the model was trained on; else all of it, in turn.

    A recording's windows may be shorter than `Examples.samples`: see `window_length`.
    """
    sfreq, cuts, short, brief, cued = card.preprocessing.sfreq, [], [], [], 0
    left_out: list[placing.LeftOut] = []
    for owner, record in enumerate(records):
        path, breaks, labelling = record.entry.path, record.breaks(), own_labelling(card, [record])
        samples = window_length(card, breaks)
        trials = () if stride else trial_finder(own_task(card, record), labelling)(record)
        cued += bool(trials)
        if not trials:
            labelling = Labelling(stride=stride)
        for trial in trials or (_WHOLE,):
            if not any(placed := placing.place(path, trial, breaks, samples, sfreq, labelling)):
                placed = _overlong(path, round((trial.onset + labelling.offset) * sfreq), breaks, samples, sfreq)
                if placed.starts and trials:
                    brief.append(f"{path} at {trial.onset:g} s")
                elif placed.starts:
                    short.append(path)
            cuts += [Cut(owner, start, 0, trial.label, "") for start in placed.starts]
            left_out += placed.left_out
    seconds = card.samples / sfreq
    _report(left_out, len(cuts), seconds)
    if cued:
        log.info(
            "Windows follow the labelled trials in %d recording(s). --stride slides over all of them instead.", cued
        )
    if brief:
        log.warning(
            "%d trial(s) are shorter than the window of %g s, which runs on past their end: %s",
            *(len(brief), seconds, listed(brief, 3)),
        )
    if short:
        log.warning("Shorter than the window of %g s, and filled up with zeros: %s", seconds, listed(short, 3))
    return Examples.from_cuts(records, cuts, tuple(sorted({cut.label for cut in cuts} - {""})), card.samples, sfreq)


def cut_raw(raw: Any, card: ModelCard) -> tuple[np.ndarray, Montage, np.ndarray]:
    """An MNE `Raw`, cut as a file without trials is: (windows, channels, samples) in microvolts, and their onsets."""
    from jaxeeg.io.formats.mne_objects import from_raw

    recording, sfreq = from_raw(raw), card.preprocessing.sfreq
    check_channels(card, "The Raw", card.preprocessing.channels or recording.channels)
    source = Preprocessed(recording, preprocessing_for(card, recording.channels))
    if source.n_samples < (samples := window_length(card, source.breaks)):
        raise InputError(f"The Raw is shorter than the model's window of {samples / sfreq:g} s.")
    starts, left_out = placing.place("the Raw", _WHOLE, source.breaks, samples, sfreq, Labelling())
    _report(left_out, len(starts), samples / sfreq)
    signal = np.hstack(list(source.blocks()))
    cut = np.stack([signal[:, start : start + samples] for start in starts]).astype(np.float32) * source.gain
    return cut, Montage(source.channels, source.positions), np.array(starts) / sfreq


def window_length(card: ModelCard, breaks: Breaks) -> int:
    """In samples. An encoder takes any length, so it gets a short recording, or short epochs, at their own."""
    longest = max((stop - start for start, stop in breaks.pieces), default=card.samples)
    if card.is_tuned or longest >= card.samples:
        return card.samples
    sfreq = card.preprocessing.sfreq
    return min(round(placing.default_window([(breaks, [_WHOLE])], sfreq, 0.0) * sfreq), card.samples)


def _overlong(path: str, start: int, breaks: Breaks, samples: int, sfreq: int) -> placing.Placed:
    """One window for what is too short to hold any, unless it would run on into a break or a mark."""
    if breaks.is_broken(start, start + samples):
        return placing.Placed([], [placing.LeftOut(path, start / sfreq, placing.BROKEN, "")])
    if breaks.is_marked(start, start + samples):
        return placing.Placed([], [placing.LeftOut(path, start / sfreq, placing.MARKED, "")])
    return placing.Placed([start], [])


def _report(left_out: Sequence[placing.LeftOut], kept: int, seconds: float) -> None:
    if left_out and not kept:
        raise InputError(
            f"{placing.why_none_is_left(left_out, seconds)} The model needs that much good signal in one piece."
        )
    placing.warn_of_left_out(left_out, kept)
