"""Times jaxeeg beside its peers: a process for each side, taking turns, with the others frozen. Needs Linux.

To add a row, put it in the `ROWS` of a module that `run.py` lists:

    def ours(folder: Path, lap: Lap) -> None:
        import jax                       # heavy imports go inside, so that no side carries another's memory
        ...                              # set up
        while True:
            ...                          # a round of work
            lap(windows_done)            # may also be called from a callback, deep inside a training loop

    ROWS = [
        Row(
            "name",
            unit="windows",
            sides=[Side("jaxeeg", ours, "jax"), Side("PyTorch", theirs, "torch")],
            comparisons=[Comparison("What is done", "jaxeeg", "PyTorch", target=3)],
        )
    ]

`lap` waits for the devices, stops the clock and returns when it is this side's turn again. After the last round it
raises `SystemExit`. Everything up to the first `lap` is the warm-up: it is not timed, and must compile every shape.
Keywords given to `lap` are kept as the side's `notes`. A PyTorch side puts its work on `torch_device()`.

Try it with `.venv-torch/bin/python benchmarks/run.py --rows name --rounds 1`.
"""

import contextlib
import importlib.util
import json
import os
import select
import signal
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, Literal, Protocol

import psutil

CORES = len(os.sched_getaffinity(0))
# For a peer's environment. jaxeeg asks the same of glibc for itself.
KEEP_FREED_MEMORY = {"MALLOC_MMAP_MAX_": "0", "MALLOC_TRIM_THRESHOLD_": str(1 << 40)}
Figures = dict[str, Any]


class Lap(Protocol):
    def __call__(self, amount: float, **notes: Any) -> None: ...


