"""The figures of `run.py` as the Markdown that docs/explanation/speed.md holds."""

import math
from collections.abc import Iterable, Sequence

from harness import Figures, spread


def markdown(results: Figures) -> str:
    rows = list(results["rows"].values())
    remarks = "\n".join(f"- {row['remark']}" for row in rows if row["remark"])
    parts = [_machine(results), _comparisons(rows), remarks, _waits(rows), _growths(rows)]
    return "\n\n".join(filter(None, parts)) + "\n"


def figure(value: float) -> str:
    """Three significant digits."""
    decimals = 2 - math.floor(math.log10(value)) if value > 0 else 0
    return f"{round(value, decimals):,.{max(decimals, 0)}f}"


def ranged(values: dict[str, float]) -> str:
    return f"{figure(values['median'])} ({figure(values['least'])}–{figure(values['most'])})"


def _machine(results: Figures) -> str:
    machine = results["machine"]
    devices = {side["device"] for row in results["rows"].values() for side in row["sides"].values()} - {"cpu"}
    hardware = [f"{machine['cores']} core(s) of {machine['cpu']}", f"{machine['memory_gib']} GiB", *sorted(devices)]
    versions = [f"{name} {version}" for name, version in machine["versions"].items()]
    return f"Hardware: {', '.join(hardware)}.\nVersions: {', '.join(versions)}."


def _comparisons(rows: Sequence[Figures]) -> str:
    header = ["Work", "Per second", "jaxeeg", "Peer", "Peer's rate", "Ratio", "Target", "Compiling, s", "Peak MiB"]
    return _table(header, [_compared(row, **comparison) for row in rows for comparison in row["comparisons"]])


def _compared(
    row: Figures, work: str, ours: str, peer: str | None, target: float | None, memory_target: float | None = None
) -> list[str]:
    sides = [row["sides"][name] for name in (ours, peer) if name]
    cells = [work, row["unit"], ranged(sides[0]["per_second"]), "", "", "", ""]
    if peer:
        rates = [[lap["amount"] / lap["seconds"] for lap in side["rounds"]] for side in sides]
        ratio = spread([own / other for own, other in zip(*rates, strict=True)])
        verdict = _verdict(target, ratio["median"] >= (target or 0))
        place = f" on {sides[1]['device']}" if sides[1]["device"] != sides[0]["device"] else ""
        cells[3:] = [peer + place, ranged(sides[1]["per_second"]), ranged(ratio), verdict]
    memory = " / ".join(map(_memory, sides))
    if memory_target:
        share = sides[0]["peak_mib"] / sides[1]["peak_mib"]
        memory += f" = {share:.2f}; target {_verdict(memory_target, share <= memory_target)}"
    return [*cells, " / ".join(map(_compiling, sides)), memory]


def _waits(rows: Sequence[Figures]) -> str:
    header = ["Command", "Seconds", "Target", "Peer", "Peer's seconds", "Ratio"]
    return _table(header, [_waited(row, **wait) for row in rows for wait in row.get("waits", ())])


def _waited(row: Figures, work: str, ours: str, target: float | None, peer: str | None) -> list[str]:
    own = row["sides"][ours]
    cells = [work, ranged(own["seconds"]), _verdict(target, own["seconds"]["median"] <= (target or 0))]
    if not peer:
        return [*cells, "", "", ""]
    return [*cells, peer, ranged(row["sides"][peer]["seconds"]), ranged(_slower(own, row["sides"][peer]))]


def _slower(first: Figures, second: Figures) -> dict[str, float]:
    """How many times as long the second side's rounds took."""
    return spread([b["seconds"] / a["seconds"] for a, b in zip(first["rounds"], second["rounds"], strict=True)])


def _verdict(target: float | None, is_met: bool) -> str:
    return f"{target:g}, {'met' if is_met else 'missed'}" if target else ""


def _growths(rows: Sequence[Figures]) -> str:
    header = ["Work", "Change", "The work grows by", "The time grows by", "Seconds", "Peak MiB"]
    return _table(header, [_grown(row, **growth) for row in rows for growth in row.get("growths", ())])


def _grown(row: Figures, work: str, change: str, expected: str, before: str, after: str) -> list[str]:
    sides = row["sides"][before], row["sides"][after]
    seconds = " to ".join(figure(side["seconds"]["median"]) for side in sides)
    return [work, change, expected, ranged(_slower(*sides)), seconds, " to ".join(map(_memory, sides))]


def _compiling(side: Figures) -> str:
    late = f" and {side['late_compile_seconds']:.1f} while timed" if side["late_compile_seconds"] > 0.05 else ""
    return (f"{side['compile_seconds']:.1f}" if side["compile_seconds"] else "0") + late


def _memory(side: Figures) -> str:
    device = f" + {side['device_peak_mib']:,.0f} on the device" if side["device_peak_mib"] else ""
    return f"{side['peak_mib']:,.0f}{device}"


def _table(header: Sequence[str], lines: Iterable[Sequence[str]]) -> str:
    body = [f"| {' | '.join(cells)} |" for cells in lines]
    return "\n".join([f"| {' | '.join(header)} |", "|---" * len(header) + "|", *body]) if body else ""
