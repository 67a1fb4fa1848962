"""The steps that the stages run lower for GPUs and TPUs. Nothing is compiled, so neither is needed."""

import jax
import pytest

from jaxeeg.plugins import NETWORKS
from tests.models.support import tiny_samples
from tests.scale.steps import classifier_steps, posing_as, pretraining_steps, tiny_network

USUAL = ("wave", "eegnet")


def assert_lowers(step, *arguments):
    exported = jax.export.export(step.jitted, platforms=("cuda", "tpu"))(*arguments)
    program = exported.mlir_module()
    assert exported.platforms == ("cuda", "tpu") and "stablehlo.dot_general" in program
    assert "callback" not in program and "xf64>" not in program, "slow or missing on accelerators"
    assert not any(form in program for form in ("fft", "reduce_precision", "LayoutConstraint")), "forms for the CPU"


def assert_classifier_lowers(name, network, samples, precision):
    for step in classifier_steps(posing_as("tpu"), name, network, samples, precision):
        assert_lowers(*step)


@pytest.mark.parametrize("name", [pytest.param(own, marks=[pytest.mark.slow] * (own not in USUAL)) for own in NETWORKS])
def test_a_small_classifier_lowers(name):
    assert_classifier_lowers(name, tiny_network(name), tiny_samples(name), "float32")


@pytest.mark.slow
@pytest.mark.parametrize("name", list(NETWORKS))
def test_a_full_sized_classifier_lowers_in_bfloat16(name):
    assert_classifier_lowers(name, {}, 2000, "bfloat16")


SAVING_MEMORY = {
    "model": "paper",
    "precision": "bfloat16",
    "network": {"rematerialize": True, "scan_layers": True},
    "optimizer": {"accumulation": 2},
}
LARGE = (
    {"model": "paper"},
    SAVING_MEMORY,
    {**SAVING_MEMORY, "model": "wave-base", "objective": "masked+tsp", "objective.masked.latent_weight": 1},
    {"model": "wave-base", "objective": "supervised"},
)


@pytest.mark.parametrize(
    "settings",
    [{"model": "tiny"}, {"model": "wave-small"}, *(pytest.param(own, marks=pytest.mark.slow) for own in LARGE)],
    ids=["tiny", "wave-small", "paper", "paper, saving memory", "wave-base, saving memory", "wave-base, supervised"],
)
def test_pretraining_lowers(settings, store):
    for step in pretraining_steps(posing_as("tpu"), store, settings):
        assert_lowers(*step)
