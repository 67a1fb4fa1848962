"""Each fault ends in a clear error or a resume that logs exactly what an uninterrupted run does."""

import random
import shutil
import signal

import pytest

from jaxeeg.data.store.reading import open_store
from tests.scale.jobs import wait_for
from tests.scale.runs import STEPS, assert_same_logs, damage, finetuning, largest_file, logged, pretraining, saved_steps
from tests.support import write_trials

pytestmark = pytest.mark.slow

KILL = signal.SIGKILL
# Changes to files at which a kill lands, and the first and the last of them that it may pick.
MOMENTS = {
    "between steps": (r"open .*metrics\.jsonl", 1, 5),
    "inside a save": (r"orbax-checkpoint-tmp", 1, 12),
    "as a save is committed": (r"os\.rename .*orbax-checkpoint-tmp", 2, 2),  # so the run advances at any speed
    "as an old checkpoint is removed": (r"os\.(remove|rmdir) [^/]*$", 1, 8),
    "as the config or a log is rewritten": (r"os\.rename .*\.partial", 1, 2),
}


def test_twenty_kills_lose_nothing(jobs, store, pretrained, run):
    command, draw = pretraining(store, run, "checkpoints.every=2"), random.Random(0)
    moments = list(MOMENTS.values()) * 4
    moments[3:] = draw.sample(moments[3:], len(moments) - 3)  # the first three need no earlier checkpoint
    newest, torn = [], 0
    for pattern, first, last in moments:
        job = jobs.start(command, ("signal_at_change", KILL, pattern, draw.randint(first, last))).ends(-KILL)
        assert "damaged" not in job.output
        torn += any(not path.name.isdecimal() for path in (run / "checkpoints").glob("*"))
        newest.append(max(saved_steps(run), default=0))
    assert newest == sorted(newest) and len(set(newest)) >= 5 and torn >= 8, (newest, torn)
    jobs.start(command).ends(0, f"Resuming from step {newest[-1]} ")
    assert_same_logs(run, pretrained)
    assert sorted(path.name for path in (run / "checkpoints").iterdir()) == [str(STEPS - 2), str(STEPS)]
    assert not list(run.glob("*.partial")) + list(run.glob(".*.partial"))


def test_sigterm_and_ctrl_c_save_the_step_they_arrive_in(jobs, store, pretrained, run):
    command = pretraining(store, run)
    jobs.start(command, ("signal_at_step", signal.SIGTERM, 6)).ends(143, "Stopped after step 7,")
    jobs.start(command, ("signal_at_step", signal.SIGINT, 15)).ends(130, "Stopped after step 16,")
    assert saved_steps(run) == [7, 16]
    jobs.start(command).ends(0, "Resuming from step 16 ")
    assert_same_logs(run, pretrained)


def test_a_killed_cross_validation_gives_the_same_predictions(jobs, store, finetuned, run):
    command = finetuning(store, run, "checkpoints.every=5")
    jobs.start(command, ("signal_at_step", KILL, 13)).ends(-KILL)
    # After its last step a fold no longer asks for signals, and must not swallow one.
    last = max(line["step"] for line in logged(finetuned) if line["fit"].startswith("fold0"))
    jobs.start(command, ("signal_at_step", signal.SIGTERM, last)).ends(143, "Stopped")
    assert not list(run.glob("logs/fold1*"))
    jobs.start(command, ("signal_at_change", KILL, r"os\.rename .*fold1.*orbax-checkpoint-tmp", 3)).ends(-KILL)
    jobs.start(command).ends(0, "Resuming from step 10 ")
    assert (run / "predictions.csv").read_bytes() == (finetuned / "predictions.csv").read_bytes()
    assert_same_logs(run, finetuned)


@pytest.mark.parametrize("step", [8, STEPS - 8], ids=["midway", "the last"])
def test_a_failed_background_save_fails_the_run(jobs, store, pretrained, run, step):
    command = pretraining(store, run, "checkpoints.every=8")
    failed = jobs.start(command, ("limit_files_after_saving", step, 32_000)).ends(1, "written: File too large.")
    assert failed.output.splitlines()[-1].startswith("Error: The checkpoint")
    assert max(saved_steps(run)) == step
    jobs.start(command).ends(0, f"Resuming from step {step} ")
    assert_same_logs(run, pretrained)


def test_work_that_a_failed_save_leaves_behind_ends_quietly_and_other_faults_do_not(jobs, store, run):
    job = jobs.start(pretraining(store, run, "checkpoints.every=8"), ("outlive_the_event_loop",))
    assert job.status == 0 and job.output.count("Traceback") == 1 and "an unrelated fault" in job.output, job.output


def test_a_checkpoint_whose_folder_cannot_be_made_fails_the_run(jobs, store, run):
    job = jobs.start(pretraining(store, run, "checkpoints.every=8"), ("fail_at_change", r"os\.mkdir .*checkpoint-tmp"))
    assert job.ends(1, "written: No space left on device.").output.splitlines()[-1].startswith("Error: The checkpoint")


