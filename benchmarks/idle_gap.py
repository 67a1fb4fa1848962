"""How long the device has nothing to do after a logged step of pretraining, and after any other.

    python benchmarks/idle_gap.py [--inline] [--out FOLDER]

Steps are queued, as on an accelerator. With --inline each runs inside its call, which is jaxeeg's default on a CPU.
The run goes into a temporary folder under --out, so that a slow file system can be tried.
"""

import argparse
import concurrent.futures
import os
import statistics
import tempfile
import time
from pathlib import Path
from typing import Any

from common import report

STEPS, LOG_EVERY, WARM_UP = 200, 10, 20


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--inline", action="store_true")
    parser.add_argument("--out")
    options = parser.parse_args()
    if not options.inline:
        os.environ["JAX_CPU_ENABLE_ASYNC_DISPATCH"] = "1"

    import jaxeeg
    from jaxeeg.data.simulate import CAPS, simulate_corpus
    from jaxeeg.training.compiling import Compiled
    from jaxeeg.training.step import TrainState

    call, watcher, queued, ended = Compiled.__call__, concurrent.futures.ThreadPoolExecutor(1), [], {}

    def note_end(step: int, loss: Any) -> None:
        loss.block_until_ready()
        ended[step] = time.perf_counter()

    def watched(self: Compiled, *arguments: Any) -> Any:
        if not isinstance(arguments[0], TrainState):
            return call(self, *arguments)
        queued.append(time.perf_counter())
        state, measures = call(self, *arguments)
        if measures["loss"].is_ready():
            note_end(len(queued), measures["loss"])
        else:
            watcher.submit(note_end, len(queued), measures["loss"])
        return state, measures

    Compiled.__call__ = watched  # type: ignore[method-assign]
    with tempfile.TemporaryDirectory() as data, tempfile.TemporaryDirectory(dir=options.out) as run:
        os.environ["JAXEEG_CACHE"] = f"{data}/cache"
        corpus = simulate_corpus(Path(data) / "eeg", next(iter(CAPS.values())), people=4, seconds=120, seed=0)
        settings = {"steps": STEPS, "log_every": LOG_EVERY, "batch_size": 32, "validation.share": 0}
        jaxeeg.pretrain(data=[str(corpus)], out=run, model="tiny", **settings, **{"validation.every": STEPS})
    watcher.shutdown()
    idle = {step: 1000 * max(0.0, queued[step] - ended[step]) for step in range(WARM_UP, STEPS)}
    logged, others = ([ms for step, ms in idle.items() if (step % LOG_EVERY == 0) == kind] for kind in (True, False))
    report(
        {
            "step_ms": round(1000 * (ended[STEPS] - ended[WARM_UP]) / (STEPS - WARM_UP), 1),
            "idle_ms_after_a_logged_step": round(statistics.fmean(logged), 2),
            "idle_ms_after_another_step": round(statistics.fmean(others), 2),
            "logged_steps_that_emptied_the_queue": f"{sum(ms > 0 for ms in logged)} of {len(logged)}",
        }
    )


if __name__ == "__main__":
    main()
