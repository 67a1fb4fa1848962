"""Decodes a rare stimulus from the response that it evokes."""

import argparse
import json
from pathlib import Path

import simulated

import jaxeeg

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("data", nargs="?", type=Path, help="a folder of recordings whose events are the classes")
parser.add_argument("--split", default="subject:3")
parser.add_argument("--out", type=Path, default=Path("runs/example-evoked"))
arguments = parser.parse_args()

data = arguments.data or simulated.oddball(arguments.out / "study", people=6)
labels = {"epoch": [-0.2, 0.8], "baseline": [-0.2, 0], "reject": 100}  # seconds around each event, and microvolts
run = jaxeeg.finetune(data=data, out=arguments.out / "model", model="erp", labels=labels, split=arguments.split)
result = json.loads((run / "result.json").read_bytes())
print(f"erp: balanced accuracy {result['balanced_accuracy']:.2f}. The average responses are in {run / 'report.html'}")
