"""A pretraining run from cold caches: its time, its wait for input, its compilations and its memory.

    python benchmarks/pretraining.py --data A --data B --model tiny --steps 300 --batch-size 32

The arguments go to `jaxeeg pretrain`. Without --data, it simulates three montages.
"""

import statistics
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path

from common import memory_mib, report, start_jaxeeg

from jaxeeg.data.simulate import CAPS, simulate_corpus
from jaxeeg.system.files import read_log


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder, arguments = Path(name), sys.argv[1:]
        for cap in CAPS if "--data" not in arguments else ():
            arguments += ["--data", str(simulate_corpus(folder / cap, CAPS[cap], people=8, seconds=120, seed=0))]
        log = folder / "run" / "metrics.jsonl"
        began, compilations, memory = time.perf_counter(), [], []
        process = start_jaxeeg(
            "pretrain", *arguments, "--out", log.parent, cache=folder / "cache", stderr=subprocess.PIPE
        )

        def sample_memory() -> None:
            while process.poll() is None:
                if log.exists():
                    memory.append((log.stat().st_size, memory_mib("RssAnon", process.pid)))
                time.sleep(0.5)

        threading.Thread(target=sample_memory, daemon=True).start()
        for line in process.stderr or ():
            if "Finished XLA compilation of" in line:
                compilations.append((line.split(" of ")[1].split()[0], log.exists()))
            elif line.startswith(("Error", "Step")):
                print(line, end="", file=sys.stderr)
        if process.wait():
            raise SystemExit(process.returncode)
        seconds, lines, size = time.perf_counter() - began, read_log(log), log.stat().st_size
    durations = [1 / line["windows_per_second"] for line in lines]
    tenths = [[mib for at, mib in memory if at < size and 10 * at // size == tenth] for tenth in range(10)]
    report(
        {
            "seconds": round(seconds, 1),
            "windows_per_second": round(statistics.harmonic_mean(line["windows_per_second"] for line in lines)),
            "share_waiting_for_input": round(statistics.fmean([line["input_wait"] for line in lines], durations), 4),
            "compilations_before_training": [name for name, is_late in compilations if not is_late],
            "compilations_after_the_first_logged_step": [name for name, is_late in compilations if is_late],
            "private_mib_by_tenth": [round(statistics.median(tenth)) if tenth else None for tenth in tenths],
        }
    )


if __name__ == "__main__":
    main()
