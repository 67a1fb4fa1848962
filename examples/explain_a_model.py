"""Shows which electrodes, frequencies and moments a model relies on."""

import argparse
from pathlib import Path

import simulated

import jaxeeg

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--run", type=Path, help="a fine-tuned run or an export")
parser.add_argument("--data", type=Path, help="labelled recordings: new ones, or those that the run was tested on")
parser.add_argument("--out", type=Path, default=Path("runs/example-explanation"))
arguments = parser.parse_args()
if arguments.run and not arguments.data:
    parser.error("--run needs --data")

data = arguments.data or simulated.oddball(arguments.out / "study", people=6)
run = arguments.run or jaxeeg.finetune(data=data, out=arguments.out / "model", model="erp", split="subject:3")

# Each fold's model is explained on windows that it was not trained on.
parts = jaxeeg.explain(run, data, out=arguments.out / "explanation")
for kind in ("electrode", "band", "time"):
    clear = [part["name"] for part in parts if part["kind"] == kind and part["clear"]]
    print(f"By {kind}: {', '.join(clear) or 'nothing stands out'}")
print(arguments.out / "explanation" / "report.html")
