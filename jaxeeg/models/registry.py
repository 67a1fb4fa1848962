"""Networks and classical pipelines by name."""

from typing import Any

from jaxeeg.models.classical import PIPELINES
from jaxeeg.plugins import NETWORKS
from jaxeeg.settings import Settings

MODELS = (*NETWORKS, *PIPELINES)  # those that ship
FOUNDATIONS = ("cbramod", "labram", "reve")


def model_class(name: str) -> Any:
    """A `Network` or a `Pipeline`. Both have `Settings`, and say what they need of their input in the same words."""
    return PIPELINES.get(name) or NETWORKS[name]


def own_preprocessing(name: str) -> dict[str, Any]:
    """The keys of `[preprocessing]` that a model has its own defaults for."""
    cls = model_class(name)
    steps = cls.preprocessing if name in FOUNDATIONS or name in PIPELINES else {}
    return {**({"sfreq": cls.sfreq} if cls.sfreq else {}), **steps}


def settings_class(name: str) -> type[Settings]:
    return model_class(name).Settings
