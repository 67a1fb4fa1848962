"""How a method joins fine-tuning: with recipe keys of its own, and at a few points of the job."""

import functools
import pkgutil
from collections.abc import Iterable
from typing import Any

from jaxeeg.config.given import Unused
from jaxeeg.config.recipes import Layer
from jaxeeg.data.examples import Examples
from jaxeeg.data.splits import Fold
from jaxeeg.inference.trained import TrainedModel
from jaxeeg.plugins import EXTENSIONS
from jaxeeg.runs.card import ModelCard
from jaxeeg.settings import Settings


class Extension:
    """`start` is always the model that training starts from, if there is one."""

    Keys: type[Settings]  # what it adds to a recipe
    extends: type[Settings]  # the recipes that get them

    def inherited(self, start: ModelCard) -> Layer:
        """What a run takes over from the model that it starts from."""
        return {}

    def check(self, config: Any, start: TrainedModel | None) -> Iterable[Unused]:
        """Raises if the recipe does not suit it, and gives the settings that are left without effect."""
        return ()

    def unused_in(self, config: Any, examples: Examples) -> Iterable[Unused]:
        """The settings that these windows leave without effect."""
        return ()

    def folds(self, config: Any, examples: Examples, folds: list[Fold]) -> tuple[list[Fold], Layer]:
        """The folds to train on, and what to add to `result.json`."""
        return folds, {}

    def card(self, config: Any, card: ModelCard, start: TrainedModel | None) -> ModelCard:
        return card

    def weights(self, config: Any, card: ModelCard, seed: int, start: TrainedModel | None, taken: Layer) -> Layer:
        """The starting weights, given those that are `taken` from `start`."""
        return taken


def extensions(kind: type[Settings]) -> list[Extension]:
    return [own for own in (pkgutil.resolve_name(path)() for path in EXTENSIONS) if issubclass(kind, own.extends)]


@functools.cache
def extended(kind: Any) -> Any:
    """The recipe with the keys of its extensions."""
    keys = [own.Keys for own in reversed(extensions(kind)) if not issubclass(kind, own.Keys)]
    return type(kind.__name__, (*keys, kind), {"__module__": kind.__module__}) if keys else kind
