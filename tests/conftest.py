import os
import tempfile
from importlib.metadata import version
from pathlib import Path

import pytest
from hypothesis import settings

pytest_plugins = ["tests.shared_runs"]

# Set before JAX is imported, and inherited by the commands that tests start.
os.environ["JAX_PLATFORMS"] = "cpu"
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(Path(tempfile.gettempdir()) / "jaxeeg-test-compilations"))
# Tests mostly compile, and XLA's older code generator is quicker. `XLA_FLAGS= make test` keeps the default.
if version("jaxlib").startswith("0.10."):  # XLA aborts on a flag that it no longer has
    os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")

settings.register_profile("seeded", derandomize=True, max_examples=40, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    os.environ["JAXEEG_CACHE"] = str(tmp_path_factory.mktemp("cache"))


@pytest.fixture
def default_compiler(monkeypatch):
    """The processes that a test starts compile as a user's do."""
    monkeypatch.delenv("XLA_FLAGS", raising=False)


@pytest.fixture(scope="session")
def real_data():
    if not os.environ.get("JAXEEG_REAL_DATA"):
        pytest.skip("JAXEEG_REAL_DATA does not name a folder of real recordings")
    return Path(os.environ["JAXEEG_REAL_DATA"])
