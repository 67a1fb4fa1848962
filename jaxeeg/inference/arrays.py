"""Trials that are already in memory, as arrays or MNE `Epochs`, on their way to a model."""

import math
import sys
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxeeg.config.given import message
from jaxeeg.data.examples import SAME_START
from jaxeeg.data.preprocessing.filters import Resampler
from jaxeeg.data.preprocessing.preprocess import Preprocessed, moments_of
from jaxeeg.data.settings import Preprocessing
from jaxeeg.data.store.records import Montage
from jaxeeg.data.windows import ArrayWindows, baselined
from jaxeeg.errors import InputError, listed
from jaxeeg.inference.applying import check_channels, cut_raw, preprocessing_for
from jaxeeg.inference.inputs import ModelInputs
from jaxeeg.inference.shifts import Shifts, warn_of_one_class
from jaxeeg.inference.trained import Outputs, TrainedModel, joint_outputs
from jaxeeg.io.channels.electrodes import positions_of
from jaxeeg.io.channels.names import canonical_names
from jaxeeg.io.recording import Recording
from jaxeeg.progress import log
from jaxeeg.runs.card import ModelCard


class Trials(NamedTuple):
    signal: np.ndarray  # (trials, channels, samples) float32, in microvolts if they came from Epochs
    montage: Montage
    sfreq: float | None
    is_named: bool  # whether the channels' names are known, and not merely their numbers
    start: float | None = None  # of Epochs, in seconds after their events


def is_raw(value: Any) -> bool:
    return "mne" in sys.modules and isinstance(value, sys.modules["mne"].io.BaseRaw)


def is_epochs(value: Any) -> bool:
    return "mne" in sys.modules and isinstance(value, sys.modules["mne"].BaseEpochs)


def is_epochs_list(value: Any) -> bool:
    """This is how scikit-learn's splitters hand over part of an Epochs object."""
    return isinstance(value, list | tuple) and bool(value) and all(map(is_epochs, value))


def as_trials(data: Any, sfreq: float | None, channels: Sequence[str] | None) -> Trials:
    if is_epochs_list(data):
        parts = [as_trials(epochs, sfreq, None if number else channels) for number, epochs in enumerate(data)]
        if len({(part.montage.channels, part.sfreq, part.signal.shape[2]) for part in parts}) > 1:
            raise InputError("The Epochs in X differ in channels, rate or length. Make them alike first.")
        return parts[0]._replace(signal=np.concatenate([part.signal for part in parts]))
    if is_epochs(data):
        from jaxeeg.io.formats.mne_objects import epochs_array

        signal, names, positions, rate = epochs_array(data)
        if sfreq is not None and not np.isclose(sfreq, rate):
            raise InputError(f"sfreq is {sfreq:g}, but the Epochs are at {rate:g} Hz. Leave sfreq out for Epochs.")
        if channels is not None and list(channels) != data.ch_names and tuple(channels) != tuple(names):
            log.warning("%s", message(["channels"], "Epochs name their own channels. To use fewer, pick them first"))
        return Trials(signal, Montage(names, positions), rate, True, float(data.tmin))
    try:
        signal = np.asarray(data, np.float32)
    except (TypeError, ValueError):
        raise InputError(
            f"X, a {type(data).__name__}, is neither MNE Epochs nor an array of equal trials. Epoch it first."
        ) from None
    if signal.ndim != 3 or 0 in signal.shape:
        raise InputError(f"X has the shape {signal.shape}. Give MNE Epochs or an array of (trials, channels, samples).")
    if channels is None:
        numbers = tuple(f"#{number + 1}" for number in range(signal.shape[1]))
        return Trials(signal, Montage(numbers, np.full((len(numbers), 2, 3), np.nan, np.float32)), sfreq, False)
    labels = [str(label) for label in channels]
    names = tuple(name or label for name, label in zip(canonical_names(labels), labels, strict=True))
    if len(set(names)) != signal.shape[1] or len(names) != signal.shape[1]:
        raise InputError(
            f"X has {signal.shape[1]} channels. `channels` must give each a different name, but it is: "
            f"{listed(labels, 12)}."
        )
    return Trials(signal, Montage(names, positions_of(names)), sfreq, True)


def unfiltered(sfreq: float, zscore: bool = False) -> Preprocessing:
    """What a model fitted to arrays records as its preprocessing: their rate, and the scale that it may need."""
    return Preprocessing(sfreq=max(round(sfreq), 1), highpass=None, lowpass=None, zscore=zscore)


