"""`hf://`, against a server on loopback. The client reads its settings on import, so it runs in processes apart."""

import csv
import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import jaxeeg
from jaxeeg.inference.loading import export
from tests.published.hub_server import TOKEN, commit_of, serving
from tests.published.weights import tensors_of, write_folder
from tests.support import UNOPTIMISED, command

FETCH = """
import json, sys
from jaxeeg.errors import InputError
from jaxeeg.system.hub import download

def outcome(address):
    try:
        return {file.name: file.read_text() for file in download(address).iterdir()}
    except InputError as error:
        return str(error)

print(json.dumps([outcome(address) for address in sys.argv[1:]]))
"""


@pytest.fixture
def hub():
    with serving() as server:
        yield server


def fetched(environment, *addresses):
    """For each address, its files or the error."""
    done = subprocess.run([sys.executable, "-c", FETCH, *addresses], env=environment, capture_output=True, text=True)
    assert done.returncode == 0 and TOKEN not in done.stdout + done.stderr, done.stderr
    return json.loads(done.stdout)


def test_weights_are_fetched_once_by_revision_without_code_and_then_work_offline(hub, tmp_path):
    new = {"config.json": b"{}", "model.safetensors": b"new", "pytorch_model.bin": b"twin", "modeling.py": b"code"}
    old = {"weights.pth": b"old", "modeling.py": b"code", "more/other.pth": b"other"}
    hub.repositories["lab/model"] = {"main": new, "refs/pr/1": old}
    addresses = "hf://lab/model", "hf://lab/model@refs/pr/1", f"hf://lab/model@{commit_of(old)}"
    expected = [{"config.json": "{}", "model.safetensors": "new"}, *[{"weights.pth": "old"}] * 2]
    assert fetched(hub.environment(tmp_path), *addresses) == expected
    assert sorted(hub.downloads) == [
        f"lab/model/{name}" for name in ("config.json", "model.safetensors", "weights.pth")
    ]

    hub.repositories.clear()
    *found, other = fetched(hub.environment(tmp_path, HF_HUB_OFFLINE="1"), *addresses, "hf://lab/other")
    assert found == expected
    assert other.startswith("hf://lab/other is not in the cache, and HF_HUB_OFFLINE is set")


def test_each_failure_gets_one_line_with_its_remedy(hub, tmp_path):
    hub.repositories = {name: {"main": {"model.safetensors": b"1"}} for name in ("lab/gated", "lab/model")}
    hub.repositories["lab/empty"] = {"main": {"README.md": b"soon"}}
    hub.gated.add("lab/gated")
    hub.broken.add("lab/broken")
    remedies = {
        "hf://lab/gated": "is gated. Accept its terms",
        "hf://lab/absent": "does not exist, or is private. Check the name",
        "hf://lab/model@v9": "has no such revision",
        "hf://lab/empty": "holds no weights",
        "hf://lab/broken": "status 503. Try later",
        "hf://model": "Write hf://ORG/REPO",
        "hf://lab/model@../../x": "Write hf://ORG/REPO",
    }
    *errors, secret = fetched(hub.environment(tmp_path), *remedies, "hf://me:secret@lab/model")
    for (address, remedy), error in zip(remedies.items(), errors, strict=True):
        assert error.startswith(address) and remedy in error and "\n" not in error
    assert "secret" not in secret
    assert fetched(hub.environment(tmp_path, HF_TOKEN=TOKEN), "hf://lab/gated") == [{"model.safetensors": "1"}]


def test_without_a_network_the_cache_serves_and_anything_else_says_so(tmp_path):
    with serving() as hub:
        hub.repositories["lab/model"] = {"main": {"model.safetensors": b"1"}}
        fetched(environment := hub.environment(tmp_path), "hf://lab/model")
    known, other = fetched(environment, "hf://lab/model", "hf://lab/other")
    assert known == {"model.safetensors": "1"}
    assert other.startswith("hf://lab/other cannot be reached") and "give their folder" in other


@pytest.mark.slow
def test_an_uploaded_export_predicts_as_its_run(hub, eegnet, newcomers, tmp_path):
    hub.upload("lab/imagery", export(eegnet, tmp_path / "export"))
    assert sorted(hub.repositories["lab/imagery"]["main"]) == ["README.md", "config.json", "model.safetensors"]
    environment = hub.environment(tmp_path / "home")
    done = command("predict", "hf://lab/imagery", newcomers, "--out", tmp_path / "p.csv", env=environment)
    assert done.returncode == 0, done.stderr
    with (tmp_path / "p.csv").open() as file:
        left = [float(row["p_left"]) for row in csv.DictReader(file)]
    np.testing.assert_allclose(left, jaxeeg.load(eegnet).predict(newcomers)["p_left"], atol=1e-4)


@pytest.mark.slow
def test_the_shipped_study_fetches_each_model_and_scores_it(hub, study, tmp_path):
    names = {"cbramod": "braindecode/cbramod-pretrained", "labram": "braindecode/labram-pretrained"}
    for model, name in (names | {"reve": "brain-bzh/reve-base"}).items():
        hub.upload(name, write_folder(tmp_path / model, tensors_of(model)))
    hub.gated.add("brain-bzh/reve-base")
    file = Path(shutil.copy(Path(__file__).parents[2] / "finetune" / "published-models.toml", tmp_path))
    with file.open("a") as text:
        text.write(f"[datasets.own]\ndata = {json.dumps(str(study))}\n")
    rows = "cbramod-probe,labram-probe,reve-probe,spectrum"
    environment = hub.environment(tmp_path / "home", HF_TOKEN=TOKEN, **UNOPTIMISED)
    done = command("study", file, "--datasets", "own", "--rows", rows, "--out", tmp_path / "out", env=environment)
    assert done.returncode == 0, done.stderr
    with (tmp_path / "out" / "table.csv").open() as table:
        assert {line["row"] for line in csv.DictReader(table)} == set(rows.split(","))
    written = [path.read_bytes() for path in (tmp_path / "out").rglob("*") if path.is_file()]
    assert not any(TOKEN.encode() in content for content in [*written, done.stderr.encode()])
