"""The vector that a network gets for each channel, and the two controls."""

import zlib
from collections.abc import Sequence

import numpy as np

from jaxeeg.errors import InputError, listed
from jaxeeg.methods.case.descriptions import described_name, locate, read_descriptions
from jaxeeg.methods.case.encoding import sentence_vectors
from jaxeeg.methods.case.settings import CaseSettings

_NEGLIGIBLE = 1e-6


def electrode_vectors(settings: CaseSettings, channels: Sequence[str], seed: int) -> np.ndarray:
    """(channels, width) float32, each row with a root mean square of 1. Only the controls use `seed`.

    A channel's vector does not depend on which other channels are present, except under the shuffled control.
    """
    path = locate(settings.descriptions)
    descriptions = read_descriptions(path)
    rows = descriptions.rows_for(channels, path)
    table = spread_out(sentence_vectors(descriptions, path, settings.encoder))
    # A bipolar channel takes the mean of its ends: their difference would lose where on the head it lies.
    vectors = np.stack([table[ends].mean(axis=0) for ends in rows])
    if settings.control == "shuffled":
        vectors = vectors[_derangement(channels, seed)]
    elif settings.control == "random":
        vectors = np.stack([_random_vector(channel, table.shape[1], seed) for channel in channels])
    return _unit_scale(vectors).astype(np.float32)


def spread_out(vectors: np.ndarray) -> np.ndarray:
    """(descriptions, width) -> the same shape: a whole file's sentence vectors, made easy to tell apart.

    Texts about electrodes share most of their direction, and mirror sites such as C3 and C4 differ in a few words.
    Centring removes the shared part, and the square root of the singular values lifts the small differences. Full
    whitening would put all electrodes equally far apart, and so erase what the descriptions say.
    """
    vectors = vectors.astype(np.float64)
    left, strengths, right = np.linalg.svd(vectors - vectors.mean(axis=0), full_matrices=False)
    if strengths[0] < _NEGLIGIBLE:  # A single text has nothing to differ from.
        return _unit_scale(vectors)
    return _unit_scale((left * np.sqrt(np.where(strengths < _NEGLIGIBLE, 0, strengths))) @ right)


def _unit_scale(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.maximum(np.sqrt(np.mean(vectors**2, axis=1, keepdims=True)), _NEGLIGIBLE)


def _derangement(channels: Sequence[str], seed: int) -> np.ndarray:
    """(channels,): a random order that leaves none in its place."""
    if len(channels) < 2:
        raise InputError(
            f"The shuffled control needs two or more channels, and the data has only {listed(channels)}. "
            "Use --case-control random."
        )
    generator = np.random.default_rng(seed)
    while True:
        order = generator.permutation(len(channels))
        if np.all(order != np.arange(len(channels))):
            return order


def _random_vector(channel: str, width: int, seed: int) -> np.ndarray:
    return np.random.default_rng([seed, zlib.crc32(described_name(channel).encode())]).standard_normal(width)
