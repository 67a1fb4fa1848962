"""Commands that read, fetch and describe data."""

import json
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from jaxeeg.cli import options
from jaxeeg.cli.options import COMMA_LIST, READING, Flag, Keys, Set, takes
from jaxeeg.cli.terminal import say
from jaxeeg.errors import InputError, counted, listed, people
from jaxeeg.progress import Advance, log, progress

_DETAILED = 3  # recordings; more are only summed up
_LISTED = 20


@takes(READING)
def inspect(
    given: Keys,
    paths: Annotated[list[Path], Argument(metavar="PATH", help="Files, folders or manifests.")],
    as_json: Annotated[bool, Option("--json", help="Print JSON, with one object for each recording.")] = False,
    strict: Annotated[bool, Option("--strict", help="Fail if any file is unreadable, not only if all are.")] = False,
) -> None:
    """Show what jaxeeg reads from recordings, and what it would skip."""
    from jaxeeg.jobs.inspect import inspect

    summaries = inspect(paths, given["read"])
    recordings = [recording for summary in summaries for recording in summary["recordings"]]
    errors = [recording["error"] for recording in recordings if "error" in recording]
    if as_json:
        say(json.dumps(recordings, indent=2))
        told = set(errors)
        for path, summary in zip(paths, summaries, strict=True):  # the list has a place for recordings only
            for item in summary["skipped"]:
                if item["reason"] not in told:
                    log.info("Skipped: %s: %s", path / item["name"], item["reason"])
            for warning in summary["warnings"]:
                log.warning("%s", warning)
    elif len(recordings) > len(errors) or len(errors) != 1 or sum(len(item["skipped"]) for item in summaries) > 1:
        for path, summary in zip(paths, summaries, strict=True):
            _print_summary(path, summary)
    if not recordings:
        raise InputError(f"No recording was found in {listed(paths)}. Give EEG files, their folder, or a manifest.")
    if len(errors) == len(recordings) or (strict and errors):
        raise InputError(
            errors[0] if len(errors) == 1 else f"{len(errors)} files cannot be read. The first: {errors[0]}"
        )


def _print_summary(path: Path, summary: dict[str, Any]) -> None:
    readable = [recording for recording in summary["recordings"] if "error" not in recording]
    if len(readable) <= _DETAILED:
        for recording in readable:
            _print_recording(recording)
    if len(readable) != 1 or summary["skipped"]:
        say(f"{path}: {_totals(summary)}")
        for item in summary["corpora"]:
            say(f"  corpus     {item['corpus']}: {_totals(item)}")
        for item in summary["montages"][:_LISTED]:
            say(f"  montage    {len(item['channels'])} channels in {item['count']}: {listed(item['channels'])}")
        for item in summary["rates"][:_LISTED]:
            say(f"  rate       {item['sfreq']:g} Hz in {item['count']}")
        _print_lines("ignored", [listed(sorted({name for item in readable for name in item["ignored_channels"]}), 20)])
        _print_lines("events", [_counts(summary["events"])])
    _print_lines("labels", [f"{task}: {_counts(counts)}" for task, counts in summary["labels"].items()])
    _print_lines("duplicate", [" = ".join(names) for names in summary["duplicates"]])
    skipped: dict[str, list[str]] = {}
    for item in summary["skipped"]:
        skipped.setdefault(item["reason"], []).append(f"{item['name']}: {item['reason']}")
    for lines in skipped.values():  # by reason, so that a thousand files of one kind hide no other
        _print_lines("skipped", lines)
    if len(readable) > _DETAILED:
        affected: dict[str, list[str]] = {}
        for recording in readable:
            for warning in recording["warnings"]:
                affected.setdefault(warning, []).append(Path(recording["path"]).name)
        _print_lines("warning", [f"{listed(names, 1)}: {warning}" for warning, names in affected.items()])
    _print_lines("warning", summary["warnings"])


def _print_recording(recording: dict[str, Any]) -> None:
    say(recording["path"])
    deviation = "no samples" if recording["std_uv"] is None else f"deviation {recording['std_uv']:.3g} µV"
    say(f"  signal     {recording['duration']:g} s at {recording['sfreq']:g} Hz, {deviation}")
    say(f"  person     {recording['corpus']}/{recording['subject']} {recording['session']}".rstrip())
    say(f"  channels   {len(recording['channels'])}: {', '.join(recording['channels'])}")
    _print_lines("ignored", [", ".join(recording["ignored_channels"])])
    _print_lines("events", [_counts(recording["events"])])
    _print_lines("bad", [_counts(recording["marks"])])
    _print_lines("breaks", [counted(recording["breaks"], "cut or gap", "cuts or gaps")] if recording["breaks"] else [])
    _print_lines("warning", recording["warnings"])


def _print_lines(title: str, lines: list[str]) -> None:
    for line in filter(None, lines[:_LISTED]):
        say(f"  {title:<10} {line}")
    if len(lines) > _LISTED:
        say(f"  {title:<10} and {len(lines) - _LISTED} more; see --json")


