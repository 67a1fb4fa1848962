"""TSP's pretraining objective, from 16-bit samples to the two losses. All of it runs on the device."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxeeg.batch import Batch
from jaxeeg.models.contract import Mode
from jaxeeg.models.scaling import scaled
from jaxeeg.models.tsp import descriptors
from jaxeeg.models.tsp.descriptors import Channels
from jaxeeg.models.tsp.pretrainer import Pretrainer
from jaxeeg.models.tsp.settings import FRAMES, SAMPLES, ObjectiveSettings
from jaxeeg.models.tsp.sites import by_site, site_shares
from jaxeeg.models.tsp.spectrogram import frame_magnitudes


class Mask(NamedTuple):
    """Each window's channels in a random order, with the visible ones first and the bad ones last."""

    order: jax.Array  # (batch, channels): the channel in each place
    visible: jax.Array  # (batch, channels) bool, by place
    masked: jax.Array  # (batch, channels) bool, by place; a bad channel is neither


class Forward(NamedTuple):
    """What the losses compare. The pair of a loss that is switched off is None."""

    embedded: jax.Array  # (batch, slots, width)
    summary: jax.Array  # (batch, width)
    spatial: tuple[jax.Array, jax.Array] | None  # predicted and true, (batch, channels, features), by place
    temporal: tuple[jax.Array, jax.Array] | None  # predicted and true, (batch, frames, features)


