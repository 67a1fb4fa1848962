"""Saying which devices a run has, against fake accelerator plugins. No real one is loaded."""

import logging
import os
import subprocess
import sys
import types

import jax
import pytest

from jaxeeg.errors import InputError, RunError
from jaxeeg.training.devices import platforms
from tests.scale.jobs import PATIENCE, ROOT
from tests.scale.runs import finetuning, pretraining

BROKEN = "def initialize():\n    raise RuntimeError('Unable to load cuDNN')"
REGISTERED = """
from jax._src import xla_bridge

def client():
    raise RuntimeError("the driver is too old")

def initialize():
    xla_bridge.register_backend_factory("fake", client, priority=500, fail_quietly=False)
"""
START = "from jaxeeg.training.devices import hosts; from jaxeeg.cli import terminal; terminal.set_up(); hosts.start()"
H100 = [types.SimpleNamespace(platform="gpu", device_kind="NVIDIA H100", process_index=i // 2) for i in range(4)]


@pytest.fixture
def python(tmp_path):
    """Runs Python with one fake plugin, and with packages that hide any real plugin and libtpu."""

    def run(plugin, *line, status=0, **variables):
        (tmp_path / "jax_plugins").mkdir()
        (tmp_path / "jax_plugins/__init__.py").touch()
        (tmp_path / "jax_plugins/fake.py").write_text(plugin)
        (tmp_path / "libtpu.py").touch()
        (tmp_path / "no-library").touch()
        environment = {name: value for name, value in os.environ.items() if name != "JAX_PLATFORMS"}
        environment.update(PYTHONPATH=f"{tmp_path}:{ROOT}", TPU_LIBRARY_PATH=str(tmp_path / "no-library"), **variables)
        options = {"capture_output": True, "text": True, "env": environment, "timeout": PATIENCE}
        done = subprocess.run([sys.executable, *map(str, line)], check=False, **options)
        assert done.returncode == status, done.stderr
        return done.stderr

    return run


@pytest.fixture
def opened(monkeypatch, caplog):
    """Opens the devices anew, in a JAX that has started already and that was not told to use the CPU."""
    caplog.set_level(logging.INFO, "jaxeeg")
    config = types.SimpleNamespace(values={"jax_platforms": None, "jax_platform_name": ""})

    def run(found=None, plugins=(), required="", chosen=None):
        config.values["jax_platforms"] = chosen
        fake = types.SimpleNamespace(config=config, devices=lambda: found or jax.devices(), process_index=lambda: 0)
        monkeypatch.setattr(platforms, "jax", fake)
        monkeypatch.setattr(platforms, "_installed_plugins", lambda: list(plugins))
        monkeypatch.setenv("JAXEEG_REQUIRE", required)
        platforms.open_devices.__wrapped__()
        return caplog.messages

    return run


def test_a_plugin_that_failed_gets_a_warning_with_its_cause(python):
    said = python(BROKEN, "-c", START)
    assert said.startswith("Warning: RUNNING ON THE CPU") and said.endswith("Devices: 1 x CPU\n")
    for words in ("jax_plugins.fake", "Unable to load cuDNN", "libtpu", "backend 'tpu'", "JAX_PLATFORMS=cpu"):
        assert words in said


def test_choosing_the_cpu_silences_the_warning(python):
    assert python(BROKEN, "-c", START, JAX_PLATFORMS="cpu") == "Devices: 1 x CPU\n"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("plugin", "variables", "words"),
    [
        (BROKEN, {"JAXEEG_REQUIRE": "gpu"}, "Unable to load cuDNN"),
        (REGISTERED, {}, "the driver is too old"),
        ("def initialize(): ...", {"JAX_PLATFORMS": "cuda"}, "'cuda'"),
    ],
    ids=["required", "no client", "chosen"],
)
def test_a_run_without_its_accelerator_ends_in_one_error(python, tmp_path, plugin, variables, words):
    said = python(plugin, "-m", "jaxeeg", *pretraining(tmp_path, tmp_path / "run"), status=1, **variables)
    assert said.startswith("Error: ") and said.count("\n") == 1 and words in said
    assert not (tmp_path / "run").exists()


def test_working_devices_are_named_without_a_warning(opened):
    assert opened(H100, ["jax_plugins.xla_cuda12", "libtpu"], "gpu") == ["Devices: 4 x NVIDIA H100 in 2 processes"]


def test_a_machine_without_plugins_gets_no_warning(opened):
    assert opened(required="installed") == ["Devices: 1 x CPU"]


def test_a_remote_runtime_that_nobody_asked_for_gets_no_warning(opened, monkeypatch):
    def devices(found=jax.devices):
        logging.getLogger("jax._src.xla_bridge").info("Unable to initialize backend 'proxy': it has no address")
        return found()

    monkeypatch.setattr(jax, "devices", devices)
    assert [message for message in opened() if "Unable" not in message or "CPU" in message] == ["Devices: 1 x CPU"]


def test_a_plugin_that_gave_no_device_is_noticed_even_if_jax_started_earlier(opened):
    assert "jax_plugins.fake is installed, but gave no device" in opened(plugins=["jax_plugins.fake"])[0]


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"required": "gpu"}, "needs a GPU.*only 1 x CPU"),
        ({"required": "gpu", "chosen": "cpu"}, "JAX_PLATFORMS is 'cpu'"),
        ({"required": "tpu", "found": H100}, "needs a TPU.*only 4 x NVIDIA H100"),
        ({"required": "installed", "plugins": ["libtpu"]}, "libtpu is installed.*JAX_PLATFORMS=cpu"),
    ],
)
def test_a_required_accelerator_must_be_there(opened, settings, words):
    with pytest.raises(RunError, match=words):
        opened(**settings)


def test_an_unknown_requirement_lists_the_known_ones(opened):
    with pytest.raises(InputError, match=r"JAXEEG_REQUIRE.*gpu, installed, tpu"):
        opened(required="cuda")


@pytest.mark.slow
def test_every_command_that_computes_checks_its_devices(jobs, store, run):
    applying = [[name, run, store, "--out", run / out] for name, out in [("predict", "a.csv"), ("embed", "a.npz")]]
    others = [["evaluate", run, "--data", store, "--out", run], ["select", "--data", store, "--out", run]]
    for command in (pretraining(store, run), finetuning(store, run), *applying, *others):
        jobs.start(command, JAXEEG_REQUIRE="tpu").ends(1, "needs a TPU")


@pytest.mark.slow
def test_one_host_without_its_accelerator_ends_the_job_and_says_so(jobs, store, run):
    job = {**jobs.cluster_of(2), "JAXEEG_TIMEOUT": "5"}
    leader = jobs.start(pretraining(store, run), **job, JAXEEG_PROCESS="0")
    jobs.start(pretraining(store, run), **job, JAXEEG_PROCESS="1", JAXEEG_REQUIRE="gpu").ends(1, "needs a GPU")
    assert leader.status != 0 and not run.exists()
