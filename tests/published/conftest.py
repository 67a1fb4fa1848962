import pytest

from jaxeeg.models.registry import FOUNDATIONS
from tests.published.weights import tensors_of, write_folder


@pytest.fixture(scope="session")
def published(tmp_path_factory):
    """A folder of weights for each model."""
    folder = tmp_path_factory.mktemp("published")
    return {model: write_folder(folder / model, tensors_of(model)) for model in FOUNDATIONS}
