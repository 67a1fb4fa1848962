"""What is particular to each network: its published size, weight limits and needs."""

import jax
import numpy as np
import optax
import pytest
from flax import nnx

import jaxeeg
from jaxeeg.errors import InputError
from jaxeeg.models.contract import Mode
from tests.models.support import TINY, arrays, assert_close, build, builder, quick_jit, train_pass, windows

PUBLISHED = [
    ("eegnet", 22, 1000, 4, 3_444),
    ("eegnet", 22, 1125, 4, 3_700),
    ("eeg-tcnet", 22, 1000, 4, 4_096),
    ("tcnet-fusion", 22, 1000, 4, 16_384),
    ("tcnet-fusion", 22, 1125, 4, 17_248),
    ("shallow", 22, 1000, 4, 46_084),
    ("shallow", 22, 1125, 4, 47_364),
    ("atcnet", 22, 1125, 4, 113_732),
    ("conformer", 22, 1000, 4, 789_572),
    ("biot", 16, 2000, 1, 3_186_176 + 257),  # the encoder and a head
    ("biot", 18, 2000, 1, 3_186_688 + 257),
    ("sparcnet", 16, 1000, 6, 991_531),
    ("sparcnet", 62, 2000, 6, 1_241_286),
    ("contrawr", 16, 1000, 6, 1_572_582),
    ("contrawr", 62, 2000, 6, 1_599_078),
    ("cnn-transformer", 16, 1000, 6, 3_155_686),
    ("cnn-transformer", 62, 2000, 6, 3_182_182),
    ("ffcl", 16, 1000, 6, 2_415_846),
    ("ffcl", 62, 2000, 6, 2_493_542),
    ("st-transformer", 16, 1000, 6, 3_425_062),
    ("st-transformer", 62, 2000, 6, 3_482_400),
]


def constrained(network, factor):
    """The parameters after being multiplied by `factor`, before and after the limits act."""
    nnx.update(network, jax.tree.map(lambda value: jax.device_put(factor * np.asarray(value)), nnx.state(network)))

    def limited(network):
        network.constrain()
        return arrays(network, nnx.Param)

    return jax.device_get((arrays(network, nnx.Param), quick_jit(limited)(network)))


def norms(weights, axis):
    return np.sqrt((weights**2).sum(axis))


@pytest.mark.parametrize(
    ("name", "channels", "samples", "outputs", "count"),
    [pytest.param(*row, marks=pytest.mark.slow if row[1] == 62 else ()) for row in PUBLISHED],
)
def test_parameter_counts(name, channels, samples, outputs, count):
    network = nnx.eval_shape(builder(name, {}, channels=channels, samples=samples, outputs=outputs))
    assert sum(value.size for value in arrays(network, nnx.Param).values()) == count


def test_eegnet_limits_each_spatial_filter_and_each_class():
    network = build("eegnet")
    assert_close(*constrained(network, 0.01), tolerance=0)
    before, after = constrained(network, 1e4)
    assert_close(after["front.spatial"], before["front.spatial"] / norms(before["front.spatial"], 2)[..., None])
    np.testing.assert_allclose(norms(after["head.kernel"], 0), 0.25, rtol=1e-5)
    np.testing.assert_array_equal(after["front.temporal"], before["front.temporal"])


@pytest.mark.parametrize("name", ["eeg-tcnet", "tcnet-fusion"])
def test_the_tcn_networks_clip_spatial_weights(name):
    before, after = constrained(build(name), 4)
    assert np.abs(before["front.spatial"]).max() > 1
    np.testing.assert_array_equal(after["front.spatial"], before["front.spatial"].clip(-1, 1))
    np.testing.assert_allclose(norms(after["head.kernel"], 0), 0.25, rtol=1e-5)


