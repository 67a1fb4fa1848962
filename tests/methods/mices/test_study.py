import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.stats
from typer.testing import CliRunner

from jaxeeg import InputError
from jaxeeg.cli import app, terminal
from jaxeeg.methods.mices import run as stage
from jaxeeg.methods.mices.config import select_config
from jaxeeg.methods.mices.protocols import honest_plan
from jaxeeg.methods.mices.report import sections
from jaxeeg.methods.mices.run import select
from selection import study
from tests.miniatures import write_bci_iv_2a, write_eegmmidb

RECIPES = Path(__file__).parents[3] / "selection"
QUICK = {"shuffles": 1, "folds": 2, "report": False}


def result_of(run):
    return json.loads((run / "result.json").read_text())


@pytest.fixture(scope="module")
def honest(manifest, tmp_path_factory):
    out = tmp_path_factory.mktemp("honest")
    return select(RECIPES / "sessions.toml", data=manifest, out=out, shuffles=3, selection={"score": "cosine"})


def test_true_labels_are_learned_and_shuffled_ones_are_not(honest):
    result = result_of(honest)
    assert (result["protocol"], result["leaks"], result["people"], len(result["per_group"])) == ("honest", False, 3, 6)
    for scores in (result, result["classifiers"]["fft"]):
        assert min(scores["all"], scores["selected"]) > 0.75
        assert scores["shuffled"] == pytest.approx(0.5, abs=0.08)


def test_the_statistics_follow_from_each_sessions_scores(honest):
    result = result_of(honest)
    own, lost = result["classifiers"]["fft"], [group["lost"] for group in result["per_group"]]
    selected, everything = (np.array([g["fft"][key] for g in result["per_group"]]) for key in ("selected", "all"))
    gains = selected - everything
    assert own["selected"] == pytest.approx(selected.mean())
    assert own["interval"]["selected"][0] < own["selected"] < own["interval"]["selected"][1]
    assert own["r_squared"] == pytest.approx(scipy.stats.linregress(lost, selected).rvalue ** 2)
    assert own["p_value_over_sessions"] == pytest.approx(scipy.stats.wilcoxon(gains).pvalue)
    assert own["selected_minus_all"]["p_value"] == scipy.stats.wilcoxon(gains.reshape(3, 2).mean(1)).pvalue


def test_every_window_is_listed_and_tested_with_its_trial(honest):
    windows = pd.read_csv(honest / "windows.csv")
    assert len(windows) == result_of(honest)["windows"] == 6 * 20 * 5
    assert windows.onset[:6].tolist() == [0, 0.5, 1, 1.5, 2, 3]
    assert set(windows.test_fold) == set(range(5)) and (windows.groupby("trial").test_fold.nunique() == 1).all()
    assert (windows.kept == (windows.normalised > 0.5)).all()
    ranges = windows.groupby(["person", "session", "label"]).normalised.agg(["min", "max"])
    assert ranges.to_numpy().tolist() == [[0, 1]] * 12


def test_test_windows_have_no_say_in_the_selection(manifest):
    config, examples = stage.study_windows(*select_config(None, {"data": manifest}))
    examples = examples.subset(np.flatnonzero(examples.owners == 0))
    scores = np.random.default_rng(0).normal(size=(len(examples), 2))
    plan = honest_plan(examples, scores, config)
    changed = honest_plan(examples, np.where(plan.folds[:, None] == 0, 1000 * scores, scores), config)
    assert (changed.train[0] == plan.train[0]).all() and not plan.train[0, plan.folds == 0].any()
    assert (changed.train[1] != plan.train[1]).any()


def test_the_report_has_its_plots(honest):
    captions = " ".join(getattr(block, "caption", "") for section in sections(honest) for block in section.blocks)
    assert [captions.count(words) for words in ("A line joins", "a point for each", "the ideal example")] == [2, 2, 2]
    assert (honest / "report.html").read_text().count("data:image/svg+xml") == 6


def test_the_papers_protocol_scores_on_shuffled_labels_and_says_so(manifest, tmp_path, monkeypatch):
    monkeypatch.setattr(terminal, "set_up", lambda: None)  # it would take the log away from later tests
    arguments = f"select --data {manifest} --out {tmp_path} --protocol paper --score cosine --threshold 0.8"
    printed = CliRunner().invoke(app, [*arguments.split(), "--set", "shuffles=2", "--set", "report=false"])
    assert printed.exit_code == 0 and "which leaks" in printed.stdout
    result, windows = result_of(tmp_path), pd.read_csv(tmp_path / "windows.csv")
    assert result["leaks"] and any("leaks" in warning for warning in result["warnings"])
    assert result["shuffled"] > 0.75
    assert (windows.test_fold.notna() == windows.kept).all()
    assert all("leaking" in section.title for section in sections(tmp_path)[:3])


