"""Commands that run studies: from a study file, or of MI-CES."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from jaxeeg.cli import options
from jaxeeg.cli.options import READING, Flag, Keys, Recipe, Set, takes
from jaxeeg.cli.terminal import print_run, say, table
from jaxeeg.errors import InputError, RunError, listed, unknown_name
from jaxeeg.progress import log

if TYPE_CHECKING:
    from jaxeeg.jobs.study.run import Study

_PARTS = ("pretrain", "finetune", "table")


def study(
    file: Annotated[
        Path, Argument(metavar="FILE", help="A TOML file of data sets and rows (models).", show_default=False)
    ],
    out: Annotated[
        str, Option(metavar="DIR", help="The folder for the runs and tables. Repeat the command to resume.")
    ],
    rows: options.Rows = None,
    datasets: options.Datasets = None,
    only: Annotated[str | None, Option(metavar="pretrain|finetune|table", help="Do only this stage.")] = None,
    shard: Annotated[
        str | None, Option(metavar="I/N", help="Do only part I of N, from 0. A last run without it makes the table.")
    ] = None,
    dry_run: Annotated[bool, Option("--dry-run", help="Check everything and list the runs, but start none.")] = False,
    assignments: Annotated[
        list[str] | None, Option("--set", metavar="KEY=VALUE", help="Any key of the study file. Repeatable.")
    ] = None,
    trust_code: Annotated[bool, Option("--trust-code", help=options.TRUST)] = False,
) -> None:
    """Train many models on many data sets, and put the scores in one table."""
    if only not in (None, *_PARTS):
        raise unknown_name("step in --only:", str(only), _PARTS)
    if shard and only == "table":
        raise InputError("The table is not made in parts. Leave out --shard.")
    part = options.part(shard)

    from jaxeeg.jobs.study.run import Study
    from jaxeeg.plugins import trusting

    with trusting(trust_code):  # planning it loads every starting model, and so registers their classes
        overrides = options.settings(assignments)
        chosen = Study(file, out, overrides, rows=options.names(rows), datasets=options.names(datasets))
    jobs = chosen.jobs(None if only == "table" else only, part)
    if dry_run:
        table(("run", "state"), [(job.name, job.state) for job in jobs])
        return
    if only != "table":
        chosen.run(jobs)
    is_tabulated = only == "table" or not (only or shard)
    if failed := _print_table(chosen) if is_tabulated else [job.name for job in jobs if job.state == "failed"]:
        raise RunError(f"These failed: {listed(failed)}. Mend the cause, and run the same command to try them again.")


def _print_table(chosen: "Study") -> list[str]:
    """Returns the cells that failed."""
    from jaxeeg.report.study import paired_table, scores_table

    result = chosen.tabulate().table
    for warning in result["warnings"]:
        if warning not in chosen.unused:  # those were said before the first run
            log.warning("%s", warning)
    for shown in (scores_table(result), paired_table(result)):
        if shown.rows:
            table(*shown)
            say()
    say(chosen.out / "report.html")
    return [f"{cell['row']} on {cell['dataset']}" for cell in result["cells"] if cell["state"] == "failed"]


@takes(
    "--data --task",
    Flag(
        "--protocol",
        str,
        "honest|paper",
        "honest (the default) selects among training windows only. paper leaks test labels, and inflates scores.",
    ),
    Flag(
        "--score",
        str,
        "frobenius|cosine",
        "How a window is compared with the ideal one. By default, frobenius.",
        "selection.score",
    ),
    Flag("--threshold", float, "F", "Keep the windows that score above this, from 0 to 1.", "selection.threshold"),
    f"--seed {READING} --strict",
)
def select(
    given: Keys,
    out: Annotated[str, Option(metavar="DIR", help="The folder for the scores, the windows and the report.")],
    recipe: Recipe = None,
    assignments: Set = None,
) -> None:
    """Test whether selecting motor-imagery windows with MI-CES helps."""
    from jaxeeg.methods.mices.run import select

    print_run(select(recipe, out=out, **options.settings(assignments, **given)), _print_selection)


def _print_selection(result: dict[str, Any]) -> None:
    from jaxeeg.methods.mices.report import SCORE_HEADER, outline, score_rows

    say(outline(result))
    table(SCORE_HEADER, score_rows(result))
