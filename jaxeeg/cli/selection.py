"""The command that studies MI-CES."""

import json
from typing import Annotated, Any

from typer import Option

from jaxeeg.cli import options
from jaxeeg.cli.options import Channels, Corpus, Data, Montage, Recipe, Seed, Set, Sfreq, Strict, TaskName, Unit
from jaxeeg.cli.terminal import say, table


def select(
    out: Annotated[str, Option(metavar="DIR", help="The folder for the scores, the windows and the report.")],
    recipe: Recipe = None,
    data: Data = None,
    task: TaskName = None,
    protocol: Annotated[
        str | None, Option(metavar="honest|paper", help="By default, honest. The paper's protocol leaks.")
    ] = None,
    score: Annotated[str | None, Option(metavar="frobenius|cosine", help="By default the paper's, frobenius.")] = None,
    threshold: Annotated[float | None, Option(metavar="F", help="Keep windows that score above this, of 1.")] = None,
    seed: Seed = None,
    corpus: Corpus = None,
    sfreq: Sfreq = None,
    channels: Channels = None,
    unit: Unit = None,
    montage: Montage = None,
    strict: Strict = False,
    assignments: Set = None,
) -> None:
    """Measure whether selecting motor-imagery windows with MI-CES helps a classifier, beside shuffled labels."""
    from jaxeeg.methods.mices.run import select

    chosen = options.settings(
        assignments,
        data=data,
        task=task,
        protocol=protocol,
        selection__score=score,
        selection__threshold=threshold,
        seed=seed,
        strict=strict,
        read=options.reading(corpus, sfreq, channels, unit, montage),
    )
    run = select(recipe, out=out, **chosen)
    _print_result(json.loads((run / "result.json").read_bytes()))
    say(run / "report.html" if (run / "report.html").exists() else run)


def _print_result(result: dict[str, Any]) -> None:
    from jaxeeg.methods.mices.report import SCORE_HEADER, outline, score_rows

    say(outline(result))
    table(SCORE_HEADER, score_rows(result))
