"""Comparisons, where the page goes, and bad input."""

import subprocess
import sys
import types

import pytest
from etils import epath

from jaxeeg.errors import InputError
from jaxeeg.jobs.report import report, write_report
from jaxeeg.report.page import Section
from tests.report.folders import finetuned, page_of, pretrained, scored, started, write_json


def evaluated(folder):
    results = [
        {"run": f"/runs/{name}", "data": "/eeg/new", **scored(right), "trained_on_windows": 0, "new_people": None}
        for name, right in (("a", (9, 9)), ("b", (6, 8)))
    ]
    pair = {"data": "/eeg/new", "run": "/runs/a", "other": "/runs/b", "people": 2, "difference": 0.2}
    pair |= {"low": 0.1, "high": 0.3, "p_value": 0.5}
    write_json(folder / "evaluation.json", results=results, comparisons=[pair], warnings=["A class is absent."])
    return folder


def test_an_evaluation_is_one_table_with_its_comparisons(tmp_path):
    page = page_of(evaluated(tmp_path / "scores"))
    assert page.row("b", "new")[:6] == ["b", "new", "eegnet", "0.700", "0.600 to 0.800", "0.500"]
    assert page.row("a", "b") == ["a", "b", "new", "2", "0.200", "0.100 to 0.300", "0.5"]
    assert page.warnings == ["A class is absent."]


def test_runs_are_paired_by_person_and_only_differing_settings_show(tmp_path):
    better = finetuned(tmp_path / "better", scored((9, 8, 7)), {"epochs": 9, "seed": 0})
    worse = finetuned(tmp_path / "worse", scored((7, 6)), {"epochs": 3, "seed": 0})
    other_task = finetuned(tmp_path / "other", scored(classes=("left", "right")), {"epochs": 3, "seed": 0})
    page = page_of(better, worse, other_task)
    assert [row[:6] for row in page.rows if row[:2] == ["better", "worse"] or "other" in row[1:2]] == [
        ["better", "worse", "study", "2", "0.200", "0.200 to 0.200"]
    ]
    assert page.warns("not tested on the same windows")
    assert page.row("epochs") == ["epochs", "9", "3", "3"]
    assert not any(row[0] == "seed" for row in page.rows)


def test_many_runs_are_compared_with_the_first(tmp_path):
    page = page_of(*(finetuned(tmp_path / f"run{index}", scored((index,))) for index in range(7)))
    assert [row[:2] for row in page.rows if row[1].startswith("run")] == [["run0", f"run{i}"] for i in range(1, 7)]


def test_runs_of_different_stages_share_a_page(tmp_path):
    study = started(tmp_path / "study", "select")
    write_json(study / "result.json", all=0.6, selected=0.7)
    unfinished = started(tmp_path / "killed", "finetune")
    page = page_of(pretrained(tmp_path / "encoder"), evaluated(tmp_path / "scores"), study, unfinished)
    assert page.row("encoder", "clinic")[3] == "0.200"
    assert page.row("a (scores)", "new")[3] == "0.900"
    assert page.row("study") == ["study", "0.600", "0.700"]
    assert page.warns("killed has no test scores")


@pytest.mark.parametrize(("stage", "module"), [("select", "mices"), ("spell", "speller")])
def test_a_study_brings_its_own_sections(tmp_path, monkeypatch, stage, module):
    own = types.SimpleNamespace(sections=lambda folder: [Section("Own", f"Drawn from {folder.name}.")])
    monkeypatch.setitem(sys.modules, f"jaxeeg.methods.{module}.report", own)
    run = started(tmp_path / "run", stage, seed=7)
    write_json(run / "result.json", warnings=["Few trials."])
    page = page_of(run)
    assert "Drawn from run." in page.text
    assert page.warnings == ["Few trials."]
    assert page.row("seed") == ["seed", "7"]


def test_where_the_page_goes(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    one, _ = (started(tmp_path / name, "finetune") for name in ("one", "two"))
    assert report(["one", "./one"]) == one / "report.html"
    assert report(["one", "two"]) == tmp_path / "comparison.html"
    write_report([epath.Path(one)], epath.Path(tmp_path / "bucket.html"))
    assert (tmp_path / "bucket.html").read_bytes() == (one / "report.html").read_bytes()
    with pytest.raises(InputError, match=r"run\.json is not an HTML file"):
        report(["one"], one / "run.json")


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("result.json", "{", r"result\.json is not a readable"),
        ("result.json", '{"format_version": 99}', "Upgrade jaxeeg"),
        ("result.json", '{"format_version": 1}', "lacks the key 'task'"),
        ("config.toml", "=", r"config\.toml cannot be read"),
        ("run.json", '{"format_version": 1, "stage": "dream"}', "'dream' run"),
    ],
)
def test_a_damaged_run_is_named(tmp_path, name, content, message):
    (finetuned(tmp_path / "run") / name).write_text(content)
    with pytest.raises(InputError, match=message):
        report([str(tmp_path / "run")])


def test_what_is_no_run_is_named(tmp_path):
    with pytest.raises(InputError, match=r"has no run\.json"):
        report([str(tmp_path)])
    with pytest.raises(InputError, match="typo does not exist"):
        report([str(tmp_path / "typo")])


def test_reports_need_neither_jax_nor_pyplot():
    code = "import sys, jaxeeg.jobs.report; print({'jax', 'matplotlib.pyplot'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "set()\n"
