import threading

import jax
import numpy as np
import pytest

from jaxeeg.batch import Batch
from jaxeeg.training import compiling
from jaxeeg.training.compiling import Compiled, compiling_ahead
from jaxeeg.training.devices.mesh import DeviceMesh, devices

PATIENCE = 60  # seconds; only a hang takes this long


def batch_of(rows):
    return Batch({"x": np.ones(rows, np.float32)}, {})


@pytest.fixture
def spare_cores(monkeypatch):
    monkeypatch.setattr(compiling, "usable_cores", lambda: 4)


def test_a_shape_that_another_thread_is_compiling_is_waited_for(spare_cores, monkeypatch):
    began, may_end, lower, lowered = threading.Event(), threading.Event(), jax.stages.Traced.lower, []
    monkeypatch.setattr(jax.stages.Traced, "lower", lambda traced: lowered.append(traced) or lower(traced))

    def total(batch):
        if len(batch.rows["x"]) == 3:
            began.set()
            assert may_end.wait(PATIENCE)
        return batch.rows["x"].sum()

    step = Compiled(total, devices())
    with compiling_ahead([lambda: step.executable(batch_of(3))], devices()):
        assert began.wait(PATIENCE)
        assert step(batch_of(2)) == 2  # other shapes are not held up
        assert not step.is_ready(batch_of(3))
        threading.Timer(0.1, may_end.set).start()
        assert step(batch_of(3)) == 3
    assert len(lowered) == 2


def test_what_fails_to_compile_ahead_raises_where_it_is_needed(spare_cores):
    tried = threading.Event()

    def broken(batch):
        tried.set()
        raise ValueError("no such shape")

    step = Compiled(broken, devices())
    with compiling_ahead([lambda: step.executable(batch_of(3))], devices()):
        assert tried.wait(PATIENCE)
        with pytest.raises(ValueError, match="no such shape"):
            step(batch_of(3))


@pytest.mark.parametrize(("platform", "expected"), [("cpu", []), ("tpu", []), ("gpu", [0, 1])])
def test_without_spare_cores_only_a_gpu_compiles_ahead(platform, expected, monkeypatch):
    monkeypatch.setattr(compiling, "usable_cores", lambda: 2)
    mesh, done = DeviceMesh(1), []
    mesh.platform = mesh.platform._replace(name=platform)
    with compiling_ahead([lambda: done.append(0), lambda: done.append(1)], mesh):
        assert sorted(done) == expected
