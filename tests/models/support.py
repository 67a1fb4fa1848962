"""Tiny networks, and passes through them as pure functions."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx

from jaxeeg.models.contract import Inputs, InputSpec, Mode
from jaxeeg.plugins import NETWORKS

# On tiny shapes, optimising the machine code takes far longer than running it.
quick_jit = functools.partial(jax.jit, compiler_options={"xla_backend_optimization_level": 0})

_EEGNET = {"filters": 2, "kernel": 8, "pool": 2, "separable_kernel": 4, "separable_pool": 2}
_TCN = {"tcn_filters": 3, "tcn_kernel": 2, "tcn_blocks": 1}
_SHALLOW = {"filters": 2, "kernel": 5, "maps": 4, "pool": 6, "pool_stride": 4}
_CNN = {"frame": 8, "hop": 4, "widths": (4,)}
_BLOCK = {"depth": 1, "heads": 2, "feed_forward": 8}
_ATCNET = {"filters": 2, "kernel": 8, "pool": 2, "second_kernel": 4, "second_pool": 2, "windows": 2}

# Samples and settings. A network without an entry is tested with its default settings.
TINY = {
    "wave": (300, {"width": 16}),
    "eegnet": (30, _EEGNET),
    "eeg-tcnet": (30, _EEGNET | _TCN),
    "tcnet-fusion": (30, _EEGNET | _TCN),
    "shallow": (30, _SHALLOW),
    "atcnet": (30, _ATCNET | _TCN),
    "conformer": (30, _SHALLOW | _BLOCK | {"dense": (8, 6)}),
    "tsld": (30, _SHALLOW | {"units": 5}),
    "biot": (300, {"width": 8, "depth": 1, "heads": 2}),
    "cbramod": (300, {"width": 40, "depth": 1, "heads": 2, "feed_forward": 8}),
    "labram": (300, {"width": 100, "depth": 1, "heads": 2, "feed_forward": 8}),
    "reve": (400, {"width": 8, "depth": 1, "heads": 2, "head_size": 8, "feed_forward": 6, "frequencies": 2}),
    "sparcnet": (14, {"layers": 1, "growth": 2, "bottleneck": 4}),
    "contrawr": (30, _CNN),
    "cnn-transformer": (30, _CNN | _BLOCK | {"pieces": 2}),
    "ffcl": (30, _CNN | {"decimation": 4, "units": 4}),
    "st-transformer": (200, _BLOCK | {"maps": 3, "width": 8, "mix_channels": True}),
}


def tiny_samples(name):
    return TINY.get(name, (1000,))[0]


def builder(name, settings=None, **sizes):
    """seed -> network. It is tiny unless `settings` are given; `sizes` are fields of the signature."""
    entry = NETWORKS[name]
    chosen = entry.Settings(**(TINY.get(name, (0, {}))[1] if settings is None else settings))
    defaults = {"channels": 3, "samples": tiny_samples(name), "sfreq": entry.sfreq or 100.0, "outputs": 3}
    return lambda seed=0: entry(InputSpec(**defaults | sizes), chosen, nnx.Rngs(jax.random.key(seed)))


def build(name, settings=None, seed=0, **sizes):
    return quick_jit(builder(name, settings, **sizes))(seed)


def windows(samples, channels=3, batch=4, seed=0):
    rng = np.random.default_rng(seed)
    signal = rng.standard_normal((batch, channels, samples), np.float32)
    positions = np.repeat(rng.uniform(-0.09, 0.09, (channels, 1, 3)), 2, axis=1).astype(np.float32)
    positions[-1] = np.nan  # an electrode of unknown position
    return Inputs(signal, np.ones((batch, channels), bool), positions)


def arrays(tree, kind=...):
    """The variables of a network or a state, by dotted name."""
    flat = nnx.to_flat_state(nnx.state(tree, kind))
    return {".".join(map(str, path)): variable.get_value() for path, variable in flat}


def perturb(network, seed=0):
    """Moves the parameters off their initial zeros and ones, which hide mistakes."""
    rng = np.random.default_rng(seed)
    state = nnx.state(network, nnx.Param)
    nnx.update(
        network, jax.tree.map(lambda x: jnp.asarray(np.asarray(x) + rng.normal(0, 0.2, x.shape), x.dtype), state)
    )
    return network


def differentiate(forward, network, *arguments):
    """`forward(network, *arguments)`, the gradients of a fixed sum of it, and the batch statistics afterwards."""
    graph, parameters, rest = nnx.split(network, nnx.Param, ...)

    def loss(parameters):
        copy = nnx.merge(graph, parameters, rest, copy=True)
        outputs = forward(copy, *arguments)
        weights = np.random.default_rng(0).standard_normal(outputs.shape, np.float32)
        return jnp.sum(outputs * weights), (outputs, arrays(copy, nnx.BatchStat))

    gradients, (outputs, statistics) = jax.grad(loss, has_aux=True)(parameters)
    return outputs, arrays(gradients), statistics


def train_pass(network, inputs, key, dtype=jnp.float32):
    return differentiate(lambda copy: copy(inputs, Mode(key, dtype)), network)


def assert_close(actual, expected, tolerance=2e-4):
    """Compares two trees, relative to the largest value in the expected one."""
    assert jax.tree.structure(actual) == jax.tree.structure(expected)
    scale = max((np.abs(leaf).max() for leaf in jax.tree.leaves(expected)), default=0)
    for (path, ours), theirs in zip(jax.tree.leaves_with_path(actual), jax.tree.leaves(expected), strict=True):
        assert ours.shape == theirs.shape
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=tolerance * scale, equal_nan=False, err_msg=str(path))