def test_the_same_command_gives_the_same_bytes_and_another_is_refused(manifest, tmp_path):
    def written():
        run = select(data=manifest, out=tmp_path, **QUICK)
        return [(run / name).read_bytes() for name in ("result.json", "windows.csv")]

    assert written() == written()
    with pytest.raises(InputError, match="protocol: honest -> paper"):
        select(data=manifest, out=tmp_path, protocol="paper", **QUICK)


@pytest.mark.parametrize("protocol", ["honest", "paper"])
def test_nobody_is_dropped_silently(trial_rows, write_manifest, tmp_path, protocol):
    manifest = write_manifest([row for row in trial_rows if row[1] == "ann" or (row[1], row[3]) == ("bob", "left")])
    result = result_of(select(data=manifest, out=tmp_path, protocol=protocol, selection={"threshold": 0.999}, **QUICK))
    assert [reason for name, reason in result["left_out"].items() if name.endswith("bob")] == [
        "fewer than two separate trials of right"
    ]
    assert result["people"] == 1 and result["classifiers"]["csp"]["interval"]["all"] is None
    assert result["topped_up"] and all(place.endswith("ann") for place in result["topped_up"])
    warnings = " ".join(result["warnings"])
    assert "bob has fewer" in warnings and "Lower selection.threshold" in warnings


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"selection.channels": ["FC3", "C3", "FC4", "C4", "C6"]}, r"ann1.edf lacks C6.*selection.channels"),
        ({"selection.threshold": 1}, "empties every class.*Lower it"),
        ({"labels.classes": ["left"]}, "the study needs two"),
        ({"fft_band": [6.2, 6.8]}, "Widen it"),
    ],
)
def test_bad_input_leaves_no_run(manifest, tmp_path, settings, message):
    with pytest.raises(InputError, match=message):
        select(data=manifest, out=tmp_path / "run", **settings)
    assert not (tmp_path / "run").exists()


def test_the_bci_recipe_takes_the_hands(tmp_path):
    data = write_bci_iv_2a(tmp_path / "data", subjects=(1, 2), runs=1)
    result = result_of(select(RECIPES / "bci-iv-2a.toml", data=data, out=tmp_path / "run", **QUICK))
    assert (result["classes"], result["people"], result["windows"]) == (["left_hand", "right_hand"], 2, 2 * 8 * 7)
    with pytest.raises(InputError, match=r"none for feet, tongue.*--task"):
        select(data=data, out=tmp_path / "four", preprocessing={"sfreq": 250})


def test_the_physionet_recipe_takes_imagined_hands(tmp_path):
    data = write_eegmmidb(tmp_path / "data", subjects=(1, 88), runs=(4, 6))
    result = result_of(select(RECIPES / "physionet.toml", data=data, out=tmp_path / "run", shuffles=1, report=False))
    assert [(group["windows"], group["folds"]) for group in result["per_group"]] == [(4 * 7, 4)] * 2


@pytest.mark.slow
def test_the_study_script_prints_both_tables(manifest, tmp_path, capsys):
    flags = f"--data {manifest} --out {tmp_path} --shuffles 1 --models spectrum --split subject:3 --set report=false"
    study.main([str(RECIPES / "sessions.toml"), *flags.split()])
    lines = capsys.readouterr().out.splitlines()
    assert [sum(line.startswith(name) for line in lines) for name in ("honest", "paper (leaks)", "spectrum")] == [
        4,
        4,
        3,
    ]


@pytest.mark.slow
def test_on_real_imagery_shuffled_labels_are_at_chance_only_under_the_honest_protocol(real_data, tmp_path):
    common = {"data": real_data / "eegmmidb", "shuffles": 2, "report": False}
    honest, paper = (
        result_of(select(RECIPES / "physionet.toml", out=tmp_path / protocol, protocol=protocol, **common))
        for protocol in ("honest", "paper")
    )
    assert honest["people"] == paper["people"] == 16
    assert honest["shuffled"] == pytest.approx(0.5, abs=0.03)
    assert paper["shuffled"] > 0.58
