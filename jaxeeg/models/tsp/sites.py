"""Twenty fixed places on the scalp, which give any montage the same width while keeping where a signal was."""

import jax
import jax.numpy as jnp
import numpy as np

# The 10-20 electrodes and Oz, in millimetres in the head frame.
SITES = {
    "Fp1": (-31, 115, 28),
    "Fp2": (28, 115, 28),
    "F7": (-72, 73, 26),
    "F3": (-52, 87, 79),
    "Fz": (-1, 93, 103),
    "F4": (50, 87, 77),
    "F8": (71, 75, 25),
    "T7": (-86, 15, 31),
    "C3": (-67, 23, 105),
    "Cz": (-1, 28, 140),
    "C4": (65, 24, 104),
    "T8": (83, 15, 31),
    "P7": (-74, -42, 41),
    "P3": (-55, -44, 100),
    "Pz": (-2, -45, 127),
    "P4": (54, -44, 101),
    "P8": (71, -42, 41),
    "O1": (-32, -81, 55),
    "Oz": (-2, -83, 61),
    "O2": (28, -80, 55),
}
_REACH = 0.02  # metres


def site_shares(positions: jax.Array) -> jax.Array:
    """(channels, 2, 3) -> (channels, sites): each channel shared out among the sites near its two ends.

    Channels without coordinates take the sites in turn.
    """
    placed = jnp.isfinite(positions).all((1, 2))
    by_distance = jax.nn.softmax(-_squared_distances(positions) / (2 * _REACH**2)).mean(1)
    return jnp.where(placed[:, None], by_distance, jax.nn.one_hot((jnp.cumsum(~placed) - 1) % len(SITES), len(SITES)))


def site_weights(shares: jax.Array, present: jax.Array) -> jax.Array:
    """Shares, ([batch,] channels, sites), and (batch, channels) -> (batch, channels, sites).

    A site with n channels sums them over the root of n, so that a dense cap does not outweigh a sparse one.
    """
    weights = shares * present[..., None]
    return weights * jax.lax.rsqrt(jnp.maximum(weights.sum(1, keepdims=True), 1))


def by_site(values: jax.Array, shares: jax.Array, present: jax.Array) -> jax.Array:
    """(batch, channels, features) -> (batch, sites, features)."""
    return site_weights(shares, present).swapaxes(1, 2) @ values


def site_means(positions: jax.Array, present: jax.Array) -> jax.Array:
    """(channels, 2, 3) and (batch, channels) -> (batch, sites, channels): weights that average each site's channels.

    A site without any borrows from the nearest, so that a dead electrode or another cap leaves no hole.
    """
    nearness = jnp.exp(-jnp.sqrt(_squared_distances(positions)) / _REACH).mean(1)
    weights = (site_shares(positions) + 0.01 * nearness).T * present[:, None]
    return weights / jnp.maximum(weights.sum(-1, keepdims=True), 1e-30)


def _squared_distances(positions: jax.Array) -> jax.Array:
    """(channels, 2, 3) -> (channels, 2, sites). A channel without coordinates lies in the middle of the head."""
    offsets = jnp.nan_to_num(positions)[:, :, None] - np.array(list(SITES.values()), np.float32) / 1000
    return (offsets**2).sum(-1)
