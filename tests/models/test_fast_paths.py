"""Each fast path against the plain statement of its layers."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx

from jaxeeg.models.contract import Inputs, Mode
from jaxeeg.models.layers import filters, long_filters, wide_matmul
from jaxeeg.models.layers.attention import Attention, split_heads
from jaxeeg.models.layers.convolution import ShortConv
from jaxeeg.models.layers.random import Initialiser, dropout
from jaxeeg.models.platform import Platform, tracing_for
from tests.models.support import assert_close, build, differentiate, perturb, quick_jit

slow = pytest.mark.slow
KEY = jax.random.key(0)


def normal(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape, np.float32)


def drifting(batch, channels, samples):
    """Offset and correlated in time, as EEG is, so that means and lags matter."""
    return 0.5 + normal(batch, channels, samples) + 0.3 * normal(batch, channels, samples, seed=1).cumsum(-1)


def conv(image, kernel, padding="VALID", groups=1):
    """(batch, maps, channels, time) under (outputs, inputs, channels, time)."""
    return jax.lax.conv_general_dilated(image, kernel, (1, 1), padding, feature_group_count=groups)


def plain_norm(norm, image, training):
    mean, variance = norm.mean[...], norm.variance[...]
    if training:
        mean, variance = image.mean((0, 2, 3)), image.var((0, 2, 3))
        norm.record(mean, variance)
    mean, variance, scale, bias = (x[:, None, None] for x in (mean, variance, norm.scale[...], norm.bias[...]))
    return (image - mean) / jnp.sqrt(variance + norm.epsilon) * scale + bias


def plain_trunk(network, signal, training):
    front, settings = network.front, network.settings

    def activate_and_pool(image, size):
        window = (1, 1, 1, size)
        return jax.lax.reduce_window(jax.nn.elu(image), 0.0, jax.lax.add, window, window, "VALID") / size

    image = plain_norm(front.temporal_norm, conv(signal[:, None], front.temporal[...][:, None, None], "SAME"), training)
    if network.case is not None:
        image = network.case.apply(image.swapaxes(1, 3)).swapaxes(1, 3)
    image = conv(image, front.spatial[...].reshape(network.maps, 1, -1, 1), groups=settings.filters)
    image = activate_and_pool(plain_norm(front.spatial_norm, image, training), settings.pool)
    image = conv(image, network.depthwise[...][:, None, None], "SAME", groups=network.maps)
    image = conv(image, network.pointwise.kernel[...][:, 0, :, None, None])
    return activate_and_pool(plain_norm(network.norm, image, training), settings.separable_pool)[:, :, 0].swapaxes(0, 1)


def assert_same_pass(fast, plain, module, *arguments):
    """Outputs, gradients and batch-norm statistics."""
    both = quick_jit(lambda module, *rest: [differentiate(form, module, *rest) for form in (fast, plain)])
    for ours, theirs in zip(*both(module, *arguments), strict=True):
        assert_close(ours, theirs)


def assert_same_function(fast, plain, *arguments):
    """Outputs, and gradients for every argument."""

    def both(*arguments):
        (ours, our_pullback), (theirs, their_pullback) = jax.vjp(fast, *arguments), jax.vjp(plain, *arguments)
        weights = normal(*theirs.shape, seed=2)
        return (ours, *our_pullback(weights)), (theirs, *their_pullback(weights))

    for ours, theirs in zip(*quick_jit(both)(*arguments), strict=True):
        assert_close(ours, theirs)


@pytest.mark.parametrize(
    ("case", "training", "samples", "kernel"),
    [
        pytest.param(None, True, 75, 8, marks=slow),
        pytest.param("additive", True, 75, 8, marks=slow),
        ("gate", True, 75, 8),
        pytest.param("additive", False, 75, 8, marks=slow),
        pytest.param("gate", False, 75, 8, marks=slow),
        (None, False, 75, 8),
        pytest.param("gate", True, 1000, 64, marks=slow),
        pytest.param(None, True, 331, 33, marks=slow),
    ],
)
def test_eegnet_trunk(case, training, samples, kernel):
    settings = {"filters": 3, "kernel": kernel, "pool": 2, "separable_kernel": 4, "separable_pool": 3, "dropout": 0}
    network = perturb(build("eegnet", settings, samples=samples, channels=5, case=case, case_width=6))
    network.front.temporal_norm.record(normal(3), 1 + normal(3) ** 2)
    if case:
        network.case.vectors[...] = normal(5, 6)
    assert_same_pass(
        lambda network, signal: network.trunk(Inputs(signal, None, None), Mode(KEY if training else None)),
        lambda network, signal: plain_trunk(network, signal, training),
        network,
        drifting(4, 5, samples),
    )


@pytest.mark.parametrize(("name", "training"), [("conformer", True), pytest.param("shallow", False, marks=slow)])
def test_dense_front_end(name, training):
    def plain(front, signal):
        image = conv(signal[:, None], front.temporal[...][:, None, None]) + front.temporal_bias[...][:, None, None]
        image = conv(image, front.spatial[...][..., None])
        if front.spatial_bias is not None:
            image += front.spatial_bias[...][:, None, None]
        return plain_norm(front.norm, image, training)[:, :, 0].transpose(1, 2, 0)

    front = perturb(build(name).front)
    assert_same_pass(lambda front, x: front(x, Mode(KEY if training else None)), plain, front, drifting(4, 3, 101))


@pytest.fixture(params=["cpu", "tpu"])
def each_form(request):
    with tracing_for(Platform(request.param)):
        yield


@pytest.mark.parametrize(("samples", "length"), [(37, 7), (3, 16), (16, 16), (9, 1), (9, 2)])
def test_moments_of_filtered_signals(samples, length):
    def plain(signal, taps):
        image = conv(signal.transpose(1, 2, 0)[:, None], taps[:, None, None], "SAME")
        return jnp.stack([image.mean((0, 2, 3)), image.var((0, 2, 3))])

    arguments = drifting(2, 3, samples).transpose(2, 0, 1), normal(2, length)
    assert_close(jnp.stack(quick_jit(long_filters.filtered_moments)(*arguments)), quick_jit(plain)(*arguments), 1e-5)


@pytest.mark.parametrize(("samples", "length"), [(101, 40), (3, 16), pytest.param(200, 63, marks=slow)])
def test_depthwise_filter(samples, length, each_form):
    def plain(signal, taps):
        return conv(signal.transpose(2, 0, 1)[:, :, None], taps[:, None, None], "SAME", 2)[:, :, 0].transpose(1, 2, 0)

    assert_same_function(
        lambda signal, taps: long_filters.depthwise_filter(signal, taps, jnp.float32),
        plain,
        normal(2, samples, 3),
        normal(2, length),
    )


@pytest.mark.parametrize(("samples", "length", "padding"), [(90, 16, (7, 8)), (50, 45, (0, 0)), (85, 3, (0, 0))])
def test_mixing_filter(samples, length, padding):
    assert_same_function(
        lambda signal, kernel: long_filters.mixing_filter(signal, kernel, padding, jnp.float32),
        lambda signal, kernel: long_filters.native_filter(signal, kernel, padding, jnp.float32),
        normal(2, samples, 3),
        normal(4, 2, length),
    )


@pytest.mark.parametrize(
    ("fast", "subscripts", "left", "right"),
    [
        (functools.partial(wide_matmul.mix_rows, dtype=jnp.float32), "goi,ginb->gonb", (2, 3, 4), (2, 4, 5, 6)),
        (functools.partial(wide_matmul.mix_rows, dtype=jnp.float32), "goi,ginb->gonb", (2, 4, 3), (2, 3, 5, 6)),
        (functools.partial(wide_matmul.mix_channels, dtype=jnp.float32), "oc,tbc->otb", (2, 3), (4, 5, 3)),
        (wide_matmul.row_products, "gibc,gjbc->gij", (2, 3, 5, 6), (2, 4, 5, 6)),
    ],
)
def test_wide_products(fast, subscripts, left, right, each_form):
    assert_same_function(fast, functools.partial(jnp.einsum, subscripts), normal(*left), normal(*right, seed=1))


@pytest.mark.parametrize(
    ("outputs", "padding", "stride", "dilation"), [(4, (6, 0), 1, 2), (2, (6, 0), 1, 2), (4, (3, 3), 3, 1)]
)
def test_short_convolution(outputs, padding, stride, dilation):
    def plain(layer, maps):
        layout = ("CNH", "OHI", "CNH")
        filtered = jax.lax.conv_general_dilated(
            maps, layer.kernel[...], (stride,), [padding], None, (dilation,), layout
        )
        return filtered + layer.bias[...][:, None, None]

    layer = ShortConv(3, outputs, 4, Initialiser(KEY), padding=padding, stride=stride, dilation=dilation)
    assert_same_pass(lambda layer, maps: layer(maps, Mode()), plain, perturb(layer), normal(3, 2, 17))


@pytest.mark.parametrize(("size", "stride"), [(15, 6), (4, 3), (2, 5), (4, 4)])
def test_average_steps(size, stride):
    assert_same_function(
        lambda maps: long_filters.average_steps(maps, size, stride),
        lambda maps: jnp.stack([maps[:, i : i + size].mean(1) for i in range(0, 51 - size, stride)], axis=1),
        normal(2, 50, 3),
    )


def test_average_pool():
    assert_same_function(
        lambda maps: filters.average_pool(maps, 4),
        lambda maps: nnx.avg_pool(maps[..., None], (4,), (4,))[..., 0],
        normal(2, 50),
    )


@pytest.mark.parametrize("size", [1, 6, 7])
def test_max_pool(size, each_form):
    assert_same_function(
        lambda maps: filters.max_pool(maps, axis=1),
        lambda maps: nnx.max_pool(maps, (3,), (2,), [(1, 1)]),
        normal(2, size, 3),
    )


def test_spectrogram():
    assert_same_function(
        lambda signal: filters.spectrogram(signal, 200, 70),
        lambda signal: jnp.abs(jnp.fft.rfft(jnp.stack([signal[:, i : i + 200] for i in (0, 70, 140)], axis=1))),
        normal(2, 400),
    )
    gradient = quick_jit(jax.grad(lambda signal: filters.spectrogram(signal, 8, 4).sum()))(np.zeros(16, np.float32))
    assert not np.any(gradient)


@pytest.mark.parametrize("key", [None, KEY])
def test_attention(key):
    layer = Attention(12, 3, 4, 12, 0.5, Initialiser(KEY))

    def plain(tokens):
        mode = Mode(key)
        queries, keys, values = split_heads(tokens @ layer.qkv.kernel[...], 3)
        weights = dropout(jax.nn.softmax(jnp.einsum("bqhd,bkhd->bhqk", queries, keys) / 12**0.5), 0.5, mode)
        return jnp.einsum("bhqk,bkhd->bqhd", weights, values).reshape(tokens.shape) @ layer.output.kernel[...]

    assert_same_function(lambda tokens: layer(tokens, Mode(key)), plain, 3 * normal(2, 9, 12))
