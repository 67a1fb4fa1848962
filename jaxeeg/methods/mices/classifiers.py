"""The paper's two classifiers, on features that are computed once and depend on no label."""

from typing import NamedTuple

import numpy as np
from pyriemann.spatialfilters import CSP
from sklearn.svm import SVC

from jaxeeg.errors import InputError
from jaxeeg.methods.mices.selection import band_pass_matrix

CLASSIFIERS = ("csp", "fft")


class Features(NamedTuple):
    scores: np.ndarray  # (windows, classes)
    covariances: np.ndarray  # (windows, channels, channels)
    spectra: np.ndarray  # (windows, channels * frequencies)

    def subset(self, rows: np.ndarray) -> "Features":
        return Features(*(array[rows] for array in self))


def amplitude_spectra(signal: np.ndarray, sfreq: float, band: tuple[float, float]) -> np.ndarray:
    """(windows, channels, samples) -> (windows, channels * frequencies): FFT magnitudes after a band-pass filter."""
    samples = signal.shape[2]
    frequencies = np.arange(samples // 2 + 1) * sfreq / samples
    inside = (band[0] <= frequencies) & (frequencies <= band[1])
    transform = np.fft.rfft(band_pass_matrix(samples, sfreq, band, "fft_band"))[:, inside]
    if not inside.any():
        raise InputError(f"fft_band = {list(band)} lies between frequencies {frequencies[1]:g} Hz apart. Widen it.")
    rows = signal.reshape(-1, samples)
    parts = (rows @ part.astype(np.float32) for part in (transform.real, transform.imag))
    return np.hypot(*parts).reshape(len(signal), -1)


def predictions(
    features: Features, labels: np.ndarray, train: np.ndarray, test: np.ndarray, csp_components: int
) -> np.ndarray:
    """(classifiers, len(test)): the classes that each classifier predicts, fitted to the rows `train`."""
    known, unknown = (_regularised(features.covariances[rows]) for rows in (train, test))
    csp = CSP(nfilter=min(csp_components, known.shape[1]), metric="euclid", log=True).fit(known, labels[train])
    linear = SVC(kernel="linear", class_weight="balanced").fit(csp.transform(known), labels[train])
    radial = SVC(kernel="rbf", class_weight="balanced").fit(features.spectra[train], labels[train])
    return np.stack([linear.predict(csp.transform(unknown)), radial.predict(features.spectra[test])])


def _regularised(covariances: np.ndarray) -> np.ndarray:
    """A flat electrode or an average reference makes a covariance singular, which CSP cannot take."""
    variances = np.einsum("wcc->w", covariances, dtype=float) / covariances.shape[1]
    return covariances + 1e-5 * np.where(variances > 0, variances, 1)[:, None, None] * np.eye(covariances.shape[1])
