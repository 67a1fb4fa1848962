"""All that a network, an objective or a target of your own needs. `__all__` is public, and stays compatible."""

from jaxeeg.checks import check_network, check_objective, check_target
from jaxeeg.models.contract import Constant, Encoder, Inputs, InputSpec, Mode, Network
from jaxeeg.models.layers.random import dropout
from jaxeeg.objectives.contract import Objective
from jaxeeg.plugins import NETWORKS, OBJECTIVES, TARGETS
from jaxeeg.report.page import figure_block, table_block
from jaxeeg.settings import Settings
from jaxeeg.targets.classes import Classes
from jaxeeg.targets.contract import Target

__all__ = ["Network", "Encoder", "InputSpec", "Inputs", "Mode", "Constant", "dropout", "check_network"]  # noqa: RUF022
__all__ += ["Objective", "check_objective"]
__all__ += ["Target", "Classes", "figure_block", "table_block", "check_target"]  # noqa: RUF022
__all__ += ["Settings", "register"]


def register(cls: type, name: str | None = None) -> None:
    """Makes a class known in this process: by `name`, if given, and to the runs and exports that name it."""
    registries = (NETWORKS, OBJECTIVES, TARGETS)
    next((own for own in registries if own.contract in getattr(cls, "__mro__", ())), NETWORKS).register(cls, name)
