"""The loop against simulated devices, which show who waits for which step."""

import contextlib
import errno
import itertools
import os
import threading
from pathlib import Path

import pytest

from jaxeeg.errors import RunError
from jaxeeg.system.files import read_log
from jaxeeg.training import journal, loop
from jaxeeg.training.devices.mesh import devices
from jaxeeg.training.optimizer import Hyperparams
from jaxeeg.training.settings import CheckpointSettings, RuntimeSettings
from jaxeeg.training.step import TrainState
from jaxeeg.training.steps_ahead import LIMIT, Status, StepsAhead

STEPS = 40
PATIENCE = 60  # seconds; only a hang takes this long


class Simulated(loop.TrainingTask):
    """The task, the step and the checkpoints in one. A step ends only when the training thread waits for it."""

    title, steps, batch_size, memory = "Training", STEPS, 8, {}

    def __init__(self, folder):
        self.folder, self.devices, self.fails_at = folder, devices(), 0
        self.queued, self.ended, self.left_queued, self.most_queued = 0, 0, {}, 0
        self.saves, self.changed = [], threading.Condition()

    def train(self, log_every=1, **checkpoints):
        output = loop.Output(self.folder, self.folder, {}, CheckpointSettings(**checkpoints), RuntimeSettings())
        loop.train(self, self, self.abstract_state, log_every, output)

    def logged(self):
        return [line["step"] for line in read_log(self.folder / "metrics.jsonl")]

    def wait_for(self, step):
        with self.changed:
            if threading.current_thread() is threading.main_thread() and step > self.ended:
                self.ended, self.left_queued[step] = step, self.queued - step
                self.changed.notify_all()
            assert self.changed.wait_for(lambda: self.ended >= step, PATIENCE)

    @property
    def compiled(self):
        return self

    def is_ready(self, batch):
        return True

    def __call__(self, state, hyperparams, batch):
        with self.changed:
            self.queued += 1
            self.most_queued = max(self.most_queued, self.queued - self.ended)
        failed_at = self.fails_at if self.queued >= self.fails_at else 0
        return TrainState({}, {}, Result(self, self.queued), None, Result(self, failed_at)), {
            "loss": Result(self, self.queued)
        }

    def abstract_state(self):
        return TrainState({}, {}, 0, 0, 0)

    def batches(self, start):
        return contextlib.nullcontext(itertools.repeat(None))

    def hyperparams(self, step):
        return Hyperparams(0.1, 0.0)

    def recordings(self, step):
        return [f"recording-{step}.edf"]

    def save(self, step, arrays, record):
        self.saves.append(step)

    def _nothing(self, *arguments):
        pass

    newest = discard_after = check = wait = _nothing


class Result:
    """A scalar that the newest step gives."""

    nbytes = 4

    def __init__(self, run, value):
        self._run, self._step, self._value = run, run.queued, value

    def block_until_ready(self):
        self._run.wait_for(self._step)

    def __index__(self):
        self.block_until_ready()
        return self._value

    def __bool__(self):
        return bool(int(self))


@pytest.fixture
def run(tmp_path, monkeypatch):
    run, close = Simulated(tmp_path), journal.Journal.close
    monkeypatch.setattr(loop, "Checkpoints", lambda *arguments: run)
    monkeypatch.setattr(StepsAhead, "status", lambda _, state, save_wanted: Status(state.failed_at, Result(run, 0)))
    monkeypatch.setattr(journal.Journal, "close", lambda self: (run.wait_for(run.queued), close(self)))
    return run


@pytest.mark.parametrize("log_every", [1, 7, 1000])
def test_the_queue_of_steps_stays_full_and_bounded_however_often_a_step_is_logged(run, log_every):
    run.train(log_every)
    assert [run.left_queued[step] for step in range(1, STEPS - LIMIT + 1)] == [LIMIT] * (STEPS - LIMIT)
    assert run.most_queued == LIMIT + 1
    lines = read_log(run.folder / "metrics.jsonl")
    assert [line["loss"] for line in lines] == run.logged() == [*range(log_every, STEPS, log_every), STEPS]


def test_training_goes_on_while_a_line_is_being_written(run):
    run.notes = lambda steps, seconds: run.wait_for(STEPS) or {}
    run.train()
    assert run.logged() == list(range(1, STEPS + 1))


def test_training_waits_for_a_log_that_has_fallen_far_behind(run, monkeypatch):
    monkeypatch.setattr(journal, "_BACKLOG", 2 * LIMIT)
    behind = []

    def notes(steps, seconds):
        run.wait_for(min(steps.stop + LIMIT - 1, STEPS))  # as late as it can be
        behind.append(run.queued - steps.stop)
        return {}

    run.notes = notes
    run.train()
    assert max(behind) <= 2 * LIMIT


def test_lines_are_on_the_disk_before_the_checkpoint_that_follows_them(run, monkeypatch):
    synced, at_saves = [], []
    monkeypatch.setattr(os, "fsync", lambda handle: synced.append(run.logged()[-1]))
    run.save = lambda *arguments: at_saves.append(list(synced))
    run.train(every=15)
    assert at_saves == [[15], [15, 30], [15, 30, STEPS]]


@pytest.mark.parametrize(("step", "log_every"), [(13, 1), (19, 1), (13, 1000), (STEPS, 3)])
def test_a_loss_that_is_not_finite_is_named_and_neither_logged_nor_saved(run, step, log_every):
    run.fails_at = step
    with pytest.raises(RunError, match=f"at step {step}, on a batch from recording-{step - 1}.edf"):
        run.train(log_every, every=10)
    assert run.saves == list(range(10, step, 10)) and run.logged() == list(range(log_every, step, log_every))
    assert run.queued <= step + log_every - 1 + LIMIT


def test_a_line_that_cannot_be_written_ends_the_run_before_the_next_checkpoint(run, monkeypatch):
    opened = Path.open

    def full(path, mode="r", **options):
        if mode == "a" and run.saves:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return opened(path, mode, **options)

    monkeypatch.setattr(Path, "open", full)
    with pytest.raises(OSError, match=r"No space left.*metrics\.jsonl"):
        run.train(every=10)
    assert run.saves == [10]
