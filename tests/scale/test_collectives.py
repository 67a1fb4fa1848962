"""What crosses between devices in a step."""

import json
import math
import os
import subprocess
import sys

import pytest

from jaxeeg.models.tsp import descriptors
from jaxeeg.models.tsp.settings import FRAMES, TARGET_WIDTH
from jaxeeg.models.tsp.sites import SITES
from jaxeeg.training.devices.collectives import Transfer, bytes_by_kind, transfers
from tests.scale.steps import ROWS
from tests.support import CHANNELS, UNOPTIMISED

# A loop whose length is noted, as on GPU, around one whose length is only in its condition, as on TPU.
PROGRAM = """HloModule jit_step

%stage.1 (p: f32[2,8]) -> f32[8,8] {
  ROOT %g = f32[8,8]{1,0:T(8,128)S(1)} all-gather(%p), channel_id=3, frontend_attributes={chain_id="0"}
}

%stage.2 (p: f32[2,8]) -> f32[8,8] {
  ROOT %g = f32[8,8]{1,0:T(8,128)S(1)} all-gather(%p), channel_id=3, frontend_attributes={chain_id="0"}
}

%limit (p: (s32[])) -> pred[] {
  %five = s32[]{:T(128)} constant(5)
}

%inner (p: (s32[])) -> (s32[]) {
  %sum = (f32[4]{0}, /*index=1*/bf16[2,3]{1,0:T(4,128)(2,1)}) all-reduce(%a, %b), channel_id=1
}

%outer (p: (s32[])) -> (s32[]) {
  %loop = (s32[]) while(%p), condition=%limit, body=%inner
}

ENTRY %main (p: f32[2,8]) -> f32[] {
  %loop = (s32[]) while(%p), condition=%limit, body=%outer, backend_config={"known_trip_count":{"n":"3"}}
  %start = (pred[2]{0}, pred[8]{0}) all-gather-start(%p), channel_id=2
  %done = pred[8]{0} all-gather-done(%start)
  %first = f32[8,8]{1,0} fusion(%p), kind=kCustom, calls=%stage.1
  %second = f32[8,8]{1,0} fusion(%p), kind=kCustom, calls=%stage.2
  ROOT %named = f32[] add(%all-reduce.1, %x), metadata={op_name="all-reduce(x)"}
}
"""


def test_each_collective_counts_once_for_every_time_that_it_runs():
    found = transfers(PROGRAM)
    assert found == [
        Transfer("all-reduce", "f32", (4,), 16, 15),
        Transfer("all-reduce", "bf16", (2, 3), 12, 15),
        Transfer("all-gather", "pred", (8,), 8, 1),
        Transfer("all-gather", "f32", (8, 8), 256, 1),
    ]
    assert {kind: size for kind, size in bytes_by_kind(found).items() if size} == {"all-reduce": 420, "all-gather": 264}


@pytest.mark.slow
def test_on_four_devices_every_objective_gathers_only_its_negatives(store, request):
    environment = {**os.environ, **UNOPTIMISED, "JAX_NUM_CPU_DEVICES": "4"}
    command = [sys.executable, "-m", "tests.scale.sent", "objectives", store]
    cases = json.loads(subprocess.check_output(command, env=environment, cwd=request.config.rootpath))
    assert len(cases) == 8
    for case, step in cases.items():
        moved = [math.prod(found["shape"]) for found in step["transfers"] if found["kind"] != "all-reduce"]
        negatives = {
            "descriptors": [ROWS * len(SITES) * descriptors.WIDTH],
            "descriptors, accelerated": [ROWS * len(SITES) * descriptors.WIDTH],
            "wave, masked and tsp": [ROWS * len(SITES) * descriptors.WIDTH],
            "paper, both, in micro-batches": [ROWS // 2 * FRAMES * TARGET_WIDTH],
        }.get(case, [])
        assert set(moved) == set(negatives) and max(moved, default=0) < ROWS * 2000 * len(CHANNELS), case
        assert len(step["transfers"]) > len(moved), "the gradients are summed"
