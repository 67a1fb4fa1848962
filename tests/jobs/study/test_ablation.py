"""pretrain/ablation.py and its study."""

import json
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from jaxeeg.evaluation import metrics
from jaxeeg.jobs.study.config import study_config
from jaxeeg.jobs.study.scores import Scores
from jaxeeg.runs.folder import read_config
from tests.miniatures import WRITERS
from tests.support import MINUTE_TSP

PRETRAIN = Path(__file__).parents[3] / "pretrain"


@pytest.fixture(scope="module")
def script():
    return runpy.run_path(str(PRETRAIN / "ablation.py"))


def result_with(hits):
    """Two classes of ten windows for each person."""
    counts = [[[hit, 10 - hit], [10 - hit, hit]] for hit in hits]
    return {"per_person": [{"person": str(number), "confusion": each} for number, each in enumerate(counts)]}


def test_the_wide_benchmark_compares_like_with_like_and_keeps_test_people_out():
    study = study_config(PRETRAIN.parent / "finetune" / "wide-tasks.toml", {})
    for row in (row for row in study.rows.values() if row.encoder):
        assert study.rows[row.versus].keys | {"model": "wave"} == row.keys | {"model": "wave"} and not row.on
        encoder = study.encoders[row.encoder]
        assert encoder.per_dataset if "objective" in encoder.keys else encoder.per_fold


def test_the_wide_summary_scores_p300_by_auroc_and_plots_the_means():
    script = runpy.run_path(str(PRETRAIN / "wide_summary.py"))

    def row(hits, auroc):
        return {"a": result_with([hits] * 2) | {"balanced_accuracy": hits / 10}, "p300": {"auroc": auroc}}

    results = {start + end: row(6, 0.5) for start in ("wave", "masked") for end in script["CURVES"]}
    results["masked"] = row(8, 0.6)
    lines = script["tables"](results, {"masked": "wave"}).splitlines()
    assert "| masked | 0.800 | 0.600 | 0.700 |" in lines
    assert lines[-1] == "| masked | +0.200 | +0.100 | +0.150 (+0.150 to +0.150) |"
    curves = script["against_hours"](results, {"wave": 0, "masked-8h": 6, "masked": 25}).axes[0].lines
    assert curves[0].get_xydata() == pytest.approx(np.array([[0, 0.55], [25, 0.7]]))


def test_every_pretrained_row_is_compared_with_scratch_under_the_same_settings():
    rows = study_config(PRETRAIN / "ablation.toml", {}).rows
    pairs = [(row, rows[row.versus]) for row in rows.values() if not row.scratch]
    assert len(pairs) == 10
    assert all(other.scratch and (row.keys, row.on) == (other.keys, other.on) for row, other in pairs)


def test_the_gain_over_tasks_resamples_each_task_on_its_own():
    hits = np.random.default_rng(0).integers(3, 10, (2, 30))
    better, worse = map(result_with, hits)
    alone = metrics.paired(*map(metrics.confusion_by_person, (better, worse)))
    once, four_times = (metrics.mean_paired([better] * count, [worse] * count) for count in (1, 4))
    assert once["difference"] == four_times["difference"] == pytest.approx((hits[0] - hits[1]).mean() / 10)
    assert (once["low"], once["high"]) == pytest.approx((alone["low"], alone["high"]), abs=0.01)
    assert four_times["high"] - four_times["low"] == pytest.approx((once["high"] - once["low"]) / 2, rel=0.15)


