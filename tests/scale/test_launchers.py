"""The launchers, against stand-ins for sbatch, srun, scontrol, gcloud and jaxeeg that note how they were called."""

import shlex
import shutil
import subprocess

import pytest
from jax._src.clusters import ClusterEnv

from jaxeeg.errors import InputError
from jaxeeg.training.devices import hosts
from jaxeeg.training.devices.hosts import cluster_options
from tests.scale.jobs import PATIENCE, ROOT, wait_for

AWKWARD = ["--data", 'it\'s a $HOME `id` "dir" & more; *', "--set", "", "--out", "two\nlines\\"]
SLICE = ["--name", "slice", "--zone", "some-zone"]
OPTIONS = {"local.sh": [], "slurm.sh": [], "slurm-prepare.sh": [], "tpu.sh": SLICE}
NEEDED = ("bash", "sh", "env", "dirname", "sed", "sleep", "cat", "tail", "nohup", "flock", "true", "mv")


class Shell:
    """Its PATH holds only the stand-ins and a few basic tools, so that no real scheduler can be reached."""

    def __init__(self, folder):
        self.folder, self._bin = folder, folder / "bin"
        self._bin.mkdir()
        for tool in filter(shutil.which, NEEDED):
            (self._bin / tool).symlink_to(shutil.which(tool))
        for name in ("sbatch", "srun", "scontrol", "gcloud", "jaxeeg"):
            self.fake(name)

    def fake(self, name, then=""):
        note = f'printf "%s\\0" "$@" >"{self.folder}/$$"; mv "{self.folder}/$$" "{self.folder}/{name}.$$.call"'
        (self._bin / name).write_text(f"#!/bin/sh\n{note}\n{then}\n")
        (self._bin / name).chmod(0o755)

    def calls(self, name="*"):
        return sorted(path.read_text().split("\0")[:-1] for path in self.folder.glob(f"{name}.*.call"))

    def run(self, *line, status=0, **environment):
        options = {"cwd": self.folder, "env": {"PATH": str(self._bin), **environment}, "timeout": PATIENCE}
        done = subprocess.run(line, capture_output=True, text=True, check=False, **options)
        assert done.returncode == status, done.stderr
        return done

    def launch(self, name, *arguments, **options):
        return self.run(ROOT / "launch" / name, *arguments, **options)


@pytest.fixture
def shell(tmp_path):
    return Shell(tmp_path)


def value_of(option, call):
    (value,) = [word.partition("=")[2] for word in call if word.startswith(f"{option}=")]
    return value


@pytest.mark.parametrize("name", ["slurm.sh", "slurm-prepare.sh"])
def test_a_machine_without_slurm_is_told_so(shell, name):
    (shell.folder / "bin" / "sbatch").unlink()
    assert shell.launch(name, "--", "data", status=2).stderr.startswith("Error: There is no sbatch here.")


@pytest.mark.parametrize("name", OPTIONS)
def test_a_dry_run_runs_nothing_and_prints_what_would_be_run(shell, name):
    shell.fake("sbatch", "echo ARRAY_JOB_ID")
    printed = shell.launch(name, *OPTIONS[name], "--dry-run", "--", *AWKWARD).stdout
    assert not shell.calls()
    shell.run("sh", "-c", printed)
    pasted = shell.calls()
    shell.launch(name, *OPTIONS[name], "--", *AWKWARD)
    assert pasted and shell.calls() == sorted(pasted * 2)


@pytest.mark.parametrize("name", OPTIONS)
def test_mistakes_are_named(shell, name):
    assert f"Usage: launch/{name}" in shell.launch(name, "--help").stdout
    mistakes = {
        "nothing to run": [],
        "Unknown option --nodez": ["--nodez", "2", "--", "pretrain"],
        "after --": ["pretrain"],
        "--program needs a value": ["--program", "--", "pretrain"],
    }
    count = {"local.sh": "--processes", "slurm.sh": "--nodes", "slurm-prepare.sh": "--parts"}.get(name)
    mistakes |= {"whole number": [f"{count}=0", "--", "x"]} if count else {"Choose from": ["--action=x"]}
    for words, arguments in mistakes.items():
        assert words in shell.launch(name, *OPTIONS[name], *arguments, status=2).stderr
    assert not shell.calls()


