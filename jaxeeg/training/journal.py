"""Turning steps into lines of the log, away from the thread that feeds the devices."""

import collections
import concurrent.futures
import contextlib
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax

from jaxeeg.batch import Batch
from jaxeeg.training.logs import Line
from jaxeeg.training.step import Measures
from jaxeeg.training.steps_ahead import Status

_BACKLOG = 1024  # lines that a slow folder may fall behind, before training waits for it


class Span(NamedTuple):
    """The updates that one line covers."""

    steps: range
    seconds: float  # between the ends, on the devices, of the previous line's step and of this one's
    input_wait: float  # the share of its time on these steps that the host spent waiting for batches
    compiling: float  # seconds that training has waited for the compiler, since it began


class Journal:
    """One thread waits for each logged step and times it. Another writes, so that a slow folder spoils no timing.

    Compiling, validation and saving are left out of the times.
    """

    def __init__(self, step: int) -> None:
        self._timer, self._writer = (concurrent.futures.ThreadPoolExecutor(1, name) for name in ("timer", "writer"))
        self._timed: concurrent.futures.Future[Any] | None = None
        self._written: collections.deque[concurrent.futures.Future[None]] = collections.deque()
        self._step, self._waited, self._compiling = step, 0.0, 0.0
        self._queued_at = self._ended_at = time.perf_counter()

    def next(self, batches: Iterator[Batch]) -> Batch:
        began = time.perf_counter()
        batch = next(batches)
        self._waited += time.perf_counter() - began
        return batch

    def log(self, step: int, measures: Measures, status: Status, write: Callable[[Line, Span], None]) -> None:
        """Has `write` called with the step's measures once it has ended, unless the run had failed by then."""
        steps, now = range(self._step, step), time.perf_counter()
        input_wait = self._waited / (now - self._queued_at)
        self._step, self._queued_at, self._waited = step, now, 0.0
        self._timed = timed = self._timer.submit(self._seconds_until, measures["loss"])

        def fetch_and_write() -> None:
            span = Span(steps, timed.result(), input_wait, self._compiling)
            if not int(status.failed_at):
                write({name: float(value) for name, value in jax.device_get(measures).items()}, span)

        self.submit(fetch_and_write)

    def submit(self, write: Callable[[], None]) -> None:
        """Has `write` called after all that came before it. Raises what an earlier one has raised."""
        while self._written and (self._written[0].done() or len(self._written) >= _BACKLOG):
            self._written.popleft().result()
        self._written.append(self._writer.submit(write))

    def wait(self) -> None:
        while self._written:
            self._written.popleft().result()

    @contextlib.contextmanager
    def paused(self) -> Iterator[None]:
        """For use while the devices have no step left."""
        if self._timed is not None:
            self._timed.result()
        began = time.perf_counter()
        yield
        pause = time.perf_counter() - began
        self._queued_at, self._ended_at = self._queued_at + pause, self._ended_at + pause

    @contextlib.contextmanager
    def compiling(self) -> Iterator[None]:
        with self.paused():
            began = time.perf_counter()
            yield
            self._compiling += time.perf_counter() - began

    def close(self) -> None:
        """After an error, lets the lines of the last good steps out. With several hosts a step may never end."""
        is_alone = jax.process_count() == 1
        for thread in (self._timer, self._writer):
            thread.shutdown(wait=is_alone, cancel_futures=not is_alone)

    def _seconds_until(self, loss: jax.Array) -> float:
        loss.block_until_ready()
        began, self._ended_at = self._ended_at, time.perf_counter()
        return self._ended_at - began
