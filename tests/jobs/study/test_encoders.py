"""Pretraining within a study, and keeping each fold's test people out of it."""

import csv
import json
import shutil

import pytest
from sklearn.metrics import cohen_kappa_score, roc_auc_score

from jaxeeg.cli.study import study
from jaxeeg.errors import InputError, RunError
from jaxeeg.jobs.study import plan
from jaxeeg.jobs.study.run import Study
from jaxeeg.runs.folder import read_config
from tests.support import MINUTE_TSP, result_of, write_study


@pytest.fixture
def tables(people):
    sizes = {"steps": 2, "batch_size": 4, "network": MINUTE_TSP, "validation": {"share": 0}}
    return {
        "pretrain": {"data": str(people), "model": "tiny", **sizes},
        "finetune": {"split": "subject:2", "epochs": 1, "batch_size": 4},
        "encoders": {"own": {"per_fold": True}},
        "rows": {"tuned": {"encoder": "own"}},
    }


def test_a_fold_excludes_every_data_sets_test_people_and_whoever_shares_their_recordings(
    write, tables, people, tmp_path
):
    others = write_study(tmp_path / "others", people=6, seed=1)
    shutil.copy(others / "sub-01" / "task.edf", others / "sub-02" / "copy.edf")
    unlabelled = write_study(tmp_path / "unlabelled", people=3, seed=2)
    shutil.copy(people / "sub-02" / "task.edf", unlabelled / "sub-01" / "copy.edf")
    tables["pretrain"] |= {"data": [str(unlabelled), str(people), str(others)], "exclude": ["unlabelled/03"]}
    file = write(**tables, datasets={"a": {"data": str(people)}, "b": {"data": str(others)}})
    for limit in (None, ["a"]):
        first, second = Study(file, tmp_path / "out", datasets=limit).jobs("pretrain")
        assert set(first.settings["exclude"]) == {
            *("people/01", "people/03", "others/01", "others/03", "others/05"),
            *("others/02", "unlabelled/03"),
        }
        # The one recording of people/02 is in the pretraining data only as that of unlabelled/01.
        assert set(second.settings["exclude"]) == {
            *("people/04", "others/02", "others/04", "others/06"),
            *("others/01", "unlabelled/01", "unlabelled/03"),
        }


def test_an_encoder_per_data_set_excludes_all_of_its_people(write, tables, people, tmp_path):
    others = write_study(tmp_path / "others", people=3, seed=1)
    tables["pretrain"] |= {"data": [str(people), str(others)], "objective": {"name": "supervised"}}
    tables["encoders"] = {"own": {"per_dataset": True}}
    file = write(**tables, datasets={"a": {"data": str(people)}, "b": {"data": str(others)}})
    first, second, *tuned = Study(file, tmp_path / "out").jobs()
    assert first.settings["exclude"] == ["people/01", "people/02", "people/03", "people/04"]
    assert second.settings["exclude"] == ["others/01", "others/02", "others/03"]
    assert [job.needs.name for job in tuned] == ["encoders/own/without-a", "encoders/own/without-b"]
    with pytest.raises(InputError, match="per_dataset leaves nobody"):
        Study(file, tmp_path / "out", {"pretrain.data": str(people)})


def test_a_study_of_an_earlier_release_keeps_its_default_encoder(write, tables, tmp_path):
    tables["pretrain"], out = {"data": tables["pretrain"]["data"]}, tmp_path / "out"
    tables["rows"]["tuned"]["scratch"] = True
    Study(write(**tables), out).run([])
    assert Study(write(**tables), out).jobs()[0].settings["model"] == "wave"
    (out / "run.json").write_text('{"format_version": 1, "stage": "study", "jaxeeg": "0.1.0"}')
    assert Study(write(**tables), out).jobs()[0].settings["model"] == "tsp"


