"""The few shapes that pretraining batches are padded to, since every shape costs a compilation."""

import math
from collections.abc import Mapping, Sequence
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from jaxeeg.data.settings import Masking

MOST_SHAPES = 7  # on an accelerator validation takes one more, which makes eight compilations
_QUANTILES = 200  # enough to give the share of padding to a tenth of a percent


class Shape(NamedTuple):
    """What a compiled step depends on."""

    width: int  # channels, padding included
    slots: int  # visible channels, padding included

    @property
    def tokens(self) -> int:
        """The work of a window: the encoder runs on the slots, and the decoder on the whole width."""
        return self.width + self.slots

    def holds(self, other: "Shape") -> bool:
        return self.width >= other.width and self.slots >= other.slots


def visible_count(masking: Masking, channels: int, level: float) -> int:
    """The visible count at a quantile of its distribution. At least one channel is visible, and one masked."""
    normal = NormalDist(masking.mean, masking.deviation)
    low, high = normal.cdf(masking.low), normal.cdf(masking.high)
    ratio = normal.inv_cdf(min(max(high - level * (high - low), 1e-12), 1 - 1e-12))
    ratio = round(min(max(ratio, masking.low), masking.high), 9)
    return min(max(channels - math.floor(ratio * channels + 0.5), 1), channels - 1)


def choose_shapes(shares: Mapping[int, float], masking: Masking, least_saving: float = 0.0) -> list[Shape]:
    """A few shapes that hold every batch, given the share of batches with each channel count.

    It starts from `masking.buckets` shapes for each count, and drops the one that adds least padding until few remain,
    each of which saves the average window at least `least_saving` tokens.
    """
    wanted = _needs(shares, masking, (np.arange(masking.buckets) + 1) / masking.buckets)
    shapes = sorted(wanted)
    weights = np.array([wanted[shape] for shape in shapes])
    costs = np.array([[shape.tokens if shape.holds(need) else np.inf for shape in shapes] for need in shapes])
    while len(shapes) > 1:
        cheapest, second = np.partition(costs, 1)[:, :2].T
        added = np.bincount(costs.argmin(1), weights * (second - cheapest), len(shapes))
        dropped = int(added[:-1].argmin())  # only the last holds the widest batches
        if len(shapes) <= max(MOST_SHAPES, masking.buckets) and added[dropped] >= least_saving:
            break
        costs = np.delete(costs, dropped, axis=1)
        del shapes[dropped]
    return shapes


def smallest_holding(shapes: Sequence[Shape], need: Shape) -> Shape:
    return min((shape for shape in shapes if shape.holds(need)), key=lambda shape: shape.tokens)


class ShapeUse(NamedTuple):
    shares: dict[Shape, float]  # of the batches
    padding: float  # the share of all tokens that is padding


def shape_use(shapes: Sequence[Shape], shares: Mapping[int, float], masking: Masking) -> ShapeUse:
    used, real = dict.fromkeys(shapes, 0.0), 0.0
    for need, share in _needs(shares, masking, (np.arange(_QUANTILES) + 0.5) / _QUANTILES).items():
        used[smallest_holding(shapes, need)] += share
        real += share * need.tokens
    return ShapeUse(used, max(1 - real / sum(shape.tokens * share for shape, share in used.items()), 0.0))


def _needs(shares: Mapping[int, float], masking: Masking, levels: np.ndarray) -> dict[Shape, float]:
    """The unpadded shapes at these quantiles of the visible count, each with its share of the batches."""
    needs: dict[Shape, float] = {}
    for channels, share in shares.items():
        for level in levels:
            need = Shape(channels, visible_count(masking, channels, level))
            needs[need] = needs.get(need, 0.0) + share / len(levels)
    return needs