def _totals(item: dict[str, Any]) -> str:
    return f"{counted(item['count'], 'recording')}, {people(item['people'])}, {item['hours']:.2f} h"


def _counts(counts: dict[str, int]) -> str:
    return listed((f"{name} ({count})" for name, count in counts.items()), 12)


@takes(READING, "--strict")
def prepare(
    given: Keys,
    source: Annotated[Path, Argument(metavar="SOURCE", help="A file, a folder or a manifest.")],
    out: Annotated[Path, Option(metavar="STORE", help="The folder to write. Repeat the command to update it.")],
    recipe: Annotated[Path | None, Option(metavar="FILE", help="Take the preprocessing from this recipe.")] = None,
    workers: Annotated[
        int | None, Option(min=1, metavar="N", help="Processes. By default, one per core, as memory allows.")
    ] = None,
    shard: Annotated[
        str | None, Option(metavar="I/N", help="Do only part I of N, from 0. A last run without it joins the parts.")
    ] = None,
    assignments: Set = None,
) -> None:
    """Filter and resample recordings ahead of training.

    The result is a store: a folder that any --data accepts. Other commands make one in the cache when they need it.
    """
    from jaxeeg.jobs.prepare import prepare

    chosen = options.settings(assignments, **given)
    say(prepare(source, out, recipe=recipe, workers=workers, shard=options.part(shard), **chosen))


def download(
    name: Annotated[str, Argument(metavar="NAME", help="eegmmidb, or a MOABB data set, as in moabb:BNCI2014_001.")],
    out: Annotated[Path, Option(metavar="DIR", help="The folder to fill. Repeat the command to resume.")],
    subjects: Annotated[list[str] | None, Option(metavar="1-16,20", help="Only these subjects.")] = None,
    runs: Annotated[list[str] | None, Option(metavar="4,8,12", help="Only these runs of eegmmidb.")] = None,
    base_url: Annotated[str | None, Option(metavar="URL", help="A mirror to fetch eegmmidb from.")] = None,
) -> None:
    """Download an open data set."""
    import contextlib

    from jaxeeg.io.corpora.download import MOABB, Progress, download

    with contextlib.ExitStack() as stack:
        bars: list[Advance] = []

        def show(state: Progress) -> None:
            if not bars:  # the number of files is known only now
                bars.append(stack.enter_context(progress("Downloading", state.total)))
            bars[0](state.done, f"{state.name} {state.received / 1e6:.1f} MB" if state.received else state.name)

        chosen = _numbers("--subjects", subjects), _numbers("--runs", runs)
        paths = download(name, out, subjects=chosen[0], runs=chosen[1], base_url=base_url, on_progress=show)
    if name.lower().startswith(MOABB):
        log.info(
            "%s in place. %s says whom to cite.", counted(len(paths), "recording is", "recordings are"), out / "README"
        )
    else:
        log.info("%d files are in place, and match their checksums.", len(paths))
    say(out)


def _numbers(flag: str, texts: list[str] | None) -> list[int] | None:
    parts = options.names(texts)
    if parts is None:
        return None
    ranges = [part.split("-") for part in parts]
    if not all(len(ends) <= 2 and all(end.isdecimal() and len(end) < 5 for end in ends) for ends in ranges):
        raise InputError(f"{flag} {','.join(parts)} is not understood. Write numbers and ranges, such as 1-16,20.")
    return [number for ends in ranges for number in range(int(ends[0]), int(ends[-1]) + 1)]


@takes(
    Flag("--electrodes", list[str], COMMA_LIST, "The electrodes to describe."),
    Flag("--task", str, "TEXT", "What people do in the recordings."),
    Flag("--provider", str, "anthropic|openai", "Which API the language model is asked through."),
    Flag("--model", str, "NAME", "The language model."),
    Flag("--base-url", str, "URL", "Another server with that API, such as a local one."),
    Flag("--key-variable", str, "NAME", "The environment variable that holds the API key."),
    Flag("--encoder", str, "NAME|none", "The sentence-transformers model that turns text into vectors."),
    Flag("--descriptions", str, "FILE", "Use the descriptions in this file, and ask no language model."),
    READING,
)
def describe(
    given: Keys,
    out: Annotated[Path, Option(metavar="DIR", help="The folder for the descriptions and their vectors.")],
    data: Annotated[
        list[Path] | None, Option(metavar="PATH", help="Describe the electrodes of these recordings. Repeatable.")
    ] = None,
) -> None:
    """Have a language model describe electrodes, as priors for CASE."""
    from jaxeeg.config import recipes
    from jaxeeg.jobs.inspect import channels_of
    from jaxeeg.methods.case.describe import describe
    from jaxeeg.methods.case.settings import DescribeConfig

    read, electrodes = given.pop("read"), given.pop("electrodes", [])
    for source in data or ():
        electrodes += channels_of(source, read)
    say(describe(recipes.validated(DescribeConfig, {"out": out, "electrodes": electrodes, **given})))
