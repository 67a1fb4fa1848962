"""The descriptors against a plain statement in float64, and what they must and must not depend on."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.signal
from flax import nnx

from jaxeeg.io.channels.electrodes import positions_of
from jaxeeg.models.contract import Inputs, InputSpec, Mode
from jaxeeg.models.layers.random import Initialiser
from jaxeeg.models.platform import Platform, tracing_for
from jaxeeg.models.tsp import descriptors
from jaxeeg.models.tsp.descriptors import BANDS, SHRINKAGE, SIZES, Channels, Descriptors
from jaxeeg.models.tsp.network import TSP
from jaxeeg.models.tsp.settings import TSPSettings
from jaxeeg.models.tsp.sites import SITES, site_shares
from tests.support import MINUTE_TSP

NAMES = ("Fz", "FC3", "C3", "C4", "Pz", "O1", "O2")
POSITIONS = positions_of(NAMES).astype(np.float32)
SHARES = np.asarray(site_shares(POSITIONS))
describe = jax.jit(descriptors.describe)


def microvolts(samples=1000):
    """(channels, samples): strongly correlated channels of unequal size, with a falling spectrum."""
    rng = np.random.default_rng(0)
    sources = scipy.signal.lfilter([1], [1, -0.9], rng.normal(size=(7, samples)))
    return (np.eye(7) * 0.2 + rng.uniform(size=(7, 1))) @ sources * rng.uniform(5, 30, (7, 1)) + 3


def described(signal, present=None, shares=SHARES):
    scales = np.percentile(np.abs(signal), 95, axis=1)
    present = np.ones(len(signal), bool) if present is None else present
    channels = Channels(np.float32(signal / scales[:, None])[None], np.float32(scales)[None], present[None], shares)
    return dict(zip(SIZES, np.split(describe(channels)[0], np.cumsum(list(SIZES.values()))[:-1], axis=1), strict=True))


def of_eigenvalues(function, matrix):
    values, vectors = np.linalg.eigh(matrix)
    return vectors * function(values) @ vectors.T


def plain(signal):
    count, samples = signal.shape
    levels = np.log(np.percentile(np.abs(signal), 95, axis=1))
    signal = (signal - signal.mean(1, keepdims=True)) / np.exp(levels.mean())
    taper = scipy.signal.windows.tukey(2 * samples + 1, 0.1)[1::2]
    bins = np.fft.rfft(signal * taper, 1000)[:, 3:228] / samples**0.5
    rows, whitened = [], []
    for low, high in BANDS:
        band = bins[:, 5 * (low - 1) : 5 * high]
        covariance = (band @ band.conj().T).real / band.shape[1]
        covariance += SHRINKAGE * (np.trace(covariance) + 1e-5 * count) * np.eye(count)
        logarithm = of_eigenvalues(np.log, covariance)
        logarithm -= np.trace(logarithm) / count * np.eye(count)
        rows.append(logarithm @ (SHARES / np.sqrt(np.maximum(SHARES.sum(0), 1))))
        whitened.append(of_eigenvalues(lambda values: values**-0.5, covariance) @ band)
    power, white = (np.abs(part).reshape(count, 45, 5) ** 2 for part in (bins, np.hstack(whitened)))
    means = np.pad(signal, ((0, 0), (0, 1000 - samples))).reshape(count, 25, 40).mean(2)
    return {
        "spectrum": np.log(power.mean(2) + 1e-4) + 1.5 * np.log(np.arange(1, 46) / 8) + 1,
        "whitened": 2 * np.log(white.mean(2) + 1e-2) + 0.4,
        "peaks": np.tile(5 * np.log(white.mean(0).max(1) + 1e-2) - 0.7, (count, 1)),
        "covariance": 4 * np.hstack(rows),
        "waveform": 1.5 * np.arcsinh(4 * (means - means.mean(0))),
        "amplitude": 3 * (levels - levels.mean())[:, None],
    }


@pytest.mark.parametrize("samples", [1000, 800])
def test_every_descriptor_matches_its_plain_form(samples):
    ours, theirs = described(microvolts(samples)), plain(microvolts(samples))
    for name in SIZES:
        assert theirs[name].std() > 0.3, name
        np.testing.assert_allclose(ours[name], theirs[name], atol=0.02, err_msg=name)


@pytest.mark.parametrize("samples", [1000, 800])
def test_the_product_that_accelerators_use_equals_the_fft(samples, monkeypatch):
    results = []
    for by_fft in (True, False):
        monkeypatch.setattr(descriptors, "on_one_cpu", lambda by_fft=by_fft: by_fft)
        results.append(descriptors._fourier(np.float32(microvolts(samples))))
    np.testing.assert_allclose(*results, atol=1e-5 * np.abs(results[0]).max())


@pytest.mark.parametrize(("channels", "rank"), [(1, 1), (19, 19), (64, 30), (256, 30)])
def test_the_ladder_gives_the_logarithm_and_the_inverse_root(channels, rank):
    factor = np.random.default_rng(0).normal(size=(channels, rank)) * np.geomspace(1, 1e-3, rank)
    matrix = factor @ factor.T / (factor**2).sum()
    logarithm, root = jax.jit(descriptors.matrix_functions)(np.float32(matrix))
    np.testing.assert_allclose(logarithm, of_eigenvalues(lambda x: np.log1p(x / SHRINKAGE), matrix), atol=0.01)
    undone = root @ of_eigenvalues(lambda x: (x + SHRINKAGE) ** 0.5, matrix)
    np.testing.assert_allclose(undone, np.eye(channels), atol=0.01)


def test_the_unit_and_absent_channels_change_nothing():
    signal, present = microvolts(), np.arange(7) != 2
    alone = described(signal[present], shares=SHARES[present])
    signal[2] = 1000 * signal[3]
    among = described(signal * 1e-3, present)
    for name in SIZES:
        np.testing.assert_allclose(among[name][present], alone[name], atol=5e-3, err_msg=name)
        assert not among[name][2].any()


def test_whitening_lifts_a_weak_rhythm_out_of_shared_noise():
    rng = np.random.default_rng(0)
    signal = 30 * rng.normal(size=1000) + rng.normal(size=(7, 1000))
    signal[5] += np.sin(2 * np.pi * 17 * np.arange(1000) / 200)
    parts = described(signal)
    assert parts["whitened"][5].argmax() == 17 - 1
    assert parts["spectrum"][5].argmax() != 17 - 1


def test_sites_lie_at_their_electrodes_and_unplaced_channels_take_them_in_turn():
    positions = positions_of(tuple(SITES))
    np.testing.assert_allclose(positions[:, 0] * 1000, list(SITES.values()), atol=0.51)
    assert site_shares(positions).argmax(1).tolist() == list(range(20))
    positions[[4, 9]] = np.nan
    np.testing.assert_array_equal(site_shares(positions)[np.array([4, 9])], np.eye(20)[:2])
    np.testing.assert_allclose(site_shares(positions_of(("F7-O2",)))[0, np.array([2, 19])], 0.5, atol=0.15)


def test_gating_the_kernel_equals_gating_the_descriptors():
    structure, state = nnx.split(Descriptors(TSPSettings(**MINUTE_TSP), Initialiser(jax.random.key(0))))
    state = jax.tree.map(lambda leaf: leaf + np.float32(np.random.default_rng(0).normal(0, 0.1, leaf.shape)), state)
    values = np.random.default_rng(1).normal(size=(2, 3, descriptors.WIDTH)).astype(np.float32)

    def gated(state):
        gates = jnp.exp(10 * state["gates"][...])
        gates = jnp.concatenate([jnp.full(size, gate) for size, gate in zip(SIZES.values(), gates, strict=True)])
        gates /= jnp.sqrt(jnp.mean(jnp.exp(20 * state["gates"][...])))
        return jnp.sin((values * gates) @ state["kernel"][...] + state["bias"][...]).sum()

    ours = jax.value_and_grad(lambda state: jnp.sin(nnx.merge(structure, state)(values, Mode())).sum())(state)
    for one, other in zip(jax.tree.leaves(ours), jax.tree.leaves(jax.value_and_grad(gated)(state)), strict=True):
        np.testing.assert_allclose(one, other, rtol=1e-3, atol=1e-4)


def test_kept_descriptions_give_the_same_features_as_the_signal():
    spec = InputSpec(channels=7, samples=2400, sfreq=200, outputs=2)
    network = TSP(spec, TSPSettings(**MINUTE_TSP), nnx.Rngs(0))
    signal = np.float32(np.stack([microvolts(2400), microvolts(2400)[::-1]]) / 100)
    scales = np.random.default_rng(0).uniform(1, 3, (2, 7, 3)).astype(np.float32)
    inputs = Inputs(signal, np.ones((2, 7), bool), POSITIONS, scales)
    kept = jax.jit(network.describe)(inputs)
    for piece, part in enumerate(np.split(signal, [1000, 2000], axis=2)):
        alone = describe(Channels(part, scales[..., piece], inputs.present, SHARES))
        np.testing.assert_allclose(kept[:, :, piece], alone, atol=5e-3)
    features = jax.jit(lambda inputs: network.features(inputs, Mode()))
    np.testing.assert_allclose(
        features(inputs._replace(signal=signal[..., :0], described=kept)), features(inputs), atol=1e-3
    )


def test_ladders_that_are_spread_over_the_cores_give_what_one_does():
    factors = np.random.default_rng(0).normal(size=(19, 2, 48, 30)).astype(np.float32)
    matrices, results = factors @ factors.mT / (48 * 30), []
    for devices in (1, 2):
        with tracing_for(Platform("cpu", devices)):
            results.append(jax.jit(descriptors.matrix_functions)(matrices))
    np.testing.assert_allclose(*results, rtol=1e-4, atol=1e-3)
