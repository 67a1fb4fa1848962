"""Runs MI-CES under both protocols and both scores, then as a filter for `finetune`, and prints the tables.

python selection/study.py selection/physionet.toml --data eegmmidb --out runs/mi-ces
"""

import argparse
import itertools
import json
from pathlib import Path
from typing import Any

import jaxeeg
from jaxeeg.cli import terminal
from jaxeeg.config import recipes
from jaxeeg.evaluation import metrics
from jaxeeg.evaluation.metrics import confusion_by_person
from jaxeeg.methods.mices.report import SCORE_HEADER, score_rows
from jaxeeg.methods.mices.run import select

SCORES = ("frobenius", "cosine")


def protocols(recipe: Path, out: Path, settings: dict[str, Any]) -> None:
    rows = []
    for protocol, score in itertools.product(("honest", "paper"), SCORES):
        chosen = {**settings, "protocol": protocol, "selection.score": score}
        result = _result(select(recipe, out=out / f"{protocol}-{score}", **chosen))
        name = protocol + " (leaks)" * result["leaks"]
        for row, own in zip(score_rows(result), result["classifiers"].values(), strict=True):
            rows.append([name, score, f"{result['kept_share']:.0%}", *row, _gain(own["selected_minus_shuffled"])])
    terminal.table(("protocol", "score", "kept", *SCORE_HEADER, "selected - shuffled"), rows)


def finetuning(recipe: Path, out: Path, settings: dict[str, Any], models: list[str]) -> None:
    rows = []
    for model in models:
        common = {**settings, "model": model, "report": False}
        plain = _result(jaxeeg.finetune(recipe, out=out / model, **common))
        rows.append([model, "none", "100%", _score(plain), None, None])
        for score in SCORES:
            chosen = {**common, "select": "mi-ces", "selection.score": score}
            result = _result(jaxeeg.finetune(recipe, out=out / f"{model}-{score}", **chosen))
            gain = metrics.paired(confusion_by_person(result), confusion_by_person(plain))
            kept = f"{result['selection']['kept_share']:.0%}"
            rows.append([model, score, kept, _score(result), _gain(gain), gain["p_value"]])
    terminal.table(("model", "selection", "kept", "balanced accuracy", "selected - all", "Wilcoxon p"), rows)


def _result(run: Path) -> dict[str, Any]:
    return json.loads((run / "result.json").read_bytes())


def _score(result: dict[str, Any]) -> str:
    interval = result["interval"] and " ({:.3f} to {:.3f})".format(*result["interval"]["balanced_accuracy"])
    return f"{result['balanced_accuracy']:.3f}{interval or ''}"


def _gain(paired: dict[str, Any]) -> str:
    interval = "" if paired["low"] is None else " ({low:+.3f} to {high:+.3f})".format(**paired)
    return f"{paired['difference']:+.3f}{interval}"


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("recipe", type=Path, help="a recipe whose keys both `select` and `finetune` take")
    parser.add_argument("--data", required=True, action="append", help="a file, folder, manifest or store")
    parser.add_argument("--out", required=True, type=Path, help="a folder for the runs")
    parser.add_argument("--shuffles", type=int, default=20, help="shuffles of the labels in each study")
    parser.add_argument("--models", nargs="*", action="extend", help="to fine-tune; by default tangent and spectrum")
    parser.add_argument("--split", default="subject:4", help="the split for fine-tuning")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE", help="a recipe key for every run")
    given = parser.parse_args(arguments)
    models = ["tangent", "spectrum"] if given.models is None else given.models  # argparse would add to a default
    try:
        settings = {"data": given.data, **recipes.parse_assignments(given.set)}
        protocols(given.recipe, given.out, {**settings, "shuffles": given.shuffles})
        if models:
            finetuning(given.recipe, given.out, {**settings, "split": given.split}, models)
    except jaxeeg.InputError as error:
        parser.exit(2, f"Error: {error}\n")


if __name__ == "__main__":
    terminal.set_up()
    main()
