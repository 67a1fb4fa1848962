"""The study files in the repository, on miniatures and on the real corpora."""

import csv
import json
import os
import tomllib
from pathlib import Path

import pytest

from jaxeeg.jobs.study.run import Study
from jaxeeg.models.registry import MODELS
from jaxeeg.runs.folder import read_config
from jaxeeg.settings import flattened
from tests.miniatures import WRITERS
from tests.models.checkpoint_files import biot_tensors, save, state_dict
from tests.models.support import TINY
from tests.support import MINUTE_TSP, UNOPTIMISED, command, result_of

FINETUNE = Path(__file__).parents[3] / "finetune"
PRETRAINING = ("seed-v", "seed-ger", "seed-fra", "emotionhelper", "tuab", "hbn", "tdbrain", "predct")
SHRUNKEN = {
    "pretrain": {"network": MINUTE_TSP, "steps": 2, "batch_size": 2, "masking.buckets": 1, "validation.share": 0},
    "finetune": {"epochs": 1, "batch_size": 8, "seeds": [42, 0], "grid.learning_rate": [1e-4]},
    "finetune.labels": {"window": 1, "stride": 10},
}


@pytest.fixture(scope="module")
def corpora(tmp_path_factory):
    folder = tmp_path_factory.mktemp("corpora")
    fewer = {"seed": {"recordings": [(1, 20131027)]}, "seed-iv": {"recordings": [(1, 1)]}, "tuev": {"train": 2}}
    for name in (*PRETRAINING, *fewer):
        (folder / name).mkdir()
        WRITERS[name](folder / name, **fewer.get(name, {}))
    (folder / "biot").mkdir()
    save(state_dict(biot_tensors(18)), folder / "biot" / "EEG-six-datasets-18-channels.ckpt")
    return folder


def lines_of(path):
    with path.open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def shrunken_table(name, corpora, out, more):
    keys = [*flattened(SHRUNKEN), ("pretrain.data", str(corpora / "tuab")), *flattened(more)]
    environment = {**os.environ, "JAXEEG_CORPORA": str(corpora), **UNOPTIMISED}
    assignments = [f"--set={key}={json.dumps(value)}" for key, value in keys]
    done = command("study", FINETUNE / name, "--out", out, *assignments, env=environment)
    assert done.returncode == 0, done.stderr
    return lines_of(out / "table.csv")


@pytest.mark.slow
def test_all_of_table_2_passes_its_checks_and_follows_the_papers_protocol(corpora, tmp_path, monkeypatch):
    monkeypatch.setenv("JAXEEG_CORPORA", str(corpora))
    jobs = Study(FINETUNE / "tsp-table-2.toml", tmp_path).jobs("finetune")
    protocols = [[job.settings[key] for key in ("seeds", "monitor", "grid", "split")] for job in jobs]
    grid = {"learning_rate": [1e-4, 5e-5], "weight_decay": [0.05, 0.0005, 0.1]}
    assert protocols == [[[42, 0, 10], "kappa", grid, "given"]] * 30


@pytest.mark.slow
def test_table_2_runs_to_its_table(corpora, tmp_path):
    # Each network is compiled anew for each data set, so a baseline meets only one here. BIOT's file fixes its size.
    names = ["seed", "seed-iv", "tuev"]
    baselines = ["st-transformer", "cnn-transformer", "sparcnet", "contrawr", "ffcl", "biot"]
    rows = {row: {"skip": [name for name in names if name != names[i % 3]]} for i, row in enumerate(baselines)}
    for row in baselines[:-1]:
        rows[row]["network"] = TINY[row][1]
    more = {"rows": rows, "finetune.grid.weight_decay": [0.05]}
    lines = shrunken_table("tsp-table-2.toml", corpora, tmp_path, more)
    assert len(lines) == (6 + 4 * 3) * 2
    assert all(line["mean"] and line["deviation"] and line["published"] for line in lines)
    assert [lines[-1][key] for key in ("row", "dataset", "measure", "published")] == ["tsp", "tuev", "kappa", "0.5261"]
    assert float(lines[-1]["mean"]) == result_of(tmp_path / "rows" / "tsp" / "tuev")["kappa"]
    scratch, tuned = (read_config(tmp_path / "rows" / row / "tuev") for row in ("scratch", "tsp"))
    assert (scratch["network"], scratch["preprocessing"]) == (tuned["network"], tuned["preprocessing"])
    assert (scratch["pretrained"], tuned["pretrained"]) == ("none", str(tmp_path / "encoders" / "tsp"))


@pytest.mark.slow
def test_table_3_runs_to_its_table(corpora, tmp_path):
    lines = shrunken_table("tsp-table-3.toml", corpora, tmp_path, {})
    assert [line["published"] for line in lines if line["mean"]] == ["0.6438", "0.4335", "0.6409", "0.4301"]
    assert read_config(tmp_path / "encoders" / "more-spatial")["objective"]["spatial_weight"] == 0.8
    assert [len(fit["grid"]) for fit in result_of(tmp_path / "rows" / "more-spatial" / "seed")["per_fold"]] == [3, 3]


@pytest.mark.slow
def test_the_case_study_scores_each_person(tmp_path):
    (tmp_path / "bci").mkdir()
    chosen = {"datasets.bci-iv-2a.data": WRITERS["bci-iv-2a"](tmp_path / "bci"), "finetune.epochs": 2}
    file, rows = FINETUNE / "case-study.toml", ["eegnet", "eegnet-gate", "eegnet-gate-shuffled", "eegnet-gate-random"]
    chosen["finetune.batch_size"] = 8
    assert len(Study(file, tmp_path / "out", chosen, datasets=["bci-iv-2a"]).jobs()) == 21
    study = Study(file, tmp_path / "out", chosen, rows=rows, datasets=["bci-iv-2a"])
    study.run(study.jobs())
    assert study.tabulate().table["warnings"] == []
    lines = lines_of(study.out / "people.csv")
    assert [line["row"] for line in lines if line["person"] == "bci-iv-2a/A01"] == rows
    assert read_config(tmp_path / "out" / "rows" / rows[-1] / "bci-iv-2a")["case"]["control"] == "random"
    assert "| eegnet-gate-random | eegnet |" in (tmp_path / "out" / "table.md").read_text(encoding="utf-8")


def test_every_model_has_a_row_on_the_open_tasks():
    rows = tomllib.loads((FINETUNE / "open-tasks.toml").read_text(encoding="utf-8"))["rows"]
    rows |= tomllib.loads((FINETUNE / "published-models.toml").read_text(encoding="utf-8"))["rows"]
    assert set(MODELS) - set(rows) == set()


@pytest.mark.slow
def test_the_open_tasks_pass_their_checks(real_data, tmp_path):
    jobs = {job.name: job.settings for job in Study(FINETUNE / "open-tasks.toml", tmp_path).jobs()}
    assert all(name.split("/")[1] == settings["model"] for name, settings in jobs.items() if "aligned" not in name)
    assert "rows/eegnet/imagery-8-30" in jobs and "rows/biot/imagery-8-30" not in jobs
