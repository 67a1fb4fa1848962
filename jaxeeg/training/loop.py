"""The one training loop. A stage says what to train on through a `Course`; the loop does the rest."""

import contextlib
import functools
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxeeg.batch import Batch
from jaxeeg.errors import RunError, Stopped, listed
from jaxeeg.models.definition import Weights
from jaxeeg.progress import Advance, log, progress
from jaxeeg.system import buckets, files
from jaxeeg.training.checkpoints import Checkpoints
from jaxeeg.training.devices import hosts
from jaxeeg.training.journal import Journal, Line, Span
from jaxeeg.training.logs import open_log
from jaxeeg.training.optimizer import Rates
from jaxeeg.training.settings import CheckpointSettings, RuntimeSettings
from jaxeeg.training.step import Learner, State
from jaxeeg.training.steps_ahead import StepsAhead

_PROFILED_STEPS = range(3, 9)  # counted from where this process starts, so past the first steps' one-off costs


class Course:
    """What to train on, how fast, and when to look at held-out data."""

    title: str
    steps: int
    batch_size: int
    # What `review` has learned so far. It is saved with each checkpoint, and put back on resume.
    memory: dict[str, Any]
    best: Weights | None = None

    def batches(self, start: int) -> contextlib.AbstractContextManager[Iterator[Batch]]:
        """Batches on the devices, from the one for update `start`, counted from 0."""
        raise NotImplementedError

    def rates(self, step: int) -> Rates:
        raise NotImplementedError

    def recordings(self, step: int) -> list[str]:
        """Names what the batch of an update was cut from."""
        raise NotImplementedError

    def compile(self, start: int) -> None:
        """Compiles ahead whatever the steps from `start` need."""

    def before_training(self, step: int, state: State) -> None:
        """Sees the state after `step` updates, which this process is about to go on from."""

    def notes(self, steps: range, seconds: float) -> dict[str, Any]:
        """Further fields for the log line that covers these updates. Another thread calls it as training goes on."""
        return {}

    def is_review(self, step: int) -> bool:
        return False

    def review(self, step: int, state: State) -> list[dict[str, Any]]:
        """Validates after `step` updates, and returns the lines to log."""
        return []

    @property
    def finished(self) -> bool:
        """Whether a review has ended the training early."""
        return False


@dataclass(frozen=True)
class Output:
    """Where a training run leaves its logs and checkpoints."""

    logs: Path
    checkpoints: Path
    record: dict[str, Any]  # saved with each checkpoint
    settings: CheckpointSettings
    runtime: RuntimeSettings


def train(
    learner: Learner, course: Course, begin: Callable[[], State], log_every: int, output: Output | None = None
) -> State:
    """Runs the course from its newest checkpoint, or from `begin()`. Without an `output` nothing is written."""
    with contextlib.ExitStack() as stack:
        keeper = _Keeper(learner, course, output, stack) if output else None
        state = (keeper and keeper.resume()) or begin()
        step = start = int(state.step)
        if step == course.steps or course.finished:
            return state
        course.compile(start)
        stop_signal = stack.enter_context(hosts.stop_requests()) if keeper else lambda: 0
        course.before_training(start, state)
        batches = stack.enter_context(course.batches(start))
        advance = stack.enter_context(progress(course.title, course.steps, start)) if keeper else None
        ahead = StepsAhead(learner.devices, state)
        journal = stack.enter_context(contextlib.closing(Journal(start)))
        while step < course.steps and not course.finished:
            if keeper:
                keeper.profile(step - start, state)
            rates = course.rates(step)
            state, measures = learner.step(state, Rates(*map(np.float32, rates)), journal.next(batches))
            step += 1
            stop, last = stop_signal(), step == course.steps
            is_review, is_logged = course.is_review(step), last or step % log_every == 0
            is_late = bool(keeper and is_logged and keeper.is_late())
            status = ahead.status(state, save_wanted=is_late) if is_logged else None
            if keeper and advance and status:
                journal.log(step, measures, status, functools.partial(keeper.write_line, rates, advance))
                keeper.checkpoints.check()
            ahead.add(measures, status)
            # Several hosts learn of the leader's clock a few steps later, because to ask it now would be to wait.
            by_clock = ahead.save_wanted or (is_late and jax.process_count() == 1)
            is_saved = bool(keeper and (last or stop or by_clock or keeper.is_due(step)))
            if not (last or is_review or is_saved or ahead.failed_at):
                continue  # nothing above waits for this step

            ahead.drain(state)
            if ahead.failed_at:
                journal.wait()
                if keeper:
                    keeper.flush()
                raise _not_finite(ahead.failed_at, course)
            with journal.paused():
                if is_review and (lines := course.review(step, state)) and keeper:
                    journal.submit(functools.partial(keeper.validation.write, [{"step": step, **x} for x in lines]))
                if keeper and (is_saved or course.finished):
                    journal.wait()
                    keeper.save(step, state)
                    ahead.save_wanted = False
            if keeper and stop:
                keeper.checkpoints.wait()
                raise Stopped(f"Stopped after step {step}, which is saved. Run the same command to go on.", stop)
        if keeper:
            keeper.finish()
        return state


