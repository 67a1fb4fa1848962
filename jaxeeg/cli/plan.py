"""Prints what a dry run of pretraining found."""

from jaxeeg.cli.terminal import say, table
from jaxeeg.data.pretraining.labelled import LabelledShape
from jaxeeg.errors import counted
from jaxeeg.jobs.pretrain.dry_run import UTILIZATION, Plan
from jaxeeg.training.devices.collectives import KINDS, bytes_by_kind


def print_plan(plan: Plan) -> None:
    mixture = [(name, hours, f"{share:.1%}") for name, (hours, share) in plan.corpora.items()]
    table(("corpus", "training hours", "share of steps"), mixture)
    say(f"\n{plan.steps:,} steps of {plan.batch_size:,} windows ({plan.epochs:.1f} epochs)")
    say(f"{plan.parameters:,} parameters, {plan.flops:.3g} FLOPs in all, {plan.padding:.1%} of the tokens are padding")
    say(f"{plan.devices} x {plan.device_kind} on {counted(plan.hosts, 'host')}\n")
    _print_steps(plan)
    if plan.devices > 1:
        _print_collectives(plan)
    if seconds := plan.seconds(plan.flops):
        rate = plan.steps * plan.mean(lambda cost: cost.input_bytes) / seconds
        say(
            f"\nEstimates assume {UTILIZATION:.0%} of the devices' peak rate; nothing was timed. The run would take an "
            f"estimated {_duration(seconds)}, if the input gives {plan.steps * plan.batch_size / seconds:,.0f} windows "
            f"a second: {rate / 1e9:,.2f} GB/s, or {rate / plan.hosts / 1e9:,.2f} GB/s on each host."
        )
    if plan.fits is not None:
        say("\n" + _verdict(plan))


def _print_steps(plan: Plan) -> None:
    header = ["channels", "visible", "share of steps", "GFLOPs per device and step", "memory per device"]
    rows = []
    for shape, cost in plan.costs.items():
        row = [*_sizes(shape), f"{plan.shares[shape]:.1%}", f"{cost.flops / plan.devices / 1e9:,.2f}"]
        row.append(_size(cost.device_bytes) + (f" of {_size(plan.memory)}" if plan.memory else ""))
        if seconds := plan.seconds(cost.flops):
            row += [f"{seconds * 1e3:,.2f} ms", f"{cost.input_bytes / seconds / 1e9:,.2f} GB/s"]
        rows.append(row)
    table(header + (["estimated step", "estimated input needed"] if plan.peak_flops else []), rows)


def _print_collectives(plan: Plan) -> None:
    say("\nWhat collectives deliver to each device in a step:")
    rows = []
    for shape, cost in plan.costs.items():
        totals = None if cost.transfers is None else bytes_by_kind(cost.transfers)
        rows.append([*_sizes(shape), *(totals and _size(totals[kind]) for kind in KINDS)])
    table(("channels", "visible", *KINDS), rows)


def _sizes(shape: tuple[int, int]) -> tuple[int, int | str]:
    return (shape.width, f"labelled, {shape.samples} samples") if isinstance(shape, LabelledShape) else shape


def _verdict(plan: Plan) -> str:
    most = max(cost.device_bytes or 0 for cost in plan.costs.values()) or None
    room = f"{_size(plan.usable_memory)} that JAX may use on a device"
    if plan.fits:
        return f"The run fits: its largest step takes {_size(most)} of the {room}."
    problem = f"The run does not fit: its largest step needs {_size(most)}, more than the {room}."
    if plan.remedy is None:
        return f"{problem} No setting that saves memory is enough. Use a smaller --batch-size or a smaller network."
    flags = " ".join(f"--set {key}={str(value).lower()}" for key, value in plan.remedy.settings.items())
    changes_losses = "optimizer.accumulation" in plan.remedy.settings
    caveat = "\nNegatives from the batch then span one micro-batch." if changes_losses else ""
    return f"{problem}\nIt fits, in {_size(plan.remedy.device_bytes)}, with: {flags}{caveat}"


def _size(count: int | None) -> str:
    if count is None:
        return "an unknown amount"
    for unit, size in (("GiB", 2**30), ("MiB", 2**20), ("KiB", 2**10)):
        if count >= size:
            return f"{count / size:,.1f} {unit}"
    return f"{count} B"


def _duration(seconds: float) -> str:
    if seconds < 120:
        return f"{seconds:.3g} seconds"
    return f"{seconds / 60:.0f} minutes" if seconds < 7200 else f"{seconds / 3600:,.1f} hours"
