"""Warnings that new data is unlike a model's training data, or that the model tells nothing apart in it."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from jaxeeg.data.examples import Examples
from jaxeeg.data.profile import BANDS, Figures, by_recording, figures_of
from jaxeeg.data.scaled_windows import ScaledWindows
from jaxeeg.data.store.records import Montage
from jaxeeg.errors import InputError, listed
from jaxeeg.models.registry import FOUNDATIONS, model_class
from jaxeeg.progress import log
from jaxeeg.runs.card import ModelCard

# How far a figure may lie outside its training range: a ratio of amplitudes, or for `likeness` a correlation.
_MARGINS = {
    "amplitude": np.log10(2.5),
    "channels": np.log10(5),
    "offset": np.log10(5),
    "bands": np.log10(5),
    "common": np.log10(3),
    "likeness": 0.25,
}
_FEW = 4  # windows; under so many the figures scatter, and the margins are half as wide again
_AMPLITUDE_RATIO = 4  # where only the training data's typical amplitude is known, and not its range
_WINDOW_RATIO = 50  # for single windows, which artefacts make scatter
_MICROVOLTS = (1.5, 300)  # the standard deviations that scalp EEG may have
_OFTEN = 0.2  # of the windows
_UNLABELLED_WINDOWS = 10  # fewer may well be of one class
_ADVICE = {
    "amplitude": "amplitude: %s. Give both in one unit; --unit sets a file's unit.",
    "channels": "the amplitude of single channels: %s. Check those electrodes, and mark broken ones as bad.",
    "offset": "offset: %s. Apply the same high-pass filter to both.",
    "bands": "spectrum: %s. Check the sampling rate, the filters and the mains.",
    "common": "the signal that all channels share: %s. Give both the same reference.",
    "likeness": "the correlations between channels: %s. Check the channels' order and names.",
    "dead": "dead channels: %s. The model uses the remaining channels.",
}


class Shifts:
    """Gathers how each recording differs, to warn once of each way."""

    def __init__(self) -> None:
        self._found: dict[str, dict[str, str]] = {}
        self._notes: dict[str, None] = {}

    def look(self, card: ModelCard, scaled: ScaledWindows, rows: np.ndarray, examples: Examples | None = None) -> None:
        """Without the `examples` that the windows are of, they count as one recording, `X`."""
        if not card.is_tuned:  # an encoder is meant for any data
            if card.model in FOUNDATIONS:
                try:
                    notes = model_class(card.model).channel_notes(*scaled.windows.montage)
                except InputError as error:
                    raise InputError(f"{'X' if examples is None else examples.paths[rows[0]]}: {error}") from None
                self._notes |= dict.fromkeys([*notes, *unit_notes(card, scaled.amplitude(rows))])
            return
        for name, own in ({"X": rows} if examples is None else by_recording(rows, examples.paths)).items():
            cap = card.channels if examples is None else examples.records_of(own)[0].montage.channels
            for kind, text in _differences(card, scaled, own, cap):
                self._found.setdefault(kind, {}).setdefault(name, text)

    def warn(self) -> None:
        for note in self._notes:
            log.warning("%s", note)
        for kind, texts in self._found.items():
            examples = listed((f"{name} {text}" for name, text in texts.items()), 3)
            log.warning("The data differs from the training data in " + _ADVICE[kind], examples)


def warn_of_amplitude(card: ModelCard, amplitude: float, name: str) -> None:
    """For data that a model goes on training with, at the scale that it had."""
    if text := _other_amplitude(card, amplitude):
        log.warning("%s %s that the starting model was trained on. Give both in one unit.", name, text)


def unit_notes(card: ModelCard, amplitude: float) -> list[str]:
    """For a foundation model that reads microvolts, and data that cannot be in them."""
    if card.model not in FOUNDATIONS or not _feels_amplitude(card) or _MICROVOLTS[0] < amplitude < _MICROVOLTS[1]:
        return []
    return [
        f"{card.model} reads microvolts, and the data's amplitude of {float(f'{amplitude:.1g}'):g} is unlike that of "
        "EEG. Give arrays in microvolts, and a file's unit with --unit."
    ]


def warn_of_one_class(
    card: ModelCard, predictions: np.ndarray, labels: Iterable[str | None] = (), whose: str = "The model"
) -> None:
    """Goes by the first head. Where the labels are all alike, so may the answers be."""
    known, predicted = set(labels) - {None}, predictions[:, : card.heads[0] if card.heads else None].argmax(1)
    should_differ = len(known) > 1 if known else len(predicted) >= _UNLABELLED_WINDOWS
    if card.classes and should_differ and np.ptp(predicted) == 0:
        log.warning(
            "%s gives all %d windows the same class, %s. %s may have learnt nothing (for a network, try more epochs "
            "or a larger batch_size), or the data is unlike its training data.",
            *(
                whose,
                len(predicted),
                card.classes[predicted[0]],
                "It" if known else "That is fine if they all belong to it. Otherwise the model",
            ),
        )


def _differences(
    card: ModelCard, scaled: ScaledWindows, rows: np.ndarray, cap: Sequence[str]
) -> Iterator[tuple[str, str]]:
    good = scaled.good[rows]
    lost = (~good & good.any(axis=1, keepdims=True)).sum(axis=0)  # wholly bad windows have their own warning
    if dead := [
        name if count == len(rows) else f"{name} in {count} of {len(rows)} windows"
        for name, count in zip(card.channels, lost.tolist(), strict=True)
        if count > _OFTEN * len(rows) and name in cap and name not in card.dead_channels
    ]:
        yield "dead", f"has no signal in {listed(dead)}"
    if _feels_amplitude(card):
        far = np.count_nonzero(np.abs(np.log(scaled.amplitudes(rows) / card.amplitude)) > np.log(_WINDOW_RATIO))
        if 0 < far < len(rows):
            yield "amplitude", f"has {far} of {len(rows)} windows over {_WINDOW_RATIO} times too weak or too loud"
    if card.profile is None:
        if good.any() and (text := _other_amplitude(card, scaled.amplitude(rows))):
            yield "amplitude", text
        return
    figures, slack = figures_of(scaled, rows, card.profile), 1.5 if len(rows) < _FEW else 1
    for kind, values in figures._asdict().items():
        low, high = np.array(card.profile.low[kind], float), np.array(card.profile.high[kind], float)
        outside = np.flatnonzero(np.fmax(low - values, values - high) > slack * _MARGINS[kind])
        if outside.size and (kind != "amplitude" or _feels_amplitude(card)):
            yield kind, _described(card, kind, figures, outside, (low + high) / 2)


def _described(card: ModelCard, kind: str, figures: Figures, outside: np.ndarray, usual: np.ndarray) -> str:
    values = getattr(figures, kind)
    if kind == "likeness":
        return f"has a correlation of {values[0]:.2f} between neighbours, against {usual[0]:.2f}"
    if kind == "amplitude":
        return f"has an amplitude of {10 ** values[0]:.3g}, against {10 ** usual[0]:.3g}"
    places = {"channels": [f" in {name}" for name in card.channels], "bands": [f" at {a}-{b} Hz" for a, b in BANDS]}
    ratios = (f"{10 ** (values[i] - usual[i]):.2g} times as much{places.get(kind, [''])[i]}" for i in outside)
    return f"has {listed(ratios, 3)}"


def _feels_amplitude(card: ModelCard) -> bool:
    if card.model in FOUNDATIONS:
        return card.preprocessing.keeps_microvolts
    return model_class(card.model).scaling == "global" or card.model == "wave"


def _other_amplitude(card: ModelCard, amplitude: float) -> str | None:
    if _feels_amplitude(card) and not 1 / _AMPLITUDE_RATIO < amplitude / card.amplitude < _AMPLITUDE_RATIO:
        return f"has an amplitude of {amplitude:.3g}, against {card.amplitude:.3g}"
    return None


def warn_of_bad_windows(examples: Examples, good: np.ndarray) -> int:
    """Counts the windows that were left out, and those in which most channels, (windows, channels), are bad.

    The latter are scored like any other. The former were warned of when they were cut.
    """
    if (bad := np.flatnonzero(~examples.mostly_good(good))).size:
        where = listed((f"{examples.paths[row]} at {examples.starts[row] / examples.sfreq:g} s" for row in bad), 3)
        log.warning("In %d window(s) most channels are flat, clipped or missing. They are kept: %s", bad.size, where)
    return bad.size + len(examples.left_out)


def warn_of_unplaced(card: ModelCard, montages: Sequence[Montage]) -> None:
    """For a model that tells channels apart by their coordinates."""
    if card.model in FOUNDATIONS:
        for note in dict.fromkeys(note for own in montages for note in model_class(card.model).channel_notes(*own)):
            log.warning("%s", note)
    unplaced = {name for montage in montages for name, at in zip(*montage, strict=True) if np.isnan(at).any()}
    if unplaced and (card.model == "wave" or (card.model == "tsp" and card.network["channel_code"] == "position")):
        log.warning(
            "No coordinates for %s, so the model cannot use where these channels lie, and gives them learned codes "
            "instead. Give their positions with --montage.",
            listed(sorted(unplaced)),
        )
