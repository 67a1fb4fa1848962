"""Flags that several commands share. Each stands for a recipe key."""

from typing import Annotated, Any

from typer import Argument, Option

from jaxeeg.errors import InputError

_READING = "What a file does not say"

Recipe = Annotated[
    str | None, Argument(metavar="RECIPE", help="A TOML file of settings. Flags override it.", show_default=False)
]
Data = Annotated[list[str] | None, Option("--data", metavar="D", help="A file, folder, manifest or store. Repeatable.")]
RunFolder = Annotated[str, Option("--out", metavar="RUN", help="The run folder. The same command resumes it.")]
Corpus = Annotated[str | None, Option(metavar="NAME", help="Read the data as this known corpus.")]
Sfreq = Annotated[float | None, Option(metavar="HZ", help=f"{_READING}: its sampling rate.")]
Channels = Annotated[list[str] | None, Option(metavar="A,B,...", help=f"{_READING}: a name for each channel.")]
Unit = Annotated[str | None, Option(metavar="nV|uV|mV|V", help=f"{_READING}: its unit.")]
Montage = Annotated[str | None, Option(metavar="NAME|FILE", help=f"{_READING}: the cap, for names such as E12.")]
Strict = Annotated[bool, Option("--strict", help="Stop at an unreadable file instead of skipping it.")]
Seed = Annotated[int | None, Option(metavar="N", help="Seed of everything random.")]
BatchSize = Annotated[int | None, Option(metavar="N", help="Windows per step, over all devices.")]
Epochs = Annotated[int | None, Option(metavar="N", help="Passes over the training windows, at most.")]
Precision = Annotated[str | None, Option(metavar="float32|bfloat16", help="Type of the matrix products.")]
CheckpointEvery = Annotated[int | None, Option(metavar="N", help="Steps between checkpoints.")]
LogEvery = Annotated[int | None, Option(metavar="N", help="Steps between lines of metrics.jsonl.")]
TaskName = Annotated[str | None, Option("--task", metavar="NAME", help="A known corpus's task, if not its default.")]
Rows = Annotated[list[str] | None, Option(metavar="A,B,...", help="Only these rows.")]
Datasets = Annotated[list[str] | None, Option(metavar="A,B,...", help="Only these data sets.")]
Set = Annotated[list[str] | None, Option("--set", metavar="KEY=VALUE", help="Any recipe key. Repeatable.")]


def names(texts: list[str] | None) -> list[str] | None:
    """The items of a list flag, over every time that it was given."""
    return [name.strip() for text in texts for name in text.split(",")] if texts else None


def part(shard: str | None) -> tuple[int, int] | None:
    if shard is None:
        return None
    index, _, count = shard.partition("/")
    if not (index.isdecimal() and count.isdecimal() and int(index) < int(count)):
        raise InputError(f"--shard {shard} is not understood. Write I/N with I from 0 to N - 1, such as 0/8.")
    return int(index), int(count)


def reading(
    corpus: str | None, sfreq: float | None, channels: list[str] | None, unit: str | None, montage: str | None
) -> dict[str, Any]:
    """The `read` table, with the flags that were given."""
    values = {"corpus": corpus, "sfreq": sfreq, "channels": names(channels), "unit": unit, "montage": montage}
    return {key: value for key, value in values.items() if value is not None}


def settings(assignments: list[str] | None, **flags: Any) -> dict[str, Any]:
    """Recipe keys from `--set` and from the flags that were given. Flags win."""
    from jaxeeg.config import recipes

    given = {key: value for key, value in flags.items() if value is not None and value is not False}
    pairs = [*recipes.parse_assignments(assignments or ()).items(), *given.items()]
    return recipes.merged(*(recipes.nested(key.replace("__", "."), value) for key, value in pairs))
