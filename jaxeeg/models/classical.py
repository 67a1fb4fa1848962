"""Pipelines that a network has to beat: fixed features, standardised, into a linear model."""

import math
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
from pydantic import Field, PositiveFloat, PositiveInt

from jaxeeg.errors import InputError
from jaxeeg.settings import Settings

Arrays = Mapping[str, np.ndarray]

_ERP_SHRINKAGE = 0.001


class SpectrumSettings(Settings):
    """Log Welch power of each channel, in steps of 1 Hz."""

    low: PositiveFloat = 1.0
    """Lowest frequency in Hz."""
    high: PositiveFloat = 45.0
    """Highest frequency in Hz."""
    c: PositiveFloat = 0.01
    """Inverse strength of the regression's penalty."""


class TangentSettings(Settings):
    """A covariance matrix per band, in the tangent space at the training set's log-Euclidean mean."""

    bands: tuple[tuple[PositiveFloat, PositiveFloat], ...] = Field(
        default=((1, 4), (4, 8), (8, 13), (13, 30), (30, 45)), min_length=1
    )
    """Bands in Hz. A known corpus's task may have its own."""
    shrinkage: PositiveFloat = 0.001
    """Share of the mean variance that is added to the diagonal."""
    c: PositiveFloat = 0.01
    """Inverse strength of the regression's penalty."""


class ERPSettings(Settings):
    """pyRiemann's ERP covariances: of each window together with each class's average response, in the tangent space."""

    band: tuple[PositiveFloat, PositiveFloat] | None = None
    """Filter each window to this band in Hz, which distorts a short one. Whole recordings get 1 to 30 Hz by default."""
    components: PositiveInt = 4
    """The most spatial components of each class's average response."""
    c: PositiveFloat = 0.01
    """Inverse strength of the regression's penalty."""


class Pipeline:
    """`describe` treats each window alone, so it is done once for all folds. The rest is fitted."""

    Settings: Any
    scaling, piece, sfreq, any_montage, takes_case = "global", None, None, False, False  # as in `Network`
    preprocessing: ClassVar[Mapping[str, Any]] = {}  # its own defaults

    def __init__(self, settings: Any, sfreq: float) -> None:
        self.settings, self.rate = settings, sfreq

    def describe(self, microvolts: np.ndarray) -> np.ndarray:
        """(windows, channels, samples), zero in bad channels -> (windows, ...)."""
        raise NotImplementedError

    def features(self, weights: Arrays, described: np.ndarray) -> np.ndarray:
        """(windows, features), standardised. What a bad channel leaves unknown is taken as average."""
        return _standardised(self._vectors(weights, described), weights)

    def fit_features(self, described: np.ndarray, labels: np.ndarray) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """The weights that `features` takes, and these windows' features. `labels` are class numbers."""
        weights = self._reference(described, labels)
        masked = np.ma.masked_invalid(vectors := self._vectors(weights, described))
        deviation = masked.std(0).filled(1)
        weights.update(mean=masked.mean(0).filled(0), deviation=np.where(deviation > 1e-12, deviation, 1))
        return {name: np.asarray(own, np.float32) for name, own in weights.items()}, _standardised(vectors, weights)

    def fit(self, described: np.ndarray, labels: np.ndarray, classes: int, balanced: bool) -> dict[str, np.ndarray]:
        from sklearn.linear_model import LogisticRegression

        weights, features = self.fit_features(described, labels)
        regression = LogisticRegression(max_iter=2000, class_weight="balanced" if balanced else None)
        has_alpha = "alpha" in regression.get_params()  # it replaces C from scikit-learn 1.10 on
        regression.set_params(**({"alpha": 1 / self.settings.c} if has_alpha else {"C": self.settings.c}))
        regression.fit(features, labels)
        kernel = np.zeros((features.shape[1], classes))
        bias = np.full(classes, -1e30)  # an unseen class is never predicted
        bias[regression.classes_] = 0
        fitted = regression.classes_[-len(regression.coef_) :]  # of two classes, only the second has coefficients
        kernel[:, fitted], bias[fitted] = regression.coef_.T, regression.intercept_
        return {**weights, "kernel": kernel.astype(np.float32), "bias": bias.astype(np.float32)}

    def _reference(self, described: np.ndarray, labels: np.ndarray) -> dict[str, np.ndarray]:
        return {}

    def _vectors(self, weights: Arrays, described: np.ndarray) -> np.ndarray:
        return described.reshape(len(described), -1).astype(float)


class Spectrum(Pipeline):
    Settings = SpectrumSettings

    def describe(self, microvolts: np.ndarray) -> np.ndarray:
        import scipy.signal

        second = round(self.rate)
        frequencies, power = scipy.signal.welch(
            microvolts, self.rate, nperseg=min(second, microvolts.shape[-1]), nfft=second
        )
        power = power[..., (frequencies > self.settings.low - 0.25) & (frequencies < self.settings.high + 0.25)]
        if power.shape[-1] == 0:
            raise InputError(f"No frequency lies between network.low and network.high at {self.rate:g} Hz. Widen them.")
        return np.log(np.where(power > 0, power, np.nan))


