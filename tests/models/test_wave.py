"""The encoder `wave`: any montage and length, amplitude, cost, and what its features can tell."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxeeg.evaluation.probe import fit_probe
from jaxeeg.models.contract import Inputs, Mode
from jaxeeg.models.layers.random import Initialiser
from jaxeeg.models.wave.head import FittedHead
from jaxeeg.models.wave.patches import largest
from tests.models.support import assert_close, build, builder, perturb, quick_jit, windows

LEARNED = {"width": 16, "descriptors": False}
features = quick_jit(lambda network, inputs: network.features(inputs, Mode()))


@pytest.fixture(scope="module")
def network():
    return perturb(build("wave", LEARNED))


def with_scales(inputs, microvolts=20.0):
    pieces = -(-inputs.signal.shape[-1] // 1000)
    return inputs._replace(scales=np.full((*inputs.present.shape, pieces), microvolts, np.float32))


@pytest.mark.parametrize(("samples", "patches"), [(100, 1), (160, 1), (201, 2), (1100, 6), (6000, 30)])
@pytest.mark.parametrize("channels", [1, 70])
def test_any_length_and_montage_give_a_token_a_second_and_features_of_one_size(samples, patches, channels):
    def passes(inputs):
        network = builder("wave", {"width": 16})()
        return network.tokens(inputs, Mode()), network.features(inputs, Mode()), np.zeros(network.head.kernel.shape)

    tokens, found, head = jax.eval_shape(passes, with_scales(windows(samples, channels)))
    assert (tokens.shape, found.shape) == ((4, channels, patches, 16), (4, head.shape[0]))


def test_the_order_of_channels_and_absent_ones_change_nothing(network):
    inputs = with_scales(windows(400, channels=5))
    inputs.present[:, 3], inputs.signal[:, 3] = False, 1e3
    order = [2, 4, 0, 1]
    fewer = Inputs(inputs.signal[:, order], inputs.present[:, order], inputs.positions[order], inputs.scales[:, order])
    assert_close(features(network, fewer), features(network, inputs))


def test_amplitude_counts_in_microvolts_however_it_was_stored(network):
    inputs = with_scales(windows(400, channels=4))
    usual, louder = (features(network, with_scales(inputs, level)) for level in (20, 60))
    assert np.abs(usual - louder).max() > 0.05
    assert_close(features(network, with_scales(inputs, 120)._replace(gains=np.full(4, 0.5, np.float32))), louder)


def test_a_token_knows_its_electrode_and_its_time(network):
    inputs = windows(800, channels=4)
    inputs.signal[:] = np.tile(inputs.signal[0, 0, :200], 4)
    tokens = quick_jit(lambda network: network.tokens(inputs, Mode()))(network)[0]
    assert min(np.abs(tokens[0, 1] - other).max() for other in (tokens[1, 1], tokens[3, 1], tokens[0, 2])) > 0.05


def test_the_cost_does_not_grow_with_the_square_of_the_tokens(network):
    def flops(channels, seconds):
        tokens = jax.jit(lambda inputs: network.tokens(inputs, Mode()))
        return tokens.lower(windows(200 * seconds, channels, batch=1)).cost_analysis()["flops"]

    # Attention among all tokens would take about ten times as much for each.
    assert flops(64, 30) / (64 * 30) < 1.5 * flops(8, 5) / (8 * 5)


@pytest.mark.parametrize("kind", ["spike", "evoked response"])
def test_brief_events_can_be_read_from_the_features(kind):
    inputs, labels = windows(400, channels=4, batch=120), np.arange(120) % 2
    rng, times = np.random.default_rng(0), np.arange(400)
    for row in np.flatnonzero(labels):
        if kind == "spike":  # 20 ms, at any time
            inputs.signal[row, 1] += 9 * np.exp(-(((times - rng.integers(20, 380)) / 2) ** 2))
        else:  # it cancels within 200 ms, under strong mains
            inputs.signal[row, 1, 40:80] += 1.5 * np.sin(np.pi * times[:40] / 20)
    if kind != "spike":
        inputs.signal[:] += rng.uniform(0, 10, (120, 1, 1)) * np.sin(np.pi / 2 * times + rng.uniform(0, 7, (120, 1, 1)))
        inputs.signal[:] /= inputs.signal.std(-1, keepdims=True)
    network = build("wave", {"descriptors": False})
    found = np.asarray(features(network, inputs))
    assert fit_probe(found, labels, np.ones(120), np.arange(120) // 20, 2, network.feature_groups).score > 0.85


def test_largest_is_max_with_its_gradient():
    values = np.random.default_rng(0).normal(-1, 1, (3, 5, 2)).astype(np.float32)
    values[0] = 0  # ties share the gradient
    ours, plain = (
        jax.value_and_grad(lambda x, f=f: (f(x, 1) ** 3 + f(x, 1)).sum())(values) for f in (largest, jnp.max)
    )
    assert_close(ours, plain, tolerance=1e-6)


def test_a_fitted_head_starts_as_its_probe_or_else_at_zero():
    rng = np.random.default_rng(0)
    found = (rng.normal(3, 1, (30, 7)) * [1, 1, 1, 50, 50, 0, 0]).astype(np.float32)
    kernel, bias = rng.normal(size=(7, 3)), rng.normal(size=3)
    for probe, expected in (((kernel, bias), found @ kernel + bias), ((), np.zeros((30, 3)))):
        head = FittedHead(7, 3, 0.3, Initialiser(jax.random.key(0)))
        for name, value in head.start(found, (3, 2, 2), probe).items():
            getattr(head, name)[...] = value
        np.testing.assert_allclose(head(found, Mode()), expected, atol=1e-3)