def test_scratch_takes_the_encoders_architecture_and_needs_no_pretraining(write, tables, tmp_path):
    tables["pretrain"]["preprocessing"] = {"highpass": 2}
    (job,) = Study(write(**tables), tmp_path / "out", {"rows.tuned.scratch": True}).jobs()
    assert (job.settings["network"]["width"], job.settings["preprocessing"]["highpass"]) == (MINUTE_TSP["width"], 2)
    assert "pretrained" not in job.settings


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"encoders.own.step": 1}, "encoder own: Unknown setting 'step'"),
        ({"encoders.own.data": "nowhere"}, "nowhere does not exist"),
        ({"encoders.own.exclude": ["people/09"]}, "people/09, who are not in the data"),
        ({"encoders.own.objective.target_weights": "nowhere.ckpt"}, "encoder own: .*nowhere.ckpt"),
        ({"encoders.own.checkpoint": "run"}, "cannot be pretrained per fold"),
        ({"rows.tuned.model": "eegnet"}, "decides the model"),
        ({"rows.tuned.network.width": 32}, "network.width: 16 -> 32"),
        ({"finetune.split": "trial:2"}, "nobody is left"),
    ],
)
def test_encoders_are_checked_before_they_exist(write, tables, tmp_path, overrides, message):
    with pytest.raises(InputError, match=message):
        Study(write(**tables), tmp_path / "out", overrides)


def test_fine_tuning_waits_for_its_encoder(write, tables, tmp_path):
    study(write(**tables), str(tmp_path / "out"), only="finetune")
    assert [path.name for path in (tmp_path / "out").iterdir()] == ["run.json"]


@pytest.mark.slow
def test_folds_are_pooled_before_scoring_and_an_encoder_can_be_reused(write, tables, tmp_path):
    out, file = tmp_path / "out", write(**tables, measures=["kappa"])
    study(file, str(out), assignments=["finetune.seeds=[3, 1]"])
    lines = []
    for fold in (0, 1):
        run = out / "rows" / "tuned" / "hands" / f"fold{fold}"
        assert read_config(run)["pretrained"] == str(out / "encoders" / "own" / f"fold{fold}")
        lines += csv.DictReader((run / "predictions.csv").read_text().splitlines())
    kappas = [
        cohen_kappa_score(*([line[key] for line in lines if line["seed"] == seed] for key in ("label", "predicted")))
        for seed in "31"
    ]
    pooled = json.loads((out / "rows" / "tuned" / "hands" / "pooled.json").read_text())
    assert [seed["kappa"] for seed in pooled["per_seed"]] == pytest.approx(kappas)
    areas = [
        roc_auc_score(*zip(*((line["label"] == "right", float(line["p_right"])) for line in own), strict=True))
        for own in ([line for line in lines if line["seed"] == seed] for seed in "31")
    ]
    assert [seed["auroc"] for seed in pooled["per_seed"]] == pytest.approx(areas, abs=0.005)
    assert (pooled["people"], pooled["windows"]) == (4, 32)
    assert result_of(out)["cells"][0]["scores"]["kappa"]["mean"] == pytest.approx(sum(kappas) / 2)
    with pytest.raises(InputError, match="steps: 2 -> 3"):
        study(file, str(out), assignments=["pretrain.steps=3"])

    tables["encoders"] = {"own": {"checkpoint": "out/encoders/own/fold0"}}
    study(write(**tables), str(tmp_path / "again"))
    assert not (tmp_path / "again" / "encoders").exists()
    assert "2 test people were in the pretraining data" in result_of(tmp_path / "again")["warnings"][0]


@pytest.mark.slow
def test_a_leak_into_pretraining_fails_the_cell(write, tables, tmp_path, monkeypatch):
    monkeypatch.setattr(plan, "people_to_exclude", lambda tested, known: tested - {"people/03"})
    with pytest.raises(RunError, match="tuned on hands"):
        study(write(**tables), str(tmp_path / "out"))
    (cell,) = result_of(tmp_path / "out")["cells"]
    assert "is tested on people/03" in cell["failure"] and cell["scores"]["balanced_accuracy"]["mean"] is None
