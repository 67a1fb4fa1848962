"""The speller's commands."""

import json
from pathlib import Path
from typing import Annotated, Any

from typer import Option, Typer

from jaxeeg.cli import options
from jaxeeg.cli.models import Paths, Run
from jaxeeg.cli.options import (
    BatchSize,
    Channels,
    CheckpointEvery,
    Corpus,
    Data,
    Epochs,
    LogEvery,
    Montage,
    Precision,
    Recipe,
    RunFolder,
    Seed,
    Set,
    Sfreq,
    Strict,
    Unit,
)
from jaxeeg.cli.terminal import say, table
from jaxeeg.errors import InputError

app = Typer(no_args_is_help=True, rich_markup_mode=None, help="Spell characters with three mental tasks each.")

CodebookFile = Annotated[str | None, Option(metavar="FILE", help="A codebook of your own, instead of the default.")]
Paradigm = Annotated[
    str | None, Option(metavar="tasks|direct", help="Three mental tasks (the default), or imagining the character.")
]


@app.command()
def simulate(
    out: Annotated[Path, Option(metavar="DIR", help="The folder for the EDF files.")],
    people: Annotated[int | None, Option(metavar="N", help="People. By default, 1.")] = None,
    sessions: Annotated[int | None, Option(metavar="N", help="Sessions per person. By default, 6.")] = None,
    noise: Annotated[float | None, Option(metavar="F", help="Size of the background. By default, 1.")] = None,
    seed: Annotated[int | None, Option(metavar="N", help="The same seed gives the same people.")] = None,
    text: Annotated[
        str | None, Option(metavar="WORD", help="Write one new, unlabelled session per person that spells this.")
    ] = None,
    paradigm: Paradigm = None,
    codebook: CodebookFile = None,
) -> None:
    """Write simulated sessions on the paper's timeline, as EDF+ files."""
    from jaxeeg.config.recipes import validated
    from jaxeeg.methods.speller.data.simulate import SimulateSettings, simulate_sessions

    chosen = options.settings(
        None, people=people, sessions=sessions, noise=noise, seed=seed, text=text, paradigm=paradigm, codebook=codebook
    )
    for path in simulate_sessions(out, validated(SimulateSettings, chosen)):
        say(path)


@app.command()
def train(
    out: RunFolder,
    recipe: Recipe = None,
    data: Data = None,
    pretrained: Annotated[str | None, Option("--from", metavar="RUN", help="A run or export to start from.")] = None,
    model: Annotated[
        str | None, Option(metavar="NAME", help="A network to train from scratch. By default, tsld.")
    ] = None,
    paradigm: Paradigm = None,
    codebook: CodebookFile = None,
    split: Annotated[
        str | None, Option(metavar="KIND[:FOLDS]", help="session:all (the default), session for the last, or final.")
    ] = None,
    seeds: Annotated[
        list[str] | None, Option(metavar="A,B,...", help="Seeds to average over. By default, --seed and the next two.")
    ] = None,
    epochs: Epochs = None,
    batch_size: BatchSize = None,
    freeze: Annotated[bool, Option("--freeze", help="Train only the heads.")] = False,
    checkpoint_every: CheckpointEvery = None,
    log_every: LogEvery = None,
    seed: Seed = None,
    precision: Precision = None,
    corpus: Corpus = None,
    sfreq: Sfreq = None,
    channels: Channels = None,
    unit: Unit = None,
    montage: Montage = None,
    strict: Strict = False,
    assignments: Set = None,
) -> None:
    """Train a speller for each person, and score it on each of their sessions left out in turn."""
    from jaxeeg.methods.speller.train import train
    from jaxeeg.training.devices.hosts import is_leader

    chosen = options.settings(
        assignments,
        data=data,
        pretrained=pretrained,
        model=model,
        paradigm=paradigm,
        codebook=codebook,
        split=split,
        seeds=options.names(seeds),
        epochs=epochs,
        batch_size=batch_size,
        freeze=freeze,
        checkpoints__every=checkpoint_every,
        log_every=log_every,
        seed=seed,
        precision=precision,
        strict=strict,
        read=options.reading(corpus, sfreq, channels, unit, montage),
    )
    run = train(recipe, out=out, **chosen)
    if is_leader():
        _print_result(json.loads((run / "result.json").read_bytes()))
        say(run / "report.html" if (run / "report.html").exists() else run)


