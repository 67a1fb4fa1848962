"""How long a user waits for commands, each timed from the start of its interpreter."""

import functools
import itertools
import re
import subprocess
import sys
import time
from pathlib import Path

from common import MIXTURE, as_installed, mixture, run_python, write_noise
from harness import Figures, Lap, Row, Side, Wait

POLL_SECONDS = 0.01
WARMED_UP = 20  # steps, by which the default model has met all its shapes


def command(arguments: list[str], folder: Path, lap: Lap) -> None:
    """With a warm cache. `{}` in an argument stands for the row's folder."""
    line = ["-m", "jaxeeg", *(argument.format(folder) for argument in arguments)]
    environment = as_installed(folder, folder / "cache")
    imports = run_python(environment, "-X", "importtime", *line)
    modules = re.findall(r"^import time:.*\| +(\S+)$", imports, re.MULTILINE)
    assert "jaxeeg.cli" in modules, "the list of imports was not understood"
    lap(1, imports_jax="jax" in modules)
    while True:
        run_python(environment, *line)
        lap(1)


def write_exports(folder: Path) -> None:
    """Ten minutes of EDF, and an export of each model for its channels."""
    import jaxeeg
    from jaxeeg.data.simulate import CAPS, STATES, simulate_corpus

    write_noise(folder, 1, 600)
    study = simulate_corpus(folder / "study", CAPS["clinic"], people=5, seconds=60, seed=0)
    labels = {"events": {state: state for state in STATES}, "window": 5}
    for model in ("eegnet", "wave"):
        run = jaxeeg.finetune(data=study, out=folder / f"run-{model}", model=model, epochs=1, labels=labels)
        run_python(as_installed(folder, folder / "cache"), "-m", "jaxeeg", "export", run, "--out", folder / model)


def _without_jax(sides: dict[str, Figures]) -> str:
    light = [f"`{name}`" for name, side in sides.items() if not side["notes"]["imports_jax"]]
    return f"JAX is not imported by {' or '.join(light)}." if light else ""


def pretraining(model: str | None, folder: Path) -> list[object]:
    """The command, with a line in the log for every step."""
    data = [folder / "noise"] if model else mixture(folder)
    options = ["--model", model, "--batch-size", 64] if model else []
    return [
        "-m",
        "jaxeeg",
        "pretrain",
        *(part for path in data for part in ("--data", path)),
        *options,
        "--log-every",
        1,
    ]


def prepare_data(folder: Path) -> None:
    """Leaves the stores in the cache, as an earlier run would."""
    write_noise(folder / "noise", files=8, seconds=120)
    for model in (None, "paper"):
        run_until(1, model, folder, folder / f"run-{model}", folder / "unused").wait()


def run_until(step: int, model: str | None, folder: Path, run: Path, compiled: Path) -> subprocess.Popen[bytes]:
    """Starts pretraining, and kills it once that step is in the log."""
    environment = {**as_installed(folder, folder / "cache"), "JAX_COMPILATION_CACHE_DIR": str(compiled)}
    line, log = [sys.executable, *map(str, pretraining(model, folder)), "--out", str(run)], run / "metrics.jsonl"
    process = subprocess.Popen(line, env=environment, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    while not (log.exists() and log.read_bytes().count(b"\n") >= step):
        if process.poll() is not None:
            raise SystemExit(f"This ended before step {step}: {' '.join(line)}")
        time.sleep(POLL_SECONDS)
    process.kill()
    return process


def until_step(step: int, model: str | None, is_warm: bool, folder: Path, lap: Lap) -> None:
    own = folder / f"{model}-{step}-{is_warm}"
    if not is_warm:
        lap(1)  # there is nothing to warm up
    for turn in itertools.count():
        process = run_until(step, model, folder, own / f"run-{turn}", own / f"compiled-{0 if is_warm else turn}")
        lap(1)
        process.wait()


def demo(folder: Path, lap: Lap) -> None:
    """The warm-up leaves only bytecode."""
    for turn in itertools.count():
        run_python(as_installed(folder, folder / f"cache-{turn}"), "-m", "jaxeeg", "demo", "--out", folder / str(turn))
        lap(1)


def _predict(model: str) -> Side:
    arguments = ["predict", f"{{}}/{model}", "{}/sub-00000.edf", "--out", f"{{}}/{model}.csv"]
    return Side(model, functools.partial(command, arguments))


ROWS = [
    Row(
        "first-step",
        unit="runs",
        sides=[
            Side("cold", functools.partial(until_step, 1, None, False)),
            Side("warm", functools.partial(until_step, 1, None, True)),
            Side("all shapes, cold", functools.partial(until_step, WARMED_UP, None, False)),
            Side("paper", functools.partial(until_step, 1, "paper", False)),
        ],
        waits=[
            Wait(f"`pretrain` on {MIXTURE} to its first step, with nothing compiled", "cold", 15),
            Wait("The same with a warm cache", "warm", 4),
            Wait(f"To step {WARMED_UP}, past the first use of each shape, with nothing compiled", "all shapes, cold"),
            Wait("`pretrain --model paper` to its first step, with nothing compiled", "paper", 20),
        ],
        rounds=3,
        write_data=prepare_data,
    ),
    Row(
        "commands",
        unit="runs",
        sides=[
            Side("--help", functools.partial(command, ["--help"])),
            Side("inspect", functools.partial(command, ["inspect", "{}/sub-00000.edf"])),
            _predict("eegnet"),
            _predict("wave"),
        ],
        waits=[
            Wait("`--help`", "--help", 0.5),
            Wait("`inspect` on one file", "inspect"),
            Wait("`predict` on one file with an export of EEGNet, warm", "eegnet", 2),
            Wait("The same with an export of `wave`", "wave", 2),
        ],
        write_data=write_exports,
        remark=_without_jax,
    ),
    Row("demo", "runs", [Side("demo", demo)], waits=[Wait("`demo`, with nothing cached", "demo", 30)], rounds=3),
]
