"""The pages of single runs."""

import re

import numpy as np
import pytest

from jaxeeg.report import pretraining
from tests.report.folders import diagnostics, finetuned, page_of, pretrained, scored, started, write_json, write_log

FIT = {"fold": 0, "seed": 0, "person": None}
UNSCORED = {"balanced_accuracy": None, "model": "tangent", "classes": ["rest", "task"]}


def test_a_classical_run_shows_its_scores_and_no_curves(tmp_path):
    page = page_of(finetuned(tmp_path / "run", settings={"optimizer": {"learning_rate": 1e-05}}))
    for words in ("Balanced accuracy 0.800", "95%: 0.700 to 0.900", "chance 0.500", "not pretrained"):
        assert words in page.text
    assert page.row("study/s1") == ["study/s1", "20", "0.900", "0.900", "0.800", "0.900"]
    assert [row[0] for row in page.rows if row[0].endswith(".edf")] == ["s2.edf", "s0.edf", "s1.edf"]
    assert page.row("optimizer.learning_rate")[1] == "1e-05"
    assert {"80%", "24", "20%", "6"} <= set(page.plots[0])
    assert not any("Step" in plot for plot in page.plots)
    assert page.warnings == []
    assert all(link.startswith(("#", "data:")) for link in page.links)


def test_reasons_for_doubt_are_stated(tmp_path):
    run = finetuned(
        tmp_path / "run",
        scored(right=(4, 6)),
        {"pretrained": "encoder", "labels": {"shuffle": True}},
        pretraining_overlap={"people": ["study/s1"], "recordings": ["/eeg/study/s1.edf"]},
        warnings=["A file was skipped."],
    )
    sides = {"train": ["study/s0"], "validation": [], "test": ["study/s0", "study/s1"]}
    write_json(run / "splits.json", folds=[{"people": sides}])
    page = page_of(run)
    for words in ("A file was skipped.", "shuffled", "not clearly above chance", "1 person in both training and test"):
        assert page.warns(words)
    assert "The pretraining data held 1 test person (study/s1) and 1 test recording" in page.text
    assert (page.row("s0.edf")[-1], page.row("s1.edf")[-1]) == ("no", "yes")


def test_users_names_stay_text(tmp_path):
    classes = ("<script>", "$x^$", "_hidden", "安静")
    run = finetuned(tmp_path / "<i>run", scored(right=(8,), classes=classes, prefix="<u>$^$"))
    write_json(run / "insight.json", **diagnostics(classes, [[0.0, 0.05, 0.1] * 2] * 4, classes))
    page = page_of(run)
    assert not {"script", "i", "u"} & page.tags
    confusion, people, *inside = page.plots
    assert "<u>$^$0" in people
    assert [set(classes) <= set(plot) for plot in (confusion, *inside)] == [True] * 4


@pytest.mark.parametrize(("channels", "placed"), [(1, 1), (3, 0), (256, 255)])
def test_importance_is_a_map_where_coordinates_are_known(tmp_path, channels, placed):
    run = finetuned(tmp_path / "run", UNSCORED, split="final")
    positions = [point * 2 for point in np.random.default_rng(0).normal(0, 0.06, (placed, 3)).tolist()]
    names = [f"E{index}" for index in range(channels)]
    write_json(run / "insight.json", **diagnostics(names, positions + [None] * (channels - placed)))
    page = page_of(run)
    assert "there are no test scores" in page.text
    assert ("seen from above" in page.text) == bool(placed)
    assert ("positions are unknown: E255" in page.text) == (channels == 256)
    assert names[-1] in page.plots[-2]
    assert page.size < 400_000


def test_the_grid_shows_losses_and_the_choice(tmp_path):
    grid = [{"learning_rate": rate, "weight_decay": 0.0, "score": -loss} for rate, loss in ((1e-4, 0.7), (0.01, 0.4))]
    fit = {**FIT, "learning_rate": 0.01, "weight_decay": 0.0, "grid": grid}
    page = page_of(finetuned(tmp_path / "run", UNSCORED, per_fold=[fit, {**fit, "seed": 1}]))
    assert [row for row in page.rows if len(row) == 5][1:] == [
        ["0", "0.0001", "0", "0.700", ""],
        ["0", "0.01", "0", "0.400", "chosen"],
    ]


