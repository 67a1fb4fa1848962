"""A study warns of a key only if none of the runs that get it uses it."""

import html
import tomllib
from pathlib import Path

import pytest

import jaxeeg
from jaxeeg.cli.study import study
from jaxeeg.jobs.study.run import Study
from jaxeeg.progress import collected_warnings
from tests.jobs.test_unused_settings import unused
from tests.support import MINUTE_TSP, result_of, write_study

ROOT = Path(__file__).parents[3]
MIXED = {"spectrum": {}, "eegnet": {}}


def said(file, out, overrides=None, **chosen):
    with collected_warnings() as warnings:
        Study(file, out, overrides, **chosen)
    return unused(warnings)


def test_a_key_that_no_row_uses_is_named_once_and_by_the_study(write, tmp_path, caplog):
    study(write(finetune={"split": "subject:2", "epochs": 3}), str(out := tmp_path / "out"))
    (warning,) = unused(caplog.messages)
    assert warning.startswith("The setting finetune.epochs has no effect: spectrum is") and "; tangent is" in warning
    assert result_of(out)["warnings"] == [warning]
    assert warning in html.unescape((out / "report.html").read_text(encoding="utf-8"))
    assert unused(result_of(out / "rows" / "spectrum" / "hands")["warnings"]) == []


@pytest.mark.parametrize(
    ("overrides", "rows", "key"),
    [
        ({}, None, None),
        ({}, ["spectrum"], None),
        ({"finetune.epochs": 5}, ["spectrum"], "finetune.epochs"),
        ({"rows.spectrum.epochs": 5, "rows.eegnet.batch_size": 4}, None, "rows.spectrum.epochs"),
        ({"rows.eegnet.epochs": 5}, None, "finetune.epochs"),
        ({"datasets.hands.selection.threshold": 0.1}, None, "datasets.hands.selection.threshold"),
        ({"rows.eegnet.on.hands.labels.stride": 1}, None, "rows.eegnet.on.hands.labels.stride"),
        ({"finetune.model": "tsld"}, None, "finetune.model"),
        ({"pretrain.steps": 5}, None, "pretrain.steps"),
        ({"encoders.spare.steps": 5}, None, "encoders.spare"),
        ({"rows.eegnet.published.hands.kappa": 0.5}, None, "rows.eegnet.published.hands.kappa"),
    ],
)
def test_a_shared_key_needs_only_one_run_that_uses_it(write, tmp_path, overrides, rows, key):
    found = said(write(finetune={"epochs": 3}, rows=MIXED), tmp_path / "out", overrides, rows=rows)
    assert [text.split()[2] for text in found] == ([key] if key else [])


def test_a_recipes_keys_count_unless_they_are_defaults_or_overridden(write, tmp_path):
    (tmp_path / "recipe.toml").write_text("batch_size = 32\nepochs = 9\nsplit = 'trial'\n")
    shared = {"recipe": "recipe.toml", "split": "subject"}
    (warning,) = said(write(finetune=shared), tmp_path / "out")
    assert warning.startswith("The setting epochs of recipe.toml has no effect")
    for rows in (None, ["spectrum"]):
        assert said(write(finetune=shared, rows=MIXED), tmp_path / "out", rows=rows) == []


def test_an_encoders_keys_count_for_its_pretraining_and_not_for_its_rows(write, people, tmp_path):
    encoder = {"data": str(people), "model": "tiny", "steps": 5, "network": {**MINUTE_TSP, "decoder_layers": 2}}
    rows = {"scratch": {"encoder": "ours", "scratch": True}, "tuned": {"encoder": "ours"}}
    file = write(encoders={"ours": encoder}, rows=rows)
    assert said(file, tmp_path / "out") == said(file, tmp_path / "out", rows=["scratch"]) == []
    found = said(file, tmp_path / "out", {"pretrain.epochs": 3, "encoders.ours.mixture.temperature": 2})
    assert [text.split()[2] for text in found] == ["pretrain.epochs", "encoders.ours.mixture.temperature"]
    (warning,) = said(file, tmp_path / "out", {"rows.tuned.scratch": True})
    assert warning.startswith("The setting encoders.ours.steps has no effect: ours is not pretrained")


def test_a_checkpoint_leaves_its_encoders_other_keys_without_effect(write, people, tmp_path):
    run = str(jaxeeg.finetune(data=people, out=tmp_path / "run", model="spectrum", report=False))
    rows = {"like": {"encoder": "ours", "scratch": True}}
    (warning,) = said(write(encoders={"ours": {"checkpoint": run, "steps": 5}}, rows=rows), tmp_path / "out")
    assert warning.startswith("The setting encoders.ours.steps has no effect: ours is a checkpoint")
    file = write(encoders={"ours": {"steps": 5}}, rows=rows)
    assert said(file, tmp_path / "out", {"encoders.ours.checkpoint": run}) == []


@pytest.mark.slow
@pytest.mark.parametrize("name", ["finetune/open-tasks", "pretrain/ablation", "pretrain/trials"])
def test_a_shipped_study_does_not_warn_of_itself(tmp_path, name):
    file, data = ROOT / f"{name}.toml", str(write_study(tmp_path / "lab", people=8))
    content = tomllib.loads(file.read_text(encoding="utf-8"))
    own = {"data": data, "task": "none", "labels.window": 2}
    overrides = {f"datasets.{dataset}.{key}": value for dataset in content["datasets"] for key, value in own.items()}
    overrides |= {"pretrain.data": data} if "pretrain" in content else {"rows.cnn-transformer.network.pieces": 2}
    assert said(file, tmp_path / "out", overrides) == []
