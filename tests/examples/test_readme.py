"""The README's commands, taken from its own text."""

import csv
import os
import re
import shlex
import tomllib
from pathlib import Path

import pytest

from tests.support import UNOPTIMISED, command, write_noise, write_study

ROOT = Path(__file__).parents[2]
README = (ROOT / "README.md").read_text(encoding="utf-8")
BLOCKS = re.findall(r"```sh\n(.*?)```", README, re.DOTALL)
LINES = [words for block in BLOCKS for line in block.splitlines() if (words := shlex.split(line, comments=True))]
SHRUNK = {"pretrain": ["--model", "tiny", "--steps", "4"], "finetune": ["--epochs", "1"]}


def test_its_make_targets_and_extras_exist():
    """CI runs `make test` itself, and tests/jobs/test_demo.py what `make demo` runs."""
    assert {words[0] for words in LINES} == {"make", "pip", "jaxeeg"}, "nothing checks this command yet"
    targets = re.findall(r"^([\w-]+):", (ROOT / "Makefile").read_text(), re.MULTILINE)
    assert {"demo", "test"} <= set(re.findall(r"(?:^|`)make ([\w-]+)", README, re.MULTILINE)) <= set(targets)
    extras = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["optional-dependencies"]
    assert set() < set(re.findall(r'"\.\[(\w+)\]"', README)) <= set(extras)


@pytest.mark.slow
def test_its_commands_lead_from_recordings_to_predictions(tmp_path):
    folder = tmp_path / "mes données"
    write_study(folder / "recordings", people=3)
    write_study(folder / "more-recordings", people=3, seed=1)
    rows = [(f"p{person}-{label}.edf", f"p{person}", label) for person in range(5) for label in ("awake", "asleep")]
    for seed, (name, _, _) in enumerate([*rows, ("new.edf", None, None)]):
        write_noise(folder / name, seed=seed)
    (folder / "labels.csv").write_text("".join(",".join(row) + "\n" for row in [("path", "subject", "label"), *rows]))

    for _, name, *arguments in (words for words in LINES if words[0] == "jaxeeg"):
        done = command(name, *arguments, *SHRUNK.get(name, []), cwd=folder, env={**os.environ, **UNOPTIMISED})
        assert done.returncode == 0, done.stderr
        assert not re.search(r"Warning|WARNING|Traceback|^[EWI]\d{4} ", done.stderr, re.MULTILINE), done.stderr
    with (folder / "predictions.csv").open(encoding="utf-8") as file:
        predictions = list(csv.DictReader(file))
    assert len(predictions) == 4 and {row["predicted"] for row in predictions} <= {"awake", "asleep"}
