"""Sums up a finished run of finetune/wide-tasks.toml, in summary.md and pretraining-hours.svg in its folder.

python pretrain/wide_summary.py runs/wide-tasks
"""

import base64
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from jaxeeg.data.opening import distinct_records, open_data
from jaxeeg.data.pretraining.mixture import pools_of
from jaxeeg.evaluation import metrics
from jaxeeg.jobs.pretrain.config import pretrain_config
from jaxeeg.jobs.pretrain.people import usable_records, wanted_records
from jaxeeg.report.folder import read_json
from jaxeeg.report.page import COLOURS, add_legend, figure_block, new_figure
from jaxeeg.report.study import difference_text, markdown_table
from jaxeeg.system import files

BY_AUROC = "p300"
ENCODERS = ("masked-8h", "masked")
CURVES = {"": "fine-tuned", "-probe": "probe", "-tokens": "probe, tokens alone"}  # by how their rows' names end
Results = Mapping[str, dict[str, Any]]  # one row's, by task


def scores(results: Results) -> np.ndarray:
    return np.array([result["auroc" if task == BY_AUROC else "balanced_accuracy"] for task, result in results.items()])


def mean_gain(ours: Results, theirs: Results) -> dict[str, float]:
    """The interval comes from the tasks that test new people. The other's difference is taken as it is."""
    tasks, difference = [task for task in ours if task != BY_AUROC], (scores(ours) - scores(theirs)).mean()
    paired = metrics.mean_paired([ours[task] for task in tasks], [theirs[task] for task in tasks])
    return {key: difference + (value - paired["difference"]) * len(tasks) / len(ours) for key, value in paired.items()}


def tables(results: Mapping[str, Results], versus: Mapping[str, str]) -> str:
    tasks = list(next(iter(results.values())))
    levels = [[row, *(f"{x:.3f}" for x in (*scores(own), scores(own).mean()))] for row, own in results.items()]
    gains = []
    for row, other in versus.items():
        each = (f"{x:+z.3f}" for x in scores(results[row]) - scores(results[other]))
        gains.append([row, *each, difference_text(mean_gain(results[row], results[other]))])
    return "\n\n".join(markdown_table(["Row", *tasks, "Mean"], rows) for rows in (levels, gains)) + "\n"


def hours_of(encoder: Path) -> float:
    """The mean over its folds of the usable signal."""
    configs = [pretrain_config(file, {}) for file in sorted(encoder.glob("fold*/config.toml"))]
    records = distinct_records(open_data(configs[0].data, configs[0]))
    pools = [pool for config in configs for pool in pools_of(usable_records(wanted_records(records, config), config))]
    return sum(pool.seconds for pool in pools) / len(configs) / 3600


def against_hours(results: Mapping[str, Results], hours: Mapping[str, float]) -> Figure:
    """`hours` are by how the rows' names begin."""
    figure, axes = new_figure(5.6, xlabel="Hours of pretraining data", ylabel="Mean score over the tasks")
    entries = []
    for (end, label), colour in zip(CURVES.items(), COLOURS, strict=False):
        points = [(x, scores(results[start + end]).mean()) for start, x in hours.items() if start + end in results]
        entries.append((*axes.plot(*zip(*points, strict=True), marker="o", markersize=4, color=colour), label))
    add_legend(figure, entries)
    return figure


def main(out: Path) -> None:
    table, results = read_json(out / "result.json"), {}
    if not table or any(cell["state"] != "finished" for cell in table["cells"]):
        raise SystemExit(f"Error: {out} holds no finished study. Run jaxeeg study finetune/wide-tasks.toml first.")
    for cell in table["cells"]:
        folder = out / "rows" / cell["row"] / cell["dataset"]
        found = read_json(folder / "pooled.json") or read_json(folder / "result.json")
        results.setdefault(cell["row"], {})[cell["dataset"]] = found
    text = tables(results, {row["name"]: row["versus"] for row in table["rows"] if row["versus"] in results})
    hours = {"wave": 0.0, **{name: hours_of(out / "encoders" / name) for name in ENCODERS}}
    drawing = base64.b64decode(figure_block(against_hours(results, hours), "").uri.partition(",")[2])
    files.write_text(out / "summary.md", text)
    files.write_bytes(out / "pretraining-hours.svg", drawing)
    print(text, *(f"{name}: {hours[name]:.1f} hours a fold" for name in ENCODERS), sep="\n")


if __name__ == "__main__":
    main(Path(sys.argv[1])) if len(sys.argv) == 2 else sys.exit(__doc__)
