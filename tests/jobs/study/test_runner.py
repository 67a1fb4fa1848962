"""Running, resuming and splitting a study, and refusing a bad one."""

import csv
import shutil
import signal
import subprocess
import sys

import pytest

from jaxeeg.cli.study import study
from jaxeeg.errors import InputError, RunError, Stopped
from jaxeeg.jobs.study import cells
from jaxeeg.jobs.study.run import Study
from tests.support import command, result_of, write_trials


def table_of(out):
    with (out / "table.csv").open(encoding="utf-8") as file:
        return {(line["row"], line["dataset"], line["measure"]): line for line in csv.DictReader(file)}


@pytest.fixture
def started(monkeypatch):
    """The rows whose runs were started. One named in `started.faults` raises that error instead."""

    class Started(list):
        faults = {}

    rows, finetune = Started(), cells.FINETUNE.run

    def noting(*, out, **settings):
        rows.append(out.parent.name)
        if rows[-1] in rows.faults:
            raise rows.faults[rows[-1]]
        return finetune(out=out, **settings)

    monkeypatch.setattr(cells, "FINETUNE", cells.FINETUNE._replace(run=noting))
    return rows


def test_the_tables_hold_each_runs_scores_beside_the_published_ones(write, tmp_path):
    label = "<b>a|b</b> *c*"
    rows = {
        "spectrum": {"label": label, "published": {"hands": {"kappa": [0.1234, 0.0056]}}},
        "tangent": {"versus": "spectrum", "labels": {"shuffle": True}},
    }
    study(write(title="Hands", measures=["balanced_accuracy", "kappa"], rows=rows), str(out := tmp_path / "out"))
    table, scores = table_of(out), {row: result_of(out / "rows" / row / "hands") for row in rows}
    assert scores["spectrum"]["kappa"] > scores["tangent"]["kappa"] + 0.3
    assert {key: float(line["mean"]) for key, line in table.items()} == {
        (row, "hands", measure): scores[row][measure] for row in rows for measure in ("balanced_accuracy", "kappa")
    }
    gain = scores["tangent"]["balanced_accuracy"] - scores["spectrum"]["balanced_accuracy"]
    assert float(table["tangent", "hands", "balanced_accuracy"]["difference"]) == pytest.approx(gain)
    assert table["spectrum", "hands", "kappa"]["published"] == "0.1234"
    markdown, page = ((out / name).read_text(encoding="utf-8") for name in ("table.md", "report.html"))
    assert r"| \<b\>a\|b\</b\> \*c\* |" in markdown and "| 0.1234 ± 0.0056 |" in markdown
    assert "&lt;b&gt;a|b" in page and label not in page and "0.1234 ± 0.0056" in page
    assert len((out / "people.csv").read_text().splitlines()) == 1 + 2 * 4


def test_a_stopped_study_goes_on_and_a_finished_one_starts_nothing(write, tmp_path, started):
    started.faults = {"tangent": Stopped("Stopped", 15)}
    with pytest.raises(Stopped):
        study(write(), str(tmp_path / "out"))
    started.faults = {}
    for _ in range(2):
        study(write(), str(tmp_path / "out"))
    assert started == ["spectrum", "tangent", "tangent"]


KILLED_IN_THE_SECOND_RUN = """
import os, signal, sys
from jaxeeg.system import files
from jaxeeg.cli.study import study

def write_json(path, *arguments, write=files.write_json, **options):
    if path.name == "result.json" and "tangent" in path.parts:
        os.kill(os.getpid(), signal.SIGKILL)
    write(path, *arguments, **options)

files.write_json = write_json
study(*sys.argv[1:])
"""


@pytest.mark.slow
def test_a_killed_study_ends_in_the_table_of_an_unbroken_one(write, tmp_path, started):
    killed = subprocess.run([sys.executable, "-c", KILLED_IN_THE_SECOND_RUN, write(), tmp_path / "out"], check=False)
    assert killed.returncode == -signal.SIGKILL
    study(write(), str(tmp_path / "out"))
    assert started == ["tangent"]
    study(write(), str(tmp_path / "unbroken"))
    assert table_of(tmp_path / "out") == table_of(tmp_path / "unbroken")


def test_a_failed_run_leaves_a_marked_gap_and_is_tried_again(write, tmp_path, started):
    started.faults, out = {"spectrum": MemoryError("no room")}, tmp_path / "out"
    with pytest.raises(RunError, match="These failed: spectrum on hands"):
        study(write(), str(out))
    assert [(line["state"], bool(line["mean"])) for line in table_of(out).values()] == [
        ("failed", False),
        ("finished", True),
    ]
    assert "| spectrum | failed |" in (out / "table.md").read_text(encoding="utf-8")
    assert "MemoryError: no room" in (out / "report.html").read_text(encoding="utf-8")
    started.faults = {}
    study(write(), str(out))
    assert started == ["spectrum", "tangent", "spectrum"]
    assert result_of(out)["warnings"] == []


def test_shards_share_out_the_runs_and_leave_the_table_to_the_last_call(write, tmp_path, started):
    out = tmp_path / "out"
    study(write(), str(out), shard="1/2")
    assert started == ["tangent"] and not (out / "table.csv").exists()
    study(write(), str(out), only="table")
    assert [line["state"] for line in table_of(out).values()] == ["unfinished", "finished"]
    study(write(), str(out), shard="0/2")
    study(write(), str(out))
    assert started == ["tangent", "spectrum"]
    assert [line["state"] for line in table_of(out).values()] == ["finished", "finished"]


