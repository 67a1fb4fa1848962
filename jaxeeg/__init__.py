"""Pretrain, fine-tune and evaluate EEG models in JAX. `__all__` and `jaxeeg.extend` are the whole public surface."""

import importlib
import sys
from typing import TYPE_CHECKING, Any

from jaxeeg.compat import OldPaths
from jaxeeg.version import __version__ as __version__

# Imported on first use, so that reading a file or asking for help does not wait for JAX.
_HOMES = {
    "EEGClassifier": "estimators",
    "EEGRegressor": "estimators",
    "Embedder": "estimators",
    "InputError": "errors",
    "MICES": "methods.mices.sampler",
    "evaluate": "jobs.evaluate",
    "explain": "jobs.explain",
    "finetune": "jobs.finetune.run",
    "load": "inference.model",
    "prepare": "jobs.prepare",
    "pretrain": "jobs.pretrain.run",
    "read": "io.sources.listing",
}
__all__ = list(_HOMES)

if TYPE_CHECKING:
    from jaxeeg.errors import InputError as InputError
    from jaxeeg.estimators import EEGClassifier as EEGClassifier
    from jaxeeg.estimators import EEGRegressor as EEGRegressor
    from jaxeeg.estimators import Embedder as Embedder
    from jaxeeg.inference.model import load as load
    from jaxeeg.io.sources.listing import read as read
    from jaxeeg.jobs.evaluate import evaluate as evaluate
    from jaxeeg.jobs.explain import explain as explain
    from jaxeeg.jobs.finetune.run import finetune as finetune
    from jaxeeg.jobs.prepare import prepare as prepare
    from jaxeeg.jobs.pretrain.run import pretrain as pretrain
    from jaxeeg.methods.mices.sampler import MICES as MICES


sys.meta_path.append(OldPaths())


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'jaxeeg' has no attribute {name!r}")
    return getattr(importlib.import_module(f"jaxeeg.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
