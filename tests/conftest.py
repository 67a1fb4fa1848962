import gc
import os
import sys
import tempfile
from importlib.metadata import version
from pathlib import Path

import pytest
from hypothesis import settings

pytest_plugins = ["tests.shared_runs"]

# Set before JAX is imported, and inherited by the commands that tests start.
os.environ["JAX_PLATFORMS"] = "cpu"
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(Path(tempfile.gettempdir()) / "jaxeeg-test-compilations"))
# Tests mostly compile, so XLA is told to hurry. `XLA_FLAGS= make test` keeps its defaults.
_flags = []
if version("jaxlib").startswith("0.10."):  # later ones lack this quicker code generator, and abort on its flag
    _flags.append("--xla_cpu_use_fusion_emitters=false")
if "not slow" in sys.argv:  # the slow tests train for long enough to repay optimising
    _flags.append("--xla_backend_optimization_level=0")
os.environ.setdefault("XLA_FLAGS", " ".join(_flags))
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the workers fill the cores already
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # or each command would compile the package anew
gc.set_threshold(50_000)  # as the command line does: tracing makes many objects that stay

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
