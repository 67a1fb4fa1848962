"""Logs with one JSON object a line, which a resumed run continues from its checkpoint."""

import contextlib
import json
import math
import os
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from jaxeeg.errors import InputError
from jaxeeg.system import buckets, files
from jaxeeg.training.devices import hosts

Line = dict[str, Any]
_PART_SECONDS = 60.0


def open_log(path: Path, *, tensorboard: bool = False) -> "StepLog":
    """Only the leading host writes."""
    if not hosts.is_leader():
        return StepLog()
    return (_LogInParts if buckets.holds(path) else _AppendedLog)(path, _board_writer() if tensorboard else None)


class StepLog:
    """A log that keeps nothing. One thread at a time may use a log."""

    def rewind(self, step: int) -> None:
        """Leaves one file, without the lines after `step`, which the run is about to write again."""

    def write(self, lines: Sequence[Line]) -> None:
        """Takes all the lines of one step."""

    def flush(self) -> None:
        """Makes the lines so far durable. None may be lost while a later checkpoint survives."""

    def finish(self) -> None:
        """Leaves every line in one file."""

    def close(self) -> None:
        pass


class _AppendedLog(StepLog):
    def __init__(self, path: Path, board_writer: Any) -> None:
        self._path, self._is_durable = path, True
        self._board = board_writer and board_writer(str(path.parent / "tensorboard"), filename_suffix=f".{path.stem}")

    def rewind(self, step: int) -> None:
        _join(self._path, step)

    def write(self, lines: Sequence[Line]) -> None:
        self._path.parent.mkdir(parents=True, exist_ok=True)
        self._is_durable = False
        with files.named_if_full(self._path), self._path.open("a", encoding="utf-8") as file:
            file.write(_text(lines))
        if self._board is not None:
            _draw(self._board, self._path.stem, lines)

    def flush(self) -> None:
        if not self._is_durable:
            with files.named_if_full(self._path), self._path.open("ab") as file:
                os.fsync(file.fileno())
            self._is_durable = True

    def close(self) -> None:
        if self._board is not None:
            self._board.close()


class _LogInParts(StepLog):
    """In a bucket, each minute's lines are an object that is written once. `files.read_log` reads them all."""

    def __init__(self, path: Path, board_writer: Any) -> None:
        self._path, self._board_writer, self._flushed_at = path, board_writer, -math.inf
        self._lines: list[Line] = []

    def rewind(self, step: int) -> None:
        _join(self._path, step)

    def write(self, lines: Sequence[Line]) -> None:
        self._lines += lines
        if time.monotonic() - self._flushed_at >= _PART_SECONDS:
            self.flush()

    def flush(self) -> None:
        if not (lines := self._lines):
            return
        name = f"{lines[0]['step']:010d}"
        files.write_text(files.log_parts(self._path) / f"{name}.jsonl", _text(lines))
        self._lines, self._flushed_at = [], time.monotonic()
        if self._board_writer is not None:
            staged, suffix = files.staged(self._path.parent / "tensorboard"), f".{self._path.stem}.{name}"
            with staged as folder, contextlib.closing(self._board_writer(str(folder), filename_suffix=suffix)) as board:
                _draw(board, self._path.stem, lines)

    def finish(self) -> None:
        self.flush()
        _join(self._path, math.inf)


def _join(path: Path, last_step: float) -> None:
    """The parts go last, and a reader skips what the file has too, so a kill loses and doubles nothing."""
    if (lines := files.json_lines(path)) or path.exists():
        files.write_text(path, "".join(text for text, line in lines if line["step"] <= last_step))
    files.remove_tree(files.log_parts(path))


def _text(lines: Sequence[Line]) -> str:
    return "".join(json.dumps(line) + "\n" for line in lines)


def _draw(board: Any, log: str, lines: Sequence[Line]) -> None:
    for line in lines:
        suffix = f"/{line['corpus']}" if "corpus" in line and "grad_norm" not in line else ""
        for name, value in line.items():
            if name != "step" and isinstance(value, int | float):
                board.add_scalar(f"{log}/{name}{suffix}", value, line["step"])


def _board_writer() -> Any:
    try:
        from tensorboardX import SummaryWriter
    except ImportError:
        raise InputError("runtime.tensorboard needs tensorboardX. Install jaxeeg's `tensorboard` extra.") from None
    return SummaryWriter
