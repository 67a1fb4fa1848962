"""`pretrain --dry-run`, for the devices at hand and for absent ones."""

import dataclasses
import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
from typer.testing import CliRunner

from jaxeeg import cli
from jaxeeg.cli.plan import print_plan
from jaxeeg.errors import InputError
from jaxeeg.jobs.pretrain.config import pretrain_config
from jaxeeg.jobs.pretrain.dry_run import Remedy, StepCost, _remedy, dry_run
from jaxeeg.training.cost import DoesNotFit
from jaxeeg.training.devices import hardware
from jaxeeg.training.devices.hardware import Hardware
from tests.scale.runs import PRETRAINING, mixture, pretraining

GIB = 2**30
SMALL_PAPER = ["--model", "paper", "--set", "masking.buckets=1", "--dry-run"]
NO_NETWORK = ["unshare", "--map-root-user", "--net"]
COMPILERS = os.environ.get("JAXEEG_COMPILERS", "")
needs_libtpu = pytest.mark.skipif(
    not Path(COMPILERS, "libtpu").is_dir(), reason="libtpu is not in JAXEEG_COMPILERS, so nothing is compiled for TPUs"
)


@pytest.fixture
def invoke(store, run, monkeypatch):
    monkeypatch.setattr(cli.terminal, "set_up", lambda: None)
    return lambda *more: CliRunner().invoke(
        cli.app, [*map(str, pretraining(store, run)), *more], catch_exceptions=False
    )


@pytest.fixture(scope="module")
def plan(store):
    return dry_run(data=[str(store)], **PRETRAINING)


def test_a_dry_run_prints_the_cost_and_writes_nothing(invoke, plan, run):
    result = invoke("--dry-run")
    (cost,) = plan.costs.values()
    assert result.exit_code == 0 and not run.exists()
    for words in ("study", "100.0%", "48 steps of 8 windows", f"{plan.parameters:,} parameters", "memory per device"):
        assert words in result.output
    assert "estimated" not in result.output and "fit" not in result.output, "a CPU's peak and memory are not known"
    # The weights, Adam's two moments and the batch lie on the device, and each weight meets each window.
    assert cost.input_bytes == 8 * ((2000 + 2) * 4 * 2 + 4)
    assert cost.device_bytes > 3 * 4 * plan.parameters + cost.input_bytes
    assert plan.flops == pytest.approx(48 * cost.flops) and cost.flops > 8 * 2 * plan.parameters


def test_times_are_called_estimates_and_the_verdict_names_the_remedy(plan, capsys):
    (shape,) = plan.costs
    cost = StepCost(flops=4e12, input_bytes=10**9, device_bytes=20 * GIB, transfers=[])
    large = dataclasses.replace(plan, costs={shape: cost}, memory=16 * GIB, usable_memory=15 * GIB, peak_flops=1e14)
    print_plan(dataclasses.replace(large, remedy=Remedy({"network.rematerialize": True}, 5 * GIB)))
    printed = capsys.readouterr().out
    assert re.search(r"20.0 GiB of 16.0 GiB +100.00 ms +10.00 GB/s", printed) and "an estimated 4.8 seconds" in printed
    assert "does not fit" in printed and "It fits, in 5.0 GiB, with: --set network.rematerialize=true" in printed
    print_plan(large)
    assert "smaller --batch-size" in capsys.readouterr().out


def test_a_step_that_the_tpus_compiler_refuses_says_what_it_needs():
    refusal = "Ran out of memory on HBM, the total memory required for HLO temporaries (29.5G) exceeds available HBM"
    error = DoesNotFit(f"RESOURCE_EXHAUSTED: {refusal} (15.75G).\nLargest allocations: ...", flops=1)
    assert error.needed == 29.5 * GIB and "--dry-run" in str(error) and "Largest" not in str(error)
    assert not StepCost(error.flops, 0, None, None).fits(16 * GIB)


@pytest.mark.parametrize(
    ("state", "activations", "expected"),
    [
        (1, 30, {"network.rematerialize": True}),
        (1, 150, {"network.rematerialize": True, "optimizer.accumulation": 4}),
        (14, 4, {"runtime.fsdp": 4}),
        (30, 4, None),
    ],
)
def test_savings_are_added_until_the_step_fits(state, activations, expected, store):
    def cost_with(config):
        held = state / config.runtime.fsdp + state * 2 / 3
        saved = config.optimizer.accumulation * (3 if config.network.rematerialize else 1)
        return StepCost(0, 0, int(GIB * (held + activations / saved)), [])

    config = pretrain_config(None, {"data": [str(store)], "model": "paper"})
    remedy = _remedy(config, cost_with(config), cost_with, usable=17 * GIB, devices=8, state=state * GIB)
    assert (remedy and remedy.settings) == expected


