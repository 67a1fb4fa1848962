"""The vector that a network gets for each channel, the two controls, and how fine-tuning takes them in."""

import zlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxeeg.config.given import Found, Unused
from jaxeeg.config.recipes import Layer
from jaxeeg.errors import InputError, listed
from jaxeeg.inference.trained import TrainedModel
from jaxeeg.jobs.finetune.config import FitSettings
from jaxeeg.jobs.finetune.extension import Extension
from jaxeeg.methods.case.descriptions import described_name, locate, read_descriptions
from jaxeeg.methods.case.encoding import sentence_vectors
from jaxeeg.methods.case.settings import CaseSettings
from jaxeeg.models.registry import model_class
from jaxeeg.plugins import NETWORKS
from jaxeeg.progress import log
from jaxeeg.runs.card import ModelCard
from jaxeeg.settings import Settings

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


class CaseKeys(Settings):
    case: CaseSettings = CaseSettings()


class CASE(Extension):
    Keys, extends = CaseKeys, FitSettings

    def inherited(self, start: ModelCard) -> Layer:
        return {"case": {"mode": start.case}} if start.case else {}

    def check(self, config: Any, start: TrainedModel | None) -> Found:
        if config.case.mode and not model_class(config.model).takes_case:
            able = ", ".join(name for name in NETWORKS if NETWORKS[name].takes_case)
            raise InputError(f"{config.model} does not take CASE. Leave out --case, or use one of: {able}.")
        if start and start.card.case not in (None, config.case.mode):
            log.warning(
                "%s was trained with case.mode = %s, and this run changes it.", config.pretrained, start.card.case
            )
        if not config.case.mode:
            yield Unused(("case.descriptions", "case.encoder"), "CASE is off. Add --case, or set case.mode")
        if config.freeze and not config.case.mode:
            yield Unused(("network.rematerialize",), "no gradient passes through a frozen backbone")

    def card(self, config: Any, card: ModelCard, start: TrainedModel | None) -> ModelCard:
        width = _case_vectors(config.case, card.channels, 0, start).shape[1] if config.case.mode else 0
        return card.replace(case=config.case.mode, case_width=width)

    def weights(self, config: Any, card: ModelCard, seed: int, start: TrainedModel | None, taken: Layer) -> Layer:
        if not card.case:
            return taken
        vectors = _case_vectors(config.case, card.channels, seed, start)
        if start and start.card.case and not _are_same_vectors(start, card.channels, vectors):
            log.warning(
                "The [case] settings give other electrode vectors than %s had, so its CASE prior is learnt anew.",
                config.pretrained,
            )
            taken = {name: value for name, value in taken.items() if not name.startswith("case/")}
        return {**taken, "case/vectors": vectors}


def _case_vectors(settings: CaseSettings, channels: Sequence[str], seed: int, start: TrainedModel | None) -> np.ndarray:
    """(channels, width). Unless the settings name others, they are those of the starting model's prior."""
    stored = _stored_vectors(start)
    if not stored or settings.control or settings.descriptions or settings.encoder:
        return electrode_vectors(settings, channels, seed)
    if not (further := [channel for channel in channels if channel not in stored]):
        return np.stack([stored[channel] for channel in channels])
    if not _are_same_vectors(start, channels, vectors := electrode_vectors(settings, channels, seed)):
        raise InputError(
            f"The starting model's CASE prior has no vector for {listed(further)}, and was not made from the shipped "
            'descriptions. Name its own with case.descriptions, or drop the prior with case.mode = "none".'
        )
    return vectors


def _are_same_vectors(start: TrainedModel | None, channels: Sequence[str], vectors: np.ndarray) -> bool:
    """Whether the channels that the starting model knows have the `vectors`, (channels, width), that it knows."""
    stored = _stored_vectors(start)
    pairs = [(stored[channel], row) for channel, row in zip(channels, vectors, strict=True) if channel in stored]
    return bool(pairs) and all(old.shape == new.shape and np.allclose(old, new, atol=1e-3) for old, new in pairs)


def _stored_vectors(start: TrainedModel | None) -> dict[str, np.ndarray]:
    if not (start and start.card.case):
        return {}
    return dict(zip(start.card.channels, start.weights["case/vectors"], strict=True))