def test_a_finished_run_is_not_reused_for_other_settings_or_data(write, people, tmp_path, started):
    own, out = shutil.copytree(people, tmp_path / "own"), str(tmp_path / "out")
    file = write(datasets={"hands": {"data": "own"}}, rows={"spectrum": {}})
    study(file, out)
    with pytest.raises(InputError, match="split: subject:2 -> subject:4"):
        study(file, out, assignments=["finetune.split=subject:4"])
    assert started == ["spectrum"]
    write_trials(own / "sub-05" / "task.edf", ["left", "right"] * 4, seed=9)
    with pytest.raises(RunError, match="spectrum on hands"):
        study(file, out)
    assert "it had 4 recordings" in result_of(tmp_path / "out")["warnings"][0]


def test_later_tables_win_and_paths_count_from_where_they_are_written(write, people, tmp_path, monkeypatch):
    (tmp_path / "recipe.toml").write_text('model = "eegnet"\nepochs = 1\nseed = 1\nlog_every = 1\nbatch_size = 1\n')
    file = write(
        finetune={"recipe": "recipe.toml", "split": "subject:2", "seed": 2, "log_every": 2, "batch_size": 2},
        datasets={"a": {"data": "${HANDS}", "log_every": 3, "batch_size": 3}, "b": {"data": "${UNSET}"}},
        rows={"spectrum": {"batch_size": 4, "on": {"b": {"batch_size": 5}}}, "tangent": {"skip": ["b"]}},
    )
    monkeypatch.setenv("HANDS", str(people))
    monkeypatch.chdir(people.parent)
    keys = ("model", "epochs", "seed", "log_every", "batch_size", "data")
    planned = Study(file, tmp_path / "out", {"datasets.b.data": people.name}).jobs()
    assert {job.name: [job.settings[key] for key in keys] for job in planned} == {
        "rows/spectrum/a": ["spectrum", 1, 2, 3, 4, [str(people)]],
        "rows/tangent/a": ["tangent", 1, 2, 3, 3, [str(people)]],
        "rows/spectrum/b": ["spectrum", 1, 2, 2, 5, [str(people)]],
    }
    assert [job.name for job in Study(file, tmp_path / "out", rows=["tangent"], datasets=["a"]).jobs()] == [
        "rows/tangent/a"
    ]


@pytest.mark.parametrize(
    ("assignment", "message"),
    [
        ("titel=x", "Unknown setting 'titel'. Did you mean 'title'"),
        ("rows.tangent.epoch=3", "row tangent on hands: Unknown setting 'epoch'. Did you mean 'epochs'"),
        ("rows.tangent.model=tangnet", "Unknown model 'tangnet'"),
        ("rows.mine.epochs=3", "Unknown model 'mine'"),
        ("rows.tangent.network.width=3", "Unknown setting 'network.width'"),
        ("rows.tangent.data=nowhere", "nowhere does not exist"),
        ("rows.tangent.recipe=nowhere.toml", "row tangent on hands: .*nowhere.toml"),
        ("rows.tsp.pretrained=nowhere", "nowhere does not exist"),
        ("rows.tangent.split=subject:9", "needs at least 9 people"),
        ("rows.tangent.split=final", "tests nothing"),
        ("rows.tangent.seeds=[1, 1]", "must be different"),
        ("rows.tangent.encoder=tsp", "Unknown encoder in rows.tangent: 'tsp'"),
        ("rows.tangent.scratch=true", "no encoder whose architecture"),
        ("rows.tangent.versus=tangent", "Unknown row in rows.tangent.versus"),
        ("rows.tangent.on.feet.epochs=1", "Unknown data set in rows.tangent: 'feet'"),
        ("rows.tangent.published.hands.kapa=0.5", "Did you mean 'kappa'"),
        ("rows.a/b.model=tangent", "cannot name a folder"),
        ('measures=["top1"]', "Unknown measure 'top1'"),
    ],
)
def test_a_mistake_in_the_last_row_stops_the_study_before_its_first_run(write, tmp_path, assignment, message):
    with pytest.raises(InputError, match=message):
        study(write(), str(tmp_path / "out"), assignments=[assignment])
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ({"rows": ["tangnet"]}, "Did you mean 'tangent'"),
        ({"datasets": ["feet"]}, "Unknown data set 'feet'"),
        ({"shard": "2/2"}, "I from 0 to N - 1"),
        ({"only": "tables"}, "Did you mean 'table'"),
    ],
)
def test_bad_flags_are_refused(write, tmp_path, flags, message):
    with pytest.raises(InputError, match=message):
        study(write(), str(tmp_path / "out"), **flags)


def test_a_folder_with_other_tables_is_left_alone(write, tmp_path):
    (tmp_path / "table.csv").write_text("mine")
    with pytest.raises(InputError, match=r"holds table\.csv"):
        study(write(), str(tmp_path))


def test_a_dry_run_lists_the_runs_and_writes_nothing(write, tmp_path):
    done = command("study", write(), "--out", tmp_path / "out", "--dry-run")
    assert done.stdout.split() == ["run", "state", "rows/spectrum/hands", "to", "do", "rows/tangent/hands", "to", "do"]
    assert not (tmp_path / "out").exists()