@pytest.mark.parametrize(
    ("name", "count", "hosts", "gib"),
    [
        ("v5e-32", 32, 8, 16),
        ("v5e-8", 8, 1, 16),
        ("H100x16", 16, 2, 79.6),
        ("a100x2", 2, 1, 40),
        ("a100-80gbx8", 8, 1, 80),
    ],
)
def test_hardware_comes_in_several_sizes(name, count, hosts, gib):
    found = Hardware.named(name)
    assert (found.count, found.hosts, found.memory / GIB) == (count, hosts, pytest.approx(gib))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        *((["--dry-run", "--hardware", name], "v5e-32.*h100x8, a100x8") for name in ("v5e-7", "h100", "h100x0", "")),
        (["--dry-run", "--hardware", "v5e-32"], "batch of 8 .* 32 device.*--batch-size 32"),
        (["--dry-run", "--hardware", "v5e-8"], r'`tpu` extra.*pip install "\.\[tpu\]"'),
        (["--dry-run", "--hardware", "a100x8"], r'`cuda` extra.*pip install "\.\[cuda\]"'),
        (["--hardware", "h100x8"], "Add --dry-run"),
    ],
)
def test_bad_hardware_is_refused_with_the_remedy(arguments, message, invoke, monkeypatch):
    monkeypatch.setattr(hardware, "_is_installed", lambda module: False)
    with pytest.raises(InputError, match=message):
        invoke(*arguments)


@pytest.fixture
def with_compilers(request, default_compiler):
    """Runs Python with the accelerators' compilers, and without a network, which libtpu would reach for."""
    if not COMPILERS:
        pytest.skip(
            "JAXEEG_COMPILERS does not name the folder of compilers that `make test-slow` installs on x86 Linux"
        )
    if subprocess.call(["sh", "-c", '"$@" true', "-", *NO_NETWORK], stderr=subprocess.DEVNULL):
        pytest.skip("libtpu is loaded only in a network namespace, and this system allows none")

    def python(*arguments, **variables):
        environment = {**os.environ, "PYTHONPATH": COMPILERS, **variables}
        command = [*NO_NETWORK, sys.executable, "-m", *map(str, arguments)]
        done = subprocess.run(command, env=environment, cwd=request.config.rootpath, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done.stdout

    return python


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "kind"),
    [pytest.param("v5e-32", "32 x TPU v5 lite on 8 hosts", marks=needs_libtpu), ("h100x8", "8 x NVIDIA H100")],
)
def test_a_small_paper_preset_compiles_for_absent_hardware_and_gathers_nothing(name, kind, with_compilers, store, run):
    printed = with_compilers("jaxeeg", *pretraining(store, run), *SMALL_PAPER, "--batch-size", 64, "--hardware", name)
    parameters = int(re.search(r"([\d,]+) parameters", printed)[1].replace(",", ""))
    summed = re.search(r"^4 +2 +([\d.]+) KiB +0 B +0 B +0 B +0 B$", printed, re.MULTILINE)
    assert kind in printed and "The run fits" in printed and not run.exists()
    assert 4 * parameters <= float(summed[1]) * 1024 < 5 * parameters, "every gradient, in float32"


@pytest.mark.slow
@pytest.mark.parametrize("name", [pytest.param("v5e-32", marks=needs_libtpu), "h100x8"])
def test_waves_objectives_compile_for_absent_hardware_and_gather_nothing(name, with_compilers, store, run):
    large = ["--batch-size", 64, "--dry-run", "--hardware", name]
    printed = with_compilers("jaxeeg", *mixture(store, run, "precision=bfloat16"), *large)
    sent = re.findall(r"^4 +(2|labelled, 400 samples) +[\d.]+ KiB +0 B +0 B +0 B +0 B$", printed, re.MULTILINE)
    assert "The run fits" in printed and len(sent) == 2, printed


@pytest.mark.slow
def test_a_run_that_does_not_fit_is_told_what_would(with_compilers, store, run):
    large = ["--batch-size", 2**14, "--set", "network.rematerialize=true", "--hardware", "a100x1"]
    printed = with_compilers("jaxeeg", *pretraining(store, run), *SMALL_PAPER, *large, XLA_CLIENT_MEM_FRACTION="0.05")
    needed = re.search(r"does not fit: its largest step needs ([\d.]+) GiB, more than the 2.0 GiB", printed)
    assert float(needed[1]) > 2 and re.search(r"It fits.*--set optimizer.accumulation=\d", printed)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("target", "names"),
    [
        ("h100x4", ["tsp", "wave", "atcnet", "sparcnet", "cnn-transformer", "tsld"]),
        pytest.param("v5e-4", ["tsp", "eegnet+additive"], marks=needs_libtpu),
    ],
)
def test_each_kind_of_layer_compiles_for_accelerators_and_sums_in_float32(target, names, with_compilers):
    steps = json.loads(with_compilers("tests.scale.sent", "networks", target, *names))
    assert steps["tsp"]["is_fused"] == (target == "h100x4")
    for name in names:
        assert {(found["kind"], found["dtype"]) for found in steps[name]["transfers"]} == {("all-reduce", "f32")}, name
