"""The examples' encoder, objective and target, through everything that the classes that ship can do."""

import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone

import jaxeeg
from examples.next_spectrum import Forecast
from examples.number_target import Number
from examples.patch_encoder import PatchEncoder
from jaxeeg import InputError, extend
from jaxeeg.data.simulate import write_edf
from jaxeeg.inference.loading import export, load_models
from jaxeeg.system.files import read_log, write_csv
from tests.support import CHANNELS, MINUTE_TSP, QUICK, noise, result_of

EXAMPLES = Path(__file__).parents[2] / "examples"
OWN = {"model": PatchEncoder, "objective": Forecast, "network": {"width": 16}}
LOOP = {"steps": 60, "batch_size": 8, "validation": {"batches": 1}, "checkpoints.every": 30, "log_every": 5}


@pytest.fixture(scope="module")
def pretrained(study, tmp_path_factory):
    return jaxeeg.pretrain(data=study, out=tmp_path_factory.mktemp("own") / "encoder", **OWN, **LOOP)


@pytest.fixture(scope="module")
def tuned(study, pretrained):
    settings = {**QUICK, "epochs": 20, "report": True, "optimizer.learning_rate": 0.01}
    return jaxeeg.finetune(data=study, out=pretrained.with_name("tuned"), pretrained=pretrained, **settings)


def test_the_examples_are_short():
    assert all(
        len((EXAMPLES / f"{name}.py").read_text().splitlines()) < 60 for name in ("patch_encoder", "next_spectrum")
    )


def test_pretraining_learns_and_reports_the_objectives_own_metrics(pretrained):
    (line,) = read_log(pretrained / "validation.jsonl")
    assert line["loss_total"] == line["loss_spectrum"] < 0.5 * line["untrained_spectrum"]
    assert {"loss", "loss_spectrum", "baseline_spectrum"} <= set(read_log(pretrained / "metrics.jsonl")[0])
    assert "Spectrum loss" in (pretrained / "report.html").read_text()
    assert not any(name.startswith(("pretext", "head")) for name in load_models(pretrained)[0].weights)


def test_it_resumes_to_the_same_losses_and_refuses_another_objective(study, pretrained, tmp_path):
    run = shutil.copytree(pretrained, tmp_path / "run")
    shutil.rmtree(run / "checkpoints" / "60")
    jaxeeg.pretrain(run / "config.toml", out=run)
    assert [x["loss"] for x in read_log(run / "metrics.jsonl")] == [
        x["loss"] for x in read_log(pretrained / "metrics.jsonl")
    ]
    with pytest.raises(InputError, match=r"objective.name: examples.next_spectrum:Forecast -> tsp"):
        jaxeeg.pretrain(data=study, out=run, **{**OWN, "objective": "tsp"}, **LOOP)


def test_it_is_tuned_exported_and_predicts_new_people(tuned, newcomers, tmp_path):
    assert result_of(tuned)["model"] == "examples.patch_encoder:PatchEncoder"
    assert "Confusion matrix" in (tuned / "report.html").read_text()
    table = jaxeeg.load(export(tuned, tmp_path / "export")).predict(newcomers)
    assert (table.predicted == table.label).mean() > 0.9
    pd.testing.assert_frame_equal(table, jaxeeg.load(tuned).predict(newcomers))


def test_the_estimators_take_the_class_and_start_from_the_pretrained_weights(pretrained):
    trials, labels = noise(8 * 4, 400).reshape(8, 4, 400), [0, 1] * 4
    described = {"sfreq": 200, "channels": CHANNELS}
    assert jaxeeg.Embedder(pretrained, **described).fit().transform(trials).shape == (8, 16)
    frozen = jaxeeg.EEGClassifier(pretrained=pretrained, freeze=True, epochs=1, **described).fit(trials, labels)
    for name, value in load_models(pretrained)[0].weights.items():
        np.testing.assert_array_equal(frozen.member_.weights[name], value)
    fitted = clone(jaxeeg.EEGClassifier(PatchEncoder, epochs=1, **described)).fit(trials, labels)
    np.testing.assert_array_equal(
        pickle.loads(pickle.dumps(fitted)).predict_proba(trials), fitted.predict_proba(trials)
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("settings", "loss"),
    [({"model": PatchEncoder}, "spatial"), ({"network": MINUTE_TSP, "objective": Forecast}, "spectrum")],
)
def test_own_classes_pair_with_those_that_ship(study, tmp_path, settings, loss):
    run = jaxeeg.pretrain(data=study, out=tmp_path / "encoder", **settings, **LOOP)
    (line,) = read_log(run / "validation.jsonl")
    assert line[f"loss_{loss}"] < line[f"untrained_{loss}"]
    tuned = jaxeeg.finetune(data=study, out=tmp_path / "tuned", pretrained=run, freeze=True, **{**QUICK, "epochs": 1})
    before, after = (load_models(folder)[0].weights for folder in (run, tuned))
    assert before and all(np.array_equal(after[name], value) for name, value in before.items())


