"""Commands that train."""

from pathlib import Path
from typing import Annotated, Any

from typer import Option

from jaxeeg.cli import options
from jaxeeg.cli.options import READING, TRAINING, Flag, Keys, Recipe, RunFolder, Set, takes
from jaxeeg.cli.terminal import print_run, say, table
from jaxeeg.errors import InputError, listed, people
from jaxeeg.progress import log

_DEMO = Path("jaxeeg-demo")


@takes(READING)
def demo(
    given: Keys,
    out: Annotated[Path, Option(metavar="DIR", help="The folder for the data, the runs and the report.")] = _DEMO,
    data: Annotated[
        list[Path] | None, Option(metavar="PATH", help="Use these recordings instead of simulated ones.")
    ] = None,
) -> None:
    """Try jaxeeg on simulated recordings: pretrain, fine-tune and evaluate."""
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
        "wave-small (the default) or wave-base; TSP's tiny, small, base or paper; cbramod, labram, reve; or your own.",
    ),
    Flag(
        "--objective",
        str,
        "tsp|masked|supervised|cbramod|MODULE:CLASS",
        "The pretraining loss. Join several with +, as in masked+tsp. By default, the model's own.",
        "objective.name",
    ),
    Flag("--from", str, "MODEL", f"Continue from these weights. {options.MODEL}", "pretrained"),
    Flag("--hardware", str, "v5e-32|h100x8|a100x8", "With --dry-run: plan for this hardware. The count may differ."),
    Flag("--steps", int, "N", "How many steps to train. By default, it follows from the amount of data."),
    f"{TRAINING} --profile {READING} --strict",
)
def pretrain(
    given: Keys,
    recipe: Recipe = None,
    out: Annotated[str | None, Option(metavar="RUN", help=options.RUN_FOLDER)] = None,
    dry_run: Annotated[bool, Option("--dry-run", help="Print the run's size and memory, without training.")] = False,
    assignments: Set = None,
) -> None:
    """Pretrain an encoder on unlabelled recordings of any caps and rates."""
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
        from jaxeeg.training.devices.hosts import is_leader

        folder = run.pretrain(recipe, out=out, **chosen)
        if is_leader():
            say(folder)


@takes(
    "--data",
    Flag("--from", str, "MODEL", f"Start from these weights. {options.MODEL}", "pretrained"),
    Flag(
        "--model",
        str,
        "NAME|MODULE:CLASS",
        "The model to train from scratch: wave (the default), eegnet, tangent (a quick baseline) and others.",
    ),
    Flag(
        "--target", str, "class|number|MODULE:CLASS", "Whether labels are classes (the default) or numbers to regress."
    ),
    "--task",
    Flag(
        "--split",
        str,
        "KIND[:FOLDS]",
        "What to hold out for testing: subject (the default), session, recording or trial. subject:5 cross-validates "
        "in five folds, given uses the data's own split, and final keeps no test set.",
    ),
    "--epochs",
    Flag("--freeze", bool, None, "Train only the output layer, and keep the encoder as it is."),
    Flag("--probe", bool, None, "Fit a linear probe (a ridge model) to the frozen encoder's features."),
    Flag("--label-share", float, "F", "Train on this fraction of the training people, such as 0.25."),
    Flag("--select", str, "mi-ces", "Train only on the motor-imagery windows that MI-CES selects."),
    Flag(
        "--case", str, "additive|gate", "Add CASE's electrode priors, which come from text descriptions.", "case.mode"
    ),
    Flag(
        "--case-control", str, "shuffled|random", "As a control, give CASE shuffled or random vectors.", "case.control"
    ),
    f"{TRAINING} --profile {READING} --strict",
)
def finetune(given: Keys, out: RunFolder, recipe: Recipe = None, assignments: Set = None) -> None:
    """Train a model on labelled recordings, and score it on held-out ones."""
    if "/" in (model := given.get("model", "")):
        raise InputError(f"--model takes a name, such as eegnet. To start from {model}, give it to --from.")
    if model in ("wave-small", "wave-base"):
        raise InputError(f"{model} is a preset of `pretrain`. Use --model wave, which has the sizes of wave-small.")
    from jaxeeg.jobs.finetune.run import finetune
    from jaxeeg.training.devices.hosts import is_leader

    run = finetune(recipe, out=out, **options.settings(assignments, **given))
    if is_leader():
        print_run(run, _print_result, score="per_person")


def _print_result(result: dict[str, Any]) -> None:
    from jaxeeg.report.scores import few_people_caveat

    if caveat := few_people_caveat([result["people"]]):
        log.info("%s", caveat)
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
