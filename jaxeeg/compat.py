"""Module paths of earlier releases, which pickled estimators and the scripts that shipped with them still name."""

import importlib
import importlib.abc
import importlib.machinery
from types import ModuleType
from typing import Any

# Each old module, with those that now hold its names.
MOVED = {
    "data.speller.codebook": "methods.speller.data.codebook",
    "data.speller.scheme": "methods.speller.data.scheme",
    "models.mices": "methods.mices.selection",
    "report.selection": "methods.mices.report",
    "stages.card": "runs.card",
    "stages.estimators": "estimators",
    "stages.member": "inference.trained models.registry",
    "stages.model": "inference.model",
    "stages.recipes": "config.recipes",
    "stages.results": "evaluation.metrics",
    "stages.select.run": "methods.mices.run",
    "stages.select.sampler": "methods.mices.sampler",
    "training.metrics": "evaluation.metrics",
}
_JOBS = "finetune.config", "pretrain.config", "study.config", "study.run", "study.scores"
MOVED |= {f"stages.{name}": f"jobs.{name}" for name in _JOBS}
_RENAMED = {"Card": "ModelCard", "Member": "TrainedModel"}


class OldPaths(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    """It comes last on `sys.meta_path`, so it is asked only for modules that do not exist."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> importlib.machinery.ModuleSpec | None:
        is_old = any(f"jaxeeg.{old}.".startswith(f"{name}.") for old in MOVED)
        return importlib.machinery.ModuleSpec(name, self, is_package=True) if is_old else None

    def exec_module(self, module: ModuleType) -> None:
        def look_up(name: str) -> Any:
            homes = "" if name.startswith("__") else MOVED.get(module.__name__.removeprefix("jaxeeg."), "")
            for home in homes.split():
                if hasattr(found := importlib.import_module(f"jaxeeg.{home}"), new := _RENAMED.get(name, name)):
                    return getattr(found, new)
            raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")

        vars(module)["__getattr__"] = look_up
