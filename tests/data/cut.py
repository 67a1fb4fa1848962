"""Recordings with marks and seams, and the windows that they give."""

import mne
import numpy as np
import scipy.io

from jaxeeg.data.examples import labelled_examples, settled
from jaxeeg.data.settings import Labelling
from tests.miniatures.containers import eeglab_struct, records
from tests.support import CHANNELS, noise, store_of


def raw_of(seconds, notes=(), sfreq=250, seed=0, first_samp=0, signal=None):
    """`notes` are (onset, duration, name) and optionally channels."""
    signal = noise(4, round(seconds * sfreq), seed) if signal is None else signal
    raw = mne.io.RawArray(signal * 1e-6, mne.create_info(list(CHANNELS), sfreq, "eeg"), first_samp, verbose="error")
    onsets, durations, names = ([note[column] for note in notes] for column in range(3))
    channels = [note[3] if len(note) > 3 else () for note in notes]
    return raw.set_annotations(mne.Annotations(onsets, durations, names, ch_names=channels))


def saved(raw, path):
    path.parent.mkdir(parents=True, exist_ok=True)
    raw.save(path, verbose="error")
    return path


def write_epochs(path, count=6, sfreq=250, length=750, duration=0.0, **fields):
    """EEGLAB epochs with an event 1 s into each. All but the last 2 s of an epoch are a hundred times as large."""
    trials = noise(4 * count, length).reshape(count, 4, length)
    trials[..., : length - 2 * sfreq] *= 100
    eeg = eeglab_struct(np.hstack(trials), sfreq, CHANNELS)
    events = [(float(n * length + sfreq + 1), "ab"[n % 2], duration * sfreq) for n in range(count)]
    eeg.update(data=trials.transpose(1, 2, 0), pnts=float(length), trials=float(count), xmin=-1.0)
    eeg.update(event=records(["latency", "type", "duration"], events), **fields)
    scipy.io.savemat(path, {"EEG": eeg}, appendmat=False)
    return path


def examples_in(source, **labelling):
    return examples_from(store_of(source), **labelling)


def examples_from(store, **labelling):
    found = store.records
    return labelled_examples(found, None, settled(found, None, Labelling(**labelling), 200), 200)


def missing(source):
    """For each channel that has any, the stored stretches without signal, in seconds."""
    (record,) = store_of(source).records
    edges = (np.flatnonzero(np.diff(row, prepend=False, append=False)) / 200 for row in np.isnan(record.signal().T))
    spans = zip(record.montage.channels, edges, strict=True)
    return {name: own.round(1).reshape(-1, 2).tolist() for name, own in spans if own.size}


def everywhere(*spans):
    return {name: [list(span) for span in spans] for name in CHANNELS}
