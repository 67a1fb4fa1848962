import numpy as np
import pytest
from sklearn.decomposition import PCA

from jaxeeg.inference.diagnostics import _principal_components


@pytest.mark.parametrize("shape", [(40, 6), (5, 30)])
def test_the_plotted_components_are_scikit_learns(shape):
    values = np.random.default_rng(0).normal(3, np.arange(1, shape[1] + 1), shape).astype(np.float32)
    np.testing.assert_allclose(_principal_components(values, 2), PCA(2).fit_transform(values), atol=1e-3)
