import jax
import numpy as np
import pytest
from scipy.special import expit

from jaxeeg.models.contract import Mode
from jaxeeg.models.layers.basic import BatchNorm, gelu
from jaxeeg.models.layers.random import Initialiser, dropout
from jaxeeg.models.layers.recurrent import GRU, LSTM
from tests.models.support import arrays, assert_close, perturb, quick_jit

KEY = jax.random.key(0)


def test_dropout_keeps_the_mean_and_its_masks_are_unrelated():
    ones, mode = np.ones((8, 100, 256), np.float32), Mode(KEY)
    first, second = (np.asarray(dropout(ones, 0.3, mode)) for _ in range(2))
    assert (first == 0).mean() == pytest.approx(0.3, abs=0.005)
    assert first.mean() == pytest.approx(1, abs=0.01)
    for other in (second, *(np.roll(first, 1, axis) for axis in range(3))):
        assert abs(np.corrcoef(first.ravel(), other.ravel())[0, 1]) < 0.01
    assert dropout(ones, 0.3, Mode()) is ones


def test_initial_weights_are_uniform_and_unrelated():
    init = Initialiser(KEY)
    draws = [np.asarray(source.uniform((50000,), 2.0)[...]) for source in (init, init, Initialiser(jax.random.key(1)))]
    np.testing.assert_allclose(np.quantile(draws[0], [0, 0.25, 0.5, 0.75, 1]), [-2, -1, 0, 1, 2], atol=0.03)
    np.testing.assert_allclose(np.corrcoef(draws), np.eye(3), atol=0.02)


def test_running_statistics_are_weighted_means_of_the_batches_alone():
    norm, batches = BatchNorm(2), np.random.default_rng(0).normal(30, 0.1, (3, 2, 50)).astype(np.float32)
    for seen, batch in enumerate(batches, start=1):
        norm(batch, Mode(KEY))
        weights = 0.9 ** np.arange(seen)[::-1]
        np.testing.assert_allclose(norm.mean[...], np.average(batches[:seen].mean(-1), 0, weights), rtol=1e-5)
        np.testing.assert_allclose(norm.variance[...], np.average(batches[:seen].var(-1), 0, weights), rtol=1e-3)


def gru_step(drive, own, state, cell):
    reset, keep = np.split(expit(drive + own)[:, :8], 2, axis=1)
    return (1 - keep) * np.tanh(drive[:, 8:] + reset * own[:, 8:]) + keep * state, cell


def lstm_step(drive, own, state, cell):
    admit, keep, candidate, emit = np.split(drive + own, 4, axis=1)
    cell = expit(keep) * cell + expit(admit) * np.tanh(candidate)
    return expit(emit) * np.tanh(cell), cell


@pytest.mark.parametrize(("kind", "step"), [(GRU, gru_step), (LSTM, lstm_step)])
def test_recurrent_layers_match_a_loop(kind, step):
    layer = perturb(kind(3, 4, Initialiser(KEY)))
    weights = {name: np.asarray(value) for name, value in arrays(layer).items()}
    sequence = np.random.default_rng(0).standard_normal((2, 5, 3), np.float32)
    state, cell, expected = np.zeros((2, 4)), np.zeros((2, 4)), []
    for inputs in sequence.swapaxes(0, 1):
        drive = inputs @ weights["from_input.kernel"] + weights["from_input.bias"]
        state, cell = step(drive, state @ weights["from_state.kernel"] + weights["from_state.bias"], state, cell)
        expected.append(state)
    assert_close(quick_jit(lambda layer: layer(sequence, Mode()))(layer), np.stack(expected, axis=1))


def test_gelu_and_its_stored_slope_are_the_exact_ones():
    values = np.linspace(-8, 8, 96, dtype=np.float32).reshape(8, 12)
    expected = jax.jvp(lambda x: jax.nn.gelu(x, approximate=False), (values,), (np.ones_like(values),))
    found = jax.jit(lambda x: (jax.jvp(gelu, (x,), (x**0,))[0], jax.grad(lambda x: gelu(x).sum())(x)))(values)
    np.testing.assert_allclose(found, expected, atol=2e-6)
    np.testing.assert_allclose(jax.vmap(jax.grad(gelu))(values[0]), expected[1][0], atol=2e-6)
