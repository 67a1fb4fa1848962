"""Flags that stand for recipe keys, and what several commands share."""

import functools
import inspect
from collections.abc import Callable
from typing import Annotated, Any, NamedTuple

from typer import Argument, Option

from jaxeeg.errors import InputError

Keys = dict[str, Any]
Command = Callable[..., None]

COMMA_LIST = "A,B,..."  # the values of a flag with this metavar are split at commas
TRUST = "Allow a saved model to import the custom classes that it names. This runs their code."
RUN_FOLDER = "The folder for checkpoints, results and the report. Repeat the command to resume."
MODEL = "A run folder, an export, published weights or hf://ORG/REPO."


class Flag(NamedTuple):
    name: str
    kind: type
    metavar: str | None
    help: str
    key: str | None = None  # the dotted recipe key, if it is not the flag's name

    @property
    def recipe_key(self) -> str:
        return self.key or self.name.removeprefix("--").replace("-", "_")

    @property
    def parameter(self) -> inspect.Parameter:
        kind, default = (bool, False) if self.kind is bool else (self.kind | None, None)
        annotation = Annotated[kind, Option(self.name, metavar=self.metavar, help=self.help)]  # type: ignore[valid-type]
        name = self.recipe_key.replace(".", "__")
        return inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=annotation)


_SHARED = (
    Flag("--data", list[str], "PATH", "A recording, a folder, a manifest (a table of files) or a store. Repeatable."),
    Flag(
        "--corpus", str, "NAME", "Read the data as this known corpus, if its file names do not show it.", "read.corpus"
    ),
    Flag("--sfreq", float, "HZ", "The sampling rate, for files that do not state it.", "read.sfreq"),
    Flag("--channels", list[str], COMMA_LIST, "A name for each channel, for files that have none.", "read.channels"),
    Flag("--unit", str, "nV|uV|mV|V", "The signal's unit, for files that do not state it.", "read.unit"),
    Flag(
        "--montage",
        str,
        "NAME|FILE",
        "An MNE montage or an electrode file, for channel names such as E12.",
        "read.montage",
    ),
    Flag("--strict", bool, None, "Stop at an unreadable file instead of skipping it."),
    Flag("--trust-code", bool, None, TRUST),
    Flag("--task", str, "NAME", "Which of a known corpus's tasks gives the labels."),
    Flag("--epochs", int, "N", "The largest number of passes over the training data."),
    Flag("--batch-size", int, "N", "Windows in each training step, over all devices together."),
    Flag("--checkpoint-every", int, "N", "Steps between checkpoints.", "checkpoints.every"),
    Flag("--log-every", int, "N", "Steps between lines of metrics.jsonl."),
    Flag("--seed", int, "N", "The random seed."),
    Flag("--precision", str, "float32|bfloat16", "Precision of matrix multiplications."),
    Flag("--profile", bool, None, "Save a profiler trace of a few steps in RUN/profile.", "runtime.profile"),
    Flag("--person", str, "ID", "If the run has a model for each person, use this person's."),
    Flag(
        "--stride", float, "SECONDS", "Start a window every SECONDS through the whole recording, ignoring any trials."
    ),
    Flag("--paradigm", str, "tasks|direct", "Three mental tasks (the default), or imagining the character."),
    Flag("--codebook", str, "FILE", "Your own table of the tasks that spell each character."),
)
_BY_NAME = {flag.name: flag for flag in _SHARED}
READING = "--corpus --sfreq --channels --unit --montage"
TRAINING = "--batch-size --checkpoint-every --log-every --seed --precision --trust-code"

Recipe = Annotated[
    str | None,
    Argument(metavar="RECIPE", help="An optional TOML file of settings. Flags override it.", show_default=False),
]
RunFolder = Annotated[str, Option("--out", metavar="RUN", help=RUN_FOLDER)]
Rows = Annotated[list[str] | None, Option(metavar=COMMA_LIST, help="Run only these rows (models) of the study.")]
Datasets = Annotated[list[str] | None, Option(metavar=COMMA_LIST, help="Run only these data sets.")]
Set = Annotated[
    list[str] | None,
    Option("--set", metavar="KEY=VALUE", help="Change any setting, such as preprocessing.notch=50. Repeatable."),
]


def takes(*wanted: str | Flag) -> Callable[[Command], Command]:
    """Adds flags to a command: shared ones by their names, with spaces between, and its own as `Flag`s.

    The command's parameter `given` gets the recipe keys of those that the user gave, nested as in a recipe.
    """
    flags: list[Flag] = []
    for item in wanted:
        flags += [item] if isinstance(item, Flag) else [_BY_NAME[name] for name in item.split()]

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def run(**arguments: Any) -> None:
            values: Keys = {}
            for flag in flags:
                value = arguments.pop(flag.parameter.name)
                if flag.recipe_key.startswith("read."):
                    values.setdefault("read", {})  # commands pass this table on, even if it is empty
                values[flag.recipe_key] = names(value) if flag.metavar == COMMA_LIST else value
            from jaxeeg.plugins import trusting

            with trusting(values.pop("trust_code", False)):
                command(given=settings(None, **values), **arguments)

        own = [p.replace(kind=p.KEYWORD_ONLY) for p in inspect.signature(command).parameters.values()]
        parameters = [p for p in own if p.name != "given"] + [flag.parameter for flag in flags]
        run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        return run

    return decorate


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


def settings(assignments: list[str] | None, **flags: Any) -> dict[str, Any]:
    """Recipe keys from `--set` and from the flags that were given. Flags win."""
    from jaxeeg.config import recipes

    given = {key: value for key, value in flags.items() if value is not None and value is not False}
    pairs = [*recipes.parse_assignments(assignments or ()).items(), *given.items()]
    return recipes.merged(*(recipes.nested(key, value) for key, value in pairs))
