"""Commands that train."""

import json
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from jaxeeg.cli import options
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
    TaskName,
    Unit,
)
from jaxeeg.cli.terminal import say, table
from jaxeeg.errors import InputError, listed, people

Profile = Annotated[bool, Option("--profile", help="Capture a trace of a few steps in RUN/profile.")]


def demo(
    out: Annotated[Path, Option(metavar="DIR", help="The folder for the data, the runs and the report.")] = Path(
        "jaxeeg-demo"
    ),
    data: Annotated[
        list[Path] | None, Option(metavar="SOURCE", help="Use these recordings, not simulated ones.")
    ] = None,
    corpus: Corpus = None,
    sfreq: Sfreq = None,
    channels: Channels = None,
    unit: Unit = None,
    montage: Montage = None,
) -> None:
    """Pretrain, fine-tune and evaluate a tiny model. Needs no network and no data."""
    if data and len(data) > 1:
        raise InputError(f"The demo takes one --data, not {listed(map(str, data))}. Give one, or use jaxeeg pretrain.")

    from jaxeeg.jobs.demo import demo

    page = demo(out, data[0] if data else None, options.reading(corpus, sfreq, channels, unit, montage))
    say(f"Report: {page}")


def pretrain(
    recipe: Recipe = None,
    data: Data = None,
    out: Annotated[str | None, Option(metavar="RUN", help="The run folder. The same command resumes it.")] = None,
    model: Annotated[str | None, Option(metavar="tiny|small|base|paper", help="The preset. By default, small.")] = None,
    steps: Annotated[int | None, Option(metavar="N", help="Length of the run, instead of the preset's epochs.")] = None,
    batch_size: BatchSize = None,
    checkpoint_every: CheckpointEvery = None,
    log_every: LogEvery = None,
    seed: Seed = None,
    precision: Precision = None,
    dry_run: Annotated[bool, Option("--dry-run", help="Print what the run would take, without training.")] = False,
    hardware: Annotated[
        str | None,
        Option(
            metavar="v5e-32|h100x8|a100x8", help="With --dry-run, compile for this hardware, or another size of it."
        ),
    ] = None,
    profile: Profile = False,
    corpus: Corpus = None,
    sfreq: Sfreq = None,
    channels: Channels = None,
    unit: Unit = None,
    montage: Montage = None,
    strict: Strict = False,
    assignments: Set = None,
) -> None:
    """Pretrain TSP on recordings of any caps, rates and formats at once."""
    if hardware is not None and not dry_run:
        raise InputError(f"--hardware {hardware} only plans a run. Add --dry-run, or leave it out to train here.")
    if out is None and not dry_run:
        raise InputError("--out is missing. Name the run folder, such as --out runs/first.")
    chosen = options.settings(
        assignments,
        data=data,
        model=model,
        steps=steps,
        batch_size=batch_size,
        checkpoints__every=checkpoint_every,
        log_every=log_every,
        seed=seed,
        precision=precision,
        runtime__profile=profile,
        strict=strict,
        read=options.reading(corpus, sfreq, channels, unit, montage),
    )
    if dry_run or out is None:
        from jaxeeg.cli.plan import print_plan
        from jaxeeg.jobs.pretrain import dry_run as planning

        print_plan(planning.dry_run(recipe, hardware, **chosen))
    else:
        from jaxeeg.jobs.pretrain import run

        say(run.pretrain(recipe, out=out, **chosen))


def finetune(
    out: RunFolder,
    recipe: Recipe = None,
    data: Data = None,
    pretrained: Annotated[
        str | None, Option("--from", metavar="RUN", help="A run or export to start from, or BIOT's released weights.")
    ] = None,
    model: Annotated[str | None, Option(metavar="NAME", help="A model to train from scratch, such as eegnet.")] = None,
    task: TaskName = None,
    split: Annotated[
        str | None, Option(metavar="KIND[:FOLDS]", help="subject (the default), session, trial, given or final.")
    ] = None,
    epochs: Epochs = None,
    batch_size: BatchSize = None,
    freeze: Annotated[bool, Option("--freeze", help="Train only the head.")] = False,
    label_share: Annotated[float | None, Option(metavar="F", help="Use the labels of this share of people.")] = None,
    select: Annotated[str | None, Option(metavar="mi-ces", help="Filter the training windows.")] = None,
    case: Annotated[str | None, Option(metavar="additive|gate", help="Add electrode priors from text.")] = None,
    case_control: Annotated[str | None, Option(metavar="shuffled|random", help="Replace the priors' vectors.")] = None,
    checkpoint_every: CheckpointEvery = None,
    log_every: LogEvery = None,
    seed: Seed = None,
    precision: Precision = None,
    profile: Profile = False,
    corpus: Corpus = None,
    sfreq: Sfreq = None,
    channels: Channels = None,
    unit: Unit = None,
    montage: Montage = None,
    strict: Strict = False,
    assignments: Set = None,
) -> None:
    """Train a classifier on labelled recordings, and score it on held-out ones."""
    if model and "/" in model:
        raise InputError(f"--model takes a name, such as eegnet. To start from {model}, give it to --from.")
    from jaxeeg.jobs.finetune.run import finetune
    from jaxeeg.training.devices.hosts import is_leader

    chosen = options.settings(
        assignments,
        data=data,
        pretrained=pretrained,
        model=model,
        task=task,
        split=split,
        epochs=epochs,
        batch_size=batch_size,
        freeze=freeze,
        label_share=label_share,
        select=select,
        case__mode=case,
        case__control=case_control,
        checkpoints__every=checkpoint_every,
        log_every=log_every,
        seed=seed,
        precision=precision,
        runtime__profile=profile,
        strict=strict,
        read=options.reading(corpus, sfreq, channels, unit, montage),
    )
    run = finetune(recipe, out=out, **chosen)
    if is_leader():
        _print_result(json.loads((run / "result.json").read_bytes()))
        say(run / "report.html" if (run / "report.html").exists() else run)


def _print_result(result: dict[str, Any]) -> None:
    if result["balanced_accuracy"] is None:
        say("There is no test score, because the split keeps nothing for testing.")
        return
    intervals = result["interval"] or {}
    rows = [
        (
            name,
            result[name],
            "{:.3f} to {:.3f}".format(*intervals[name]) if name in intervals else None,
            result["chance"].get(name),
        )
        for name in ("balanced_accuracy", "accuracy", "kappa", "f1", "auroc")
    ]
    table((f"{result['windows']} test windows, {people(result['people'])}", "score", "95% interval", "chance"), rows)
