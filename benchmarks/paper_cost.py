"""What a step of a large preset takes on absent accelerators, from its compilation. Nothing is trained.

    python benchmarks/paper_cost.py paper h100x8 19 62

The arguments are the preset, the hardware and the channel counts. It needs the `cuda` or the `tpu` extra. Every batch
is padded to the most visible channels that the mask allows, so the figures are upper bounds.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
from common import report

from jaxeeg.data.simulate import write_edf
from jaxeeg.jobs.pretrain.dry_run import dry_run
from jaxeeg.training.devices.collectives import bytes_by_kind

if __name__ == "__main__":
    model, hardware, *counts = sys.argv[1:]
    with tempfile.TemporaryDirectory() as name:
        paths = [Path(name, f"{count}.edf") for count in counts]
        for path, channels in zip(paths, map(int, counts), strict=True):
            signal = np.random.default_rng(0).normal(0, 20, (channels, 4000))
            write_edf(path, signal, [f"E{number + 1}" for number in range(channels)], 200, [])
        plan = dry_run(hardware=hardware, data=paths, model=model, masking={"buckets": 1}, validation={"share": 0})
    report(
        {
            f"{shape.width} channels": {
                "gflops_per_window": round(cost.flops / plan.batch_size / 1e9, 2),
                "device_gib": round(cost.device_bytes / 2**30, 2),
                **{f"{kind}_mib": round(size / 2**20, 1) for kind, size in bytes_by_kind(cost.transfers).items()},
                "types_summed": sorted({sent.dtype for sent in cost.transfers if "reduce" in sent.kind}),
                "gathered": sorted({sent.shape for sent in cost.transfers if sent.kind == "all-gather"}),
            }
            for shape, cost in plan.costs.items()
        }
    )
