"""The minute runs that all these tests share, so that few steps are compiled."""

import csv
import json

import numpy as np

from jaxeeg.settings import flattened
from jaxeeg.system.files import read_log
from tests.support import MINUTE_TSP, MINUTE_WAVE

STEPS = 48
PRETRAINING = {
    "model": "tiny",
    "steps": STEPS,
    "batch_size": 8,
    "log_every": 1,
    "network": MINUTE_TSP,
    "validation": {"every": 16, "batches": 1},
}
# Every other objective at once, so that one compilation serves for all.
MIXTURE = {
    **PRETRAINING,
    "model": "wave-small",
    "network": MINUTE_WAVE,
    "objective": {"name": "masked+supervised", "masked": {"latent_weight": 1}},
}
# EEGNet has batch norm and dropout. Little pooling makes its head large enough to be sharded.
FINETUNING = {
    "model": "eegnet",
    "split": "subject:2",
    "epochs": 8,
    "batch_size": 8,
    "log_every": 1,
    "report": False,
    "network": {"filters": 4, "kernel": 8, "pool": 2, "separable_kernel": 4, "separable_pool": 2},
}
_TIMINGS = ("windows_per_second", "input_wait", "flops_utilization")


def _command(name, settings, data, out, more):
    assignments = [f"{key}={json.dumps(value)}" for key, value in flattened(settings)] + list(more)
    return [name, "--data", data, "--out", out, *(word for text in assignments for word in ("--set", text))]


def pretraining(data, out, *assignments):
    return _command("pretrain", PRETRAINING, data, out, assignments)


def mixture(data, out, *assignments):
    return _command("pretrain", MIXTURE, data, out, assignments)


def finetuning(data, out, *assignments):
    return _command("finetune", FINETUNING, data, out, assignments)


def logged(run, name="metrics.jsonl"):
    return [{key: value for key, value in line.items() if key not in _TIMINGS} for line in read_log(run / name)]


def saved_steps(run):
    return sorted(int(path.name) for path in (run / "checkpoints").glob("*") if path.name.isdecimal())


def probabilities(run):
    with (run / "predictions.csv").open() as file:
        return np.array([[float(row[key]) for key in row if key.startswith("p_")] for row in csv.DictReader(file)])


def assert_same_logs(run, reference):
    for name in ("metrics.jsonl", "validation.jsonl"):
        assert logged(run, name) == logged(reference, name) != []


def assert_close_losses(run, reference):
    for name in ("metrics.jsonl", "validation.jsonl"):
        ours, theirs = (
            np.array([line[key] for line in logged(folder, name) for key in line if key.startswith(("step", "loss"))])
            for folder in (run, reference)
        )
        assert ours.shape == theirs.shape and len(ours) > len(logged(run, name))
        print(f"{name}: {len(ours)} figures, largest difference {np.abs(ours - theirs).max():.1e}")
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-3, equal_nan=False)


def damage(file):
    content = bytearray(file.read_bytes())
    middle = slice(len(content) // 4, len(content) // 2)
    content[middle] = bytes(byte ^ 0xFF for byte in content[middle])
    file.write_bytes(content)


def largest_file(folder):
    return max((path for path in folder.rglob("*") if path.is_file()), key=lambda path: path.stat().st_size)
