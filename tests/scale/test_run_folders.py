"""What a run keeps, and what it resumes from. These run in the test's own process."""

import json
import logging
import shutil
import signal
import subprocess
import time
import types

import pytest

from jaxeeg.config import recipes
from jaxeeg.errors import InputError, Stopped
from jaxeeg.inference.loading import load_models
from jaxeeg.jobs.pretrain.dry_run import dry_run
from jaxeeg.jobs.pretrain.run import pretrain
from jaxeeg.jobs.pretrain.task import PretrainingTask
from jaxeeg.progress import log
from jaxeeg.system.files import read_log
from jaxeeg.training import loop
from jaxeeg.training.devices import hosts
from tests.scale.buckets import noted
from tests.scale.runs import PRETRAINING, assert_same_logs, damage, largest_file, saved_steps

SHORT = {**PRETRAINING, "steps": 12}


@pytest.fixture(scope="module")
def train(store):
    return lambda out, **more: pretrain(data=[str(store)], out=out, **recipes.merged(SHORT, more))


@pytest.fixture(scope="module")
def reference(train, tmp_path_factory):
    return train(tmp_path_factory.mktemp("reference") / "run", checkpoints={"every": 8})


@pytest.fixture
def said(monkeypatch):
    """The messages of the `jaxeeg` logger, whose state the command line changes."""
    messages, handler = [], logging.Handler()
    handler.emit = lambda record: messages.append(record.getMessage())
    monkeypatch.setattr(log, "handlers", [handler])
    monkeypatch.setattr(log, "propagate", False)
    level = log.level
    log.setLevel(logging.INFO)
    yield lambda words: any(words in message for message in messages)
    log.setLevel(level)


def test_the_newest_checkpoints_and_the_milestones_are_kept(train, run):
    train(run, checkpoints={"every": 3, "keep": 3, "keep_every": 4})
    assert saved_steps(run) == [4, 8, 9, 12]


def test_the_clock_saves_too(train, run, monkeypatch):
    now, rates = [0], PretrainingTask.hyperparams

    def rates_after_a_minute(self, step):
        now[0] += 60
        return rates(self, step)

    monkeypatch.setattr(PretrainingTask, "hyperparams", rates_after_a_minute)
    monkeypatch.setattr(loop, "time", types.SimpleNamespace(monotonic=lambda: now[0], perf_counter=time.perf_counter))
    train(run, checkpoints={"minutes": 4.5, "keep": 9})
    assert saved_steps(run) == [5, 10, 12]


DAMAGE = {
    "flipped bits": lambda folder: damage(largest_file(folder)),
    "a missing file": lambda folder: largest_file(folder).unlink(),
    "a torn record": lambda folder: (folder / "_CHECKPOINT_METADATA").write_text('{"item'),
    "an empty folder": lambda folder: (shutil.rmtree(folder), folder.mkdir()),
}


@pytest.mark.slow
@pytest.mark.parametrize("harm", DAMAGE.values(), ids=DAMAGE)
def test_a_damaged_newest_checkpoint_is_passed_over_with_a_warning(train, reference, run, said, harm):
    harm(shutil.copytree(reference, run) / "checkpoints/12")
    train(run)
    assert said("checkpoints/12 is damaged") and said("Resuming from step 8 ")
    assert saved_steps(run) == [8, 12] and (run / "checkpoints/12.damaged").is_dir()
    assert_same_logs(run, reference)


@pytest.mark.slow
def test_readable_arrays_that_are_not_the_saved_ones_are_noticed(train, reference, run, said):
    shutil.copytree(reference, run)
    shutil.copy(run / "checkpoints/8/_CHECKPOINT_METADATA", run / "checkpoints/12")
    train(run)
    assert said("its checksum does not match") and said("Resuming from step 8 ")


def test_a_run_with_only_damaged_checkpoints_is_left_alone(train, reference, run):
    for folder in (shutil.copytree(reference, run) / "checkpoints").iterdir():
        damage(largest_file(folder))
    with pytest.raises(InputError, match="Every checkpoint"):
        train(run)
    assert saved_steps(run) == [8, 12]
    assert_same_logs(run, reference)


def test_a_torn_log_line_is_dropped(train, reference, run):
    shutil.rmtree(shutil.copytree(reference, run) / "checkpoints/12")
    (run / "metrics.jsonl").write_bytes((run / "metrics.jsonl").read_bytes()[:-40])
    assert_same_logs(train(run), reference)


def test_ways_to_save_memory_may_change_on_resume(train, reference, run, said):
    train(shutil.copytree(reference, run), network={"rematerialize": True, "scan_layers": True})
    assert said("Resuming from step 12 ")


@pytest.mark.slow
def test_a_run_from_a_disk_resumes_on_a_mounted_bucket_past_a_damaged_checkpoint(train, reference, run, mount, said):
    damage(largest_file(shutil.copytree(reference, run) / "checkpoints/12"))
    subprocess.run(["cp", "-r", run, mount], check=True)  # with its lock file, and unseen by the stand-in
    train(run := mount / run.name, checkpoints={"every": 5})
    assert said("checkpoints/12 is damaged") and said("Resuming from step 8 ")
    assert saved_steps(run) == [10, 12] and not noted(mount, "refused")
    assert_same_logs(run, reference)
    ours, theirs = (load_models(folder)[0].weights for folder in (run, reference))
    assert ours.keys() == theirs.keys() and all((ours[name] == theirs[name]).all() for name in ours)


@pytest.mark.slow
def test_a_copy_of_a_bucket_whose_first_save_was_cut_short_starts_again(train, reference, run):
    shutil.rmtree(shutil.copytree(reference, run) / "checkpoints/12")
    for name in ("commit_success.txt", "_CHECKPOINT_METADATA"):
        (run / "checkpoints/8" / name).unlink()
    (run / "metrics.parts").mkdir()
    (run / "metrics.jsonl").rename(run / "metrics.parts/0000000001.jsonl")
    assert_same_logs(train(run), reference)
    assert saved_steps(run) == [12] and not (run / "metrics.parts").exists()


def test_an_unknown_kind_of_url_is_refused(train):
    with pytest.raises(InputError, match="nowhere://"):
        train("nowhere://run")


def test_utilisation_is_logged_where_the_peak_is_known_and_a_profile_is_captured(train, reference, store, run):
    train(run, runtime={"peak_tflops": 1e-4, "profile": True})
    (cost,) = dry_run(data=[str(store)], **SHORT).costs.values()
    for line in read_log(run / "metrics.jsonl"):
        expected = cost.flops * line["windows_per_second"] / 8 / 1e8
        rounding = cost.flops * 0.005 / 8 / 1e8 + 1e-5  # of the two logged figures, which a slow step makes count
        assert abs(line["flops_utilization"] - expected) <= 0.02 * expected + rounding
    assert "flops_utilization" not in json.dumps(read_log(reference / "metrics.jsonl"))
    (trace,) = run.glob("profile/**/*.xplane.pb")
    assert b"_step" in trace.read_bytes()
    assert_same_logs(run, reference)


def test_a_second_ctrl_c_does_not_wait_and_the_handlers_are_put_back():
    before = [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)]
    with pytest.raises(KeyboardInterrupt) as raised, hosts.stop_requests() as poll:
        answers = [poll()]
        for _ in range(2):
            signal.raise_signal(signal.SIGINT)
            answers.append(poll())
    assert answers == [0, signal.SIGINT] and not isinstance(raised.value, Stopped)
    assert before == [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)]
