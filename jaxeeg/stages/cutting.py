"""Cutting new recordings into a trained model's windows."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxeeg.data.examples import Cut, Examples, trial_finder, window_starts
from jaxeeg.data.preprocess import Preprocessed
from jaxeeg.data.settings import Preprocessing
from jaxeeg.data.store import Montage, Record
from jaxeeg.errors import InputError, listed
from jaxeeg.progress import log
from jaxeeg.stages.applying import own_labelling, own_task
from jaxeeg.stages.card import Card


def examples_of(records: Sequence[Record], card: Card, stride: float | None) -> Examples:
    """A recording's trials, where it has any of the kind that the model was trained on; else all of it, in turn."""
    sfreq, cuts, short, brief, cued = card.preprocessing.sfreq, [], [], [], 0
    for owner, record in enumerate(records):
        length = record.place.n_samples
        labelling, own = own_labelling(card, [record]), []
        for trial in () if stride else trial_finder(own_task(card, record), labelling)(record):
            if not (starts := window_starts(trial, length, card.samples, sfreq, labelling)):
                starts = [round((trial.onset + labelling.offset) * sfreq)]
                brief.append(f"{record.entry.path} at {trial.onset:g} s")
            own += [Cut(owner, start, 0, trial.label, "") for start in starts]
        cued += bool(own)
        if not own:
            step = max(round(stride * sfreq), 1) if stride else card.samples
            own = [Cut(owner, start, 0, "", "") for start in range(0, max(length - card.samples, 0) + 1, step)]
            short += [record.entry.path] * (length < card.samples)
        cuts += own
    if cued:
        log.info(
            "Windows follow the labelled trials in %d recording(s). --stride slides over all of them instead.", cued
        )
    if brief:
        log.warning(
            "%d trial(s) are shorter than the window of %g s, which runs on past their end: %s",
            *(len(brief), card.samples / sfreq, listed(brief, 3)),
        )
    if short:
        log.warning(
            "Shorter than the window of %g s, and filled up with zeros: %s", card.samples / sfreq, listed(short, 3)
        )
    return Examples.from_cuts(records, cuts, tuple(sorted({cut.label for cut in cuts} - {""})), card.samples, sfreq)


def cut_raw(raw: Any, preprocessing: Preprocessing, samples: int) -> tuple[np.ndarray, Montage]:
    """An MNE `Raw`, preprocessed whole and cut end to end: (windows, channels, samples) in microvolts."""
    from jaxeeg.io.formats.mne_objects import from_raw

    source = Preprocessed(from_raw(raw), preprocessing)
    signal = np.hstack(list(source.blocks())).astype(np.float32) * source.gain
    if not (count := signal.shape[1] // samples):
        raise InputError(f"The Raw is shorter than the model's window of {samples / preprocessing.sfreq:g} s.")
    cut = signal[:, : count * samples].reshape(len(signal), count, -1).swapaxes(0, 1)
    return cut, Montage(source.channels, source.positions)
