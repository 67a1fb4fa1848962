"""The tutorials, followed as written: their files are saved, their commands run, and their output compared."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import nbformat
import pandas as pd
import pytest
from nbclient import NotebookClient

from jaxeeg.system.files import read_log
from tests.published.hub_server import serving
from tests.published.weights import tensors_of, write_folder
from tests.support import UNOPTIMISED, result_of

ROOT = Path(__file__).parents[2]
TUTORIALS = ROOT / "docs" / "tutorials"
pytestmark = pytest.mark.slow


@pytest.fixture
def checkout(tmp_path):
    """What the tutorials use of one. Its `sbatch` only notes its arguments, and hides any real one."""
    for name in ("examples", "launch"):
        (tmp_path / name).symlink_to(ROOT / name)
    (sbatch := tmp_path / "bin" / "sbatch").parent.mkdir()
    sbatch.write_text('#!/bin/sh\necho "$@" > submitted.txt\n')
    sbatch.chmod(0o755)
    return tmp_path


def follow(page, folder, environment=os.environ):
    """Returns the warnings that the commands gave."""
    path = os.pathsep.join([str(folder / "bin"), str(Path(sys.executable).parent), environment["PATH"]])
    kept = {name: value for name, value in environment.items() if not name.lower().endswith("_proxy")}
    options = {"cwd": folder, "env": {**kept, **UNOPTIMISED, "PATH": path}, "timeout": 900}
    output, warnings = "", []
    text = (TUTORIALS / page).read_text(encoding="utf-8")
    for language, file, content in re.findall(r'^```(\w+)(?: title="(.+?)")?\n(.*?)^```', text, re.S | re.M):
        if file:
            (folder / file).write_text(content, encoding="utf-8")
        elif language == "sh":
            done = subprocess.run(["sh", "-ec", content], capture_output=True, text=True, check=False, **options)
            output = done.stdout + done.stderr
            assert done.returncode == 0 and not re.search(r"\w+Warning|Traceback", output), content + output
            warnings += re.findall(r"^Warning: (.*)", output, re.M)
        else:
            assert language == "text", f"nothing checks this block: {content}"
            for line in content.splitlines():
                assert re.search(shown_as(line), output, re.M), f"{line!r} is not in:\n{output}"
    for name in set(re.findall(r"`(runs/[\w/-]+\.html)`", text)):
        assert (folder / name).is_file()
    return warnings


def shown_as(line):
    """Three dots stand for anything, and scores may differ with the processor."""
    pattern = re.escape(line).replace(re.escape("..."), ".*")
    return "^" + re.sub(r"[01]\\\.\d{3,}", lambda _: r"[01]\.\d+", pattern) + "$"


def test_every_tutorial_is_followed():
    assert all(f'"{page.name}"' in Path(__file__).read_text() for page in TUTORIALS.glob("*.*"))


def test_classify_your_own_recordings(checkout):
    assert follow("classify.md", checkout) == []
    assert min(result_of(checkout / "runs" / run)["balanced_accuracy"] for run in ("baseline", "wave")) > 0.9
    table = pd.read_csv(checkout / "practice" / "predictions.csv")
    assert ((table["predicted"] == "eyes_closed") == (table["onset"] // 30 % 2 == 1)).mean() > 0.8


def test_fine_tune_a_published_model(checkout):
    with serving() as hub:
        weights = write_folder(checkout / "weights", tensors_of("cbramod"), n_layer=1)
        hub.upload("braindecode/cbramod-pretrained", weights)
        warnings = follow("published-model.md", checkout, hub.environment(checkout / "hub"))
    assert warnings and all("PO3" in warning for warning in warnings)
    assert {result_of(checkout / "runs" / run)["model"] for run in ("probe", "cbramod")} == {"cbramod"}
    assert len(pd.read_csv(checkout / "practice" / "cbramod.csv")) == 24


def test_pretrain_on_a_cluster(checkout):
    warnings = follow("cluster.md", checkout)
    assert warnings and all("test people" in warning for warning in warnings)
    last = read_log(checkout / "runs" / "trial" / "metrics.jsonl")[-1]
    assert (last["step"], last["devices"]) == (100, 2)
    assert len(result_of(checkout / "runs" / "from-trial")["pretraining_overlap"]["people"]) > 0
    submitted = (checkout / "submitted.txt").read_text()
    assert "--nodes=2 --ntasks-per-node=4" in submitted and "jaxeeg pretrain practice/encoder.toml" in submitted


def test_try_your_own_encoder_or_objective(checkout):
    warnings = follow("own-encoder.md", checkout)
    assert warnings and all("test people" in warning for warning in warnings)
    last = read_log(checkout / "runs" / "mine" / "validation.jsonl")[-1]
    assert last["loss_spectrum"] < min(1.5 * last["baseline_spectrum"], last["untrained_spectrum"] / 5)
    assert min(result_of(checkout / "runs" / run)["balanced_accuracy"] for run in ("scratch", "pretrained")) > 0.7


def test_the_notebook_shows_plots_summaries_and_progress(checkout):
    (folder := checkout / "docs" / "tutorials").mkdir(parents=True)
    notebook = nbformat.read(shutil.copy(TUTORIALS / "classify.ipynb", folder), as_version=4)
    NotebookClient(notebook, timeout=900).execute(cwd=folder, env={**os.environ, **UNOPTIMISED})
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    pages = "".join(output.get("data", {}).get("text/html", "") for output in outputs)
    assert [output.text for output in outputs if output.get("name") == "stderr"] == []
    assert sum("image/png" in output.get("data", {}) for output in outputs) == 3
    assert "120 s at 128 Hz" in pages and "Balanced accuracy" in pages and "95% interval" in pages
    bars = re.findall(r'<progress value="(\d+)" max="(\d+)"', pages)
    assert len(bars) >= 5 and all(done == total for done, total in bars)
