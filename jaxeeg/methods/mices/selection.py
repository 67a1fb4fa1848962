"""MI-CES (Thomas, Cho, Zhao and Carlson): how closely a window's covariance resembles its class's ideal example."""

import functools
import re
from collections.abc import Sequence
from typing import Literal, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import pydantic
from pydantic import Field, PositiveFloat

from jaxeeg.errors import InputError, listed
from jaxeeg.settings import Settings

MOTOR_STRIP = tuple(row + place for row in ("FC", "C", "CP") for place in "31z24")
HANDS: dict[str, tuple[str, ...]] = {"left_hand": ("FC4", "C4"), "right_hand": ("FC3", "C3")}
ACTIVE_FREQUENCY = 20.0
_HAND_SPELLINGS = {"left": "left_hand", "lefthand": "left_hand", "right": "right_hand", "righthand": "right_hand"}
_FILTER_ORDER = 4
_FEWEST_SAMPLES = 32  # a forward and backward pass of the filter pads each end by 27
_BATCH_VALUES = 400_000  # few enough for a batch to stay in a CPU's cache


class SelectionSettings(Settings):
    """How MI-CES scores and selects windows."""

    score: Literal["frobenius", "cosine"] = "frobenius"
    """How a window's covariance is compared with the ideal one. `frobenius` is the paper's inner product, which grows
    with amplitude. `cosine` divides it by both norms."""
    threshold: float = Field(default=0.5, ge=0, le=1)
    """Windows are kept if their score, rescaled to run from 0 to 1, is above this."""
    min_kept: int = Field(default=2, ge=2)
    """At least this many of the best windows are kept of each person's class, with a warning if fewer pass the
    threshold."""
    per: Literal["person", "session"] = "person"
    """Scores are rescaled within each class of each `person`, or of each `session`."""
    channels: tuple[str, ...] = Field(default=MOTOR_STRIP, min_length=2)
    """The electrodes whose covariance is scored."""
    electrodes: dict[str, tuple[str, ...]] = HANDS
    """For each class, the electrodes that are active in its ideal example. The two hands keep their defaults unless you
    name them."""
    frequencies: dict[str, PositiveFloat] = {}
    """For each class, the frequency in Hz of the active electrodes in its ideal example. By default 20."""
    rest_frequency: PositiveFloat = 10.0
    """The frequency in Hz of the inactive electrodes in an ideal example."""
    band: tuple[PositiveFloat, PositiveFloat] = (4.0, 40.0)
    """Band in Hz that each window is filtered to (Butterworth) before it is scored."""
    window: PositiveFloat = 1.0
    """Seconds that a covariance is taken over. A longer window gets the mean covariance of such pieces."""
    stride: PositiveFloat = 0.5
    """Seconds between the pieces that covariances are taken over."""

    @pydantic.field_validator("electrodes")
    @classmethod
    def _with_hands(cls, given: dict[str, tuple[str, ...]]) -> dict[str, tuple[str, ...]]:
        return {**HANDS, **given}

    @pydantic.model_validator(mode="after")
    def _consistent(self) -> Self:
        if len({name.casefold() for name in self.channels}) < len(self.channels):
            raise ValueError(f"channels names an electrode twice ({listed(self.channels, 20)}); name each once")
        if unknown := [name for name in self.frequencies if self.ideal_name(name) is None]:
            raise ValueError(f"frequencies names {listed(unknown)}; give that class its electrodes too")
        return self

    def ideal_name(self, label: str) -> str | None:
        """The key of `electrodes` for a class. Spellings such as `Left` and `left hand` mean `left_hand`."""
        return label if label in self.electrodes else _HAND_SPELLINGS.get(re.sub(r"[\W_]", "", label.casefold()))

    def pieces(self, samples: int, sfreq: float) -> tuple[int, tuple[int, ...]]:
        """The length and the starts, in samples, of the windows in a stretch. A short stretch is one window."""
        length = min(round(self.window * sfreq), samples)
        if length < _FEWEST_SAMPLES:
            raise InputError(
                f"MI-CES needs windows of {_FEWEST_SAMPLES} samples or more, and these have {length} at {sfreq:g} Hz. "
                "Use longer trials, or raise selection.window."
            )
        return length, tuple(range(0, samples - length + 1, max(round(self.stride * sfreq), 1)))


class Scored(NamedTuple):
    covariances: np.ndarray  # (windows, channels, channels)
    scores: np.ndarray  # (windows, classes): against each class's ideal example, so that they depend on no label


class Selection(NamedTuple):
    normalised: np.ndarray  # (windows,) from 0 to 1
    kept: np.ndarray  # (windows,) bool
    topped_up: np.ndarray  # (windows,) bool: kept only to reach `min_kept`


def ideal_covariances(settings: SelectionSettings, classes: Sequence[str], sfreq: float) -> np.ndarray:
    """(classes, channels, channels): of sinusoids, at a class's frequency on its electrodes and at rest elsewhere."""
    if unknown := [label for label in classes if settings.ideal_name(label) is None]:
        raise InputError(
            f"MI-CES has ideal examples for {listed(settings.electrodes)}, and none for {listed(unknown)}. Keep only "
            "the hands (--task, such as `hands`, or labels.classes), or name each class's active electrodes, as in "
            f'--set \'selection.electrodes={{"{unknown[0]}"=["FC4","C4"]}}\'.'
        )
    channels, ideals = [name.casefold() for name in settings.channels], []
    seconds = np.arange(max(round(settings.window * sfreq), _FEWEST_SAMPLES)) / sfreq
    for label in classes:
        name = settings.ideal_name(label) or label
        active = [electrode.casefold() for electrode in settings.electrodes[name]]
        if not active or not set(active) < set(channels):
            raise InputError(
                f"selection.electrodes.{name} = {list(settings.electrodes[name])} must be some, and not all, of "
                f"selection.channels ({listed(settings.channels, 20)}). Change either."
            )
        own = settings.frequencies.get(label, settings.frequencies.get(name, ACTIVE_FREQUENCY))
        if own == settings.rest_frequency or max(own, settings.rest_frequency) >= sfreq / 2:
            raise InputError(
                f"selection.frequencies.{name} = {own:g} and selection.rest_frequency = {settings.rest_frequency:g} "
                f"must differ, and lie below half the rate of {sfreq:g} Hz. Change them."
            )
        frequencies = np.where(np.isin(channels, active), own, settings.rest_frequency)
        ideals.append(np.cov(np.sin(2 * np.pi * frequencies[:, None] * seconds)))
    return np.stack(ideals)