def test_an_unfinished_run_shows_the_fits_so_far(tmp_path):
    run = started(tmp_path / "run", "finetune")
    write_log(run / "metrics.jsonl", [{"step": 1, "loss": 0.7, "fit": name} for name in ("first", "second")])
    write_log(run / "logs/first/metrics.jsonl", [{"step": 1, "loss": 0.7}])
    write_log(run / "logs/third/validation.jsonl", [{"step": 1, "loss": 0.7, "balanced_accuracy": 0.5}])
    (run / "logs/third/metrics.jsonl").write_text('{"step": 1, "loss": 0.6}\n{"step": 2, "lo')
    page = page_of(run)
    assert page.warns("has not finished")
    assert "each of the 3 models" in page.text
    assert {"training", "validation"} <= set(page.plots[0])


def test_a_long_pretraining_run_gives_a_small_page(tmp_path):
    page = page_of(pretrained(tmp_path / "run", steps=20_000, logged=20_000, corpora=("_a", "$b^$")))
    assert [row[2:] for row in page.rows if row[:2] == ["_a", "20,000"]] == [
        ["0.200", "0.900", "0.300"],
        ["1.000", "1.800", "2.000"],
        ["1.400", "1.700", "1.600"],
        ["0.400"],
    ]
    assert re.search(r"Temporal loss within a recording 1.400\s*untrained 1.700\s*baseline 1.600", page.text)
    assert "Windows per second 1,500" in page.text
    assert sum({"_a", "$b^$"} <= set(plot) for plot in page.plots) == 5
    assert page.warnings == []
    assert page.size < 300_000


def test_pretraining_warns_and_leaves_out_a_loss_that_is_off(tmp_path):
    off = {f"{kind}_temporal{end}": None for kind in ("loss", "baseline", "untrained") for end in ("", "_within")}
    page = page_of(pretrained(tmp_path / "run", steps=50, spread=0.009, loss_spatial=0.31, **off))
    for words in ("20 of 50 steps", "collapsed", "no better than always predicting the mean"):
        assert page.warns(words)
    assert "temporal" not in page.text.lower()


@pytest.mark.parametrize(
    ("figures", "words"),
    [
        ({"loss_temporal_within": 1.65}, "the temporal loss within a recording is no better than chance"),
        ({"untrained_temporal_within": 1.3}, "within a recording is no better than the untrained encoder's"),
        ({"untrained_temporal": 0.9}, "the temporal loss is no better than the untrained encoder's"),
        ({"untrained_spatial": 0.1}, "the spatial loss is no better than the untrained encoder's"),
        (
            dict.fromkeys(f"{kind}_temporal_within" for kind in ("loss", "baseline", "untrained")),
            "no held-out recording has two windows that do not overlap",
        ),
    ],
)
def test_losses_far_below_their_baselines_are_not_enough(tmp_path, figures, words):
    (warning,) = pretraining.warnings(pretrained(tmp_path / "run", **figures))
    assert words in warning and "clinic" in warning


def test_a_log_from_before_the_figures_within_a_recording_says_what_it_cannot_show(tmp_path):
    run = pretrained(tmp_path / "run")
    losses = {"loss_spatial": 0.2, "baseline_spatial": 0.3, "loss_temporal": 1.0, "baseline_temporal": 2.0}
    write_log(run / "validation.jsonl", [{"step": 20, "corpus": "study", "spread": 0.4, **losses}])
    page = page_of(run)
    assert page.row("study", "20", "1.000") == ["study", "20", "1.000", "2.000"]
    assert page.warns("an older jaxeeg ran it. The temporal loss alone can beat chance by telling recordings apart")


@pytest.mark.parametrize("stage", ["pretrain", "finetune", "select", "spell"])
def test_a_run_that_has_only_started_has_a_page(tmp_path, stage):
    page = page_of(started(tmp_path / "run", stage, steps=10))
    assert page.warns("has not finished")
    assert page.row("steps") == ["steps", "10"]


def test_a_pretraining_run_counted_in_epochs_is_unfinished_until_it_has_a_result(tmp_path):
    run = pretrained(tmp_path / "run", steps="none")
    assert page_of(run).warns("has not finished")
    write_json(run / "result.json", warnings=[])
    assert page_of(run).warnings == []


@pytest.mark.parametrize("count", [2, 4, 5])
def test_an_interval_from_few_people_comes_with_a_caveat(tmp_path, count):
    runs = [finetuned(tmp_path / name, scored([8] * count)) for name in "ab"]
    single, paired = page_of(runs[0]).text, page_of(*runs).text
    assert (f"With only {count} test people" in single) == (count < 5)
    assert ("suggests a real difference" in paired) == (count == 5) == ("far too narrow" not in paired)