@dataclass(frozen=True)
class Side:
    name: str
    work: Callable[[Path, Lap], None]  # gets the row's folder, which all its sides share
    library: Literal["jax", "torch"] | None = None  # whose devices to wait for, and whose compilations to time
    environment: Mapping[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Comparison:
    """A line of the table. Several may share a side, which is then measured once."""

    work: str
    ours: str  # the name of a side
    peer: str | None = None
    target: float | None = None  # our rate over the peer's
    memory_target: float | None = None  # our peak over the peer's, at most


@dataclass(frozen=True)
class Wait:
    """A line of the table of whole commands, of which a round is one."""

    work: str
    ours: str  # the name of a side
    target: float | None = None  # seconds, at most
    peer: str | None = None


@dataclass(frozen=True)
class Growth:
    """A line of the table of scaling."""

    work: str
    change: str
    expected: str  # the factor by which the work itself grows
    before: str  # the name of a side
    after: str


@dataclass(frozen=True)
class Row:
    name: str  # for --rows
    unit: str  # what the amount given to `lap` counts
    sides: Sequence[Side]
    comparisons: Sequence[Comparison] = ()
    growths: Sequence[Growth] = ()
    waits: Sequence[Wait] = ()
    rounds: int = 5
    write_data: Callable[[Path], object] | None = None  # fills the folder first, in a process of its own
    remark: Callable[[dict[str, Figures]], str] | None = None  # a sentence under the table, from each side's figures


class SideFailed(Exception):
    pass


def torch_device() -> str:
    import torch

    return "cuda" if torch.cuda.is_available() else "cpu"


def measure(module: str, row: Row, rounds: int | None = None) -> Figures:
    """Runs a row of `module`, and gives its figures as plain data."""
    # A TPU serves one process at a time.
    groups = [[side] for side in row.sides] if importlib.util.find_spec("libtpu") else [row.sides]
    sides = {}
    with tempfile.TemporaryDirectory(prefix="jaxeeg-bench-") as folder:
        if row.write_data and subprocess.run(_worker_line(module, row, folder), check=False).returncode:
            raise SideFailed(f"The data for {row.name} could not be written.")
        for group in groups:
            with contextlib.ExitStack() as stack:
                workers = [stack.enter_context(contextlib.closing(_Worker(module, row, s, folder))) for s in group]
                for turn in range(rounds or row.rounds):
                    for worker in workers[:: -1 if turn % 2 else 1]:  # so that a drift favours nobody
                        worker.run_round()
                sides.update({side.name: worker.figures() for side, worker in zip(group, workers, strict=True)})
    return {
        "unit": row.unit,
        "sides": sides,
        "comparisons": [asdict(comparison) for comparison in row.comparisons],
        "growths": [asdict(growth) for growth in row.growths],
        "waits": [asdict(wait) for wait in row.waits],
        "remark": row.remark(sides) if row.remark else None,
    }


def spread(values: Sequence[float]) -> dict[str, float]:
    return {"median": statistics.median(values), "least": min(values), "most": max(values)}


def _worker_line(module: str, row: Row, *arguments: object) -> list[str]:
    return [sys.executable, str(Path(__file__).with_name("worker.py")), module, row.name, *map(str, arguments)]


class _Worker:
    """A side's process and all that it starts. They are stopped between rounds, so nothing reads ahead for free."""

    def __init__(self, module: str, row: Row, side: Side, folder: str) -> None:
        self._name, self._laps, self._helpers_mib = f"{row.name}: {side.name}", [], 0.0
        cache = tempfile.mkdtemp(prefix="cache-", dir=folder)
        environment = {
            **os.environ,
            "JAXEEG_CACHE": cache,
            "JAX_COMPILATION_CACHE_DIR": f"{cache}/compiled",
            "TORCHINDUCTOR_CACHE_DIR": f"{cache}/inductor",
            "XLA_PYTHON_CLIENT_PREALLOCATE": "false",  # the sides share a GPU
            "CUDA_VISIBLE_DEVICES": os.environ.get("CUDA_VISIBLE_DEVICES", "0").split(",")[0],  # as the peers use one
            **side.environment,
        }
        reading, writing = os.pipe()
        self._reports = os.fdopen(reading)
        self._process = subprocess.Popen(
            _worker_line(module, row, folder, side.name, writing),
            env=environment,
            stdin=subprocess.PIPE,
            stdout=sys.stderr,
            pass_fds=[writing],
            process_group=0,
        )
        os.close(writing)
        try:
            # Only the warm-up is watched this closely, because looking costs time.
            while not select.select([self._reports], [], [], 0.1)[0] and self._process.poll() is None:
                self._note_helpers()
            self._warm_up = self._lap()
        except BaseException:
            self.close()
            raise

    def run_round(self) -> None:
        os.killpg(self._process.pid, signal.SIGCONT)
        os.write(self._process.stdin.fileno(), b"\n")
        self._laps.append(self._lap())

    def figures(self) -> Figures:
        laps, last = self._laps, self._laps[-1]
        return {
            "per_second": spread([lap["amount"] / lap["seconds"] for lap in laps]),
            "per_cpu_second": spread([lap["amount"] / lap["cpu_seconds"] for lap in laps]),
            "seconds": spread([lap["seconds"] for lap in laps]),
            "rounds": [{key: lap[key] for key in ("amount", "seconds", "cpu_seconds")} for lap in laps],
            "warm_up_seconds": self._warm_up["seconds"],
            "compile_seconds": self._warm_up["compile_seconds"],
            "late_compile_seconds": last["compile_seconds"] - self._warm_up["compile_seconds"],
            "peak_mib": last["peak_mib"] + self._helpers_mib,
            **{key: last[key] for key in ("device", "device_peak_mib", "notes")},
        }

    def close(self) -> None:
        self._process.stdin.close()
        with contextlib.suppress(ProcessLookupError, subprocess.TimeoutExpired):
            os.killpg(self._process.pid, signal.SIGCONT)
            self._process.wait(5)
        with contextlib.suppress(ProcessLookupError):
            os.killpg(self._process.pid, signal.SIGKILL)
        self._process.wait()
        self._reports.close()

    def _lap(self) -> Figures:
        # Its helpers may hold the pipe open after it has died.
        while not (is_ready := select.select([self._reports], [], [], 1)[0]) and self._process.poll() is None:
            pass
        if not (line := is_ready and self._reports.readline()):
            raise SideFailed(f"{self._name} ended before its last round, with the status {self._process.wait()}.")
        os.killpg(self._process.pid, signal.SIGSTOP)
        self._note_helpers()
        return json.loads(line)

    def _note_helpers(self) -> None:
        """Counts what the side's own workers do not share with it."""
        with contextlib.suppress(psutil.Error):
            helpers = psutil.Process(self._process.pid).children(recursive=True)
            self._helpers_mib = max(self._helpers_mib, sum(each.memory_full_info().uss for each in helpers) / 2**20)
