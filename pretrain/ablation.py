"""Runs the study in ablation.toml, and writes its table, the gains over scratch and the label-efficiency plot.

    python pretrain/ablation.py --out runs/ablation

Finished runs are skipped, and a stopped one resumes. To split the work, run `jaxeeg study pretrain/ablation.toml` in
parts with the same --out and --set, and this afterwards. It adds ablation.md and label-efficiency.svg to that folder.
"""

import base64
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import numpy as np
import typer
from matplotlib.figure import Figure

from jaxeeg.cli import options, terminal
from jaxeeg.config import recipes
from jaxeeg.errors import InputError, RunError
from jaxeeg.evaluation.metrics import mean_paired
from jaxeeg.jobs.study.config import StudyConfig
from jaxeeg.jobs.study.run import Study
from jaxeeg.jobs.study.scores import Scores
from jaxeeg.report.page import COLOURS, GREY, MISSING, add_legend, figure_block, new_figure
from jaxeeg.report.study import difference_text, markdown_table, paired_table
from jaxeeg.system import files

STUDY = Path(__file__).with_name("ablation.toml")
MEASURE = "balanced_accuracy"
Result = dict[str, Any]


class Arm(NamedTuple):
    start: str
    tuning: str
    share: float


def arm_of(config: StudyConfig, name: str) -> Arm:
    row = config.rows[name]
    keys = recipes.merged(config.finetune.keys, row.keys)
    start = "scratch" if row.scratch else row.encoder or name
    return Arm(start, "frozen" if keys.get("freeze") else "full", keys.get("label_share", 1))


def results_of(scores: Scores, row: str) -> list[Result]:
    """The row's result on every task, or none: a mean over some of the tasks could not be compared with the others."""
    found = [scores.results.get((row, task)) for task in scores.table["datasets"]]
    return found if all(found) else []


def spread_text(by_seed: np.ndarray) -> str:
    return f"{by_seed.mean():.3f}" + (f" ± {by_seed.std(ddof=1):.3f}" if len(by_seed) > 1 else "")


def by_seed(results: Sequence[Result]) -> np.ndarray:
    """(seeds,): the mean over the tasks."""
    return np.mean([[seed[MEASURE] for seed in result["per_seed"]] for result in results], axis=0)


def tables(config: StudyConfig, scores: Scores) -> str:
    tasks, names = scores.table["datasets"], [row["name"] for row in scores.table["rows"]]
    states = {(cell["row"], cell["dataset"]): cell["state"] for cell in scores.table["cells"]}
    compared = [name for name in names if config.rows[name].versus in names]
    paired = dict(zip(compared, paired_table(scores.table).rows, strict=True))
    levels, gains = [], []
    for name in names:
        start, tuning, share = arm_of(config, name)
        heading, own = [start, tuning, f"{share:.0%}"], results_of(scores, name)
        cells = [
            spread_text(by_seed([result])) if (result := scores.results.get((name, task))) else states.get((name, task))
            for task in tasks
        ]
        levels.append([*heading, *cells, spread_text(by_seed(own)) if own else MISSING])
        if name in paired:
            scratch = results_of(scores, config.rows[name].versus)
            gains.append([*heading, *paired[name][2:], difference_text(own and scratch and mean_paired(own, scratch))])
    header = ["Start", "Tuning", "Labels", *tasks, "Mean"]
    parts = [
        "Balanced accuracy over the pooled folds: the mean ± the standard deviation over seeds.",
        markdown_table(header, levels),
        "Minus scratch with the same tuning and labels, with 95% intervals from resampling people.",
        markdown_table(header, gains),
    ]
    return "\n\n".join(parts) + "\n"


def label_efficiency(config: StudyConfig, scores: Scores) -> Figure | None:
    curves: dict[tuple[str, str], list[tuple[float, float]]] = {}
    for row in scores.table["rows"]:
        if own := results_of(scores, row["name"]):
            start, tuning, share = arm_of(config, row["name"])
            curves.setdefault((start, tuning), []).append((100 * share, by_seed(own).mean()))
    if not curves:
        return None
    figure, axes = new_figure(5.6, xlabel="People whose labels are used (%)", ylabel="Mean balanced accuracy")
    colours, entries = {**dict(zip(config.encoders, COLOURS, strict=False)), "scratch": GREY}, []
    for (start, tuning), points in curves.items():
        style = {"color": colours.get(start, "black"), "linestyle": "--" if tuning == "frozen" else "-"}
        (line,) = axes.plot(*zip(*sorted(points), strict=True), marker="o", markersize=4, **style)
        entries.append((line, start if tuning == "full" else f"{start}, frozen"))
    axes.set_xticks(sorted({share for points in curves.values() for share, _ in points}))
    add_legend(figure, entries)
    return figure


def main(
    out: Annotated[Path, typer.Option(help="The study's folder.")],
    file: Annotated[Path, typer.Option("--study", help="The study file.")] = STUDY,
    rows: options.Rows = None,
    datasets: options.Datasets = None,
    train: Annotated[bool, typer.Option(help="With --no-train, only tabulate what has finished.")] = True,
    assignments: options.Set = None,
) -> None:
    study = Study(file, out, options.settings(assignments), rows=options.names(rows), datasets=options.names(datasets))
    if train:
        study.run(study.jobs())
    scores = study.tabulate()
    files.write_text(study.out / "ablation.md", text := tables(study.config, scores))
    if figure := label_efficiency(study.config, scores):
        drawing = base64.b64decode(figure_block(figure, "").uri.partition(",")[2])
        files.write_bytes(study.out / "label-efficiency.svg", drawing)
    terminal.say(text)
    if any(cell["state"] == "failed" for cell in scores.table["cells"]):
        raise RunError(f"Some runs failed, and {study.out / 'table.md'} says why. The same command tries them again.")


if __name__ == "__main__":
    terminal.set_up()
    app = typer.Typer(add_completion=False, rich_markup_mode=None, pretty_exceptions_enable=False)
    app.command(help=__doc__)(main)
    try:
        app()
    except (InputError, RunError) as error:
        typer.echo(f"Error: {error}", err=True)
        raise SystemExit(2 if isinstance(error, InputError) else 1) from None