def draw_mask(key: jax.Array, batch: Batch, like: jax.Array | None = None) -> Mask:
    """With `like`, (batch,), each window takes the draw of that row."""
    good = (batch.rows["scales"] > 0).all(1)  # (batch, channels)
    windows, channels = good.shape
    places = jnp.arange(channels)
    # Drawn channel by channel, so that padding the montage does not change the draw.
    lots = jax.random.uniform(key, (channels, windows)).T
    lots = jnp.where(good, lots if like is None else lots[like], 2.0)
    # Ranks by comparison, because sorting is slow on CPU.
    ahead = (lots[:, None] < lots[..., None]) | ((lots[:, None] == lots[..., None]) & (places < places[:, None]))
    order = ((ahead.sum(-1)[:, None] == places[:, None]) * places).sum(-1)
    count = good.sum(1, keepdims=True)
    total = batch.shared["channels"]
    shown = jnp.clip((batch.shared["slots"].sum() * count + total // 2) // total, 1, count - 1)
    return Mask(order, places < shown, (places >= shown) & (places < count))


def weighted_sum(values: jax.Array, axis: int, where: jax.Array | None = None) -> jax.Array:
    """The paper's pooling: each feature is summed along `axis` under the softmax of its own values."""
    scores = values if where is None else jnp.where(where, values, -1e30)
    weights = jnp.exp(scores - jax.lax.stop_gradient(scores.max(axis, keepdims=True)))
    return (weights * values).sum(axis) / weights.sum(axis)


def spatial_loss(predicted: jax.Array, target: jax.Array, masked: jax.Array) -> jax.Array:
    """The mean squared error over masked channels. Each window counts once, however many channels it has."""
    return _over_masked(((predicted - target) ** 2).mean(-1, keepdims=True), masked)[0]


def temporal_loss(predicted: jax.Array, target: jax.Array, negatives: str) -> jax.Array:
    """InfoNCE (the paper's Eq. 3) between (batch, frames, features) predictions and targets."""
    return _cross_entropies(predicted, target, negatives).mean()


def _within_groups(predicted: jax.Array, target: jax.Array, negatives: str, groups: jax.Array) -> dict[str, jax.Array]:
    """Sums, over the windows that are not alone in their group, of the loss against it and of that loss's chance."""
    together = groups[:, None] == groups
    sizes = together.sum(1)
    parts: dict[str, jax.typing.ArrayLike] = {
        "within_loss": _cross_entropies(predicted, target, negatives, together).mean(1),
        "within_chance": jnp.log(sizes - 1 + temporal_candidates(negatives, 1)),
        "within_count": 1.0,
    }
    return {name: jnp.where(sizes > 1, values, 0).sum() for name, values in parts.items()}


def _cross_entropies(
    predicted: jax.Array, target: jax.Array, negatives: str, among: jax.Array | None = None
) -> jax.Array:
    """-> (batch, frames). `among`, (batch, batch) bool, limits the windows that each takes its negatives from."""
    positive = (predicted * target).sum(-1)
    candidates = []
    if negatives != "batch":
        candidates.append(jnp.einsum("bjd,bkd->bjk", predicted, target))
    if negatives != "time":
        # In this order devices gather the targets, which have no gradient to send back, and not the predictions.
        others = jnp.einsum("cjd,bjd->bjc", target, predicted)
        if among is not None:
            others = jnp.where(among[:, None], others, -1e30)
        own = jnp.eye(len(target), dtype=bool)[:, None]
        candidates.append(jnp.where(own, -1e30, others) if negatives == "both" else others)
    return jax.nn.logsumexp(jnp.concatenate(candidates, axis=-1), axis=-1) - positive


def temporal_candidates(negatives: str, batch_size: int) -> int:
    """How many frames the right one is picked from; the logarithm is the loss of guessing."""
    return {"time": FRAMES, "batch": batch_size, "both": FRAMES + batch_size - 1}[negatives]


@dataclass(frozen=True)
class TSPObjective:
    settings: ObjectiveSettings

    def __call__(self, model: Pretrainer, batch: Batch, mode: Mode) -> tuple[jax.Array, dict[str, jax.Array]]:
        mask = draw_mask(mode.next_key(), batch)
        losses = self._losses(self.forward(model, batch, mask, mode), mask)
        weights = self.settings.spatial_weight, self.settings.temporal_weight
        return weights[0] * losses["loss_spatial"] + weights[1] * losses["loss_temporal"], losses

    def validate(self, model: Pretrainer, batch: Batch, mode: Mode) -> dict[str, jax.Array]:
        """The losses, with what their baselines and the check for collapse need.

        `batch.shared["groups"]`, (batch,), is the first row of the group of windows that each belongs to.
        """
        # A group shares its mask, or the paper's targets, made of the visible channels, would give themselves away.
        groups = batch.shared["groups"]
        mask = draw_mask(mode.next_key(), batch, like=groups)
        forward = self.forward(model, batch, mask, mode)
        measures = self._losses(forward, mask)
        if forward.spatial is not None:
            target = forward.spatial[1]
            measures["target_mean"] = _over_masked(target, mask.masked)
            measures["target_power"] = spatial_loss(jnp.zeros(()), target, mask.masked)
        if forward.temporal is not None and self.settings.negatives != "time":
            measures |= _within_groups(*forward.temporal, self.settings.negatives, groups)
        summary = forward.summary
        measures["spread"] = jnp.sqrt(summary.var(0).mean() / jnp.maximum((summary**2).mean(), 1e-30))
        return measures

    def forward(self, model: Pretrainer, batch: Batch, mask: Mask, mode: Mode) -> Forward:
        slots, encoder = len(batch.shared["slots"]), model.encoder
        visible, good = mask.visible[:, :slots], mask.visible | mask.masked
        placing = jax.nn.one_hot(mask.order, mask.order.shape[1])
        codes, shares = (placing @ of(batch.shared["positions"]) for of in (encoder.code, site_shares))
        past, future = (Channels(*_half(batch, half, mask.order), good, shares) for half in (0, 1))
        shown = _first(past, slots)._replace(present=visible)
        class_token, embedded = encoder(
            encoder.tokenize(encoder.describe(shown), mode) + codes[:, :slots], visible, mode
        )
        summary = weighted_sum(embedded, 1, visible[..., None])
        spatial = temporal = None
        if self.settings.spatial_weight:
            padded = jnp.pad(embedded, ((0, 0), (0, codes.shape[1] - slots), (0, 0)))
            tokens = jnp.where(mask.visible[..., None], padded, class_token[:, None]) + codes
            spatial = model.reconstruction(model.decoder(tokens, good, mode), mode), _spatial_target(model, past)
        if self.settings.temporal_weight and model.predicts_descriptors:
            # The target takes all channels. Made of the visible ones, it would give itself away by the mask.
            predicted = by_site(model.future(embedded, mode), shown.shares, visible) / descriptors.WIDTH
            target = by_site(descriptors.describe(future), shares, good)
            temporal = predicted.reshape(len(good), 1, -1), target.reshape(len(good), 1, -1)
        elif self.settings.temporal_weight:
            frames = model.target(frame_magnitudes(future.signal[:, :slots]))
            temporal = model.predict_future(summary, mode), weighted_sum(frames, 1, visible[..., None, None])
        return Forward(embedded, summary, spatial, temporal)

    def _losses(self, forward: Forward, mask: Mask) -> dict[str, jax.Array]:
        off = jnp.zeros(())
        return {
            "loss_spatial": spatial_loss(*forward.spatial, mask.masked) if forward.spatial else off,
            "loss_temporal": temporal_loss(*forward.temporal, self.settings.negatives) if forward.temporal else off,
        }


def _half(batch: Batch, half: int, order: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The scaled signal, (batch, channels, SAMPLES), and its scales, (batch, channels), by place."""
    signal = batch.rows["signal"][:, half * SAMPLES : (half + 1) * SAMPLES].swapaxes(1, 2)
    pick = jax.vmap(lambda values, rows: values.at[rows].get(mode="promise_in_bounds"))
    scales = pick(batch.rows["scales"][:, half], order)
    return scaled(pick(signal, order), scales[..., None]), scales


def _first(channels: Channels, count: int) -> Channels:
    return Channels(*(part[:, :count] for part in channels))


def _spatial_target(model: Pretrainer, past: Channels) -> jax.Array:
    """(batch, channels, features): the descriptors among all channels, or the paper's normalised BIOT embedding."""
    if model.predicts_descriptors:
        return descriptors.describe(past)
    target = weighted_sum(model.target(frame_magnitudes(past.signal)), 2)
    return (target - target.mean(-1, keepdims=True)) * jax.lax.rsqrt(target.var(-1, keepdims=True) + 1e-6)


def _over_masked(values: jax.Array, masked: jax.Array) -> jax.Array:
    """(batch, channels, features) -> (features,): the mean over windows of the mean over their masked channels."""
    return (values * (masked / masked.sum(1, keepdims=True))[..., None]).sum(1).mean(0)
