import jax
import numpy as np
import pytest
from flax import nnx

from jaxeeg.errors import InputError
from jaxeeg.methods.case.prior import ElectrodePrior
from jaxeeg.models.contract import Constant, InputSpec, Mode
from jaxeeg.plugins import NETWORKS
from tests.models.support import arrays, assert_close, build, quick_jit, tiny_samples, train_pass, windows

KEY = jax.random.key(0)
VECTORS = np.random.default_rng(0).standard_normal((3, 6), np.float32)
TAKE_CASE = [
    pytest.param(name, marks=() if name == "eegnet" else pytest.mark.slow)
    for name in NETWORKS
    if NETWORKS[name].takes_case
]
train = quick_jit(train_pass)


def spec(case, case_width=6):
    return InputSpec(channels=3, samples=100, sfreq=100, outputs=2, case=case, case_width=case_width)


def with_vectors(network, vectors):
    network.case.vectors[...] = vectors
    return network


def largest_gradient(gradients, prefix):
    return max(np.abs(value).max() for name, value in gradients.items() if name.startswith(prefix))


@pytest.mark.parametrize("case", ["additive", "gate"])
def test_the_prior_is_a_scaled_hardswish_mlp(case):
    prior = ElectrodePrior(spec(case), 4, nnx.Rngs(0))
    np.testing.assert_array_equal(arrays(prior, Constant)["vectors"], np.zeros((3, 6)))
    prior.vectors[...] = VECTORS
    inner = VECTORS @ np.asarray(prior.hidden.kernel[...])
    shift = 0.1 * (inner * np.clip(inner + 3, 0, 6) / 6) @ np.asarray(prior.output.kernel[...])
    hidden = np.random.default_rng(1).standard_normal((2, 3, 4), np.float32)
    assert_close(prior(), shift)
    assert_close(prior.apply(hidden), hidden * (1 + shift) if case == "gate" else hidden + shift)


def test_the_prior_draws_nothing_from_the_stream_of_its_network():
    rngs = nnx.Rngs(0)
    ElectrodePrior(spec("gate"), 4, rngs)
    assert rngs.params() == nnx.Rngs(0).params()


def test_the_prior_needs_vectors():
    with pytest.raises(InputError, match="description vector"):
        ElectrodePrior(spec("gate", case_width=0), 4, nnx.Rngs(0))


@pytest.mark.parametrize("name", TAKE_CASE)
def test_a_seed_gives_the_same_backbone_with_and_without_case(name):
    weights = arrays(build(name, case="gate", case_width=6))
    backbone = {key: value for key, value in weights.items() if not key.startswith("case.")}
    assert len(backbone) < len(weights)
    assert_close(backbone, arrays(build(name)), tolerance=0)


@pytest.mark.parametrize("name", [entry for entry in TAKE_CASE if not NETWORKS[entry.values[0]].any_montage])
def test_batch_norm_cancels_the_additive_form_in_training(name):
    network, inputs = build(name, case="additive", case_width=6), windows(tiny_samples(name))
    without = train(network, inputs, KEY)[0]
    logits, gradients, _ = train(with_vectors(network, 10 * VECTORS), inputs, KEY)
    assert np.abs(network.case()).max() > 0.1
    assert_close(logits, without, tolerance=1e-5)
    assert largest_gradient(gradients, "case.") < 1e-4 * largest_gradient(gradients, "front.")


@pytest.mark.parametrize("name", TAKE_CASE)
def test_with_the_gate_predictions_depend_on_the_vectors(name):
    network, inputs = build(name, case="gate", case_width=6), windows(tiny_samples(name))
    predict = quick_jit(lambda network: network(inputs, Mode()))
    outcomes = []
    for vectors in (VECTORS, VECTORS[::-1]):
        logits, gradients, _ = train(with_vectors(network, 10 * vectors), inputs, KEY)
        assert largest_gradient(gradients, "case.") > 1e-3 * largest_gradient(gradients, "")
        outcomes.append((logits, predict(network)))
    for true, shuffled in zip(*outcomes, strict=True):
        assert np.abs(true - shuffled).max() > 1e-3 * np.abs(true).max()
