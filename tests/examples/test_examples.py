"""The examples, run as their page says."""

import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

EXAMPLES = Path(__file__).parents[2] / "examples"
pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("default_compiler")]


def run(name, folder, *arguments):
    line = [sys.executable, EXAMPLES / name, *arguments]
    done = subprocess.run(line, cwd=folder, capture_output=True, text=True, timeout=900, check=False)
    assert done.returncode == 0, done.stderr
    assert not re.search(r"\w+Warning", done.stderr), done.stderr
    assert ("Simulating" in done.stdout) == (not arguments)
    return done.stdout


def scores_in(output):
    return {model: float(score) for model, score in re.findall(r"(\w+): balanced accuracy (\d\.\d+)", output)}


def test_from_a_folder_and_a_manifest_to_predictions(tmp_path):
    run("manifest_to_predictions.py", tmp_path)
    table = pd.read_csv(tmp_path / "runs" / "example-predictions" / "predictions.csv")
    # The simulator's first person begins with open eyes and the second with closed ones, in turns of 30 s.
    is_closed = (table["onset"] // 30 + pd.factorize(table["path"])[0]) % 2 == 1
    assert len(table) == 48
    assert ((table["predicted"] == "eyes_closed") == is_closed).mean() > 0.7


def test_from_epochs_to_a_cross_validated_score(tmp_path):
    scores = scores_in(run("epochs_to_score.py", tmp_path))
    assert scores.keys() == {"tangent", "eegnet"} and min(scores.values()) > 0.7


def test_the_same_on_real_recordings(tmp_path, real_data):
    files = sorted(real_data.glob("eegmmidb/S*/S*R04.edf"))[:3]
    assert scores_in(run("epochs_to_score.py", tmp_path, *files, "--events", "T1", "T2")).keys() == {
        "tangent",
        "eegnet",
    }


def test_from_a_checkpoint_to_embeddings(tmp_path):
    run("checkpoint_to_embeddings.py", tmp_path)
    with np.load(tmp_path / "runs" / "example-embeddings" / "embeddings.npz") as arrays:
        embeddings, paths = arrays["embeddings"], arrays["path"]
    assert (len(embeddings), len(paths), len(set(paths))) == (96, 96, 4)
    assert np.isfinite(embeddings).all() and len(np.unique(embeddings, axis=0)) == 96


def test_predicting_a_number(tmp_path):
    errors = dict(re.findall(r"(\w+): mean absolute error ([\d.]+)", run("predict_a_number.py", tmp_path)))
    assert max(float(errors[name]) for name in ("spectrum", "tangent_ridge")) < float(errors["training_mean"]) / 2


def test_decoding_an_evoked_response(tmp_path):
    assert scores_in(run("evoked_response.py", tmp_path))["erp"] > 0.8


def test_explaining_a_model(tmp_path):
    output = run("explain_a_model.py", tmp_path)
    assert "By electrode: Pz\n" in output and "0.2 to 0.3 s, 0.3 to 0.4 s" in output