def test_a_damaged_checkpoint_costs_one_line_of_warning(jobs, store, pretrained, run):
    command = pretraining(store, run, "checkpoints.every=20")
    jobs.start(command).ends()
    largest_file(run / f"checkpoints/{STEPS}").unlink()
    output = jobs.start(command).ends(0, "Resuming from step 40 ").output
    lines = [line for line in output.splitlines() if not line.endswith(" left")]  # progress goes by the clock
    assert output.count("is damaged") == 1 and len(lines) < 12, output
    assert_same_logs(run, pretrained)


@pytest.fixture
def disk(jobs, tmp_path):
    if not jobs.is_isolated:
        pytest.skip("a small disk needs a mount namespace")
    (disk := tmp_path / "disk").mkdir()
    jobs.start((), ("mount_disk", disk, "8m")).ends()
    return disk


def test_a_full_disk_stops_the_run_until_space_is_freed(jobs, store, pretrained, disk):
    command, run = pretraining(store, disk / "run", "checkpoints.every=8"), jobs.seen_by_jobs(disk / "run")
    jobs.start(command, ("fill_disk_after_saving", 16, disk / "filler")).ends(1, "Free some space")
    jobs.start(command).ends(1, f"{disk}/run/config.toml: No space left")
    jobs.seen_by_jobs(disk / "filler").unlink()
    jobs.start(command).ends(0, "Resuming from step 16 ")
    assert_same_logs(run, pretrained)


def signals_of(store):
    return {record.entry.person: record.stored().tobytes() for record in open_store(store).records}


def test_a_full_disk_stops_prepare_until_space_is_freed(jobs, source, store, disk, tmp_path):
    command = ["prepare", source, "--out", disk / "store"]
    jobs.seen_by_jobs(disk / "filler").write_bytes(bytes(8 * 2**20 - 120_000))
    jobs.start(command).ends(1, "Free some space")
    jobs.seen_by_jobs(disk / "filler").unlink()
    jobs.start(command).ends()
    assert signals_of(shutil.copytree(jobs.seen_by_jobs(disk / "store"), tmp_path / "copy")) == signals_of(store)


def test_a_killed_prepare_is_refused_and_then_does_only_the_rest(jobs, source, store, run, tmp_path):
    command = ["prepare", source, "--out", (out := tmp_path / "store")]
    jobs.start(command, ("signal_at_change", KILL, r"os\.rename .*/shards/", 4)).ends(-KILL)
    (finished,) = out.glob("shards/*.json")
    jobs.start(pretraining(out, run)).ends(2, "is not finished")
    jobs.start(command).ends()
    assert signals_of(out) == signals_of(store) and finished.exists()
    assert len(list(out.glob("shards/*.bin"))) * 2 == len(list((out / "shards").iterdir()))


def test_a_damaged_shard_or_a_changed_store_is_refused_until_it_is_mended(jobs, source, pretrained, run, tmp_path):
    source, store = shutil.copytree(source, tmp_path / source.name), tmp_path / "store"
    prepare, command = ["prepare", source, "--out", store], pretraining(store, run)
    jobs.start(prepare).ends()
    jobs.start(command, ("signal_at_step", signal.SIGTERM, 9)).ends(143)

    damage(shard := largest_file(store))
    jobs.start(command).ends(2, f"{shard} is missing or damaged")

    kept = {path: path.read_bytes() for path in sorted(source.rglob("*.edf"))[:2]}  # one may be held out
    for seed, path in enumerate(kept):
        write_trials(path, ["left", "right"] * 5, seed=99 + seed)
    jobs.start(prepare).ends()
    jobs.start(command).ends(2, f"not those that {run} was started on")

    for path, content in kept.items():
        path.write_bytes(content)
    jobs.start(prepare).ends()
    jobs.start(command).ends(0, "Resuming from step 10 ")
    assert_same_logs(run, pretrained)


def test_a_second_job_is_refused_the_run_folder(jobs, store, pretrained, run, tmp_path):
    first = jobs.start(pretraining(store, run), ("pause_at_step", 5, tmp_path / "go"))
    wait_for(lambda: len(logged(run)) == 5 or first.has_ended(), "The first job")
    jobs.start(pretraining(store, run)).ends(2, f"Another job is writing to {run}")
    (tmp_path / "go").touch()
    first.ends()
    assert_same_logs(run, pretrained)


def test_two_jobs_share_a_cache(jobs, source, pretrained, tmp_path):
    cache, go = tmp_path / "cache", tmp_path / "go"
    first = jobs.start(
        pretraining(source, tmp_path / "a"), ("pause_at_change", "/shards/", go), JAXEEG_CACHE=str(cache)
    )
    wait_for(lambda: list(cache.glob("stores/*/store.json")) or first.has_ended(), "The first job")
    second = jobs.start(pretraining(source, tmp_path / "b"), JAXEEG_CACHE=str(cache))
    wait_for(lambda: "Waiting for another job" in second.output or second.has_ended(), "The second job")
    go.touch()
    first.ends()
    second.ends(0, "Waiting for another job")
    assert len(list(cache.glob("stores/*"))) == 1
    assert_same_logs(tmp_path / "a", pretrained)
    assert_same_logs(tmp_path / "b", pretrained)