def test_local_processes_are_numbered_and_a_failure_is_passed_on(shell):
    shell.fake("jaxeeg", 'echo "$JAXEEG_PROCESS/$JAXEEG_PROCESSES $JAXEEG_COORDINATOR"; [ "$JAXEEG_PROCESS" != 1 ]')
    done = shell.launch("local.sh", "--processes", "3", "--port=1234", "--", *AWKWARD, status=1)
    assert sorted(done.stdout.splitlines()) == [f"{index}/3 127.0.0.1:1234" for index in range(3)]
    assert shell.calls() == [AWKWARD] * 3


@pytest.mark.parametrize(
    ("srun", "status", "restarts", "is_requeued"),
    [
        ("exit 143", 143, "4", True),
        ("exit 143", 143, "5", False),
        ("kill -TERM $PPID; exit 143", 143, "0", False),
        ("exit 0", 0, "0", False),
        ("exit 1", 1, "0", False),
        ("exit 130", 130, "0", False),
    ],
    ids=["out of time", "too often", "cancelled", "finished", "failed", "interrupted"],
)
def test_a_slurm_job_requeues_itself_only_when_its_time_ran_out(shell, srun, status, restarts, is_requeued):
    shell.launch("slurm.sh", "--nodes=2", "--gpus=8", "--requeues=5", "--sbatch", "--comment=a b", "--", *AWKWARD)
    (submitted,) = shell.calls("sbatch")
    script = submitted.index(str(ROOT / "launch/slurm-job.sh"))
    wanted = {
        "--nodes=2",
        "--ntasks-per-node=8",
        "--gpus-per-node=8",
        "--signal=TERM@300",
        "--requeue",
        "--comment=a b",
    }
    assert wanted <= set(submitted[:script])
    shell.fake("srun", srun)
    copy = shutil.copy(submitted[script], shell.folder / "spooled")
    shell.run(copy, *submitted[script + 1 :], status=status, SLURM_JOB_ID="77", SLURM_RESTART_COUNT=restarts)
    (step,) = shell.calls("srun")
    assert step[step.index("jaxeeg") + 1 :] == AWKWARD and value_of("--export", step) == "ALL,JAXEEG_CLUSTER=slurm"
    assert shell.calls("scontrol") == [["requeue", "77"]] * is_requeued


def test_the_parts_of_an_array_are_followed_by_the_job_that_joins_them(shell):
    shell.fake("sbatch", "echo '41;cluster'")
    shell.launch("slurm-prepare.sh", "--parts=3", "--cpus=2", "--", *AWKWARD)
    join, array = shell.calls("sbatch")
    assert value_of("--array", array) == "0-2" and value_of("--dependency", join) == "afterok:41"
    shell.run("sh", "-c", value_of("--wrap", array), SLURM_ARRAY_TASK_ID="1")
    shell.run("sh", "-c", value_of("--wrap", join))
    whole = ["prepare", "--workers", "2", *AWKWARD]
    assert shell.calls("jaxeeg") == [whole, [*whole, "--shard", "1/3"]]


def test_nothing_is_joined_if_the_array_is_refused(shell):
    shell.fake("sbatch", "exit 1")
    shell.launch("slurm-prepare.sh", "--", "source", status=1)
    assert len(shell.calls("sbatch")) == 1


@pytest.mark.skipif(not shutil.which("flock"), reason="TPU hosts have flock, and this machine does not")
def test_a_tpu_host_starts_one_job_and_stops_it(shell):
    (directory := shell.folder / "a folder").mkdir()
    shell.fake("jaxeeg", "echo started; exec sleep 300")

    def on_host(*arguments, **options):
        call = shlex.split(shell.launch("tpu.sh", *SLICE, "--directory", directory, "--dry-run", *arguments).stdout)
        assert call[:-1] == ["gcloud", "compute", "tpus", "tpu-vm", "ssh", "slice", "--zone=some-zone", "--worker=all"]
        return shell.run("sh", "-c", value_of("--command", call), **options)

    assert "--program" in on_host("--program=absent", "--", "pretrain", status=2).stderr
    assert "The job is running" in on_host("--watch=1", "--", *AWKWARD).stdout
    try:
        assert "a job is running" in on_host("--", "pretrain", status=2).stderr
        wait_for(lambda: "started" in on_host("--action=log").stdout, "The job's start")
        assert shell.calls("jaxeeg") == [AWKWARD]
    finally:
        on_host("--action=stop")
    wait_for(lambda: not shell.run("sh", "-c", 'flock -n "a folder/jaxeeg.pid" true || echo held').stdout, "The stop")
    assert "No job is running" in on_host("--action=stop").stdout


