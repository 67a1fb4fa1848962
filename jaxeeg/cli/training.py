"""Commands that train."""

from pathlib import Path
from typing import Annotated, Any

from typer import Option

from jaxeeg.cli import options
from jaxeeg.cli.options import READING, TRAINING, Flag, Keys, Recipe, RunFolder, Set, takes
from jaxeeg.cli.terminal import print_run, say, table
from jaxeeg.errors import InputError, listed, people

_DEMO = Path("jaxeeg-demo")


@takes(READING)
def demo(
    given: Keys,
    out: Annotated[Path, Option(metavar="DIR", help="The folder for the data, the runs and the report.")] = _DEMO,
    data: Annotated[
        list[Path] | None, Option(metavar="SOURCE", help="Use these recordings, not simulated ones.")
    ] = None,
) -> None:
    """Pretrain, fine-tune and evaluate a tiny model. Needs no network and no data."""
    if data and len(data) > 1:
        raise InputError(f"The demo takes one --data, not {listed(map(str, data))}. Give one, or use jaxeeg pretrain.")

    from jaxeeg.jobs.demo import demo

    page = demo(out, data[0] if data else None, given["read"])
    say(f"Report: {page}")


@takes(
    "--data",
    Flag(
        "--model",
        str,
        "PRESET|MODULE:CLASS",
        "wave-small (the default), wave-base, tiny, small, base, paper, cbramod, labram, reve or your own.",
    ),
    Flag(
        "--objective",
        str,
        "tsp|masked|supervised|cbramod|MODULE:CLASS",
        "What the encoder learns; mix them as in masked+tsp. By default, the preset's.",
        "objective.name",
    ),
    Flag("--from", str, "MODEL", f"What to go on from. {options.MODEL}", "pretrained"),
    Flag(
        "--hardware", str, "v5e-32|h100x8|a100x8", "With --dry-run, compile for this hardware, or another size of it."
    ),
    Flag("--steps", int, "N", "Length of the run, instead of the preset's epochs."),
    f"{TRAINING} --profile {READING} --strict",
)
def pretrain(
    given: Keys,
    recipe: Recipe = None,
    out: Annotated[str | None, Option(metavar="RUN", help="The run folder. The same command resumes it.")] = None,
    dry_run: Annotated[bool, Option("--dry-run", help="Print what the run would take, without training.")] = False,
    assignments: Set = None,
) -> None:
    """Pretrain an encoder on recordings of any caps, rates and formats at once."""
    if (hardware := given.pop("hardware", None)) is not None and not dry_run:
        raise InputError(f"--hardware {hardware} only plans a run. Add --dry-run, or leave it out to train here.")
    if out is None and not dry_run:
        raise InputError("--out is missing. Name the run folder, such as --out runs/first.")
    chosen = options.settings(assignments, **given)
    if dry_run or out is None:
        from jaxeeg.cli.plan import print_plan
        from jaxeeg.jobs.pretrain import dry_run as planning

        print_plan(planning.dry_run(recipe, hardware, **chosen))
    else:
        from jaxeeg.jobs.pretrain import run

        say(run.pretrain(recipe, out=out, **chosen))


@takes(
    "--data",
    Flag("--from", str, "MODEL", f"What to start from. {options.MODEL}", "pretrained"),
    Flag("--model", str, "NAME|MODULE:CLASS", "A model to train from scratch, such as eegnet, or your own."),
    Flag("--target", str, "class|number|MODULE:CLASS", "What a label is. By default, a class."),
    "--task",
    Flag("--split", str, "KIND[:FOLDS]", "subject (the default), session, recording, trial, given or final."),
    "--epochs",
    Flag("--freeze", bool, None, "Train only the head."),
    Flag("--probe", bool, None, "Fit a ridge model to the frozen features."),
    Flag("--label-share", float, "F", "Use the labels of this share of people."),
    Flag("--select", str, "mi-ces", "Filter the training windows."),
    Flag("--case", str, "additive|gate", "Add electrode priors from text.", "case.mode"),
    Flag("--case-control", str, "shuffled|random", "Replace the priors' vectors.", "case.control"),
    f"{TRAINING} --profile {READING} --strict",
)
def finetune(given: Keys, out: RunFolder, recipe: Recipe = None, assignments: Set = None) -> None:
    """Train a model on labelled recordings, and score it on held-out ones."""
    if "/" in (model := given.get("model", "")):
        raise InputError(f"--model takes a name, such as eegnet. To start from {model}, give it to --from.")
    from jaxeeg.jobs.finetune.run import finetune
    from jaxeeg.training.devices.hosts import is_leader

    run = finetune(recipe, out=out, **options.settings(assignments, **given))
    if is_leader():
        print_run(run, _print_result, score="per_person")


def _print_result(result: dict[str, Any]) -> None:
    if "baselines" in result:
        from jaxeeg.report.regression import doubts, people_differ, score_rows

        table((f"{result['windows']} test windows", *result["measures"]), score_rows(result))
        if people_differ(result):
            table((f"Means of {people(result['people'])}", *result["measures"]), score_rows(result, by_person=True))
        for doubt in doubts(result):
            say(doubt)
        return
    intervals = {name: "{:.3f} to {:.3f}".format(*bounds) for name, bounds in (result["interval"] or {}).items()}
    rows = [(name, result[name], intervals.get(name), result["chance"].get(name)) for name in result["measures"]]
    table((f"{result['windows']} test windows, {people(result['people'])}", "score", "95% interval", "chance"), rows)
