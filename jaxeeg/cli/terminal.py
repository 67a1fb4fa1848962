"""Messages and progress go to standard error; results go to standard output."""

import json
import logging
import os
import sys
import warnings
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

from jaxeeg import progress

# File names and labels must not be able to steer the terminal.
_CONTROL_CHARACTERS = {code: f"\\x{code:02x}" for code in (*range(32), *range(127, 160)) if chr(code) not in "\n\t"}


class _Handler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        prefix = "Warning: " if record.levelno >= logging.WARNING else ""
        # Looked up each time, because a progress bar stands in for the stream while it is drawn.
        print(prefix + record.getMessage().translate(_CONTROL_CHARACTERS), file=sys.stderr, flush=True)


def set_up() -> None:
    progress.log.handlers = [_Handler()]
    progress.log.setLevel(logging.INFO)
    progress.log.propagate = False
    if sys.stderr.isatty() and os.environ.get("JAXEEG_PROCESS", "0") == "0":  # a job's processes may share a terminal
        from rich.console import Console

        progress.draw_bars_on(Console(stderr=True, soft_wrap=True))
    if not os.environ.get("JAXEEG_TRACEBACK"):
        warnings.simplefilter("ignore")
        os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
        for library in ("absl", "asyncio", "gcsfs", "matplotlib", "jax._src.xla_bridge"):
            logging.getLogger(library).setLevel(logging.CRITICAL)


def say(text: object = "") -> None:
    encoding = sys.stdout.encoding or "utf-8"
    print(str(text).translate(_CONTROL_CHARACTERS).encode(encoding, "backslashreplace").decode(encoding))


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    cells = [list(header), *([_cell(value) for value in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        say("  ".join(text.ljust(width) for text, width in zip(row, widths, strict=True)).rstrip())


def print_run(run: Path, print_result: Callable[[dict[str, Any]], None], score: str | None = None) -> None:
    """A run's result, unless its test `score` is empty, and then the path of its report."""
    result = json.loads((run / "result.json").read_bytes())
    if score and result.get(score) is None:
        say("There is no test score, because the split keeps nothing for testing.")
    else:
        print_result(result)
    say(run / "report.html" if (run / "report.html").exists() else run)


def _cell(value: object) -> str:
    return "-" if value is None else f"{value:.3f}" if isinstance(value, float) else str(value)
