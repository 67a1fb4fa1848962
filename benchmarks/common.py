"""What the benchmarks share. They need Linux, for /proc."""

import json
import os
import subprocess
import sys
from pathlib import Path
from typing import Any

CORPORA = ("eegmmidb", "eegmat", "adhd_children", "sam40", "ssvep_exoskeleton", "muse")
REAL_DATA = os.environ.get("JAXEEG_REAL_DATA")
MIXTURE = "the six open corpora" if REAL_DATA else "simulated recordings"


def mixture(folder: Path) -> list[Path]:
    """The six open corpora if JAXEEG_REAL_DATA names the folder that holds them, and else three simulated caps."""
    if REAL_DATA:
        return [Path(REAL_DATA, name) for name in CORPORA]
    from jaxeeg.data.simulate import CAPS, simulate_corpus

    for name in (name for name in CAPS if not (folder / name).exists()):
        simulate_corpus(folder / name, CAPS[name], people=4, seconds=120, seed=0)
    return [folder / name for name in CAPS]


def write_noise(folder: Path, files: int, seconds: int, sfreq: int = 200, channels: int = 19) -> Path:
    """EDF files, each with its own noise."""
    import numpy as np

    from jaxeeg.data.simulate import CLINICAL, write_edf

    labels = CLINICAL if channels == len(CLINICAL) else [f"E{number + 1}" for number in range(channels)]
    for number in range(files):
        signal = 20 * np.random.default_rng(number).standard_normal((channels, seconds * sfreq), np.float32)
        write_edf(folder / f"sub-{number:05d}.edf", signal, labels, sfreq, [])
    return folder


def memory_mib(field: str, process: int | str = "self") -> float:
    """`RssAnon` is a process's private memory, without mapped files; `VmHWM` is its peak, with them."""
    lines = Path(f"/proc/{process}/status").read_text().splitlines()
    return next((int(line.split()[1]) / 1024 for line in lines if line.startswith(field)), 0.0)


def start_jaxeeg(*arguments: object, cache: Path, **options: Any) -> subprocess.Popen[str]:
    """Starts the command line with caches of its own, so that nothing is prepared or compiled yet."""
    environment = {**os.environ, "JAXEEG_CACHE": str(cache), "JAX_LOG_COMPILES": "1"}
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    line = [sys.executable, "-m", "jaxeeg", *map(str, arguments)]
    return subprocess.Popen(line, env=environment, stdout=subprocess.DEVNULL, text=True, **options)


def as_installed(folder: Path, cache: Path) -> dict[str, str]:
    """The environment of a command with this cache, and with bytecode in `folder`, as an installation has it."""
    environment = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
    bytecode = {"PYTHONPYCACHEPREFIX": str(folder / "bytecode"), "PYTHONDONTWRITEBYTECODE": ""}
    return {**environment, **bytecode, "JAXEEG_CACHE": str(cache)}


def run_python(environment: dict[str, str], *arguments: object) -> str:
    """Gives what it wrote to standard error."""
    line = [sys.executable, *map(str, arguments)]
    finished = subprocess.run(line, env=environment, capture_output=True, text=True, check=False)
    if finished.returncode:
        raise SystemExit(finished.stderr)
    return finished.stderr


def report(figures: dict[str, Any]) -> None:
    print(json.dumps(figures, indent=2))
