import numpy as np
from pyriemann.estimation import ERPCovariances
from pyriemann.tangentspace import TangentSpace
from sklearn.pipeline import make_pipeline

from jaxeeg.models import classical
from jaxeeg.models.classical import ERP, ERPSettings

LABELS = np.arange(120) % 2


def trials(seed):
    signal = np.random.default_rng(seed).normal(0, 10, (120, 4, 160))
    signal[LABELS == 1, :2, 50:80] += 15 * np.hanning(30)
    return signal


def test_the_features_are_pyriemanns(monkeypatch):
    monkeypatch.setattr(classical, "_ERP_SHRINKAGE", 0)
    pipeline = ERP(ERPSettings(components=2), 200)
    described = pipeline.describe(trials(0))
    expected = make_pipeline(ERPCovariances(svd=2), TangentSpace("logeuclid")).fit(described, LABELS)
    expected[-1].metric = "riemann"  # only the mean is log-Euclidean
    ours = pipeline._vectors(pipeline._reference(described, LABELS), described)
    np.testing.assert_allclose(ours, expected.transform(described), atol=1e-3)


def test_an_evoked_response_is_found_even_with_a_dead_channel():
    pipeline, new = ERP(ERPSettings(band=(1, 30)), 200), trials(1)
    weights = pipeline.fit(pipeline.describe(trials(0)), LABELS, 2, True)
    new[::3, 3] = 0
    logits = pipeline.features(weights, pipeline.describe(new)) @ weights["kernel"] + weights["bias"]
    assert (logits.argmax(1) == LABELS).mean() > 0.9
