"""Scores two classifiers with MOABB's own cross-session evaluation. Needs the `moabb` extra."""

import argparse
import tempfile

import mne
import moabb.datasets
from moabb.evaluations import CrossSessionEvaluation
from moabb.paradigms import LeftRightImagery

import jaxeeg

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("dataset", nargs="?", help="a MOABB imagery data set with several sessions, such as BNCI2014_001")
parser.add_argument("--subjects", nargs="+", type=int, default=[1], help="whom to score")
parser.add_argument("--epochs", type=int, default=15, help="how long the network trains")
arguments = parser.parse_args()
mne.set_log_level("ERROR")

if arguments.dataset:
    dataset = getattr(moabb.datasets, arguments.dataset)(subjects=arguments.subjects)
else:
    print("Simulating recordings of noise, so expect scores near 0.5.")
    dataset = moabb.datasets.FakeDataset(["left_hand", "right_hand"], n_runs=1, seed=0, subjects=arguments.subjects)

models = {"tangent": jaxeeg.EEGClassifier("tangent"), "eegnet": jaxeeg.EEGClassifier("eegnet", epochs=arguments.epochs)}
with tempfile.TemporaryDirectory() as folder:  # MOABB would otherwise keep the scores, and reuse them next time
    # Epochs carry the rate and the channels' names. For MOABB's arrays, give EEGClassifier `sfreq`.
    evaluation = CrossSessionEvaluation(LeftRightImagery(), [dataset], return_epochs=True, hdf5_path=folder)
    results = evaluation.process(models)
for model, score in results.groupby("pipeline", observed=True)["score"].mean().items():
    print(f"{model}: area under the ROC curve {score:.2f}")
