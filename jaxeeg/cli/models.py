"""Commands that use trained models."""

import json
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from jaxeeg.cli import options
from jaxeeg.cli.options import READING, Flag, Keys, Set, takes
from jaxeeg.cli.terminal import say, table

Run = Annotated[str, Argument(metavar="RUN", help=options.MODEL)]
Runs = Annotated[list[str], Argument(metavar="RUN", help="Run folders, exports or hf://ORG/REPO.")]
Paths = Annotated[list[str], Argument(metavar="PATH", help="Files, folders, manifests or stores.")]
_PredictionsFile = Annotated[Path, Option(metavar="FILE.csv", help="The table to write, with a row for each window.")]
_EmbeddingsFile = Annotated[
    Path, Option(metavar="FILE.npz", help="The file to write, with the arrays embeddings, path and onset.")
]
_ExportFolder = Annotated[str, Option(metavar="DIR", help="The folder for the export.")]

BATCH_SIZE = Flag("--batch-size", int, "N", "Windows at a time. It does not change the result.")
_APPLYING = "--stride --person", BATCH_SIZE, READING, "--strict --trust-code"


@takes("--task --person", BATCH_SIZE, READING, "--strict --trust-code")
def evaluate(
    given: Keys,
    runs: Runs,
    data: Annotated[
        list[str], Option(metavar="PATH", help="Labelled recordings: a file, folder, manifest or store. Repeatable.")
    ],
    out: Annotated[str, Option(metavar="DIR", help="The folder for results.csv and the report.")],
    assignments: Set = None,
) -> None:
    """Score fine-tuned models on labelled data sets, and compare them."""
    from jaxeeg.jobs.evaluate import evaluate
    from jaxeeg.training.devices.hosts import is_leader

    rows = evaluate(runs, data=data, out=out, **options.settings(assignments, **given))
    if is_leader():
        leading = dict.fromkeys(key.removesuffix("_new_people") for row in rows for key in row if "_new_people" in key)
        others = dict.fromkeys("r2" if "mae_training_mean" in row else "kappa" for row in rows)
        columns = ["run", "data", *leading, "low", "high", "chance", *others, "windows", "trained_on_windows"]
        table(columns, [list(map(row.get, columns)) for row in rows])
        say(f"{out.rstrip('/')}/results.csv")


@takes(*_APPLYING)
def predict(given: Keys, run: Run, paths: Paths, out: _PredictionsFile) -> None:
    """Apply a trained model to new recordings."""
    from jaxeeg.inference.predict import write_predictions

    write_predictions(run, out, data=paths, **given)
    say(out)


@takes(*_APPLYING)
def embed(given: Keys, run: Run, paths: Paths, out: _EmbeddingsFile) -> None:
    """Write a feature vector for each window of the recordings."""
    from jaxeeg.inference.predict import write_embeddings

    write_embeddings(run, out, data=paths, **given)
    say(out)


@takes(
    Flag("--windows", int, "N", "Use at most this many held-out windows. By default, 512."),
    "--task --person",
    BATCH_SIZE,
    READING,
    "--strict --trust-code",
)
def explain(
    given: Keys,
    run: Annotated[str, Argument(metavar="RUN", help="A fine-tuned run, an export or hf://ORG/REPO.")],
    paths: Annotated[list[str], Argument(metavar="PATH", help="Labelled files, folders, manifests or stores.")],
    out: Annotated[str, Option(metavar="DIR", help="The folder for importance.csv and the report.")],
    assignments: Set = None,
) -> None:
    """Show which electrodes, frequency bands and times a model relies on."""
    from jaxeeg.jobs.explain import explain
    from jaxeeg.jobs.report import EXPLANATION
    from jaxeeg.report.explanation import verdicts
    from jaxeeg.system.files import run_path
    from jaxeeg.training.devices.hosts import is_leader

    explain(run, paths, out=out, **options.settings(assignments, **given))
    if is_leader():
        for line in verdicts(json.loads((run_path(out) / EXPLANATION).read_bytes())):
            say(line)
        say(f"{out.rstrip('/')}/report.html")


@takes("--person --trust-code")
def export(given: Keys, run: Run, out: _ExportFolder) -> None:
    """Save a run's model for sharing: safetensors, a config and a README."""
    from jaxeeg.inference.loading import export

    say(export(run, out, given.get("person")))


@takes("--trust-code")
def report(
    given: Keys,
    runs: Annotated[list[str], Argument(metavar="RUN", help="One run folder, or several to compare.")],
    out: Annotated[
        str | None, Option(metavar="FILE.html", help="By default RUN/report.html, or ./comparison.html for several.")
    ] = None,
) -> None:
    """Write an HTML report of one run, or a comparison of several."""
    from jaxeeg.jobs.report import report

    say(report(runs, out))
