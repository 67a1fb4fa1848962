"""Windows around events: their place, their baseline, rejection, rare classes and the average response."""

import json

import mne
import numpy as np
import pandas as pd
import pytest
from pyriemann.estimation import ERPCovariances
from pyriemann.tangentspace import TangentSpace
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import roc_auc_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import jaxeeg
from jaxeeg import InputError
from jaxeeg.data.simulate import write_edf
from jaxeeg.data.windows import microvolts
from jaxeeg.io.recording import Event
from jaxeeg.jobs.finetune.config import finetune_config
from jaxeeg.jobs.finetune.run import split_examples
from tests.support import CHANNELS, noise, result_of

EVENTS = [Event(1.0 + 1.2 * i, 0.1, "other" if i % 10 else "target") for i in range(60)]
BLINKS = (3, 4, 10)  # of these events; the last is a target
EPOCH = {"epoch": [-0.2, 0.8], "baseline": [-0.2, 0], "reject": 300}
UNFILTERED = {"highpass": None, "lowpass": None}


@pytest.fixture(scope="module")
def oddball(tmp_path_factory):
    """One stimulus in ten evokes a wave on O1 that peaks at 0.3 s."""
    folder = tmp_path_factory.mktemp("evoked") / "oddball"
    for person in range(4):
        signal = noise(4, 75 * 200, person) + np.linspace(-30, 30, 75 * 200)
        for number, (onset, _, name) in enumerate(EVENTS):
            signal[2, round(onset * 200) + 40 :][:41] += 80 * np.hanning(41) * (name == "target")
            signal[0, round(onset * 200) + 80 :][:41] += 400 * np.hanning(41) * (number in BLINKS)
        write_edf(folder / f"sub-{person}" / "task.edf", signal, CHANNELS, 200, EVENTS)
    return folder


@pytest.fixture(scope="module")
def run(oddball):
    return jaxeeg.finetune(data=oddball, out=oddball.with_name("run"), model="erp", split="subject:2", labels=EPOCH)


def examples_of(data, **labels):
    settings = {"data": data, "model": "erp", "split": "trial", "preprocessing": UNFILTERED, "labels": labels}
    return split_examples(*finetune_config(None, settings)[:2])[1]


def mne_epochs(path, **options):
    raw = mne.io.read_raw(path, preload=True, verbose=False)
    return mne.Epochs(raw, *mne.events_from_annotations(raw, verbose=False), preload=True, verbose=False, **options)


def test_the_windows_are_mnes_epochs(oddball):
    examples = examples_of(path := oddball / "sub-0" / "task.edf", **EPOCH)
    epochs = mne_epochs(path, tmin=-0.2, tmax=0.795, baseline=(None, -0.005), reject={"eeg": 300e-6})
    ours = microvolts(examples.windows(examples.records[0].montage), np.arange(len(examples)))
    np.testing.assert_allclose(ours, epochs.get_data(units="uV"), atol=0.1)
    assert len(ours) == 57


def test_an_epoch_counts_from_the_stimulus_in_a_file_of_epochs_too(oddball, tmp_path):
    epochs = mne_epochs(oddball / "sub-0" / "task.edf", tmin=-0.3, tmax=0.85, baseline=None)
    epochs.save(tmp_path / "sub-0-epo.fif", verbose=False)
    examples = examples_of(tmp_path / "sub-0-epo.fif", epoch=[-0.2, 0.8], baseline=[-0.2, 0])
    ours = microvolts(examples.windows(examples.records[0].montage), np.arange(len(examples)))
    expected = epochs.crop(-0.2, 0.795).apply_baseline((None, -0.005), verbose=False).get_data(units="uV")
    np.testing.assert_allclose(ours, expected, rtol=1e-3, atol=0.1)


