"""What every registered network owes its callers."""

import functools
import os
import re
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx

from jaxeeg.errors import InputError
from jaxeeg.models.contract import Constant, Mode, Network
from jaxeeg.models.layers import cpu_matmul
from jaxeeg.models.platform import Platform, tracing_for
from jaxeeg.plugins import NETWORKS
from tests.models.support import arrays, assert_close, build, builder, quick_jit, tiny_samples, train_pass, windows

every_network = pytest.mark.parametrize("name", list(NETWORKS))
shared = functools.cache(build)  # for tests that only read it
train = quick_jit(train_pass)
KEY = jax.random.key(0)

# Batch norm subtracts these in training, so their gradient is zero up to rounding.
CANCELLED = re.compile(r"(temporal_norm\.|temporal_|spatial_|(conv|convs\.\d|stem|first|second|skip)\.)bias$")


@functools.partial(quick_jit, static_argnames="dtype")
def evaluate(network, inputs, dtype="float32"):
    mode = Mode(dtype=dtype)
    features = network.features(inputs, mode)
    return features, network.classify(features, mode), arrays(network)


def finite(tree):
    return all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(tree))


def output_shape(name, settings=None, **sizes):
    inputs = windows(sizes.get("samples", tiny_samples(name)), sizes.get("channels", 3))
    return jax.eval_shape(lambda: builder(name, settings, **sizes)()(inputs, Mode(KEY))).shape


def test_an_unknown_name_gets_a_suggestion():
    assert NETWORKS.admit("eegnet") == "eegnet"
    with pytest.raises(InputError, match="Did you mean 'eegnet'"):
        NETWORKS.admit("egnet")


@every_network
def test_every_setting_has_a_default_and_a_description(name):
    fields = NETWORKS[name].Settings.model_json_schema()["properties"]
    assert [key for key, field in fields.items() if "default" not in field or "description" not in field] == []


@every_network
def test_state_is_float32_and_of_three_kinds(name):
    network = shared(name)
    assert isinstance(network, Network)
    assert arrays(network).keys() == arrays(network, (nnx.Param, nnx.BatchStat, Constant)).keys()
    assert {value.dtype for value in arrays(network, (nnx.Param, nnx.BatchStat)).values()} == {np.dtype("float32")}
    # Equal structures let a second fit reuse the compiled step; a lambda or an array among the attributes would not.
    assert nnx.graphdef(nnx.eval_shape(builder(name))) == nnx.graphdef(network)


@every_network
def test_only_the_head_depends_on_the_classes(name):
    three, five = arrays(shared(name)), arrays(nnx.eval_shape(builder(name, outputs=5)))
    assert three.keys() == five.keys()
    assert {key.split(".")[0] for key in three if three[key].shape != five[key].shape} == {"head"}


@every_network
def test_evaluation_treats_each_window_alone_and_changes_nothing(name):
    network, inputs = shared(name), windows(tiny_samples(name))
    features, logits, state = evaluate(network, inputs)
    assert features.ndim == 2
    assert (len(features), logits.shape, logits.dtype) == (4, (4, 3), jnp.float32)
    assert_close(state, arrays(network), tolerance=0)

    inputs.signal[1:] = 50 * windows(tiny_samples(name), seed=1).signal[1:]
    inputs.signal[1, 0], inputs.present[1, 0] = 0, False
    changed = np.asarray(evaluate(network, inputs)[1])
    assert_close(changed[0], np.asarray(logits)[0], tolerance=1e-6)
    assert not np.allclose(changed[1:], np.asarray(logits)[1:])


@every_network
def test_training_reaches_every_parameter_and_statistic(name):
    network, inputs = shared(name), windows(tiny_samples(name))
    logits, gradients, statistics = jax.device_get(train(network, inputs, KEY))  # or each check would compile
    assert logits.shape == (4, 3)
    assert finite((logits, gradients, statistics))
    assert [key for key, value in gradients.items() if not np.any(value) and not CANCELLED.search(key)] == []
    assert [key for key, value in statistics.items() if np.array_equal(value, arrays(network)[key])] == []
    np.testing.assert_array_equal(train(network, inputs, KEY)[0], logits)


