"""TSP against a plain statement of its paper, and what its losses must not depend on."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from flax import nnx

from jaxeeg.batch import Batch
from jaxeeg.io.channels.electrodes import positions_of
from jaxeeg.jobs.pretrain.config import pretrain_config
from jaxeeg.models.contract import Inputs, InputSpec, Mode
from jaxeeg.models.layers.random import Initialiser
from jaxeeg.models.platform import Platform, tracing_for
from jaxeeg.models.tsp.descriptors import Channels, describe
from jaxeeg.models.tsp.dynamic_cnn import DynamicCNN
from jaxeeg.models.tsp.network import TSP
from jaxeeg.models.tsp.settings import TSPSettings
from jaxeeg.models.tsp.sites import by_site, site_shares
from jaxeeg.objectives.contract import pretraining_def
from jaxeeg.objectives.tsp import ObjectiveSettings, TSPObjective
from jaxeeg.objectives.tsp_losses import draw_mask, temporal_candidates, temporal_loss
from tests.support import MINUTE_TSP

NAMES = ("Fz", "C3", "C4", "Pz", "O1", "O2")
AS_PUBLISHED = TSPSettings(**MINUTE_TSP, tokenizer="cnn", channel_code="index", cnn_filters=2, cnn_features=3)
DEFAULT = TSPSettings(**MINUTE_TSP)
KEY = jax.random.key(3)


def batch_of(width=6, slots=3, windows=4):
    """Six channels, of which three are visible. One is bad in the first window; any others are padding."""
    signal = np.random.default_rng(0).normal(size=(windows, 2000, 6)).cumsum(1).astype(np.float16)
    scales = np.percentile(np.abs(signal.reshape(windows, 2, 1000, 6).astype(float)), 95, axis=2).astype(np.float16)
    signal[0, 17, 2], scales[0, 0, 2] = np.nan, 0
    padding = ((0, 0), (0, 0), (0, width - 6))
    rows = {"signal": np.pad(signal, padding, constant_values=77), "scales": np.pad(scales, padding)}
    positions = np.pad(positions_of(NAMES), padding[::-1]).astype(np.float32)
    return Batch(rows, {"positions": positions, "slots": np.arange(slots) < 3, "channels": np.int32(6)})


def pretrainer_def(settings, needs_frames=False):
    objective = TSPObjective(ObjectiveSettings(negatives="time" if needs_frames else "batch"))
    return pretraining_def(objective, TSP, settings, 200)


@functools.cache
def weights_of(settings, needs_frames=False):
    """Initial weights, jittered so that no bias is zero and no gain one."""
    weights = jax.jit(pretrainer_def(settings, needs_frames).initial)(jax.random.key(0))
    rng = np.random.default_rng(1)
    return {name: np.float32(value + 0.05 * rng.normal(size=value.shape)) for name, value in weights.items()}


@functools.partial(jax.jit, static_argnums=(0, 1))
def forward(settings, objective, weights, batch):
    model = pretrainer_def(settings, objective.needs_frames).module(weights)
    mask = draw_mask(Mode(KEY).next_key(), batch)
    return (
        mask,
        TSPObjective(objective).forward(model, batch, mask, Mode()),
        TSPObjective(objective)(model, batch, Mode(KEY)),
    )


def norm(values, weights=None, name=None, xp=np):
    plain = (values - values.mean(-1, keepdims=True)) / xp.sqrt(
        values.var(-1, keepdims=True) + (1e-5 if name else 1e-6)
    )
    return plain * weights[f"{name}/scale"] + weights[f"{name}/bias"] if name else plain


def plain_cnn(weights, flat, pool=8, xp=np):
    """Equations 1 and 2 for one channel's (909,) magnitudes."""

    def pooled(maps):
        active = xp.where(maps > 0, maps, 0.01 * maps)
        return active[:, : maps.shape[1] // pool * pool].reshape(len(maps), -1, pool).mean(-1)

    scales = [
        pooled(
            xp.stack([xp.correlate(flat, taps, "valid") for taps in weights[f"taps/{i}"]])
            + weights["tap_bias"][i][:, None]
        )
        for i in range(3)
    ]
    joined = norm(xp.concatenate(scales, axis=1), weights, "joined_norm", xp)
    mixed = pooled(weights["mixing"] @ joined + weights["mixing_bias"][:, None])
    return norm(mixed.ravel(), weights, "norm", xp) @ weights["projection/kernel"]


def plain_transformer(weights, tokens, name):
    def dense(values, layer):
        return values @ weights[f"{name}/blocks/0/{layer}/kernel"] + weights[f"{name}/blocks/0/{layer}/bias"]

    def normed(values, layer):
        return norm(values, weights, f"{name}/blocks/0/{layer}")

    query, key, value = np.split(dense(normed(tokens, "before_attention"), "query_key_value"), 3, axis=1)
    heads = [
        scipy.special.softmax(query[:, h] @ key[:, h].T / 8**0.5, axis=1) @ value[:, h]
        for h in (slice(8), slice(8, 16))
    ]
    tokens = tokens + normed(dense(np.hstack(heads), "attention_output"), "after_attention")
    hidden = dense(normed(tokens, "before_mlp"), "expand")
    return norm(
        tokens + normed(dense(hidden * scipy.special.ndtr(hidden), "contract"), "after_mlp"), weights, f"{name}/norm"
    )


def plain_losses(weights, window, scales, visible, masked):
    """The paper's two losses for one (2000, channels) window, with no padding and no batching."""
    halves = np.nan_to_num(
        window.astype(float).reshape(2, 1000, -1) / np.where(scales > 0, scales, 1)[:, None]
    ).swapaxes(1, 2)
    past, future = np.abs(
        np.fft.rfft(np.stack([halves[..., start : start + 200] for start in range(0, 801, 100)], axis=2))
    )

    def weighted(values, axis):
        return (values * scipy.special.softmax(values, axis=axis)).sum(axis)

    def biot(spectra):
        return spectra @ weights["target_kernel"] + weights["target_bias"]

    angles = np.arange(6)[:, None] / 10_000 ** (np.arange(8) / 8)
    code = np.hstack([np.sin(angles), np.cos(angles)])
    cnn = {name.removeprefix("encoder/tokenizer/"): value for name, value in weights.items()}
    tokens = [plain_cnn(cnn, past[channel].ravel()) + code[channel] for channel in visible]
    first, *embedded = plain_transformer(
        weights, np.array([weights["encoder/class_token"], *tokens]), "encoder/transformer"
    )
    decoded = plain_transformer(weights, np.array(embedded + [first] * len(masked)) + code[visible + masked], "decoder")
    predicted = decoded[len(visible) :] @ weights["reconstruction/kernel"] + weights["reconstruction/bias"]
    spatial = np.mean((predicted - norm(weighted(biot(past[masked]), 1))) ** 2)
    summary, frames = weighted(np.array(embedded), 0), weighted(biot(future[visible]), 0)
    projections = weights["future/kernel"].reshape(16, 9, 256) / 64
    bilinear = np.array([[np.exp(frames[k] @ (summary @ projections[:, j])) for k in range(9)] for j in range(9)])
    return spatial, -np.mean(np.log(np.diag(bilinear) / bilinear.sum(1)))


def test_both_losses_match_a_plain_statement_of_the_paper():
    weights, batch = weights_of(AS_PUBLISHED), batch_of()
    objective = ObjectiveSettings(negatives="time", spatial_weight=0.8, temporal_weight=0.2)
    mask, _, (loss, parts) = jax.device_get(forward(AS_PUBLISHED, objective, weights, batch))
    each = [
        plain_losses(weights, window, scales, order[visible].tolist(), order[masked].tolist())
        for window, scales, order, visible, masked in zip(
            batch.rows["signal"], batch.rows["scales"], *mask, strict=True
        )
    ]
    spatial, temporal = np.mean(each, axis=0)
    assert abs(temporal - np.log(9)) > 1e-3  # the comparison would be empty at chance
    np.testing.assert_allclose(
        [parts["loss_spatial"], parts["loss_temporal"], loss],
        [spatial, temporal, 0.8 * spatial + 0.2 * temporal],
        rtol=2e-5,
    )


@pytest.mark.parametrize("negatives", ["time", "batch", "both"])
def test_each_kind_of_negative(negatives):
    predicted, target = np.random.default_rng(0).normal(size=(2, 5, 9, 4)).astype(np.float32)
    losses = []
    for window, frame in np.ndindex(5, 9):
        in_time, in_batch = {(window, other) for other in range(9)}, {(other, frame) for other in range(5)}
        candidates = {"time": in_time, "batch": in_batch, "both": in_time | in_batch}[negatives]
        scores = {place: np.exp(predicted[window, frame] @ target[place]) for place in candidates}
        losses.append(-np.log(scores[window, frame] / sum(scores.values())))
    assert jax.jit(temporal_loss, static_argnums=2)(predicted, target, negatives) == pytest.approx(
        np.mean(losses), rel=1e-5
    )
    assert temporal_candidates(negatives, 5) == len(candidates)


@pytest.mark.parametrize(("pool", "platform"), [(8, "cpu"), (5, "cpu"), (5, "tpu")])
def test_the_cnns_gradients_match_the_plain_form(pool, platform):
    cnn = DynamicCNN(AS_PUBLISHED.replace(cnn_pool=pool), Initialiser(KEY))
    structure, state = nnx.split(cnn)
    spectra = np.random.default_rng(0).gamma(1, 3, (1, 2, 9, 101)).astype(np.float32)

    def plain(state):
        weights = {"/".join(map(str, path)): variable[...] for path, variable in nnx.to_flat_state(state)}
        return jnp.sin(jax.vmap(lambda flat: plain_cnn(weights, flat, pool, jnp))(spectra.reshape(2, -1))).sum()

    def loss(state):
        with tracing_for(Platform(platform)):
            return jnp.sin(nnx.merge(structure, state)(spectra, Mode())).sum()

    fast = jax.jit(jax.value_and_grad(loss))(state)
    for ours, theirs in zip(
        jax.tree.leaves(fast), jax.tree.leaves(jax.jit(jax.value_and_grad(plain))(state)), strict=True
    ):
        np.testing.assert_allclose(ours, theirs, atol=1e-3 * np.abs(theirs).max())


def test_each_window_draws_its_own_channels_and_a_bad_one_is_neither_input_nor_target():
    order, visible, masked = jax.device_get(jax.jit(draw_mask)(KEY, batch_of(windows=300)))
    assert (np.sort(order) == np.arange(6)).all()
    assert (visible[1:].sum(1) == 3).all()
    assert (visible[1:] != masked[1:]).all()
    assert sorted(order[0][visible[0] | masked[0]]) == [0, 1, 3, 4, 5]
    np.testing.assert_allclose(np.bincount(order[visible]) / 300, 0.5, atol=0.1)


@pytest.mark.parametrize(("settings", "negatives"), [(AS_PUBLISHED, "time"), (DEFAULT, "batch")])
def test_the_encoder_sees_neither_masked_channels_nor_the_future(settings, negatives):
    objective = ObjectiveSettings(negatives=negatives, spatial_weight=0.8, temporal_weight=0.2)
    run, batch = functools.partial(forward, settings, objective, weights_of(settings)), batch_of(slots=3)
    mask, before, (loss, _) = jax.device_get(run(batch))
    for window, order in enumerate(mask.order):
        batch.rows["signal"][window, :, order[mask.masked[window]]] = np.random.default_rng(window).normal(size=2000)
    batch.rows["signal"][:, 1000:] *= -0.3
    batch.rows["scales"][:, 1] *= 2
    for window, order in enumerate(mask.order):
        batch.rows["scales"][window, 0, order[mask.masked[window]]] *= 3
    _, after, (other_loss, _) = jax.device_get(run(batch))
    np.testing.assert_array_equal(after.embedded[mask.visible[:, :3]], before.embedded[mask.visible[:, :3]])
    assert other_loss != loss
    batch.rows["signal"][1, :500, mask.order[1, 0]] = 0
    assert not np.allclose(run(batch)[1].embedded[1], before.embedded[1], atol=1e-3)


def test_descriptor_targets_take_all_channels_so_that_the_mask_cannot_give_them_away():
    objective, batch = ObjectiveSettings(spatial_weight=0.8, temporal_weight=0.2), batch_of(slots=3)
    mask, result, (_, losses) = jax.device_get(forward(DEFAULT, objective, weights_of(DEFAULT), batch))
    scales, shares = batch.rows["scales"].astype(np.float32), site_shares(batch.shared["positions"])
    good, halves = (scales > 0).all(1), np.nan_to_num(batch.rows["signal"].reshape(4, 2, 1000, 6).swapaxes(2, 3))
    past, future = (
        describe(Channels(halves[:, i] / np.maximum(scales[:, i, :, None], 1e-9), scales[:, i], good, shares))
        for i in (0, 1)
    )
    past = np.take_along_axis(np.asarray(past), mask.order[..., None], 1)
    future = np.asarray(by_site(future, shares, good)).reshape(4, -1)
    np.testing.assert_allclose(result.spatial[1], past, atol=0.01)
    np.testing.assert_allclose(result.temporal[1][:, 0], future, atol=0.01)
    errors = [np.mean((result.spatial[0] - past)[window, masked] ** 2) for window, masked in enumerate(mask.masked)]
    picked = np.diag(scipy.special.log_softmax(result.temporal[0][:, 0] @ future.T, axis=1))
    np.testing.assert_allclose(
        [losses["loss_spatial"], losses["loss_temporal"]], [np.mean(errors), -picked.mean()], 1e-3
    )


@pytest.mark.parametrize("negatives", ["batch", pytest.param("both", marks=pytest.mark.slow)])
def test_padding_changes_no_loss_or_gradient(negatives):
    objective = ObjectiveSettings(negatives=negatives)
    model_def, start = (of(DEFAULT, objective.needs_frames) for of in (pretrainer_def, weights_of))

    @jax.jit
    @jax.value_and_grad
    def loss(weights, batch):
        return TSPObjective(objective)(model_def.module(weights), batch, Mode(KEY))[0]

    tight, padded = (jax.device_get(loss(start, batch)) for batch in (batch_of(), batch_of(width=9, slots=5)))
    assert np.abs(tight[1]["encoder/class_token"]).max() > 0
    for one, other in zip(jax.tree.leaves(tight), jax.tree.leaves(padded), strict=True):
        np.testing.assert_allclose(one, other, atol=1e-3 * np.abs(one).max() + 1e-7, equal_nan=False)


@functools.cache
def features_of(settings, samples):
    network = TSP(InputSpec(channels=6, samples=samples, sfreq=200, outputs=2), settings, nnx.Rngs(0))
    return jax.jit(
        lambda signal, positions: network.features(Inputs(signal, jnp.ones(signal.shape[:2], bool), positions), Mode())
    )


@pytest.mark.parametrize(("code", "is_invariant"), [("position", True), ("index", False)])
def test_with_positions_the_order_of_channels_changes_nothing(code, is_invariant):
    features, order = features_of(DEFAULT.replace(channel_code=code), 1000), [4, 0, 5, 2, 1, 3]
    signal, positions = np.random.default_rng(0).normal(size=(2, 6, 1000)).astype(np.float32), positions_of(NAMES)
    assert (
        np.allclose(features(signal[:, order], positions[order]), features(signal, positions), atol=1e-3)
        == is_invariant
    )
    assert not np.allclose(features(signal, positions[order]), features(signal, positions), atol=1e-3)


@pytest.mark.parametrize("settings", [AS_PUBLISHED, DEFAULT])
def test_a_long_window_is_the_mean_of_its_pieces_weighted_by_their_frames(settings):
    features, positions = features_of(settings, 1000), positions_of(NAMES)
    signal = np.random.default_rng(0).normal(size=(1, 6, 1450)).astype(np.float32)
    expected = (9 * features(signal[..., :1000], positions) + 3 * features(signal[..., 1000:], positions)) / 12
    np.testing.assert_allclose(features(signal, positions), expected, atol=1e-4)


def test_the_paper_preset_is_the_papers():
    config = pretrain_config(None, {"model": "paper", "data": ["somewhere"]})
    shapes = {name: shape.shape for name, shape in pretrainer_def(config.network).shapes.items()}
    assert [shapes[f"encoder/tokenizer/taps/{i}"] for i in range(3)] == [(8, 50), (8, 25), (8, 12)]
    assert shapes["encoder/tokenizer/projection/kernel"] == (4 * 41, 512)
    assert sum(name.endswith("expand/kernel") for name in shapes) == 12 + 6
    assert (config.batch_size, config.epochs, config.optimizer.learning_rate, config.optimizer.warmup * 70) == (
        2048,
        70,
        1e-5,
        40,
    )
    assert (config.objective.negatives, config.network.channel_code, config.preprocessing.highpass) == (
        "time",
        "index",
        None,
    )
