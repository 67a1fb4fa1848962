"""The speller's commands."""

import json
from pathlib import Path
from typing import Annotated, Any

from typer import Option, Typer

from jaxeeg.cli import options
from jaxeeg.cli.help import Command
from jaxeeg.cli.models import BATCH_SIZE, Paths, Run
from jaxeeg.cli.options import COMMA_LIST, READING, TRAINING, Flag, Keys, Recipe, RunFolder, Set, takes
from jaxeeg.cli.terminal import print_run, say, table
from jaxeeg.errors import InputError

app = Typer(
    no_args_is_help=True,
    rich_markup_mode=None,
    help="Train and use a speller in which three mental tasks choose each character (TSLD).",
)


@app.command(cls=Command)
@takes(
    Flag("--people", int, "N", "How many people. By default, 1."),
    Flag("--sessions", int, "N", "Sessions per person. By default, 6."),
    Flag("--noise", float, "F", "Amplitude of the background EEG. By default, 1."),
    Flag("--seed", int, "N", "The same seed gives the same people."),
    Flag("--text", str, "WORD", "Write one new, unlabelled session per person that spells this."),
    "--paradigm --codebook",
)
def simulate(given: Keys, out: Annotated[Path, Option(metavar="DIR", help="The folder for the EDF files.")]) -> None:
    """Write simulated sessions on the paper's timeline, as EDF+ files."""
    from jaxeeg.config.recipes import validated
    from jaxeeg.methods.speller.data.simulate import SimulateSettings, simulate_sessions

    for path in simulate_sessions(out, validated(SimulateSettings, given)):
        say(path)


@app.command(cls=Command)
@takes(
    "--data",
    Flag("--from", str, "RUN", "A run or export to start from.", "pretrained"),
    Flag("--model", str, "NAME", "A network to train from scratch. By default, tsld."),
    "--paradigm --codebook",
    Flag(
        "--split",
        str,
        "KIND[:FOLDS]",
        "What to test on: session:all (each in turn, the default), session (the last) or final (nothing).",
    ),
    Flag("--seeds", list[str], COMMA_LIST, "Seeds to average over. By default, --seed and the next two."),
    "--epochs",
    Flag("--freeze", bool, None, "Train only the output layers."),
    f"{TRAINING} {READING} --strict",
)
def train(given: Keys, out: RunFolder, recipe: Recipe = None, assignments: Set = None) -> None:
    """Train a speller for each person, and score it on held-out sessions."""
    from jaxeeg.methods.speller.train import train
    from jaxeeg.training.devices.hosts import is_leader

    run = train(recipe, out=out, **options.settings(assignments, **given))
    if is_leader():
        print_run(run, _print_result, score="top1")


def _print_result(result: dict[str, Any]) -> None:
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


@app.command(cls=Command)
@takes(
    Flag("--person", str, "ID", "Whose models to use, if the path does not say."),
    Flag("--top", int, "N", "How many characters to rank for each trial. By default, 5."),
    Flag(
        "--pooling", str, "votes|mean|geometric|max", "How a trial's windows are combined. By default, as in the run."
    ),
    BATCH_SIZE,
    f"{READING} --strict --trust-code",
)
def decode(
    given: Keys,
    run: Run,
    paths: Paths,
    as_json: Annotated[bool, Option("--json", help="Print a list with an object for each recording.")] = False,
) -> None:
    """Read recordings as text, with ranked alternatives for each character."""
    from jaxeeg.methods.speller.data.codebook import written
    from jaxeeg.methods.speller.decode import decode

    decoded = decode(run, data=paths, **given)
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


@app.command(cls=Command)
@takes("--codebook")
def chart(
    given: Keys,
    out: Annotated[
        Path | None, Option(metavar="FILE", help="A .pdf, .svg or .png to print, or a .csv codebook to edit.")
    ] = None,
) -> None:
    """Show the codebook: the three tasks that spell each character."""
    from jaxeeg.methods.speller.data.codebook import EYES, load_codebook, written

    codebook = given.get("codebook")
    book = load_codebook(codebook)
    if out is None:
        header = ("character", *(f"{number}. eyes {state}" for number, state in enumerate(EYES, start=1)))
        table(header, [(written(name), *code) for name, code in zip(book.characters, book.codes, strict=True)])
    elif codebook and out.resolve() == Path(codebook).resolve():
        raise InputError(f"--out {out} is the codebook itself. Name a new file.")
    else:
        from jaxeeg.methods.speller.chart import write_chart  # only drawing waits for Matplotlib

        write_chart(book, out)
        say(out)