@every_network
@pytest.mark.parametrize("absent", [slice(1), slice(None)], ids=["one channel", "all channels"])
def test_silence_stays_finite(name, absent):
    inputs = windows(tiny_samples(name))
    inputs.signal[:, absent] = 0
    assert finite((train(shared(name), inputs, KEY), evaluate(shared(name), inputs)))
    inputs.present[:, absent] = False
    assert finite((train(shared(name), inputs, KEY), evaluate(shared(name), inputs)))


@every_network
def test_bfloat16_reaches_the_products_and_leaves_float32_results(name, monkeypatch):
    monkeypatch.setattr(cpu_matmul, "cpu_multiplies_bfloat16", lambda: True)
    forward = jax.jit(lambda network, inputs: (network(inputs, Mode(KEY, jnp.bfloat16)), arrays(network)))
    traced = forward.trace(shared(name), windows(tiny_samples(name)))
    assert re.search(r"dot_general.*: \(tensor<\w+bf16>, tensor<\w+bf16>\)", traced.lower().as_text())
    assert {leaf.dtype for leaf in jax.tree.leaves(traced.out_info)} == {np.dtype("float32")}


@pytest.mark.slow
@every_network
def test_bfloat16_is_close_to_float32(name):
    inputs = windows(tiny_samples(name))
    exact, rounded = evaluate(shared(name), inputs)[1], evaluate(shared(name), inputs, dtype="bfloat16")[1]
    assert rounded.dtype == jnp.float32
    assert not np.array_equal(rounded, exact)
    assert_close(rounded, exact, tolerance=0.08)


@pytest.mark.slow
@every_network
def test_bfloat16_gradients_are_finite(name):
    step = quick_jit(functools.partial(train_pass, dtype=jnp.bfloat16))
    assert finite(step(shared(name), windows(tiny_samples(name)), KEY))


@pytest.mark.slow
@every_network
def test_training_lowers_for_accelerators(name):
    network, inputs = shared(name), windows(tiny_samples(name))
    step = jax.jit(lambda signal: train_pass(network, inputs._replace(signal=signal), KEY, jnp.bfloat16))
    with tracing_for(Platform("tpu")):  # as a step is; the CPU's forms never reach an accelerator
        exported = jax.export.export(step, platforms=("cuda", "tpu"))(inputs.signal)
    assert exported.out_avals[0].shape == (4, 3)


@pytest.mark.slow
@every_network
@pytest.mark.parametrize("channels", [1, 256])
def test_any_number_of_channels(name, channels):
    results = train(build(name, channels=channels), windows(tiny_samples(name), channels), KEY)
    assert results[0].shape == (4, 3)
    assert finite(results)


@pytest.mark.slow
@every_network
def test_a_short_window_works_or_the_least_length_is_named(name):
    try:
        least = 2
        output_shape(name, {}, samples=least)
    except InputError as error:
        least = int(re.search(r"at least (\d+) samples", str(error))[1])
        with pytest.raises(InputError):
            output_shape(name, {}, samples=least - 1)
    logits = evaluate(build(name, {}, samples=least), windows(least))[1]
    assert logits.shape == (4, 3)
    assert finite(logits)
    assert output_shape(name, {}, samples=3001 if name == "labram" else 4001) == (4, 3)  # its table ends at 16 s


@pytest.mark.slow
def test_on_four_devices_every_network_gives_the_same_step_and_gathers_nothing():
    environment = {**os.environ, "JAX_NUM_CPU_DEVICES": "4"}
    command = [sys.executable, "-m", "tests.models.sharded_step"]
    result = subprocess.run(command, cwd=Path(__file__).parents[2], env=environment, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
    assert {line.split()[0] for line in result.stdout.splitlines()} == set(NETWORKS)