def test_rejections_are_counted_by_class_and_a_rare_class_is_still_found(run, oddball, tmp_path):
    result = result_of(run)
    assert result["rejected"] == {"other": 8, "target": 4}
    assert any("other 8 of 216, target 4 of 24" in warning for warning in result["warnings"])
    unweighted = {"model": "erp", "split": "subject:2", "labels": EPOCH, "class_weights": "equal", "report": False}
    plain = result_of(jaxeeg.finetune(data=oddball, out=tmp_path / "plain", **unweighted))
    assert result["balanced_accuracy"] > 0.8 > plain["balanced_accuracy"]
    (row,) = jaxeeg.evaluate(run, data=oddball, out=tmp_path / "scores")
    assert (row["windows"], row["auroc"]) == (228, pytest.approx(result["auroc"]))


def test_the_report_shows_each_classs_average_response(run):
    responses = json.loads((run / "responses.json").read_text())
    other, target = np.array(responses["means"])[:, responses["channels"].index("O1")]
    assert responses["times"][np.argmax(target - other)] == pytest.approx(0.3, abs=0.03)
    assert (responses["windows"], responses["times"][0]) == ([208, 20], -0.2)
    page = (run / "report.html").read_text()
    assert "Average responses" in page and "Rejected by amplitude" in page


def test_prediction_keeps_every_epoch_and_subtracts_the_baseline_of_arrays_too(oddball, tmp_path):
    settings = {"model": "eegnet", "epochs": 1, "split": "final", "preprocessing": UNFILTERED, "report": False}
    model = jaxeeg.load(jaxeeg.finetune(data=oddball, out=tmp_path, labels=EPOCH, **settings))
    from_file = model.predict(path := oddball / "sub-0" / "task.edf")
    np.testing.assert_allclose(from_file["onset"], [event.onset - 0.2 for event in EVENTS])
    from_epochs = model.predict(mne_epochs(path, tmin=-0.2, tmax=0.8, baseline=None))
    np.testing.assert_allclose(from_epochs["p_target"], from_file["p_target"], atol=1e-3)


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        ({"baseline": [-0.2, 0]}, "within labels.epoch, which is not set"),
        ({"epoch": [0, 0.8], "baseline": [-0.2, 0]}, r"within labels.epoch, which is \[0.0, 0.8\]"),
        ({"epoch": [0.8, -0.2]}, "the start must lie before the end"),
        ({"epoch": [0, 0.8], "reject": 100e-6}, r"0.0001 µV leaves no window in oddball.*check the unit"),
        ({"offset": -0.2, "window": 1}, "For one window around each event, set labels.epoch"),
    ],
)
def test_bad_settings(oddball, labels, message):
    with pytest.raises(InputError, match=message):
        examples_of(oddball, **labels)


@pytest.mark.slow
def test_erp_scores_as_pyriemann_does_on_muses_own_files(real_data, tmp_path):
    run = jaxeeg.finetune(data=real_data / "muse", task="p300", model="erp", out=tmp_path, report=False)
    table, trials, labels = pd.read_csv(run / "predictions.csv"), [], []
    for path in table["path"].unique():
        rows = pd.read_csv(path).to_numpy()
        raw = mne.io.RawArray(rows[:, 1:5].T, mne.create_info(4, 256, "eeg"), verbose=False)
        signal = raw.filter(1, 30, method="iir", verbose=False).get_data()
        for at in np.flatnonzero(rows[:-205, -1]):
            trials.append((signal[:, at : at + 205], rows[at, -1] == 2, table["fold"][table["path"] == path].iloc[0]))
    trials, labels, folds = map(np.array, zip(*trials, strict=True))
    regression, scores = LogisticRegression(C=0.01, class_weight="balanced"), np.zeros(len(labels))
    direct = make_pipeline(ERPCovariances(), TangentSpace(), StandardScaler(), regression)
    for fold in range(4):
        direct.fit(trials[folds != fold], labels[folds != fold])
        scores[folds == fold] = direct.predict_proba(trials[folds == fold])[:, 1]
    assert result_of(run)["auroc"] == pytest.approx(roc_auc_score(labels, scores), abs=0.01)
