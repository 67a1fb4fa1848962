"""TSP's channel masks and its two losses, as functions of arrays."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxeeg.batch import Batch
from jaxeeg.models.tsp.settings import FRAMES


class Mask(NamedTuple):
    """Each window's channels in a random order, with the visible ones first and the bad ones last."""

    order: jax.Array  # (batch, channels): the channel in each place
    visible: jax.Array  # (batch, channels) bool, by place
    masked: jax.Array  # (batch, channels) bool, by place; a bad channel is neither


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
    return over_masked(((predicted - target) ** 2).mean(-1, keepdims=True), masked)[0]


def temporal_loss(predicted: jax.Array, target: jax.Array, negatives: str) -> jax.Array:
    """InfoNCE (the paper's Eq. 3) between (batch, frames, features) predictions and targets."""
    return _cross_entropies(predicted, target, negatives).mean()


def within_groups(predicted: jax.Array, target: jax.Array, negatives: str, groups: jax.Array) -> dict[str, jax.Array]:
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


def over_masked(values: jax.Array, masked: jax.Array) -> jax.Array:
    """(batch, channels, features) -> (features,): the mean over windows of the mean over their masked channels."""
    return (values * (masked / masked.sum(1, keepdims=True))[..., None]).sum(1).mean(0)
