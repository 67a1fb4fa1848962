"""The one training loop. A job says what to train on through a `TrainingTask`; the loop does the rest."""

import contextlib
import functools
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxeeg.batch import Batch
from jaxeeg.config.recipes import differences
from jaxeeg.errors import InputError, RunError, Stopped, listed
from jaxeeg.models.definition import Weights
from jaxeeg.progress import Advance, log, progress
from jaxeeg.system import buckets, files
from jaxeeg.system.heap import release_freed_memory
from jaxeeg.training.checkpoints import Checkpoints
from jaxeeg.training.compiling import compiling_ahead
from jaxeeg.training.devices import hosts
from jaxeeg.training.journal import Journal, Span
from jaxeeg.training.logs import Line, open_log
from jaxeeg.training.optimizer import Hyperparams
from jaxeeg.training.settings import CheckpointSettings, RuntimeSettings
from jaxeeg.training.step import TrainState, TrainStep
from jaxeeg.training.steps_ahead import StepsAhead

_PROFILED_STEPS = range(3, 9)  # counted from where this process starts, so past the first steps' one-off costs
_LARGE_STATE_BYTES = 2**27


class TrainingTask:
    """What to train on, how fast, and when to look at held-out data."""

    title: str
    steps: int
    batch_size: int
    # What `validate` has learned so far. It is saved with each checkpoint, and put back on resume.
    memory: dict[str, Any]
    best: Weights | None = None

    def batches(self, start: int) -> contextlib.AbstractContextManager[Iterator[Batch]]:
        """Batches on the devices, from the one for update `start`, counted from 0."""
        raise NotImplementedError

    def hyperparams(self, step: int) -> Hyperparams:
        raise NotImplementedError

    def recordings(self, step: int) -> list[str]:
        """Names what the batch of an update was cut from."""
        raise NotImplementedError

    def compilations(self, start: int) -> Sequence[Callable[[], object]]:
        """What the steps from `start` need compiled, in the order in which they need it. It may be done ahead."""
        return ()

    def before_training(self, step: int, state: TrainState) -> None:
        """Sees the state after `step` updates, which this process is about to go on from."""

    def notes(self, steps: range, seconds: float) -> dict[str, Any]:
        """Further fields for the log line that covers these updates. Another thread calls it as training goes on."""
        return {}

    def should_validate(self, step: int) -> bool:
        return False

    def validate(self, step: int, state: TrainState) -> list[dict[str, Any]]:
        """Validates after `step` updates, and returns the lines to log."""
        return []

    @property
    def finished(self) -> bool:
        """Whether validation has ended the training early."""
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
    train_step: TrainStep,
    task: TrainingTask,
    begin: Callable[[], TrainState],
    log_every: int,
    output: Output | None = None,
) -> TrainState:
    """Runs the task from its newest checkpoint, or from `begin()`. Without an `output` nothing is written."""
    with contextlib.ExitStack() as stack:
        recorder = _Recorder(train_step, task, output, stack) if output else None
        state = (recorder and recorder.resume()) or begin()
        step = start = int(state.step)
        if step == task.steps or task.finished:
            return state
        if compilations := task.compilations(start):
            stack.enter_context(compiling_ahead(compilations, train_step.devices))
        stop_signal = stack.enter_context(hosts.stop_requests()) if recorder else lambda: 0
        task.before_training(start, state)
        batches = stack.enter_context(task.batches(start))
        advance = stack.enter_context(progress(task.title, task.steps, start)) if recorder else None
        ahead = StepsAhead(train_step.devices, state)
        journal = stack.enter_context(contextlib.closing(Journal(start)))
        while step < task.steps and not task.finished:
            if recorder:
                recorder.profile(step - start, state)
            hyperparams, batch = task.hyperparams(step), journal.next(batches)
            rates = Hyperparams(*map(np.float32, hyperparams))
            if not train_step.compiled.is_ready(batch):
                ahead.drain(state)
                with journal.compiling():
                    train_step.compiled.executable(state, rates, batch)
            state, measures = train_step.compiled(state, rates, batch)
            step += 1
            stop, last = stop_signal(), step == task.steps
            should_validate, is_logged = task.should_validate(step), last or step % log_every == 0
            is_late = bool(recorder and is_logged and recorder.is_late())
            status = ahead.status(state, save_wanted=is_late) if is_logged else None
            if recorder and advance and status:
                journal.log(step, measures, status, functools.partial(recorder.write_line, hyperparams, advance))
                recorder.checkpoints.check()
            ahead.add(measures, status)
            # Several hosts learn of the leader's clock a few steps later, because to ask it now would be to wait.
            by_clock = ahead.save_wanted or (is_late and jax.process_count() == 1)
            is_saved = bool(recorder and (last or stop or by_clock or recorder.is_due(step)))
            if not (last or should_validate or is_saved or ahead.failed_at):
                continue  # nothing above waits for this step

            ahead.drain(state)
            if ahead.failed_at:
                journal.wait()
                if recorder:
                    recorder.flush()
                raise _not_finite(ahead.failed_at, task)
            with journal.paused():
                if should_validate and (lines := task.validate(step, state)) and recorder:
                    journal.submit(functools.partial(recorder.validation.write, [{"step": step, **x} for x in lines]))
                if recorder and (is_saved or task.finished):
                    journal.wait()
                    recorder.save(step, state)
                    ahead.save_wanted = False
            if recorder and stop:
                recorder.checkpoints.wait()
                raise Stopped(f"Stopped after step {step}, which is saved. Run the same command to go on.", stop)
        if recorder:
            recorder.finish()
        return state


