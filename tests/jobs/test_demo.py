import csv

import pytest

from jaxeeg.system.files import read_log
from tests.support import command


@pytest.mark.slow
def test_the_demo_pretrains_fine_tunes_evaluates_and_names_its_report(tmp_path, default_compiler):
    done = command("demo", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert "Warning" not in done.stderr
    out = tmp_path / "jaxeeg-demo"
    assert done.stdout == f"Report: {out / 'finetune' / 'report.html'}\n"
    assert len({line["corpus"] for line in read_log(out / "pretrain" / "validation.jsonl")}) == 3
    with (out / "evaluate" / "results.csv").open() as file:
        (row,) = csv.DictReader(file)
    assert (float(row["balanced_accuracy"]) > 0.7, row["trained_on_windows"]) == (True, "0")
