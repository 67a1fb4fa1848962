"""One recording through the preprocessing, a chunk at a time. Training and prediction both come through here."""

import math
from collections.abc import Iterable, Iterator

import numpy as np

from jaxeeg.data.preprocessing import faults
from jaxeeg.data.preprocessing.breaks import Breaks, MarkedSamples, covered
from jaxeeg.data.preprocessing.filters import MovingStandardizer, Resampler
from jaxeeg.data.preprocessing.float16 import as_float16
from jaxeeg.data.settings import Preprocessing
from jaxeeg.errors import InputError, listed
from jaxeeg.io.channels.electrodes import at_template
from jaxeeg.io.fingerprint import Fingerprint
from jaxeeg.io.recording import Recording

CHUNK_VALUES = 4_000_000  # channels x samples held at once; working memory is some tens of bytes for each
TYPICAL_STORED = 16.0  # the gain brings typical samples to this size, mid-way in float16's range
DEAD = 1 / 25  # of the median channel's standard deviation; below it lies only an amplifier's own noise


class Preprocessed:
    """A recording as a store holds it: float16 samples, NaN where bad or missing, that `gain` turns into microvolts.

    Building it reads the signal once, for what needs the whole of it. `blocks` reads it again.
    """

    def __init__(self, recording: Recording, settings: Preprocessing) -> None:
        self._recording, self._settings = recording, settings
        self._resampler = Resampler(recording.sfreq, settings)
        self._chunk = max(CHUNK_VALUES // len(recording.channels), 2 * self._resampler.margin)
        self._whole = recording.data if recording.n_samples <= self._chunk else None
        # The sample ranges between gaps, each of which is filtered on its own.
        self._segments = [(int(start), int(stop)) for start, stop in Breaks(recording.n_samples, recording.gaps).pieces]
        self.channels = settings.channels or recording.channels
        self._plus, self._minus = _derivation(recording, self.channels)
        self.positions = recording.positions[self._plus]  # (channels, 2, 3)
        self.positions[self._minus >= 0, 1] = recording.positions[self._minus[self._minus >= 0], 0]
        if settings.template_positions:
            self.positions = at_template(self.channels, self.positions)
        self.n_samples = self._resampler.index(recording.n_samples)
        self.gaps = [(self._resampler.index(start), self._resampler.index(stop)) for start, stop in recording.gaps]
        self._marked_input, self._marked_output = self._marks()
        up, down = self._resampler.up, self._resampler.down
        exact = [(start * up / down, stop * up / down) for start, stop in recording.gaps]
        self.breaks = Breaks(self.n_samples, exact, self._marked_output.of_most_channels())
        # Whether a store of the first revision holds other samples for it.
        self.is_revised = bool(
            recording.marks or not self._resampler.is_periodic or (settings.standardize and len(self._segments) > 1)
        )
        # Channel-seconds of each kind of fault, complete once `blocks` has run.
        self.fault_seconds = dict.fromkeys((*faults.KINDS, "marked"), 0.0)
        self._survey()

    def blocks(self) -> Iterator[np.ndarray]:
        """Consecutive (channels, samples) float16 blocks that cover the whole recording."""
        mean, deviation = moments_of(self._filtered_blocks()) if self._settings.zscore else (None, None)
        for block in self._filtered_blocks():
            if mean is not None:
                block = (block - mean) / deviation
            block *= 1 / self.gain
            yield as_float16(block)

    def _filtered_blocks(self) -> Iterator[np.ndarray]:
        """Consecutive (channels, samples) float32 blocks, after all steps but the z-score."""
        done, self.fault_seconds = 0, dict.fromkeys(self.fault_seconds, 0.0)
        for segment, line in zip(self._segments, self._lines, strict=True):
            yield from self._missing(self._resampler.index(segment[0]) - done)
            standardizer = MovingStandardizer(len(self.channels), self._settings.standardize_rate)
            for start, stop in self._chunks(*segment):
                block = self._filtered(segment, line, start, stop)
                if block.size == 0:
                    continue
                if self._settings.reference == "average":
                    block -= np.nansum(block, axis=0) / np.maximum(np.isfinite(block).sum(axis=0), 1)
                yield standardizer(block) if self._settings.standardize else block
            done = self._resampler.index(segment[1])
        yield from self._missing(self.n_samples - done)

    def _marks(self) -> tuple[MarkedSamples, MarkedSamples]:
        """On the recording's own samples and channels, and on those that come out."""
        recording, before, after = self._recording, [], []
        for onset, duration, _, channels in recording.marks:
            chosen = np.isin(recording.channels, channels or recording.channels)
            start = round(onset * recording.sfreq)
            before.append((start, max(round((onset + duration) * recording.sfreq), start + 1), np.flatnonzero(chosen)))
            derived = chosen[self._plus] | (chosen[self._minus] & (self._minus >= 0))
            after.append((*covered(onset, duration, self._settings.sfreq), np.flatnonzero(derived)))
        return MarkedSamples(len(recording.channels), before), MarkedSamples(len(self.channels), after)

    def _survey(self) -> None:
        """Finds the fingerprint, each channel's extremes, each segment's offset or trend, and the gain."""
        fingerprint, spreads = Fingerprint(), []
        count = len(self._recording.channels)
        self._extremes = np.tile(np.array([np.inf, -np.inf], np.float32), (count, 1))
        for start, stop in self._chunks(0, self._recording.n_samples):
            fingerprint.update(chunk := self._read(start, stop))
            self._extremes[:, 0] = np.fmin(self._extremes[:, 0], np.fmin.reduce(chunk, axis=1))
            self._extremes[:, 1] = np.fmax(self._extremes[:, 1], np.fmax.reduce(chunk, axis=1))
            with np.errstate(invalid="ignore", over="ignore"):
                steps = np.abs(np.diff(chunk[:, :: max((stop - start) // 256, 1)])).ravel()
            if (steps := steps[np.isfinite(steps) & (steps > 0)]).size:
                spreads.append(np.median(steps))
        self._lines = [self._line(*segment) for segment in self._segments]
        self.fingerprint = fingerprint.hexdigest()
        typical = float(np.median(spreads)) if spreads and self._settings.keeps_microvolts else 1.0
        self.gain = 2.0 ** round(math.log2(typical / TYPICAL_STORED))

    def _line(self, first: int, last: int) -> np.ndarray | None:
        """(channels, 2): the least-squares value at the segment's middle and slope per sample, over good samples."""
        if self._settings.highpass:
            return None  # the filter removes offset and trend alike
        sums = np.zeros((5, len(self._recording.channels)))
        for start, stop in self._chunks(first, last):
            chunk = self._read(start, stop)
            marks = faults.find_faults(chunk, self._recording.sfreq)
            good = np.ones(chunk.shape) if marks is None else (marks == 0).astype(float)
            if (marked := self._marked_input.mask(start, stop)) is not None:
                good[marked] = 0
            values = np.where(good, chunk, 0).astype(float)
            time = np.arange(start, stop) - (first + last) / 2
            sums += [good.sum(axis=1), good @ time, good @ time**2, values.sum(axis=1), values @ time]
        _, time, square, value, product = sums / np.maximum(sums[0], 1)
        slope = (product - time * value) / np.maximum(square - time**2, 1e-9) * self._settings.detrend
        return np.stack([value - slope * time, slope], axis=1)

    def _filtered(self, segment: tuple[int, int], line: np.ndarray | None, start: int, stop: int) -> np.ndarray:
        """The output for input samples `start:stop`: (channels, samples) float32 microvolts, NaN where bad."""
        resampler, recording = self._resampler, self._recording
        first, last = max(segment[0], start - resampler.margin), min(segment[1], stop + resampler.margin)
        signal = self._read(first, last)
        marks = faults.find_faults(signal, recording.sfreq, self._extremes)
        bad = None
        if marks is not None or recording.bad_channels:
            bad = np.zeros(signal.shape, bool) if marks is None else marks > 0
            bad[np.isin(recording.channels, recording.bad_channels)] = True
        marked = self._marked_input.mask(first, last)
        if masks := [mask for mask in (bad, marked) if mask is not None]:
            signal = signal.copy()
            faults.bridge(signal, np.logical_or.reduce(masks))
        if marks is not None:
            for mark, kind in enumerate(faults.KINDS, start=1):
                count = np.count_nonzero(marks[:, start - first : stop - first] == mark)
                self.fault_seconds[kind] += count / recording.sfreq
        if line is None:
            signal = signal - signal.mean(axis=1, keepdims=True)  # keeps float32's digits for the rhythm
        else:
            time = np.arange(first, last) - sum(segment) / 2
            signal = (signal - (line[:, :1] + line[:, 1:] * time)).astype(np.float32)
        if self._settings.channels:
            paired = (self._minus >= 0)[:, None]
            signal = signal[self._plus] - paired * signal[self._minus]
            bad = None if bad is None else bad[self._plus] | (paired & bad[self._minus])
        block = resampler(signal, first, start, stop)
        if bad is not None and block.size:
            inputs = resampler.sources(start, stop) + (start - first)
            for row in np.flatnonzero(bad.any(axis=1)):
                block[row, np.logical_or.reduceat(bad[row, : stop - first], inputs)] = np.nan
        if (marked := self._marked_output.mask(resampler.index(start), resampler.index(stop))) is not None:
            block[marked] = np.nan
            self.fault_seconds["marked"] += np.count_nonzero(marked) / self._settings.sfreq
        return block

    def _read(self, start: int, stop: int) -> np.ndarray:
        return self._recording.read_samples(start, stop) if self._whole is None else self._whole[:, start:stop]

    def _chunks(self, start: int, stop: int) -> Iterator[tuple[int, int]]:
        return ((first, min(first + self._chunk, stop)) for first in range(start, stop, self._chunk))

    def _missing(self, samples: int) -> Iterator[np.ndarray]:
        for start, stop in self._chunks(0, samples):
            yield np.full((len(self.channels), stop - start), np.nan, np.float32)


def moments_of(blocks: Iterable[np.ndarray]) -> np.ndarray:
    """Blocks of (channels, samples) -> (2, channels, 1) float32: the mean and the deviation of the good samples."""
    sums = sum(
        np.array([np.isfinite(block).sum(1), np.nansum(block, 1, float), np.nansum(np.square(block, dtype=float), 1)])
        for block in blocks
    )
    count, total, squares = np.asarray(sums)
    mean = total / np.maximum(count, 1)
    deviation = np.sqrt(np.maximum(squares / np.maximum(count, 1) - mean**2, 0))
    # A channel with only an amplifier's own noise is not blown up, so that it is still found dead.
    typical = np.median(deviation[deviation > 0]) if deviation.any() else 1.0
    return np.array([mean, np.where(deviation > DEAD * typical, deviation, typical)], np.float32)[..., None]


def _derivation(recording: Recording, channels: tuple[str, ...]) -> tuple[np.ndarray, np.ndarray]:
    """For each wanted channel, the row to take and the row to subtract, or -1."""
    rows = {name: row for row, name in enumerate(recording.channels)}
    pairs, missing = [], []
    for name in channels:
        plus, _, minus = name.partition("-")
        if name in rows:
            pairs.append((rows[name], -1))
        elif plus in rows and minus in rows:
            pairs.append((rows[plus], rows[minus]))
        else:
            missing.append(name)
    if missing:
        raise InputError(
            f"{recording.path} lacks the channels {listed(missing)}; it has {listed(recording.channels, 24)}. "
            "Leave the file out, or set preprocessing.channels to channels that it has."
        )
    return np.array([plus for plus, _ in pairs]), np.array([minus for _, minus in pairs])
