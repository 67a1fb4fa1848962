"""Commands that use trained models."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from jaxeeg.cli import options
from jaxeeg.cli.options import Channels, Corpus, Montage, Set, Sfreq, Strict, TaskName, Unit
from jaxeeg.cli.terminal import say, table

Run = Annotated[str, Argument(metavar="RUN", help="A run folder or an export.")]
Runs = Annotated[list[str], Argument(metavar="RUN", help="Run folders or exports.")]
Paths = Annotated[list[str], Argument(metavar="PATH", help="Files, folders, manifests or stores.")]
BatchSize = Annotated[int | None, Option(metavar="N", help="Windows at a time. It does not change the result.")]
Stride = Annotated[
    float | None, Option(metavar="SECONDS", help="Slide windows over whole recordings, even where they have trials.")
]
Person = Annotated[str | None, Option(metavar="ID", help="Of a per_subject run, take this person's models.")]


def evaluate(
    runs: Runs,
    data: Annotated[list[str], Option(metavar="D", help="A labelled source or store. Repeatable.")],
    out: Annotated[str, Option(metavar="DIR", help="The folder for results.csv and the report.")],
    task: TaskName = None,
    person: Person = None,
    batch_size: BatchSize = None,
    corpus: Corpus = None,
    sfreq: Sfreq = None,
    channels: Channels = None,
    unit: Unit = None,
    montage: Montage = None,
    strict: Strict = False,
    assignments: Set = None,
) -> None:
    """Score fine-tuned models on labelled data sets, and compare them."""
    from jaxeeg.jobs.evaluate import evaluate
    from jaxeeg.training.devices.hosts import is_leader

    read = options.reading(corpus, sfreq, channels, unit, montage)
    chosen = options.settings(assignments, task=task, person=person, batch_size=batch_size, strict=strict, read=read)
    rows = evaluate(runs, data=data, out=out, **chosen)
    if is_leader():
        columns = (
            "run",
            "data",
            "balanced_accuracy",
            "low",
            "high",
            "chance",
            "kappa",
            "windows",
            "trained_on_windows",
        )
        table(columns, [[row[column] for column in columns] for row in rows])
        say(f"{out.rstrip('/')}/results.csv")


def predict(
    run: Run,
    paths: Paths,
    out: Annotated[Path, Option(metavar="FILE.csv", help="A row per window, with a probability per class.")],
    stride: Stride = None,
    person: Person = None,
    batch_size: BatchSize = None,
    corpus: Corpus = None,
    sfreq: Sfreq = None,
    channels: Channels = None,
    unit: Unit = None,
    montage: Montage = None,
    strict: Strict = False,
) -> None:
    """Classify every window of some recordings."""
    from jaxeeg.inference.predict import write_predictions

    read = options.reading(corpus, sfreq, channels, unit, montage)
    chosen = options.settings(None, stride=stride, person=person, batch_size=batch_size, strict=strict, read=read)
    write_predictions(run, out, data=paths, **chosen)
    say(out)


def embed(
    run: Run,
    paths: Paths,
    out: Annotated[Path, Option(metavar="FILE.npz", help="The arrays embeddings, path and onset.")],
    stride: Stride = None,
    person: Person = None,
    batch_size: BatchSize = None,
    corpus: Corpus = None,
    sfreq: Sfreq = None,
    channels: Channels = None,
    unit: Unit = None,
    montage: Montage = None,
    strict: Strict = False,
) -> None:
    """Write a feature vector for every window of some recordings."""
    from jaxeeg.inference.predict import write_embeddings

    read = options.reading(corpus, sfreq, channels, unit, montage)
    chosen = options.settings(None, stride=stride, person=person, batch_size=batch_size, strict=strict, read=read)
    write_embeddings(run, out, data=paths, **chosen)
    say(out)


def export(
    run: Run, out: Annotated[str, Option(metavar="DIR", help="The folder for the export.")], person: Person = None
) -> None:
    """Write a run's model as safetensors and a config, for sharing."""
    from jaxeeg.inference.loading import export

    say(export(run, out, person))


def report(
    runs: Annotated[list[str], Argument(metavar="RUN", help="One run folder, or several to compare.")],
    out: Annotated[
        str | None, Option(metavar="FILE.html", help="By default RUN/report.html, or ./comparison.html for several.")
    ] = None,
) -> None:
    """Write one self-contained HTML page about a run, or comparing several."""
    from jaxeeg.jobs.report import report

    say(report(runs, out))
