"""One device, four, sharded weights and two processes compute the same thing."""

import csv
import json
import math
import re
import shutil

import numpy as np
import pytest

from jaxeeg.io.recording import Event
from jaxeeg.models.tsp import descriptors
from jaxeeg.models.tsp.sites import SITES
from tests.scale.runs import STEPS, assert_close_losses, finetuning, logged, mixture, pretraining, probabilities
from tests.support import write_noise

pytestmark = pytest.mark.slow

COMMANDS = {"pretrained": pretraining, "finetuned": finetuning}
both_stages = pytest.mark.parametrize("stage", COMMANDS)


def assert_same_training(run, reference, devices):
    assert len(logged(run)) >= 20 and {line["devices"] for line in logged(run)} == {devices}
    assert_close_losses(run, reference)
    if (reference / "predictions.csv").exists():
        np.testing.assert_allclose(probabilities(run), probabilities(reference), rtol=0, atol=1e-3)


def gathered_shapes(program):
    results = re.findall(r"= (.*?) (?:all-gather|all-to-all)(?:-start)?\(", program)
    return [tuple(map(int, shape.split(","))) for text in results for shape in re.findall(r"\[([\d,]+)\]", text)]


def assert_no_batch_is_gathered(layout):
    rows, samples, channels = layout["signal"]
    assert f"[{rows // 4},{samples},{channels}]" in layout["program"], "each device takes a quarter of the rows"
    assert "all-reduce" in layout["program"]
    negatives = rows * len(SITES) * descriptors.WIDTH  # every device needs them all
    # Whatever else is gathered has no axis of samples and is smaller than the batch.
    for shape in {shape for shape in gathered_shapes(layout["program"]) if math.prod(shape) != negatives}:
        assert not {samples, samples // 2} & set(shape) and math.prod(shape) < rows * samples * channels / 2, shape


@both_stages
def test_four_devices_match_one_and_gather_no_batch(stage, request, jobs, store, run, tmp_path):
    jobs.start(COMMANDS[stage](store, run), ("note_layout", tmp_path / "layout"), devices=4).ends()
    assert_same_training(run, request.getfixturevalue(stage), 4)
    layout = json.loads((tmp_path / "layout").read_text())
    assert all(held == size for size, held in layout["arrays"].values())
    assert_no_batch_is_gathered(layout)


@both_stages
def test_sharded_weights_match_and_are_born_sharded(stage, request, jobs, store, run, tmp_path):
    jobs.start(COMMANDS[stage](store, run, "runtime.fsdp=4"), ("note_layout", tmp_path / "layout"), devices=4).ends()
    assert_same_training(run, request.getfixturevalue(stage), 4)
    layout = json.loads((tmp_path / "layout").read_text())
    large = {name: sizes for name, sizes in layout["arrays"].items() if sizes[0] >= 1024}
    assert {name.split("[")[0] for name in large} == {".weights", ".optimizer"}
    assert all(held == size // 4 for size, held in large.values()), large
    assert gathered_shapes(layout["program"]), "the weights are gathered for their use"


@both_stages
def test_two_processes_match_and_only_the_leader_writes(stage, request, jobs, store, run, tmp_path):
    notes = tmp_path / "leader", tmp_path / "follower"
    leader, follower = jobs.start_pair(COMMANDS[stage](store, run), *([("note_changes", path)] for path in notes))
    leader.ends()
    assert follower.ends().output.strip() in ("", str(run)) and "Gloo" not in leader.output
    assert_same_training(run, request.getfixturevalue(stage), 2)
    led, followed = (
        [line for line in path.read_text().splitlines() if str(run) in line and "/checkpoints/" not in line]
        for path in notes
    )
    assert led and not followed


def test_rematerialised_and_scanned_layers_match(jobs, store, run, tmp_path):
    deeper = "network.encoder_layers=2", "steps=20", "validation.share=0"
    jobs.start(pretraining(store, tmp_path / "plain", *deeper)).ends()
    command = pretraining(store, run, *deeper, "network.rematerialize=true", "network.scan_layers=true")
    jobs.start(command).ends()
    ours, plain = ([line["loss"] for line in logged(folder)] for folder in (run, tmp_path / "plain"))
    assert len(ours) == 20 and ours == pytest.approx(plain, abs=1e-4)


def test_micro_batches_match_on_four_devices(jobs, store, run, tmp_path):
    one, micro = tmp_path / "one", "optimizer.accumulation=2"
    jobs.start(finetuning(store, one, micro)).ends()
    jobs.start(finetuning(store, run, micro), ("note_layout", tmp_path / "layout"), devices=4).ends()
    assert_same_training(run, one, 4)
    assert_no_batch_is_gathered(json.loads((tmp_path / "layout").read_text()))


def test_a_frozen_pretrained_encoder_is_tuned_and_reported_on_two_processes(jobs, store, pretrained, run, tmp_path):
    command = ["finetune", "--data", store, "--from", pretrained, "--freeze", "--epochs", 5, "--batch-size", 8]
    command += ["--log-every", 1]
    jobs.start([*command, "--out", tmp_path / "one", "--set", "report=false"]).ends()
    for job in jobs.start_pair([*command, "--out", run, "--set", "runtime.fsdp=2"]):
        job.ends()
    assert_same_training(run, tmp_path / "one", 2)
    assert (run / "report.html").exists()


def test_evaluation_does_not_depend_on_the_devices(jobs, finetuned, tmp_path):
    # Noise, because perfect scores would hide a difference. Its 30 windows do not fill the last batch.
    events = [Event(2.0 * trial, 2.0, ("left", "right")[trial % 2]) for trial in range(10)]
    for person in range(3):
        write_noise(tmp_path / f"noise/sub-{person}/task.edf", seed=person, events=events)

    def command(name):
        return ["evaluate", finetuned, "--data", tmp_path / "noise", "--out", tmp_path / name, "--batch-size", 8]

    jobs.start(command("one")).ends()
    jobs.start(command("four"), devices=4).ends()
    leader, follower = jobs.start_pair(command("pair"))
    assert "balanced_accuracy" in leader.ends().output and not follower.ends().output
    one, four, pair = (
        next(csv.DictReader((tmp_path / name / "results.csv").read_text().splitlines()))
        for name in ("one", "four", "pair")
    )
    assert one == four == pair and one["windows"] == "30" and 0.1 < float(one["auroc"]) < 0.9


def windows_by_step(*notes):
    """Joins the parts of each batch that the processes noted."""
    parts = {
        (step, first): sums for path in notes for step, first, sums in map(json.loads, path.read_text().splitlines())
    }
    batches = {}
    for (step, _), sums in sorted(parts.items()):
        batches.setdefault(step, []).extend(sums)
    return batches


def test_a_run_moves_between_one_process_and_two_with_the_same_windows(jobs, store, pretrained, run, tmp_path):
    """Two processes with sharded weights, then one, then two, then four devices."""
    expected = windows_by_step(pretrained.with_name("windows"))
    command, start = pretraining(store, run, "checkpoints.every=12"), 0
    for leg, (processes, fsdp) in enumerate([(2, 2), (1, 1), (2, 1), (1, 4)]):
        notes = [tmp_path / f"windows-{leg}-{index}" for index in range(processes)]
        hooks = [[("note_windows", path), ("leave_after_saving", start + 12)] for path in notes]
        line = [*command, "--set", f"runtime.fsdp={fsdp}"]
        started = jobs.start_pair(line, *hooks) if processes == 2 else [jobs.start(line, *hooks[0], devices=fsdp)]
        for job in started:
            job.ends()
        assert (f"Resuming from step {start} " in started[0].output) == (start > 0)
        seen = windows_by_step(*notes)
        assert min(seen) == start and all(seen[step] == expected[step] for step in range(start, start + 12))
        assert all(len(batch) == 8 // processes for path in notes for batch in windows_by_step(path).values())
        start += 12
    assert [line["devices"] for line in logged(run)] == np.repeat([2, 1, 2, 4], STEPS // 4).tolist()
    assert_close_losses(run, pretrained)


def test_waves_objectives_move_between_processes_and_sharded_devices_with_the_same_losses(jobs, store, run, tmp_path):
    def command(out, *more):
        return mixture(store, out, "checkpoints.every=16", f"probe.data={store}", *more)

    jobs.start(command(tmp_path / "one")).ends()
    for job in jobs.start_pair(command(run), *[[("leave_after_saving", 16)]] * 2):
        job.ends()
    jobs.start(command(run, "runtime.fsdp=4"), devices=4).ends()
    assert [line["devices"] for line in logged(run)] == [2] * 16 + [4] * 32
    assert_close_losses(run, tmp_path / "one")
    ours, theirs = (json.loads((folder / "learning.json").read_text()) for folder in (run, tmp_path / "one"))
    assert ours["probe"] == theirs["probe"]
    np.testing.assert_allclose(
        *([own["predicted"] for own in side["examples"][:1]] for side in (ours, theirs)), atol=0.02
    )


def test_hosts_that_see_different_data_are_refused(jobs, store, source, run, tmp_path):
    shutil.copytree(source, other := tmp_path / "study", ignore=shutil.ignore_patterns("sub-01", "sub-02"))
    cluster = jobs.cluster_of(2)
    pair = [
        jobs.start(pretraining(data, run), **cluster, JAXEEG_PROCESS=str(i)) for i, data in enumerate((store, other))
    ]
    for job in pair:
        job.ends(2, "The hosts do not all see the same data")
