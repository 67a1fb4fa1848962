"""Which settings the user gave, so that each one without effect gets one warning.

The modules named `unused` say which those are. A value that asks for what happens anyway is not among them.
"""

import contextlib
import fnmatch
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

from jaxeeg.config import recipes
from jaxeeg.config.recipes import Recipe
from jaxeeg.progress import filtered, log
from jaxeeg.settings import NONE, Settings, flattened

_MARK = "unused_settings"
_OFF: tuple[Any, ...] = (NONE, False, [], {})


class Unused(NamedTuple):
    keys: tuple[str, ...]  # dotted keys, whole tables or patterns with `*`
    reason: str  # ends the sentence "It has no effect: ..."


Found = Iterator[Unused]


class Given:
    """Filled where a job resolves its settings, and asked again as the job learns more, such as its folds."""

    def __init__(self, overrides: Mapping[str, Any] | None = None, recipe: Recipe = None) -> None:
        self.unused: dict[str, str] = {}  # each key that was warned of, with the reason
        self.at_default: set[str] = set()
        self.read(recipe, overrides or {})

    def read(self, recipe: Recipe, overrides: Mapping[str, Any]) -> recipes.Layer:
        """What the user chose, as `recipes.user_layer` gives it."""
        chosen = recipes.user_layer(recipe, overrides)
        self._keys = [key for key, _ in flattened(chosen)]
        self._overridden = {key for key, _ in flattened(recipes.user_layer(None, overrides))}
        return chosen

    def compare(self, config: Settings, *defaults: recipes.Layer) -> None:
        """Forgets the recipe's values that would hold anyway, since a run's config.toml names every key.

        `defaults` are the layers between the class's own and the user's: a preset, a store, a checkpoint.
        """
        now = dict(flattened(recipes.plain(config)))
        before = dict(flattened(recipes.merged(recipes.defaults_of(type(config)), *map(recipes.spelled, defaults))))
        self.at_default = {key for key in self._keys if key in now and now[key] == before.get(key)}
        self._keys = [
            key
            for key in self._keys
            if key not in self.at_default or (key in self._overridden and not _is_off(now[key]))
        ]

    def warn(self, found: Iterable[Unused]) -> None:
        """Each given key is named once, with the first reason that covers it."""
        for patterns, reason in found:
            if keys := [key for key in self._keys if key not in self.unused and _is_among(key, patterns)]:
                self.unused.update(dict.fromkeys(keys, reason))
                log.warning("%s", message(keys, reason), extra={_MARK: True})


def message(keys: list[str], reason: str) -> str:
    if len(keys) == 1:
        return f"The setting {keys[0]} has no effect: {reason}."
    return f"The settings {', '.join(keys[:-1])} and {keys[-1]} have no effect: {reason}."


def unsaid() -> contextlib.AbstractContextManager[None]:
    """Drops these warnings, for a study: only it knows whether another of its runs uses a setting."""
    return filtered(lambda record: not hasattr(record, _MARK), first=True)  # ahead of any filter that collects


def _is_among(key: str, patterns: Iterable[str]) -> bool:
    return any(fnmatch.fnmatchcase(key, pattern) or key.startswith(f"{pattern}.") for pattern in patterns)


def _is_off(value: Any) -> bool:
    """To switch off what is off asks for nothing."""
    return any(type(value) is type(off) and value == off for off in _OFF)
