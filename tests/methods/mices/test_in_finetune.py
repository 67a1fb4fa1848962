import json

import numpy as np
import pandas as pd
import pytest

from jaxeeg import InputError, finetune
from jaxeeg.jobs.finetune import run as stage
from jaxeeg.jobs.finetune.config import finetune_config
from jaxeeg.jobs.study.cells import checked
from jaxeeg.methods.mices.scoring import selected_folds


def test_only_training_windows_are_filtered_and_only_by_each_other(manifest):
    config, task, _ = finetune_config(None, {"data": manifest, "model": "eegnet", "split": "trial:2"})
    config, examples, folds = stage.split_examples(config, task)
    chosen, _ = selected_folds(examples, folds, config.selection)
    for before, after in zip(folds, chosen, strict=True):
        assert set(after.train) < set(before.train)
        assert after.validation.tolist() == before.validation.tolist() != []
        assert after.test.tolist() == before.test.tolist()
        assert len(set(zip(examples.people[after.train], examples.labels[after.train], strict=True))) == 6
    train = folds[0].train
    (alone,), _ = selected_folds(
        examples.subset(train), [folds[0]._replace(train=np.arange(len(train)))], config.selection
    )
    assert train[alone.train].tolist() == chosen[0].train.tolist()


def test_a_run_trains_on_the_kept_windows_and_tests_on_all(manifest, tmp_path, monkeypatch):
    trained, fit = [], stage.fit_folds

    def noting(run, examples, folds_data, *rest):
        trained.extend(len(fold_data.train) for fold_data in folds_data)
        return fit(run, examples, folds_data, *rest)

    monkeypatch.setattr(stage, "fit_folds", noting)
    run = finetune(data=manifest, out=tmp_path, model="spectrum", split="subject:3", select="mi-ces", report=False)
    counts = json.loads((run / "result.json").read_text())["selection"]["per_fold"]
    assert [fold["kept"] for fold in counts] == trained
    assert all(sum(fold["kept_by_class"].values()) == fold["kept"] < fold["windows"] == 80 for fold in counts)
    assert len(pd.read_csv(run / "predictions.csv")) == 120


def test_other_classes_need_an_ideal_example(trial_rows, write_manifest, tmp_path):
    manifest = write_manifest([(*row[:3], row[3].replace("right", "feet"), *row[4:]) for row in trial_rows])
    settings = {"data": manifest, "out": tmp_path, "model": "spectrum", "select": "mi-ces", "report": False}
    with pytest.raises(InputError, match=r"none for feet.*selection.electrodes"):
        finetune(**settings)
    run = finetune(**settings, selection={"electrodes": {"feet": ["Cz"]}})
    assert json.loads((run / "result.json").read_text())["selection"]["per_fold"][0]["kept_by_class"]["feet"] > 0


def test_planning_a_study_finds_unused_settings_without_scoring_windows(manifest, monkeypatch):
    monkeypatch.setattr("jaxeeg.methods.mices.scoring.score_windows", lambda *_: pytest.fail("windows were scored"))
    settings = {"data": manifest, "model": "spectrum", "select": "mi-ces", "selection": {"electrodes": {"ear": ["C3"]}}}
    assert list(checked("finetune", settings).given.unused) == ["selection.electrodes.ear"]