def test_a_class_that_was_edited_since_is_refused(tuned, monkeypatch):
    class Wider(PatchEncoder):
        def __init__(self, spec, settings, rngs):
            super().__init__(spec, settings.replace(width=24), rngs)

    extend.register(Wider, name := result_of(tuned)["model"])
    try:
        with pytest.raises(InputError, match=r"no longer fits the weights in .*filters/bias: \(16,\) -> \(24,\)"):
            jaxeeg.load(tuned)
    finally:
        extend.register(PatchEncoder, name)


def write_ages(folder, ages):
    """A rhythm on C3 grows with the age, and no two people are alike."""
    for person, age in enumerate(ages):
        signal = noise(4, 4000, [person, len(ages)])
        signal[0] += 0.5 * float(age.replace("old", "0")) * np.sin(2 * np.pi * 10 * np.arange(4000) / 200)
        write_edf(folder / f"{person}.edf", signal, CHANNELS, 200, [])
    write_csv(
        folder / f"{folder.name}.csv",
        ["path", "subject", "label"],
        [(f"{n}.edf", n, age) for n, age in enumerate(ages)],
    )
    return folder / f"{folder.name}.csv"


def test_a_target_brings_its_loss_scores_columns_and_report(tmp_path):
    data, new = (
        write_ages(tmp_path / "old", [str(20 + 3 * n) for n in range(20)]),
        write_ages(tmp_path / "new", ["30.5", "65"]),
    )
    settings = {"model": PatchEncoder, "labels.window": 2, "epochs": 30, "optimizer.learning_rate": 0.01}
    run = jaxeeg.finetune(data=data, out=tmp_path / "run", target=Number, split="subject:2", **settings)
    result, table = result_of(run), pd.read_csv(run / "predictions.csv")
    assert list(table) == ["path", "onset", "predicted", "label", "person", "fold", "seed"]
    assert result["mae"] == pytest.approx((table.predicted - table.label).abs().mean())
    assert 0.5 < result["interval"]["r2"][0] < result["r2"] and result["per_person"][0]["r2"] is None
    assert all(words in (run / "report.html").read_text() for words in ("Mean absolute error", "Upper quartile"))
    for model, fold in zip(load_models(run), json.loads((run / "splits.json").read_text())["folds"], strict=True):
        ages = [20 + 3 * int(Path(path).stem) for path in fold["train"]]
        assert model.card.target_state["mean"] == pytest.approx(np.mean(ages)), "it learns from training labels alone"
    predicted = jaxeeg.load(export(run, tmp_path / "export")).predict(new)
    error = (predicted.predicted - predicted.label.astype(float)).abs().mean()
    rows = jaxeeg.evaluate([run, tmp_path / "export"], data=new, out=tmp_path / "scores")
    assert rows[0]["mae"] == pytest.approx(error) == rows[1]["mae_new_people"] and error < 10


def test_a_label_that_the_target_cannot_read_is_named_before_the_run_starts(tmp_path):
    data = write_ages(tmp_path / "eeg", ["20", "30", "old", "50"])
    with pytest.raises(InputError, match=r"2.edf has the label 'old', which the target .*Number cannot read"):
        jaxeeg.finetune(data=data, out=tmp_path / "run", model="eegnet", target=Number)
    assert not (tmp_path / "run").exists()


def test_a_target_can_change_only_the_loss_of_classes(study, tmp_path):
    class Doubled(extend.Classes):
        factor: int = 1

        def fit(self, text):
            return self.replace(factor=len(set(text)))

        def loss(self, outputs, labels):
            return self.factor * super().loss(outputs, labels)

    settings = {"data": study, "model": PatchEncoder, **QUICK, "epochs": 1, "log_every": 1}
    runs = [
        jaxeeg.finetune(out=tmp_path / name, target=own, **settings) for name, own in (("a", "class"), ("b", Doubled))
    ]
    plain, doubled = (read_log(run / "metrics.jsonl")[0]["loss"] for run in runs)
    assert doubled == pytest.approx(2 * plain) and result_of(runs[1])["classes"] == ["left", "right"]
