"""What a run or an export names is imported only with the user's consent."""

import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxeeg
from jaxeeg import InputError
from jaxeeg.inference.loading import export
from jaxeeg.jobs.report import report
from jaxeeg.plugins import BY_KEY
from jaxeeg.system.files import read_log
from tests.support import QUICK, UNOPTIMISED

EXAMPLES = Path(__file__).parents[2] / "examples"
MODULES = {"lab_encoder": "patch_encoder", "lab_objective": "next_spectrum", "lab_target": "number_target"}
REFUSAL = r"names the \w+ lab_\w+:\w+, .* --trust-code \(trust_code=True\)"


def forget():
    """As in a new process."""
    for name in MODULES:
        sys.modules.pop(name, None)
    for registry in BY_KEY.values():
        for name in [name for name in registry._registered if name.startswith("lab")]:
            del registry._registered[name]


@pytest.fixture(scope="module")
def lab(study, tmp_path_factory):
    folder = tmp_path_factory.mktemp("lab")
    for name, example in MODULES.items():
        shutil.copy(EXAMPLES / f"{example}.py", folder / f"{name}.py")
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(folder)
        own = {"model": "lab_encoder:PatchEncoder", "objective": "lab_objective:Forecast", "validation.share": 0}
        encoder = jaxeeg.pretrain(data=study, out=folder / "encoder", steps=2, batch_size=4, **own)
        labels = {"events": {"left": 1, "right": 2}}
        tuning = {"pretrained": encoder, "target": "lab_target:Number", "labels": labels, **QUICK, "epochs": 1}
        export(jaxeeg.finetune(data=study, out=folder / "tuned", **tuning), folder / "export")
        yield folder


@pytest.fixture(autouse=True)
def forgotten(lab):
    forget()


TRIALS = np.random.default_rng(0).normal(size=(4, 4, 400))
USES = {
    "a run": lambda lab, data, **trust: jaxeeg.load(lab / "encoder", **trust),
    "a checkpoint": lambda lab, data, **trust: jaxeeg.load(lab / "encoder/checkpoints/2", **trust),
    "an export": lambda lab, data, **trust: jaxeeg.load(lab / "export", **trust),
    "evaluate": lambda lab, data, **trust: jaxeeg.evaluate(lab / "tuned", data=data, out=lab / "scores", **trust),
    "Embedder": lambda lab, data, **trust: jaxeeg.Embedder(lab / "encoder", **trust).fit(),
    "EEGClassifier": lambda lab, data, **trust: jaxeeg.EEGClassifier(
        pretrained=lab / "encoder", sfreq=200, epochs=1, **trust
    ).fit(TRIALS, [0, 1, 0, 1]),
    "its pretraining recipe": lambda lab, data, **trust: jaxeeg.pretrain(
        lab / "encoder/config.toml", out=lab / "encoder", **trust
    ),
    "its fine-tuning recipe": lambda lab, data, **trust: jaxeeg.finetune(
        lab / "tuned/config.toml", out=lab / "tuned", **trust
    ),
}


@pytest.mark.parametrize("use", USES)
def test_nothing_is_imported_without_trust(lab, study, use):
    with pytest.raises(InputError, match=REFUSAL):
        USES[use](lab, study)
    assert not set(MODULES) & set(sys.modules)
    USES[use](lab, study, trust_code=True)
    assert "lab_encoder" in sys.modules


def test_trust_ends_with_the_call_and_a_report_needs_it_only_for_a_target(lab, study):
    jaxeeg.load(lab / "encoder", trust_code=True)
    assert "lab_objective" not in sys.modules, "using an encoder needs no objective"
    for use in (jaxeeg.load, lambda run: report([run])):
        with pytest.raises(InputError, match="names the target lab_target:Number"):
            use(lab / "tuned")
    forget()
    report([lab / "encoder"])
    jaxeeg.prepare(study, lab / "store", recipe=lab / "encoder/config.toml")
    assert not set(MODULES) & set(sys.modules)


def test_a_class_that_the_user_has_imported_or_named_needs_no_flag(lab, study, tmp_path):
    __import__("lab_encoder")
    assert jaxeeg.load(lab / "encoder").name == "lab_encoder:PatchEncoder"
    forget()
    (recipe := tmp_path / "mine.toml").write_text('model = "lab_encoder:PatchEncoder"')
    jaxeeg.finetune(recipe, data=study, out=tmp_path / "run", pretrained=lab / "encoder", **{**QUICK, "epochs": 1})


def test_an_entry_point_registers_a_class_by_name_and_by_path(lab, study, tmp_path, monkeypatch):
    (package := tmp_path / "site" / "lab-1.0.dist-info").mkdir(parents=True)
    (package / "METADATA").write_text("Name: lab\nVersion: 1.0\n")
    (package / "entry_points.txt").write_text("[jaxeeg.networks]\nlab-net = lab_encoder:PatchEncoder\n")
    with monkeypatch.context() as patch:
        patch.syspath_prepend(package.parent)
        run = jaxeeg.finetune(data=study, out=tmp_path / "run", model="lab-net", **{**QUICK, "epochs": 1})
        for folder, name in ((run, "lab-net"), (lab / "encoder", "lab_encoder:PatchEncoder")):
            forget()
            assert jaxeeg.load(folder).name == name
    forget()
    with pytest.raises(InputError, match=r"names the network lab-net, which is not known here. Install its package"):
        jaxeeg.load(run, trust_code=True)


@pytest.mark.slow
def test_from_the_command_line_in_the_folder_of_the_files_and_on_four_devices(study, newcomers, tmp_path, monkeypatch):
    def run(*arguments, status=0, devices=1):
        monkeypatch.setenv("XLA_FLAGS", f"{UNOPTIMISED['XLA_FLAGS']} --xla_force_host_platform_device_count={devices}")
        line = [Path(sys.executable).with_name("jaxeeg"), *arguments]
        done = subprocess.run(line, cwd=EXAMPLES, capture_output=True, text=True, timeout=600, check=False)
        assert done.returncode == status, done.stderr
        return done.stderr

    own = (
        "--model",
        "patch_encoder:PatchEncoder",
        "--objective",
        "next_spectrum:Forecast",
        "--set",
        "objective.bands=20",
    )
    pretraining = "pretrain", "--data", study, *own, "--steps", "20", "--batch-size", "8", "--log-every", "1", "--out"
    run(*pretraining, tmp_path / "one")
    run(*pretraining, tmp_path / "four", "--set", "runtime.fsdp=2", devices=4)
    one, four = ([line["loss"] for line in read_log(tmp_path / name / "metrics.jsonl")] for name in ("one", "four"))
    np.testing.assert_allclose(four, one, rtol=1e-3)
    tuning = "finetune", "--data", study, "--from", tmp_path / "four", "--out", tmp_path / "tuned", "--epochs", "40"
    predicting = "predict", tmp_path / "tuned", newcomers, "--out", tmp_path / "new.csv"
    for command in ((*tuning, "--set", "optimizer.learning_rate=0.01"), predicting):
        refusal = run(*command, status=2)
        assert "patch_encoder:PatchEncoder" in refusal and "--trust-code" in refusal
        run(*command, "--trust-code")
    table = pd.read_csv(tmp_path / "new.csv")
    assert (table.predicted == table.label).mean() > 0.9