@pytest.mark.skipif(not shutil.which("flock"), reason="TPU hosts have flock, and this machine does not")
@pytest.mark.parametrize("login", ["sh", "bash"])
@pytest.mark.parametrize(("ending", "status"), [("sleep 0.2; exit 2", 2), ("kill -KILL $$", 137), ("exit 0", 0)])
def test_the_tpu_launcher_ends_as_a_job_that_soon_ends_does(shell, login, ending, status):
    shell.fake("gcloud", f'for word; do :; done; exec {login} -c "${{word#--command=}}"')
    shell.fake("jaxeeg", f'echo "last words on a $JAXEEG_REQUIRE"; {ending}')
    done = shell.launch("tpu.sh", *SLICE, "--", "pretrain", status=status)
    if status:
        assert "last words on a tpu" in done.stderr and f"ended with status {status}" in done.stderr
    assert "No job is running" in shell.launch("tpu.sh", *SLICE, "--action=log").stdout


def test_launchers_require_the_accelerators_that_they_ask_for(shell):
    for name in ("jaxeeg", "srun"):
        shell.fake(name, 'echo "$JAXEEG_REQUIRE/$JAX_PLATFORMS"')
    assert shell.launch("slurm-job.sh", "1", "jaxeeg").stdout == "gpu/\n"
    assert shell.launch("slurm-job.sh", "1", "jaxeeg", JAXEEG_REQUIRE="").stdout == "/\n"
    assert shell.launch("local.sh", "--processes=1", "--", "pretrain").stdout == "installed/\n"
    shell.fake("sbatch", 'for word; do :; done; sh -c "${word#--wrap=}"')
    assert shell.launch("slurm-study.sh", "--", "a").stdout.split() == ["/cpu", "gpu/", "gpu/", "/cpu"]
    assert shell.launch("slurm-study.sh", "--gpus=0", "--", "a").stdout.split() == ["/cpu", "/", "/", "/cpu"]


@pytest.mark.parametrize(
    ("name", "size", "default"),
    [("slurm.sh", "--gpus=8", "256G"), ("slurm-prepare.sh", "--cpus=4", "16G"), ("slurm-study.sh", "--gpus=1", "32G")],
)
def test_every_slurm_job_asks_for_memory_once_and_the_user_has_the_last_word(shell, name, size, default):
    def asked(*options, **environment):
        lines = shell.launch(name, size, *options, "--dry-run", "--", "x", **environment).stdout.splitlines()
        (words,) = {" ".join(word for word in shlex.split(line) if word.startswith("--mem")) for line in lines}
        return words

    assert asked() == f"--mem={default}"
    assert asked("--mem=0") == asked("--mem", "0", SBATCH_MEM_PER_CPU="1G") == "--mem=0"
    for own in ("--mem=5G", "--mem-per-cpu=5G", "--mem-per-gpu=5G"):
        assert asked("--sbatch", own) == own
    assert asked("--sbatch=--mem-bind=local") == f"--mem={default} --mem-bind=local"
    assert asked(SBATCH_MEM_PER_NODE="5G") == ""
    assert "such as 64G" in shell.launch(name, "--mem=lots", "--", "x", status=2).stderr
    assert "one of them" in shell.launch(name, "--mem=1G", "--sbatch=--mem-per-cpu=1G", "--", "x", status=2).stderr
    shell.fake("sbatch", '[ -z "$SLURM_MEM_PER_CPU" ]')
    shell.launch(name, "--", "x", SLURM_MEM_PER_CPU="100")


JOB = {"JAXEEG_COORDINATOR": "127.0.0.1:1234", "JAXEEG_PROCESSES": "2", "JAXEEG_PROCESS": "1"}


def test_nothing_is_detected_unless_asked_for_and_a_local_job_listens_on_loopback():
    assert cluster_options({"SLURM_JOB_ID": "1"}) == {}
    options = cluster_options(JOB)
    assert options["cluster_detection_method"] == "deactivate"
    assert options["coordinator_bind_address"] == "127.0.0.1:1234"


def test_jax_knows_each_cluster_by_the_name_that_is_offered():
    assert set(hosts._CLUSTERS) - {"auto"} <= {cluster.name for cluster in ClusterEnv._cluster_types}


@pytest.mark.parametrize(
    ("variable", "value"),
    [("JAXEEG_CLUSTER", "slrum"), ("JAXEEG_COORDINATOR", "node"), ("JAXEEG_PROCESSES", "0"), ("JAXEEG_PROCESS", "2")],
)
def test_a_bad_variable_is_named(variable, value):
    with pytest.raises(InputError, match=rf"{variable}\b"):
        cluster_options({**JOB, variable: value})