def _print_result(result: dict[str, Any]) -> None:
    if result["top1"] is None:
        say("There is no test score, because the split keeps nothing for testing.")
        return
    intervals = result["interval"]
    rows = [
        (name, result[name], intervals and "{:.3f} to {:.3f}".format(*intervals[name]), chance)
        for name, chance in result["chance"].items()
    ]
    table((f"{result['trials']} test trials", "score", f"95% interval over {result['interval_over']}", "chance"), rows)
    say(f"{result['bits_per_minute']:.2f} bits per minute, at {result['seconds_per_character']:.3g} s a character\n")
    parts = {
        "per_pooling": ("pooling", "top1", "top3", "top5"),
        "per_stage": ("stage", "task", "eyes"),
        "per_session": ("person", "session", "top1"),
    }
    for part, keys in parts.items():
        table(keys, [[item[key] for key in keys] for item in result[part]])
        say()


@app.command()
def decode(
    run: Run,
    paths: Paths,
    person: Annotated[str | None, Option(metavar="ID", help="Whose models to use, if the path does not say.")] = None,
    top: Annotated[int | None, Option(metavar="N", help="Candidates for each trial. By default, 5.")] = None,
    pooling: Annotated[
        str | None,
        Option(metavar="votes|mean|geometric|max", help="How windows are pooled. By default, as in the run."),
    ] = None,
    as_json: Annotated[bool, Option("--json", help="Print a list with an object for each recording.")] = False,
    batch_size: BatchSize = None,
    corpus: Corpus = None,
    sfreq: Sfreq = None,
    channels: Channels = None,
    unit: Unit = None,
    montage: Montage = None,
    strict: Strict = False,
) -> None:
    """Read recordings as text, with ranked alternatives for each character."""
    from jaxeeg.methods.speller.data.codebook import written
    from jaxeeg.methods.speller.decode import decode

    read = options.reading(corpus, sfreq, channels, unit, montage)
    decoded = decode(
        run, data=paths, person=person, top=top, pooling=pooling, batch_size=batch_size, strict=strict, read=read
    )
    if as_json:
        items = [{"path": one.path, "text": one.text, "trials": [r._asdict() for r in one.readings]} for one in decoded]
        say(json.dumps(items, indent=2))
        return
    for one in decoded:
        say(f"{one.path}: {one.text}")
        rows = []
        for trial, onset, label, candidates, note in one.readings:
            ranked = "  ".join(f"{written(character)} {share:.2f}" for character, share in candidates.items())
            rows.append((trial, f"{onset:.1f}", written(label) or None, ranked or None, note))
        table(("trial", "onset", "label", "candidates and their shares", "note"), rows)


@app.command()
def chart(
    out: Annotated[
        Path | None, Option(metavar="FILE", help="A .pdf, .svg or .png to print, or a .csv codebook to edit.")
    ] = None,
    codebook: CodebookFile = None,
) -> None:
    """Check a codebook, and list it or draw it as a chart."""
    from jaxeeg.methods.speller.chart import write_chart
    from jaxeeg.methods.speller.data.codebook import EYES, load_codebook, written

    book = load_codebook(codebook)
    if out is None:
        header = ("character", *(f"{number}. eyes {state}" for number, state in enumerate(EYES, start=1)))
        table(header, [(written(name), *code) for name, code in zip(book.characters, book.codes, strict=True)])
    elif codebook and out.resolve() == Path(codebook).resolve():
        raise InputError(f"--out {out} is the codebook itself. Name a new file.")
    else:
        write_chart(book, out)
        say(out)