def _not_finite(step: int, task: TrainingTask) -> RunError:
    recordings = listed(task.recordings(step - 1))
    return RunError(
        f"The loss or its gradient is not finite at step {step}, on a batch from {recordings}. "
        "Nothing from that step on was saved, so the last checkpoint is intact. Inspect those recordings, or start "
        "a new run with a lower optimizer.learning_rate."
    )


class _Recorder:
    """Everything that the loop writes, and reads back on resume."""

    def __init__(self, train_step: TrainStep, task: TrainingTask, output: Output, stack: contextlib.ExitStack) -> None:
        self._train_step, self._task, self._output = train_step, task, output
        self.checkpoints = Checkpoints(output.checkpoints, train_step.devices, output.settings)
        board = output.runtime.tensorboard
        self.metrics, self.validation = (
            stack.enter_context(contextlib.closing(open_log(output.logs / name, tensorboard=board)))
            for name in ("metrics.jsonl", "validation.jsonl")
        )
        self._trace = stack.enter_context(contextlib.ExitStack())
        self._saved_at = time.monotonic()
        stack.callback(self._finish_writing)

    def resume(self) -> TrainState | None:
        abstract = self._train_step.abstract_state()._asdict()

        def wanted(stored: dict[str, Any]) -> dict[str, Any]:
            before, now = ({name: own.shape for name, own in state["weights"].items()} for state in (stored, abstract))
            if changes := differences(before, now):  # or a sound checkpoint would pass for a damaged one
                raise InputError(
                    f"The model no longer fits the weights in {self.checkpoints.folder} ({listed(changes, 4)}). "
                    "Undo the change to its class, or use a new --out."
                )
            return {**abstract, **({"best": abstract["weights"]} if "best" in stored else {})}

        found = self.checkpoints.newest(wanted)
        if found is not None:
            self._task.memory, self._task.best = found.record["memory"], found.arrays.pop("best", None)
            log.info("Resuming from step %d of %d", found.step, self._task.steps)
        step = found.step if found else 0
        hosts.on_leader(lambda: self.checkpoints.discard_after(step))
        self.metrics.rewind(step)
        self.validation.rewind(step)
        return TrainState(**found.arrays) if found else None

    def is_due(self, step: int) -> bool:
        settings = self._output.settings
        return any(every and step % every == 0 for every in (settings.every, settings.keep_every))

    def is_late(self) -> bool:
        """Whether the leader's clock asks for a checkpoint."""
        minutes = self._output.settings.minutes
        return hosts.is_leader() and minutes is not None and time.monotonic() - self._saved_at >= 60 * minutes

    def write_line(self, hyperparams: Hyperparams, advance: Advance, measures: Line, span: Span) -> None:
        line = {
            "step": span.steps.stop,
            **measures,
            "learning_rate": hyperparams.learning_rate,
            "devices": self._train_step.devices.count,
            "windows_per_second": round(len(span.steps) * self._task.batch_size / span.seconds, 2),
            "input_wait": round(span.input_wait, 5),
            **self._task.notes(span.steps, span.seconds),
        }
        self.metrics.write([line])
        losses = [f"{key.removeprefix('loss_')} {value:.3f}" for key, value in line.items() if key.startswith("loss")]
        advance(span.steps.stop, "  ".join([*losses, f"{line['windows_per_second']:,.0f} windows/s"]), span.compiling)

    def flush(self) -> None:
        self.metrics.flush()
        self.validation.flush()

    def save(self, step: int, state: TrainState) -> None:
        self.flush()
        best = {} if self._task.best is None else {"best": self._task.best}
        arrays = {**state._asdict(), **best}
        is_large = sum(leaf.nbytes for leaf in jax.tree.leaves(arrays)) > _LARGE_STATE_BYTES
        # On a CPU the copy that is being written would share the memory with the steps, so they take turns.
        if takes_turns := is_large and self._train_step.devices.platform.name == "cpu":
            release_freed_memory()
        self.checkpoints.save(step, arrays, {**self._output.record, "memory": dict(self._task.memory)})
        if takes_turns:
            self.checkpoints.wait()
            release_freed_memory()
        self._saved_at = time.monotonic()

    def finish(self) -> None:
        self.checkpoints.wait()
        self._trace.close()
        self.metrics.finish()
        self.validation.finish()

    def profile(self, steps_here: int, state: TrainState) -> None:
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
