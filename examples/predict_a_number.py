"""Predicts a number, such as an age, for people whom the model has not seen."""

import argparse
import json
from pathlib import Path

import simulated

import jaxeeg

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("data", nargs="?", type=Path, help="a manifest, or a BIDS folder with participants.tsv")
parser.add_argument("--column", default="age", help="the column that holds the number")
parser.add_argument("--out", type=Path, default=Path("runs/example-number"))
arguments = parser.parse_args()

data = arguments.data or simulated.ages(arguments.out / "study", people=16)
labels = {"column": arguments.column}
run = jaxeeg.finetune(
    data=data, out=arguments.out / "model", target="number", labels=labels, model="spectrum", split="subject:4"
)

result = json.loads((run / "result.json").read_bytes())
for name, scores in {"spectrum": result, **result["baselines"]}.items():
    print(f"{name}: mean absolute error {scores['mae']:.2f}, R² {scores['r2']:.2f}")
print(run / "report.html")
