import numpy as np
import pytest

from jaxeeg import EEGClassifier
from jaxeeg.batch import Batch
from jaxeeg.jobs.finetune import task
from jaxeeg.training.devices.mesh import devices
from jaxeeg.training.resident import repays_keeping, resident_batches


@pytest.mark.parametrize("steps", [range(3), range(16), range(5, 26)])
def test_each_step_gets_the_rows_that_the_host_would_have_read(steps):
    signal = np.random.default_rng(0).normal(size=(11, 5, 3)).astype(np.float16)
    signal[3, 2] = np.nan

    def draw(step):
        return np.random.default_rng(step).integers(11, size=4), {"labels": np.full(4, step, np.int32)}

    data = Batch({"signal": signal}, {"positions": np.arange(3.0, dtype=np.float32)})
    batches = resident_batches(data, draw, steps, devices())
    for step, batch in zip(steps, batches, strict=True):
        np.testing.assert_array_equal(batch.rows["signal"], signal[draw(step)[0]], strict=True)
        assert batch.rows["labels"].tolist() == [step] * 4
        assert batch.shared["positions"].tolist() == [0, 1, 2]


def test_only_a_small_set_that_is_gone_through_often_is_kept():
    window = Batch({"signal": np.zeros((1, 1000, 64), np.float16)}, {})
    assert repays_keeping(window, windows=1000, steps=1000, batch_size=32)
    assert not repays_keeping(window, windows=10_000, steps=10_000, batch_size=32)
    assert not repays_keeping(window, windows=1000, steps=60, batch_size=32)
    assert not repays_keeping(window, windows=10, steps=10, batch_size=32)


def test_keeping_the_data_on_the_device_changes_no_weight(monkeypatch):
    signal, labels = np.random.default_rng(0).normal(size=(21, 2, 64)), np.arange(21) % 3 > 0
    kept, weights = [], []
    monkeypatch.setattr(task, "resident_batches", lambda *given: kept.append(True) or resident_batches(*given))
    for is_kept in (True, False):
        monkeypatch.setattr(task, "repays_keeping", lambda *_, is_kept=is_kept: is_kept)
        weights.append(EEGClassifier("eegnet", epochs=4, batch_size=8).fit(signal, labels).member_.weights)
    assert kept == [True]
    np.testing.assert_equal(*weights)
