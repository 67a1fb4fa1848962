"""Measures jaxeeg beside its peers, writes the figures as JSON and prints them as Markdown. `make bench` runs this."""

import argparse
import importlib
import importlib.metadata
import json
import platform
import re
import signal
import sys
import time
from pathlib import Path

import psutil
from harness import CORES, Figures, SideFailed, measure
from tables import markdown

from jaxeeg.system import files

FORMAT = 1
KINDS = ("pretraining", "classifier", "foundation", "data", "selection", "command", "finetune")
MODULES = (*(f"{kind}_rows" for kind in KINDS), "scaling")
BETWEEN_MARKS = re.compile(r"(?<=<!-- make bench -->\n).*(?=<!-- end of make bench -->)", re.DOTALL)
PACKAGES = ("jaxeeg", "jax", "flax", "numpy", "mne", "torch", "braindecode")

VECTORS = {"avx2": "AVX2", "avx512f": "AVX-512", "avx512_bf16": "bfloat16"}


def machine() -> Figures:
    lines = (line.partition(":") for line in Path("/proc/cpuinfo").read_text().splitlines())
    facts = {name.strip(): value.strip() for name, _, value in lines}
    vectors = [name for flag, name in VECTORS.items() if flag in facts.get("flags", "").split()]
    family = f" (family {', '.join([facts['cpu family'], *vectors])})" if "cpu family" in facts else ""
    installed = {package.name: package.version for package in importlib.metadata.distributions()}
    return {
        "cpu": facts.get("model name", platform.machine()) + family,
        "cores": CORES,
        "memory_gib": round(psutil.virtual_memory().total / 2**30),
        "versions": {"Python": platform.python_version()} | {n: installed[n] for n in PACKAGES if n in installed},
    }


def earlier_rows(path: Path, results: Figures) -> Figures:
    """Figures from another machine or other versions must not share a table with these."""
    earlier = json.loads(path.read_bytes()) if path.exists() else {}
    return earlier["rows"] if all(earlier.get(key) == results[key] for key in ("format", "machine")) else {}


def main() -> int:
    rows = {row.name: (module, row) for module in MODULES for row in importlib.import_module(module).ROWS}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--rows", nargs="*", action="extend", metavar="ROW", help=f"names, or their beginnings: {', '.join(rows)}"
    )
    parser.add_argument("--rounds", type=int, help="timed rounds of each side, in place of the row's own number")
    parser.add_argument("--out", type=Path, default=Path("runs/bench.json"), help="its other rows are kept")
    parser.add_argument("--page", type=Path, help="also put the tables in this page, such as docs/explanation/speed.md")
    options = parser.parse_args()
    wanted = tuple(rows if options.rows is None else options.rows)
    if unknown := [start for start in wanted if not any(name.startswith(start) for name in rows)]:
        parser.error(f"no row is called {unknown[0]!r}. Choose from {', '.join(rows)}.")
    if options.rounds is not None and options.rounds < 1:
        parser.error(f"--rounds is {options.rounds}. Give 1 or more.")
    if options.page and not (options.page.is_file() and BETWEEN_MARKS.search(options.page.read_text("utf-8"))):
        parser.error(
            f"{options.page} has no place for the tables. Give a page with the two marks of docs/explanation/speed.md."
        )

    results = {"format": FORMAT, "machine": machine()}
    done, status = earlier_rows(options.out, results), 0
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        for name in [name for name in rows if name.startswith(wanted)]:
            began = time.perf_counter()
            done.pop(name, None)
            try:
                done[name] = measure(*rows[name], options.rounds)
                print(f"{name} took {time.perf_counter() - began:.0f} s", file=sys.stderr)
            except SideFailed as error:
                print(error, file=sys.stderr)
                status = 1
            files.write_json(options.out, {**results, "rows": done})
    except KeyboardInterrupt:
        print(f"Stopped. The finished rows are in {options.out}.", file=sys.stderr)
        status = 130
    tables = markdown({**results, "rows": {name: done[name] for name in rows if name in done}})
    print(tables, end="")
    if options.page and status == 0:
        files.write_text(options.page, BETWEEN_MARKS.sub(lambda _: f"\n{tables}\n", options.page.read_text("utf-8")))
    return status


if __name__ == "__main__":
    sys.exit(main())
