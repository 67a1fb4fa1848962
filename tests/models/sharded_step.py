"""Compares every network's training pass on one CPU with that on several, in the CPU's forms and an accelerator's.

It is a script because the device count is fixed at start-up.
"""

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxeeg.models.platform import Platform, tracing_for
from jaxeeg.plugins import NETWORKS
from jaxeeg.training.devices.collectives import transfers
from tests.models.support import assert_close, build, quick_jit, tiny_samples, train_pass, windows
from tests.support import MINUTE_TSP

CASES = [(name, MINUTE_TSP if name == "tsp" else None) for name in NETWORKS] + [
    ("tsp", {**MINUTE_TSP, "tokenizer": "cnn"})
]


def compare(name, settings):
    network, inputs, key = build(name, settings), windows(tiny_samples(name), batch=8), jax.random.key(0)
    rows = NamedSharding(Mesh(np.array(jax.devices()), ("data",)), PartitionSpec("data"))
    sharded = inputs._replace(signal=jax.device_put(inputs.signal, rows), present=jax.device_put(inputs.present, rows))
    step = quick_jit(train_pass)
    with tracing_for(Platform("cpu")):
        expected = step(network, inputs, key)
    for platform in ("cpu", "tpu"):
        print(name, platform, flush=True)
        with tracing_for(Platform(platform, jax.device_count())):
            compiled = step.lower(network, sharded, key).compile()
        assert not [sent for sent in transfers(compiled.as_text()) if sent.kind != "all-reduce"]
        for spread, alone in zip(compiled(network, sharded, key), expected, strict=True):
            assert_close(spread, alone)


if __name__ == "__main__":
    for case in CASES:
        compare(*case)
