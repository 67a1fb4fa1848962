"""The command that studies MI-CES."""

from typing import Annotated, Any

from typer import Option

from jaxeeg.cli import options
from jaxeeg.cli.options import READING, Flag, Keys, Recipe, Set, takes
from jaxeeg.cli.terminal import print_run, say, table


@takes(
    "--data --task",
    Flag("--protocol", str, "honest|paper", "By default, honest. The paper's protocol leaks."),
    Flag("--score", str, "frobenius|cosine", "By default the paper's, frobenius.", "selection.score"),
    Flag("--threshold", float, "F", "Keep windows that score above this, of 1.", "selection.threshold"),
    f"--seed {READING} --strict",
)
def select(
    given: Keys,
    out: Annotated[str, Option(metavar="DIR", help="The folder for the scores, the windows and the report.")],
    recipe: Recipe = None,
    assignments: Set = None,
) -> None:
    """Measure whether selecting motor-imagery windows with MI-CES helps a classifier, beside shuffled labels."""
    from jaxeeg.methods.mices.run import select

    print_run(select(recipe, out=out, **options.settings(assignments, **given)), _print_result)


def _print_result(result: dict[str, Any]) -> None:
    from jaxeeg.methods.mices.report import SCORE_HEADER, outline, score_rows

    say(outline(result))
    table(SCORE_HEADER, score_rows(result))