@functools.lru_cache(8)
def band_pass_matrix(samples: int, sfreq: float, band: tuple[float, float], setting: str) -> np.ndarray:
    """(samples, samples): `window @ matrix` is the window after a zero-phase Butterworth filter, which is linear."""
    import scipy.signal

    if not band[0] < band[1] < sfreq / 2:
        raise InputError(f"{setting} = {list(band)} must rise, and end below half the rate of {sfreq:g} Hz. Change it.")
    sections = scipy.signal.butter(_FILTER_ORDER, band, "bandpass", fs=sfreq, output="sos")
    return scipy.signal.sosfiltfilt(sections, np.eye(samples))


def score_windows(signal: np.ndarray, sfreq: float, ideals: np.ndarray, settings: SelectionSettings) -> Scored:
    """Scores (windows, channels, samples) against (classes, channels, channels)."""
    length, starts = settings.pieces(signal.shape[2], sfreq)
    basis, targets = _covariance_basis(length, sfreq, settings.band), jnp.asarray(ideals, jnp.float32)
    # Batches are padded to a power of two, so that few shapes are ever compiled.
    most = max(_BATCH_VALUES // (signal.shape[1] * length * len(starts)), 1)
    size, parts = 1 << (min(len(signal), most) - 1).bit_length(), []
    for first in range(0, len(signal), size):
        batch = np.asarray(signal[first : first + size], np.float32)
        if len(batch) < size:
            batch = np.pad(batch, ((0, size - len(batch)), (0, 0), (0, 0)))
        parts.append(_score_batch(batch, basis, targets, starts, settings.score == "cosine"))
    return Scored(*(np.concatenate(arrays)[: len(signal)] for arrays in zip(*jax.device_get(parts), strict=True)))


def normalised(scores: np.ndarray, low: np.ndarray | float, high: np.ndarray | float) -> np.ndarray:
    """From 0 at `low` to 1 at `high`. Where they are equal nothing can be ranked, so whatever reaches them gets 1."""
    span = np.asarray(high - low)
    return np.where(span > 0, np.clip((scores - low) / np.where(span > 0, span, 1), 0, 1), scores >= high)


def select_windows(
    scores: np.ndarray, labels: np.ndarray, groups: np.ndarray | None, settings: SelectionSettings
) -> Selection:
    """Selects among (windows, classes) scores by (windows,) labels, within each class of each of the groups."""
    own = scores[np.arange(len(labels)), labels].astype(float)
    cells = labels if groups is None else np.unique(groups, return_inverse=True)[1] * scores.shape[1] + labels
    scaled, among_best = np.empty(len(own)), np.zeros(len(own), bool)
    order = np.lexsort((-own, cells))
    for rows in np.split(order, np.flatnonzero(np.diff(cells[order])) + 1):
        scaled[rows] = normalised(own[rows], own[rows[-1]], own[rows[0]])
        among_best[rows[: settings.min_kept]] = True
    passed = scaled > settings.threshold
    if not passed.any():
        raise InputError(
            f"selection.threshold = {settings.threshold:g} empties every class, because the best window scores 1 and "
            "a kept one must score more than the threshold. Lower it, such as to 0.5."
        )
    return Selection(scaled, passed | among_best, among_best & ~passed)


@functools.lru_cache(8)
def _covariance_basis(samples: int, sfreq: float, band: tuple[float, float]) -> np.ndarray:
    """(samples, rank): a window times this, times its own transpose, is the covariance of the filtered window."""
    matrix = band_pass_matrix(samples, sfreq, band, "selection.band")
    directions, gains, _ = np.linalg.svd(matrix - matrix.mean(1, keepdims=True))
    rank = np.count_nonzero(gains > 1e-4)  # the rest carry less power than float32 resolves
    return (directions[:, :rank] * gains[:rank] / np.sqrt(samples - 1)).astype(np.float32)


@functools.partial(jax.jit, static_argnames=("starts", "cosine"))
def _score_batch(
    signal: jax.Array, basis: jax.Array, ideals: jax.Array, starts: tuple[int, ...], cosine: bool
) -> tuple[jax.Array, jax.Array]:
    product = functools.partial(jnp.einsum, precision="highest")
    pieces = jnp.stack([signal[..., start : start + len(basis)] for start in starts], 2)
    # The filter removes an offset too, but a large one would use up float32's digits first.
    filtered = product("wcpt,tr->wcpr", pieces - pieces[..., :1], basis).reshape(*signal.shape[:2], -1)
    covariances = product("wcr,wdr->wcd", filtered, filtered) / len(starts)
    scores = product("wcd,kcd->wk", covariances, ideals)
    if cosine:
        norms = jnp.linalg.norm(covariances, axis=(1, 2))[:, None] * jnp.linalg.norm(ideals, axis=(1, 2))
        scores = scores / jnp.where(norms > 0, norms, 1)
    return covariances, scores
