"""Zero-phase filtering with resampling, and exponential moving standardisation."""

import math
from fractions import Fraction

import numpy as np

from jaxeeg.data.settings import Preprocessing

_NOTCH_WIDTH = 0.5  # Hz, the standard deviation of each dip
_EXACT = 1e-9  # a ratio of rates this close drifts by a fiftieth of a sample a day
_DEVIATION_FLOOR = 1e-4  # microvolts
_FFT_LANES = 4  # SciPy transforms this many rows in about the time of one, and those left over one at a time


class Resampler:
    """Filters and resamples in one pass through the frequency domain.

    The response is smooth, so a sample's influence dies out within `margin` samples, and a long signal can be
    processed in overlapping chunks.
    """

    def __init__(self, sfreq: float, settings: Preprocessing) -> None:
        exact = Fraction(settings.sfreq / sfreq)
        ratio = exact.limit_denominator(20_000)
        # A rate such as 1000.004 Hz shares no short period with the target, and the nearest that does would drift.
        self.is_periodic = abs(ratio / exact - 1) < _EXACT
        ratio = ratio if self.is_periodic else exact.limit_denominator(10**9)
        self.up, self.down = ratio.numerator, ratio.denominator
        self._sfreq, self._highpass, self._notch = sfreq, settings.highpass, settings.notch
        nyquist = min(sfreq, settings.sfreq) / 2
        edge = min(settings.lowpass or math.inf, math.inf if ratio == 1 else 0.9 * nyquist)
        self._taper = (edge, min(1.25 * edge, nyquist)) if edge < nyquist else None
        seconds = [2.0]
        if self._highpass:
            seconds.append(4 / self._highpass)
        if self._taper:
            seconds.append(min(10 / (self._taper[1] - self._taper[0]), 60))
        self.margin = math.ceil(max(seconds) * sfreq)

    def index(self, sample: int) -> int:
        """The first output sample at or after an input sample."""
        return -(-sample * self.up // self.down)

    def sources(self, start: int, stop: int) -> np.ndarray:
        """For each output sample of input samples `start:stop`, the input sample at or before it, from `start`."""
        lead = self.index(start) * self.down - start * self.up
        return (lead + np.arange(self.index(stop) - self.index(start)) * self.down) // self.up

    def __call__(self, signal: np.ndarray, first: int, start: int, stop: int) -> np.ndarray:
        """(channels, samples), which begins at input sample `first` -> the output for input samples `start:stop`.

        Where the signal gives less than the margin around them, it is mirrored.
        """
        if not (self._highpass or self._taper or self._notch):
            return signal[:, start - first : stop - first]
        if not self.is_periodic:
            return self._at_any_ratio(signal, first, start, stop)
        import scipy.fft

        origin = (start - self.margin) // self.down * self.down  # falls on a sample of both rates
        periods = scipy.fft.next_fast_len(-(-(stop + self.margin - origin) // self.down), real=True)
        before, length = first - origin, periods * self.down
        spare = -len(signal) % _FFT_LANES * (len(signal) % _FFT_LANES > 1)
        padded = np.pad(signal, ((0, spare), (before, length - before - signal.shape[1])), mode="reflect")
        spectrum = scipy.fft.rfft(padded, overwrite_x=True)[:, : periods * self.up // 2 + 1]
        frequencies = np.arange(spectrum.shape[1]) * (self._sfreq / length)
        spectrum *= (self._response(frequencies) * (self.up / self.down)).astype(np.float32)
        output = scipy.fft.irfft(spectrum, periods * self.up, overwrite_x=True)[: len(signal)]
        return output[:, self.index(start) - self.index(origin) : self.index(stop) - self.index(origin)]

    def _at_any_ratio(self, signal: np.ndarray, first: int, start: int, stop: int) -> np.ndarray:
        """Sums the filtered spectrum at the exact time of each output sample, as a chirp z-transform."""
        import scipy.fft

        origin, count = start - self.margin, self.index(stop) - self.index(start)
        length = scipy.fft.next_fast_len(stop + self.margin - origin, real=True)
        padded = np.pad(signal, ((0, 0), (first - origin, length - (first - origin) - signal.shape[1])), mode="reflect")
        response = self._response(np.arange(length // 2 + 1) * (self._sfreq / length))
        bins = np.arange(np.flatnonzero(response).max(initial=0) + 1)
        weights = response[: len(bins)] * np.where(bins > 0, 2, 1) / length
        # Output j lies at input `lead + j * step`, and k j = (k² + j² - (j - k)²) / 2 makes the sum a convolution.
        lead, step = (self.index(start) * self.down - origin * self.up) / self.up, self.down / self.up

        def chirp(places: np.ndarray) -> np.ndarray:
            return np.exp(1j * np.pi * step / length * np.square(places, dtype=float))

        size = scipy.fft.next_fast_len(len(bins) + count)
        entering = (weights * np.exp(2j * np.pi * lead / length * bins) * chirp(bins)).astype(np.complex64)
        kernel = scipy.fft.fft(chirp(np.arange(1 - len(bins), count)).conj(), size).astype(np.complex64)
        spectrum = scipy.fft.fft(scipy.fft.rfft(padded, overwrite_x=True)[:, : len(bins)] * entering, size)
        spectrum *= kernel
        sums = scipy.fft.ifft(spectrum, overwrite_x=True)[:, len(bins) - 1 :][:, :count]
        return np.ascontiguousarray((sums * chirp(np.arange(count)).astype(np.complex64)).real)

    def _response(self, frequencies: np.ndarray) -> np.ndarray:
        gain = np.ones_like(frequencies)
        if self._highpass:  # a fourth-order Butterworth filter, run forwards and backwards
            power = np.square(np.square(np.square(frequencies / self._highpass)))
            gain *= power / (1 + power)
        if self._taper:
            edge, end = self._taper
            gain *= 0.5 + 0.5 * np.cos(np.pi * np.clip((frequencies - edge) / (end - edge), 0, 1))
        if self._notch:
            harmonic = np.maximum(np.round(frequencies / self._notch), 1) * self._notch
            gain *= 1 - np.exp(-0.5 * np.square((frequencies - harmonic) / _NOTCH_WIDTH))
        return gain


class MovingStandardizer:
    """Subtracts a causal moving mean and divides by a moving deviation, over consecutive chunks.

    Both are weighted means with weights (1 - rate)^age, in which a missing sample has no weight.
    """

    def __init__(self, channels: int, rate: float) -> None:
        self._decay = [1.0, rate - 1.0]
        self._states = np.zeros((3, channels, 1))

    def __call__(self, signal: np.ndarray) -> np.ndarray:
        """(channels, samples) in microvolts, NaN where missing -> the same shape."""
        present = np.isfinite(signal)
        weight = np.maximum(self._running_sum(0, present.astype(float)), np.finfo(float).tiny)
        residual = signal - self._running_sum(1, np.where(present, signal, 0.0)) / weight
        variance = self._running_sum(2, np.where(present, np.square(residual), 0.0)) / weight
        return (residual / np.maximum(np.sqrt(variance), _DEVIATION_FLOOR)).astype(np.float32)

    def _running_sum(self, which: int, values: np.ndarray) -> np.ndarray:
        import scipy.signal

        sums, self._states[which] = scipy.signal.lfilter([1.0], self._decay, values, zi=self._states[which])
        return sums