def windows_of(
    trials: Trials, preprocessing: Preprocessing, montage: Montage | None = None, *, as_given: bool = False
) -> ArrayWindows:
    """Preprocesses each trial as a recording of its own or, `as_given`, only resamples it. Picks channels by name.

    A z-score spans all the trials, as it would their recording: one for each would erase their amplitudes.
    """
    signal, own, sfreq = trials.signal, trials.montage, trials.sfreq or preprocessing.sfreq
    if not as_given:
        steps = preprocessing.replace(zscore=False)
        sources = [Preprocessed(_recording(trial, own, sfreq), steps) for trial in signal]
        signal = np.stack([np.hstack(list(source.blocks())).astype(np.float32) * source.gain for source in sources])
        own = Montage(sources[0].channels, sources[0].positions)
    elif round(sfreq) != preprocessing.sfreq:
        resample = Resampler(sfreq, preprocessing)
        signal = np.stack([resample(trial, 0, 0, signal.shape[2]) for trial in signal])
    if preprocessing.zscore:
        mean, deviation = moments_of(signal)
        signal = (signal - mean) / deviation
    if montage is not None and montage.channels != own.channels:
        rows = np.array([own.channels.index(name) if name in own.channels else -1 for name in montage.channels])
        signal = np.where(rows[:, None] < 0, np.float32(np.nan), signal[:, rows])
    return ArrayWindows(signal, preprocessing.sfreq, montage or own)


def windows_for(card: ModelCard, trials: Trials) -> ArrayWindows:
    """The trials as a trained model takes them. Without names, they must have its channels in its order."""
    if not card.channels:
        if not trials.is_named:
            log.warning("X has no channel names, so the encoder cannot tell where they lie. Give `channels`.")
        return windows_of(trials, card.preprocessing)
    if trials.start is not None and card.start is not None and abs(trials.start - card.start) > SAME_START:
        log.warning(
            "The Epochs begin %g s after their events, and the training windows %g s after theirs. Set tmin = %g.",
            *(trials.start, card.start, card.start),
        )
    if not trials.is_named:
        if trials.signal.shape[1] != len(card.channels):
            raise InputError(
                f"X has {trials.signal.shape[1]} channels, and the model has {len(card.channels)}. Name those of X "
                "with `channels`, so that they can be matched."
            )
        trials = trials._replace(montage=card.montage)
    if not card.preprocessing.channels:
        check_channels(card, "X", trials.montage.channels)
    saw_only_arrays = not (card.trained_on.recordings or card.pretrained_on.recordings or card.published)
    preprocessing = preprocessing_for(card, trials.montage.channels)
    windows = windows_of(trials, preprocessing, card.montage, as_given=saw_only_arrays)
    instant = math.ceil(windows.sfreq / (trials.sfreq or windows.sfreq))
    if 0 < (extra := windows.samples - card.samples) <= instant:  # Epochs include their last instant
        kept = windows.read(np.arange(len(windows)))[:, : card.samples]
        windows = ArrayWindows(kept.swapaxes(1, 2), windows.sfreq, windows.montage)
    elif extra:
        seconds = [samples / card.preprocessing.sfreq for samples in (windows.samples, card.samples)]
        raise InputError(
            f"The trials last {seconds[0]:g} s, and the model takes {seconds[1]:g} s. Crop them, or check `sfreq`."
        )
    return windows


def windows_of_raw(card: ModelCard, raw: Any) -> tuple[ArrayWindows, np.ndarray]:
    """An MNE `Raw`, preprocessed whole and cut end to end, and each window's onset in seconds."""
    signal, montage, onsets = cut_raw(raw, card)
    trials = Trials(signal, montage, sfreq := card.preprocessing.sfreq, True)
    return windows_of(trials, unfiltered(sfreq), card.montage if card.channels else None, as_given=True), onsets


def array_outputs(models: Sequence[TrainedModel], windows: ArrayWindows, batch_size: int, *, embed: bool) -> Outputs:
    """The first model's embeddings or all models' mean predictions, with the warnings that files get."""
    card, shifts = models[0].card, Shifts()
    inputs = ModelInputs(baselined(windows, card.labels.baseline_samples(windows.sfreq)), card)
    if (bad := np.flatnonzero(2 * inputs.scaled.good.sum(1) < inputs.scaled.good.any(0).sum().clip(1))).size:
        log.warning("In %d window(s) of X most channels are flat or missing. They are kept: %s", bad.size, listed(bad))
    shifts.look(card, inputs.scaled, np.arange(len(windows)))
    shifts.warn()
    outputs = joint_outputs(models, inputs, batch_size=batch_size, embed=embed)
    if not embed:
        warn_of_one_class(card, outputs.predictions)
    return outputs


def _recording(trial: np.ndarray, montage: Montage, sfreq: float) -> Recording:
    return Recording(
        path="X",
        sfreq=sfreq,
        n_samples=trial.shape[1],
        channels=montage.channels,
        positions=montage.positions,
        read_samples=lambda start, stop: trial[:, start:stop].copy(),
    )