def test_atcnet_limits_and_penalises_its_convolutions():
    network = build("atcnet")
    before, after = constrained(network, 100)
    spans = {"front.temporal": 1, "front.spatial": (0, 2), "kernel": (1, 2)}
    spans |= {f"branches.tcn.blocks.0.{conv}.kernel": (2, 3) for conv in ("convs.0", "convs.1", "skip")}
    assert {key for key in after if not np.array_equal(after[key], before[key])} == set(spans)
    for key, axes in spans.items():
        np.testing.assert_allclose(norms(after[key], axes), 0.6, rtol=1e-5)
    convolutions, heads = (
        sum((before[key] ** 2).sum() for key in keys) for keys in (spans, ["head.0.kernel", "head.1.kernel"])
    )
    assert quick_jit(type(network).penalty)(network) == pytest.approx(0.009 * convolutions + 0.5 * heads, rel=1e-5)
    assert not np.array_equal(*before["branches.attention.qkv.kernel"]), "each window has weights of its own"


def test_a_short_window_is_told_the_least_length():
    with pytest.raises(InputError, match=r"atcnet needs windows of at least 280 samples \(2.8 s at 100 Hz\).* 279"):
        builder("atcnet", {}, samples=279)()


def test_biot_refuses_another_rate(study, tmp_path):
    with pytest.raises(InputError, match=r"biot works at 200 Hz, not 250"):
        jaxeeg.finetune(data=study, out=tmp_path, model="biot", preprocessing={"sfreq": 250})


@pytest.mark.slow
def test_biot_ignores_absent_channels():
    three, two, inputs = build("biot"), build("biot", channels=2), windows(300)
    state = nnx.state(three)
    state["channel_tokens"] = nnx.Param(three.channel_tokens[:2])
    nnx.update(two, state)
    inputs.signal[:, 2], inputs.present[:, 2] = 0, False
    predict = quick_jit(lambda network, inputs: network(inputs, Mode()))
    assert_close(
        predict(three, inputs),
        predict(two, inputs._replace(signal=inputs.signal[:, :2], present=inputs.present[:, :2])),
    )


@pytest.mark.slow
def test_st_transformer_leaves_its_channel_scores_idle_as_published():
    network = build("st-transformer", TINY["st-transformer"][1] | {"mix_channels": False})
    gradients = quick_jit(train_pass)(network, windows(200), jax.random.key(0))[1]
    idle = {key.split(".")[0] for key, value in gradients.items() if not np.any(value)}
    assert idle - {"first"} == {"channel_query", "channel_key"}


@pytest.mark.slow
@pytest.mark.parametrize("name", ["eegnet", "eeg-tcnet", "tcnet-fusion", "shallow", "atcnet", "conformer", "tsld"])
def test_a_few_dozen_updates_learn_a_rhythm_that_evaluation_finds(name):
    def examples(seed):
        inputs, labels = windows(300, batch=32, seed=seed), np.arange(32) % 2
        phases = np.random.default_rng(seed).uniform(0, 2 * np.pi, (32, 1))
        inputs.signal[np.arange(32), labels] += 2 * np.sin(0.6 * np.arange(300) + phases)
        return inputs, labels

    graph, parameters, rest = nnx.split(build(name, {}, samples=300, outputs=2), nnx.Param, ...)
    adam = optax.adam(3e-3)

    @jax.jit
    def update(parameters, rest, moments, key, inputs, labels):
        def loss(parameters):
            network = nnx.merge(graph, parameters, rest, copy=True)
            errors = optax.softmax_cross_entropy_with_integer_labels(network(inputs, Mode(key)), labels)
            return errors.mean() + network.penalty(), nnx.split(network, nnx.Param, ...)[2]

        gradients, rest = jax.grad(loss, has_aux=True)(parameters)
        changes, moments = adam.update(gradients, moments)
        network = nnx.merge(graph, optax.apply_updates(parameters, changes), rest, copy=True)
        network.constrain()
        return *nnx.split(network, nnx.Param, ...)[1:], moments

    moments = adam.init(parameters)
    for step in range(60):
        parameters, rest, moments = update(parameters, rest, moments, jax.random.key(step), *examples(step))
    inputs, labels = examples(100)
    logits = quick_jit(lambda network: network(inputs, Mode()))(nnx.merge(graph, parameters, rest))
    assert np.mean(np.argmax(logits, 1) == labels) > 0.9