def test_a_mean_over_tasks_needs_every_task(script):
    def scored(*seeds):
        return result_with([round(10 * np.mean(seeds))] * 2) | {"per_seed": [{"balanced_accuracy": s} for s in seeds]}

    results = {
        ("scratch", "a"): scored(0.4, 0.6),
        ("scratch", "b"): scored(0.6, 0.8),
        ("spatial", "a"): scored(0.3, 0.3),
    }
    results |= {("tsp", "a"): scored(0.7, 0.7), ("tsp", "b"): scored(0.8, 0.8)}
    config, names = study_config(PRETRAIN / "ablation.toml", {}), ("scratch", "spatial", "tsp")
    table = {
        "datasets": ["a", "b"],
        "rows": [{"name": name, "label": name, "versus": config.rows[name].versus} for name in names],
        "cells": [{"row": "spatial", "dataset": "b", "state": "failed"}],
    }
    lines = script["tables"](config, Scores(table, results)).splitlines()
    assert "| scratch | full | 100% | 0.500 ± 0.141 | 0.700 ± 0.141 | 0.600 ± 0.141 |" in lines
    assert "| spatial | full | 100% | 0.300 ± 0.000 | failed | – |" in lines
    assert lines[-2].endswith("| – |") and lines[-1].endswith("| +0.150 (+0.150 to +0.150) |")
    curves = script["label_efficiency"](config, Scores(table, results)).axes[0].lines
    assert np.concatenate([curve.get_xydata() for curve in curves]) == pytest.approx(
        np.array([[100, 0.6], [100, 0.75]])
    )


@pytest.mark.slow
def test_the_ablation_runs_on_miniatures_and_copes_with_gaps(script, tmp_path, monkeypatch):
    for name in ("eegmat", "ssvep_exoskeleton", "adhd_children", "eegmmidb"):
        (tmp_path / name).mkdir()
        WRITERS[name](tmp_path / name)
    monkeypatch.setenv("JAXEEG_REAL_DATA", str(tmp_path))
    out, rows = tmp_path / "out", ["scratch,tsp", "scratch-frozen-half,tsp-frozen-half"]
    small = [f"pretrain.network.{key}={value}" for key, value in MINUTE_TSP.items()]
    small += ["pretrain.steps=2", "pretrain.batch_size=4", "pretrain.masking.buckets=1", "pretrain.validation.share=0"]
    small += [f"pretrain.data={tmp_path / 'ssvep_exoskeleton'}"]
    small += ["finetune.epochs=1", "finetune.batch_size=4", "finetune.seeds=[0, 1]"]
    script["main"](out, rows=rows, datasets=["ssvep"], assignments=small)
    assert "ssvep_exoskeleton/subject01" in read_config(out / "encoders" / "tsp" / "fold0")["exclude"]
    pooled = json.loads((out / "rows" / "tsp" / "ssvep" / "pooled.json").read_text())
    scratch = json.loads((out / "rows" / "scratch" / "ssvep" / "result.json").read_text())
    score = f"{pooled['balanced_accuracy']:.3f} ± {pooled['deviation']['balanced_accuracy']:.3f}"
    text = (out / "ablation.md").read_text(encoding="utf-8")
    assert f"| tsp | full | 100% | {score} | {score} |" in text
    assert f"| tsp | full | 100% | {pooled['balanced_accuracy'] - scratch['balanced_accuracy']:+z.3f} (" in text
    assert "tsp, frozen" in (out / "label-efficiency.svg").read_text(encoding="utf-8")

    script["main"](out, rows=rows, datasets=["ssvep,arithmetic"], assignments=small, train=False)
    assert f"| tsp | full | 100% | unfinished | {score} | – |" in (out / "ablation.md").read_text(encoding="utf-8")


@pytest.mark.parametrize(("flag", "slip", "meant"), [("--rows", "scrach", "scratch"), ("--datasets", "ssvp", "ssvep")])
def test_the_script_reads_every_value_of_a_repeated_flag(tmp_path, monkeypatch, flag, slip, meant):
    monkeypatch.setenv("JAXEEG_REAL_DATA", str(tmp_path))
    arguments = [sys.executable, PRETRAIN / "ablation.py", "--out", tmp_path / "out", flag, slip, flag, meant]
    done = subprocess.run(arguments, capture_output=True, text=True, check=False)
    assert f"Did you mean '{meant}'" in done.stderr
