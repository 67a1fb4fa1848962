"""Telling the user what is going on. Messages go through the `jaxeeg` logger; bars show in the CLI and notebooks."""

import contextlib
import datetime
import logging
import time
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Protocol

from jaxeeg.display import NotebookBar, is_notebook

if TYPE_CHECKING:
    from rich.console import Console

log = logging.getLogger("jaxeeg")

_PLAIN_LINE_SECONDS = 10.0
_terminal: "Console | None" = None


class Advance(Protocol):
    def __call__(self, done: int, note: str = "", once: float = 0.0) -> None:
        """`once` is the time so far that went on work which will not come again, and so says nothing of the rest."""


def draw_bars_on(terminal: "Console | None") -> None:
    global _terminal
    _terminal = terminal


@contextlib.contextmanager
def progress(title: str, total: int, done: int = 0) -> Iterator[Advance]:
    """Yields a function to call with the count so far. Without a terminal or a notebook, it logs plain lines."""
    status = _status(total, done)
    if is_notebook():
        shown = NotebookBar(title, total, done)
        try:
            yield lambda done, note="", once=0.0: shown.update(done, status(done, note, once))
        finally:
            shown.draw()
        return

    if _terminal is None:
        last_line = time.monotonic()

        def log_line(done: int, note: str = "", once: float = 0.0) -> None:
            nonlocal last_line
            if time.monotonic() - last_line >= _PLAIN_LINE_SECONDS or (done == total and note):
                last_line = time.monotonic()
                log.info("%s %s", title, status(done, note, once))

        yield log_line
        return

    from rich.progress import BarColumn, Progress, TextColumn

    columns = (
        TextColumn("{task.description}", markup=False),
        BarColumn(20),
        TextColumn("{task.fields[status]}", markup=False),
    )
    with Progress(*columns, console=_terminal) as bar:
        task = bar.add_task(title, total=total, completed=done, status="")
        yield lambda done, note="", once=0.0: bar.update(task, completed=done, status=status(done, note, once))


def _status(total: int, first: int) -> Callable[[int, str, float], str]:
    began = time.monotonic()

    def status(done: int, note: str, once: float) -> str:
        seconds_left = max(time.monotonic() - began - once, 0) / max(done - first, 1) * (total - done)
        parts = f"{done}/{total}", note, f"{datetime.timedelta(seconds=round(seconds_left))} left"
        return "  ".join(filter(None, parts))

    return status


@contextlib.contextmanager
def filtered(passes: Callable[[logging.LogRecord], bool], *, first: bool = False) -> Iterator[None]:
    """Inside the block, only the messages that pass are logged."""
    log.filters.insert(0 if first else len(log.filters), passes)
    try:
        yield
    finally:
        log.removeFilter(passes)


@contextlib.contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Yields a list that fills with the warnings logged inside the block, for results and reports."""
    messages: list[str] = []

    def keep(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.WARNING and record.getMessage() not in messages:
            messages.append(record.getMessage())
        return True

    with filtered(keep):
        yield messages