class Tangent(Pipeline):
    Settings = TangentSettings

    def describe(self, microvolts: np.ndarray) -> np.ndarray:
        """-> (windows, bands, channels, channels), with NaN for a bad channel's variance."""
        bands = (_band_passed(microvolts, low, high, self.rate, "bands") for low, high in self.settings.bands)
        stacked = np.stack([band @ band.swapaxes(-1, -2) / band.shape[-1] for band in bands], axis=1)
        variance = np.einsum("...ii->...i", stacked).mean(-1, keepdims=True)
        good = np.expand_dims(microvolts.any(axis=-1), 1)  # (windows, 1, channels)
        ridge = self.settings.shrinkage * variance / np.maximum(good.mean(-1, keepdims=True), 1e-9)
        np.einsum("...ii->...i", stacked)[...] += np.where(good & (ridge > 0), ridge, np.nan)
        return stacked

    def _reference(self, described: np.ndarray, labels: np.ndarray) -> dict[str, np.ndarray]:
        return {"reference": np.stack([_mean_covariance(band) for band in described.swapaxes(0, 1)]).astype(np.float32)}

    def _vectors(self, weights: Arrays, described: np.ndarray) -> np.ndarray:
        from pyriemann.geometry.tangentspace import tangent_space

        bands = zip(described.swapaxes(0, 1), weights["reference"].astype(float), strict=True)
        return np.concatenate([tangent_space(completed(band, mean), mean) for band, mean in bands], axis=1)


class ERP(Pipeline):
    Settings = ERPSettings
    preprocessing: ClassVar[Mapping[str, Any]] = {"highpass": 1, "lowpass": 30}

    def describe(self, microvolts: np.ndarray) -> np.ndarray:
        """-> (windows, channels, samples), with no more samples than the band needs."""
        if self.settings.band is None:
            return microvolts
        low, high = self.settings.band
        return _band_passed(microvolts, low, high, self.rate, "band")[..., :: max(int(self.rate / (3 * high)), 1)]

    def _reference(self, described: np.ndarray, labels: np.ndarray) -> dict[str, np.ndarray]:
        from pyriemann.estimation import ERPCovariances

        responses = ERPCovariances(svd=self.settings.components).fit(described, labels).P_.astype(np.float32)
        mean = _mean_covariance(self._covariances(responses, described))
        return {"responses": responses, "reference": mean.astype(np.float32)}

    def _vectors(self, weights: Arrays, described: np.ndarray) -> np.ndarray:
        from pyriemann.geometry.tangentspace import tangent_space

        mean = weights["reference"].astype(float)
        return tangent_space(completed(self._covariances(weights["responses"], described), mean), mean)

    @staticmethod
    def _covariances(responses: np.ndarray, described: np.ndarray) -> np.ndarray:
        """-> (windows, responses + channels, the same), with NaN for a bad channel's variance."""
        from pyriemann.geometry.covariance import covariances_EP

        covariances = covariances_EP(described.astype(float), responses.astype(float))
        variances = np.einsum("wii->wi", covariances)
        # Each row's own share, because an average response is far fainter than a single window.
        variances[...] = np.where(variances > 0, variances * (1 + _ERP_SHRINKAGE), np.nan)
        return covariances


def _standardised(vectors: np.ndarray, weights: Arrays) -> np.ndarray:
    return np.nan_to_num((vectors - weights["mean"]) / weights["deviation"])


def _band_passed(microvolts: np.ndarray, low: float, high: float, rate: float, key: str) -> np.ndarray:
    import scipy.signal

    if not low < high < rate / 2:
        raise InputError(
            f"The band {low:g}-{high:g} Hz does not fit {rate:g} Hz data. Set network.{key} so that each band rises, "
            f"and ends below {rate / 2:g} Hz."
        )
    sections = scipy.signal.butter(4, (low, high), "bandpass", fs=rate, output="sos")
    return scipy.signal.sosfiltfilt(sections, microvolts, padlen=min(27, microvolts.shape[-1] - 1))


def completed(covariances: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """(windows, channels, channels), in which each bad channel follows the good ones as it does in `reference`.

    The tangent vector then holds only what the good channels say. A zero in the bad one's place would lie far from
    the reference, and swamp the rest.
    """
    missing = np.isnan(np.einsum("wii->wi", covariances))
    result = covariances.copy() if missing.any() else covariances
    for bad in np.unique(missing[missing.any(axis=1)], axis=0):
        rows, good = np.flatnonzero((missing == bad).all(axis=1)), np.flatnonzero(~bad)
        known = np.ix_(good, good)
        regression = np.linalg.solve(reference[known], reference[good])  # (good, channels)
        result[rows] = (
            reference + regression.T @ (covariances[np.ix_(rows, good, good)] - reference[known]) @ regression
        )
    return result


def _mean_covariance(covariances: np.ndarray) -> np.ndarray:
    """The log-Euclidean mean. With bad channels, it and their completion are refined in turn."""
    from pyriemann.tangentspace import TangentSpace

    logarithms = np.ma.masked_invalid(np.log(np.einsum("wii->wi", covariances)))
    mean = np.diag(np.exp(logarithms.mean(axis=0).filled(logarithms.mean() if logarithms.count() else 0)))
    shares = np.ma.getmaskarray(logarithms).mean(axis=0)
    worst = shares[shares < 1].max(initial=0)  # each round leaves about this share of the error
    for _ in range(min(math.ceil(math.log(0.02, worst)), 20) if worst else 1):
        mean = TangentSpace(metric="logeuclid").fit(completed(covariances, mean)).reference_
    return mean


PIPELINES: dict[str, type[Pipeline]] = {"spectrum": Spectrum, "tangent": Tangent, "erp": ERP}
