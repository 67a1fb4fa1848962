"""Compiles steps for several devices, and prints what they send each other, as JSON by case.

It is a script because a process's devices are fixed at its start.
"""

import json
import sys

from jaxeeg.training.devices.collectives import transfers
from jaxeeg.training.devices.hardware import Hardware
from jaxeeg.training.devices.mesh import DeviceMesh
from tests.models.support import tiny_samples
from tests.scale.steps import classifier_steps, posing_as, pretraining_steps, tiny_network
from tests.support import MINUTE_TSP, MINUTE_WAVE

PAPER = {"model": "paper", "network": MINUTE_TSP}
TINY = {"model": "tiny", "network": MINUTE_TSP}
WAVE = {"model": "wave-base", "network": {**MINUTE_WAVE, "layers": 1, "heads": 2}}
# The platform whose forms the layers take, and the settings.
OBJECTIVES = {
    "descriptors": ("cpu", TINY),
    "descriptors, accelerated": ("tpu", TINY),
    "descriptors, time": ("cpu", {**TINY, "objective.negatives": "time"}),
    "paper": ("cpu", PAPER),
    "paper, both, in micro-batches": ("tpu", {**PAPER, "objective.negatives": "both", "optimizer.accumulation": 2}),
    "wave, masked, in micro-batches": ("tpu", {**WAVE, "objective.latent_weight": 1, "optimizer.accumulation": 2}),
    "wave, supervised": ("tpu", {**WAVE, "objective": "supervised"}),
    "wave, masked and tsp": ("cpu", {**WAVE, "objective": "masked+tsp"}),
}


def sent(step, *arguments):
    program = step.executable(*arguments).run.as_text()
    return {"transfers": [found._asdict() for found in transfers(program)], "is_fused": "__cudnn$fmha" in program}


def objectives(store):
    return {
        name: sent(*pretraining_steps(posing_as(platform), store, settings)[0])
        for name, (platform, settings) in OBJECTIVES.items()
    }


def networks(hardware, *names):
    """A name may have a form of CASE after it, as in `eegnet+gate`."""
    devices = DeviceMesh(1, Hardware.named(hardware).absent_devices())

    def training_step(name, case=None):
        return classifier_steps(devices, name, tiny_network(name), tiny_samples(name), "bfloat16", case)[0]

    return {name: sent(*training_step(*name.split("+"))) for name in names}


if __name__ == "__main__":
    print(json.dumps({"objectives": objectives, "networks": networks}[sys.argv[1]](*sys.argv[2:])))