def _not_finite(step: int, course: Course) -> RunError:
    recordings = listed(course.recordings(step - 1))
    return RunError(
        f"The loss or its gradient is not finite at step {step}, on a batch from {recordings}. "
        "Nothing from that step on was saved, so the last checkpoint is intact. Inspect those recordings, or start "
        "a new run with a lower optimizer.learning_rate."
    )


def _summary(line: dict[str, Any]) -> str:
    losses = [f"{name.removeprefix('loss_')} {value:.3f}" for name, value in line.items() if name.startswith("loss")]
    return "  ".join([*losses, f"{line['windows_per_second']:,.0f} windows/s"])


class _Keeper:
    """Everything that the loop writes, and reads back on resume."""

    def __init__(self, learner: Learner, course: Course, output: Output, stack: contextlib.ExitStack) -> None:
        self._learner, self._course, self._output = learner, course, output
        self.checkpoints = Checkpoints(output.checkpoints, learner.devices, output.settings)
        board = output.runtime.tensorboard
        self.metrics, self.validation = (
            stack.enter_context(contextlib.closing(open_log(output.logs / name, tensorboard=board)))
            for name in ("metrics.jsonl", "validation.jsonl")
        )
        self._trace = stack.enter_context(contextlib.ExitStack())
        self._saved_at = time.monotonic()
        stack.callback(self._finish_writing)

    def resume(self) -> State | None:
        abstract = self._learner.abstract_state()._asdict()
        found = self.checkpoints.newest(
            lambda stored: {**abstract, **({"best": abstract["weights"]} if "best" in stored else {})}
        )
        if found is not None:
            self._course.memory, self._course.best = found.record["memory"], found.arrays.pop("best", None)
            log.info("Resuming from step %d of %d", found.step, self._course.steps)
        step = found.step if found else 0
        hosts.on_leader(lambda: self.checkpoints.discard_after(step))
        self.metrics.rewind(step)
        self.validation.rewind(step)
        return State(**found.arrays) if found else None

    def is_due(self, step: int) -> bool:
        settings = self._output.settings
        return any(every and step % every == 0 for every in (settings.every, settings.keep_every))

    def is_late(self) -> bool:
        """Whether the leader's clock asks for a checkpoint."""
        minutes = self._output.settings.minutes
        return hosts.is_leader() and minutes is not None and time.monotonic() - self._saved_at >= 60 * minutes

    def write_line(self, rates: Rates, advance: Advance, measures: Line, span: Span) -> None:
        line = {
            "step": span.steps.stop,
            **measures,
            "learning_rate": rates.learning_rate,
            "devices": self._learner.devices.count,
            "windows_per_second": round(len(span.steps) * self._course.batch_size / span.seconds, 2),
            "input_wait": round(span.input_wait, 5),
            **self._course.notes(span.steps, span.seconds),
        }
        self.metrics.write([line])
        advance(span.steps.stop, _summary(line))

    def flush(self) -> None:
        self.metrics.flush()
        self.validation.flush()

    def save(self, step: int, state: State) -> None:
        self.flush()
        best = {} if self._course.best is None else {"best": self._course.best}
        self.checkpoints.save(
            step, {**state._asdict(), **best}, {**self._output.record, "memory": dict(self._course.memory)}
        )
        self._saved_at = time.monotonic()

    def finish(self) -> None:
        self.checkpoints.wait()
        self._trace.close()
        self.metrics.finish()
        self.validation.finish()

    def profile(self, steps_here: int, state: State) -> None:
        if self._output.runtime.profile and steps_here in (_PROFILED_STEPS.start, _PROFILED_STEPS.stop):
            jax.block_until_ready(state)
            self._trace.close()
            if steps_here == _PROFILED_STEPS.start:
                folder = self._output.logs / "profile"
                if buckets.holds(folder) and not hosts.is_leader():  # a node's processes would write one object at once
                    folder /= f"process-{jax.process_index()}"
                self._trace.enter_context(jax.profiler.trace(str(self._trace.enter_context(files.staged(folder)))))

    def _finish_writing(self) -> None:
        """After an error, lets good lines and a good checkpoint finish. With several hosts it might wait forever."""
        if jax.process_count() == 1:
            for finish in (self.flush, self.checkpoints.wait):
                with contextlib.suppress(RunError, OSError):
                    finish()
