"""Whether what the motor electrodes tell of imagery in `eegmmidb` is the eyes' signal, which reaches them too."""

import argparse
from pathlib import Path

import mne
import numpy as np
from sklearn.metrics import balanced_accuracy_score
from sklearn.model_selection import PredefinedSplit, cross_val_predict

import jaxeeg

EYES, MOTOR = ["Fp1", "Fp2", "AF7", "AF8", "F7", "F8"], ["FC3", "FC4", "C3", "C4", "CP3", "CP4"]
SFREQ = 160

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("corpus", type=Path, help="the folder of eegmmidb")
corpus = parser.parse_args().corpus

trials, cleaned, labels, folds = [], [], [], []
for number in range(16):
    own = []
    for run in (4, 8, 12):
        recording = jaxeeg.read(corpus / f"S{number + 1:03d}" / f"S{number + 1:03d}R{run:02d}.edf")
        rows = [recording.channels.index(name) for name in EYES + MOTOR]
        signal = mne.filter.filter_data(recording.data[rows].astype(float), SFREQ, 0.5, None, verbose=False)
        cues = [event for event in recording.events if event.name in ("T1", "T2")]
        own += [signal[:, round(event.onset * SFREQ) :][:, : 4 * SFREQ] for event in cues]
        labels += [event.name == "T2" for event in cues]
    # The eyes' part is what the left-right differences beside them predict. No label goes into that.
    windows = np.array(own)
    sideways, motor = windows[:, 0:6:2] - windows[:, 1:6:2], windows[:, 6:]
    spread = np.linalg.lstsq(np.hstack(list(sideways)).T, np.hstack(list(motor)).T)[0]
    trials += own
    cleaned += list(motor - spread.T @ sideways)
    folds += [number % 4] * len(own)

signals, is_right = np.array(trials), np.array(labels)
contrast = (signals[is_right].mean(0) - signals[~is_right].mean(0))[:, round(0.4 * SFREQ) : round(0.8 * SFREQ)].mean(1)
for row in range(0, 12, 2):
    left, right = (EYES + MOTOR)[row : row + 2]
    print(f"{left} - {right}, right fist minus left, 0.4 to 0.8 s: {contrast[row] - contrast[row + 1]:.1f} µV")
for title, data in (("as recorded", signals[:, 6:]), ("without the eyes' part", np.array(cleaned))):
    classifier = jaxeeg.EEGClassifier("eegnet", sfreq=SFREQ, channels=MOTOR)
    predicted = cross_val_predict(classifier, data, is_right, cv=PredefinedSplit(folds))
    print(f"Motor electrodes {title}: balanced accuracy {balanced_accuracy_score(is_right, predicted):.3f}")
