"""Whole runs in a bucket, through gs:// URLs and through a mount."""

import json
import signal
from typing import NamedTuple

import pytest

from tests.scale import buckets
from tests.scale.jobs import wait_for
from tests.scale.runs import STEPS, assert_close_losses, assert_same_logs, finetuning, logged, pretraining, saved_steps

pytestmark = pytest.mark.slow

KILL = signal.SIGKILL


class Bucket(NamedTuple):
    root: object  # where the objects lie
    address: str  # what a user calls that
    hooks: list

    def start(self, jobs, command, *hooks):
        return jobs.start(command, *self.hooks, *hooks)

    def assert_rules_were_kept(self):
        assert buckets.noted(self.root, "refused") == []


@pytest.fixture(params=["gs", "mount"])
def bucket(request, jobs, tmp_path):
    root, hurried = tmp_path / "bucket", ("shorten_leases", 0.2, 1)
    if request.param == "mount":
        return Bucket(root, str(root), [("mount_bucket", root), hurried])
    server = jobs.start((), ("serve_bucket", root, port := jobs.free_port()))
    wait_for(lambda: root.exists() or server.has_ended(), "The bucket")
    return Bucket(root, f"gs://{buckets.BUCKET}", [("use_bucket_server", port), hurried])


def test_pretraining_survives_a_kill_in_a_save_and_goes_on_with_two_hosts(jobs, store, pretrained, bucket):
    settings = "checkpoints.every=16", "runtime.tensorboard=true"
    command, run = pretraining(store, f"{bucket.address}/run", *settings), bucket.root / "run"
    bucket.start(jobs, command, ("signal_before_commit", KILL, 32)).ends(-KILL)
    assert saved_steps(run) == [16, 32] and not (run / "checkpoints/32/commit_success.txt").exists()
    assert len(logged(run)) >= 32 and any((run / ".lease").iterdir())

    command += ["--profile"]
    leader, follower = jobs.start_pair(command, leader=bucket.hooks, follower=bucket.hooks)
    assert "damaged" not in leader.ends(0, "Resuming from step 16 ").output
    follower.ends()
    assert_close_losses(run, pretrained)
    assert saved_steps(run) == [32, STEPS] and (run / "report.html").exists()
    assert not [*run.glob("*.parts"), *run.glob(".lease/*")]
    assert len(list(run.glob("profile/**/*.xplane.pb"))) == 2
    assert b"metrics/loss" in b"".join(path.read_bytes() for path in run.glob("tensorboard/*"))
    assert buckets.noted(bucket.root, "written").count("run/metrics.jsonl") == 2  # on resuming, and at the end
    bucket.assert_rules_were_kept()


def test_cross_validation_survives_a_kill_and_its_models_can_be_used(jobs, store, finetuned, bucket):
    address, run = f"{bucket.address}/run", bucket.root / "run"
    bucket.start(jobs, finetuning(store, address), ("signal_at_step", KILL, 13), ("list_seen_apart",)).ends(-KILL)
    bucket.start(jobs, ["finetune", f"{address}/config.toml", "--out", address], ("list_seen_apart",)).ends()
    assert_same_logs(run, finetuned)
    for name in ("predictions.csv", "splits.json", "models.json"):
        assert (run / name).read_bytes() == (finetuned / name).read_bytes()
    ours, theirs = (json.loads((folder / "result.json").read_text()) for folder in (run, finetuned))
    assert ours["per_fold"] == theirs["per_fold"]
    assert buckets.noted(bucket.root, "written").count("run/metrics.jsonl") == 1
    bucket.start(jobs, ["export", address, "--out", f"{bucket.address}/model"]).ends()
    assert (bucket.root / "model/model.safetensors").exists()
    cards = json.loads((bucket.root / "model/config.json").read_text())["models"]
    assert [len(card["trained_on"]["people"]) for card in cards] == [3, 3] and len(list(run.glob("seen/*"))) == 2
    bucket.assert_rules_were_kept()


@pytest.mark.parametrize("bucket", ["gs"], indirect=True)
def test_a_second_job_and_a_bucket_out_of_reach_are_refused(jobs, store, bucket, tmp_path):
    command = pretraining(store, f"{bucket.address}/run")
    first = bucket.start(jobs, command, ("pause_at_step", 1, tmp_path / "never"))
    wait_for(lambda: logged(bucket.root / "run") or first.has_ended(), "The first job")
    bucket.start(jobs, command, ("shorten_leases", 0.2, 600)).ends(2, f"Another job is writing to {bucket.address}/run")
    assert not first.has_ended()
    bucket.start(jobs, pretraining(store, "gs://another/run")).ends(1, "no such bucket")
    bucket.start(jobs, ["report", f"gs://{buckets.PRIVATE}/run"]).ends(2, "cannot be reached: Anonymous caller")
