"""launch/slurm-study.sh, against stand-ins for sbatch and jaxeeg."""

import pytest

from tests.scale.test_launchers import AWKWARD, Shell, value_of


@pytest.fixture
def shell(tmp_path):
    return Shell(tmp_path)


def test_each_step_waits_for_the_one_before_and_gets_the_arguments_unchanged(shell):
    shell.fake("sbatch", 'for word; do case $word in --job-name=*) echo "${word#*jaxeeg-};cluster" ;; esac; done')
    shell.launch("slurm-study.sh", "--parts=3", "--gpus=2", "--", *AWKWARD)
    calls = {value_of("--job-name", call).removeprefix("jaxeeg-"): call for call in shell.calls("sbatch")}
    assert {name: value_of("--dependency", call) for name, call in calls.items() if name != "check"} == {
        "pretrain": "afterok:check",
        "finetune": "afterok:check,afterany:pretrain",
        "table": "afterok:check,afterany:finetune",
    }
    arrays = {name for name, call in calls.items() if {"--array=0-2", "--gpus-per-node=2"} <= set(call)}
    assert arrays == {"pretrain", "finetune"}
    for call in calls.values():
        shell.run("sh", "-c", value_of("--wrap", call), SLURM_ARRAY_TASK_ID="1")
    endings = ["--dry-run", "--only finetune --shard 1/3", "--only pretrain --shard 1/3", "--only table"]
    assert shell.calls("jaxeeg") == [["study", *AWKWARD, *ending.split()] for ending in endings]


def test_a_dry_run_submits_nothing_and_prints_what_would_be(shell):
    shell.fake("sbatch", "echo JOB_ID")
    printed = shell.launch("slurm-study.sh", "--gpus=0", "--dry-run", "--", *AWKWARD).stdout
    assert not shell.calls() and "--gpus" not in printed
    shell.run("sh", "-c", printed)
    pasted = shell.calls()
    shell.launch("slurm-study.sh", "--gpus=0", "--", *AWKWARD)
    assert len(pasted) == 4 and shell.calls() == sorted(pasted * 2)


def test_a_refused_job_or_a_bad_option_ends_the_launcher(shell):
    assert "whole number" in shell.launch("slurm-study.sh", "--gpus=x", "--", "study.toml", status=2).stderr
    shell.fake("sbatch", "exit 1")
    shell.launch("slurm-study.sh", "--", "study.toml", status=1)
    assert len(shell.calls("sbatch")) == 1
