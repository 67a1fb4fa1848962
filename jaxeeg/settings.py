"""The base of every group of settings."""

import types
import typing
from collections.abc import Iterator, Mapping
from typing import Any

import pydantic

NONE = "none"  # TOML has no null, so recipes spell it as this word.


class Settings(pydantic.BaseModel):
    """A table of settings: a frozen pydantic model that refuses unknown keys. Describe each field in a docstring."""

    model_config = pydantic.ConfigDict(
        frozen=True, extra="forbid", allow_inf_nan=False, use_attribute_docstrings=True, defer_build=True
    )

    @pydantic.model_validator(mode="before")
    @classmethod
    def _read_none(cls, values: Any) -> Any:
        if not isinstance(values, dict):
            return values
        return {key: None if _spells_none(value) and cls._optional(key) else value for key, value in values.items()}

    @classmethod
    def _optional(cls, key: str) -> bool:
        field = cls.model_fields.get(key)
        return field is not None and types.NoneType in typing.get_args(field.annotation)

    def __setstate__(self, state: dict[Any, Any]) -> None:
        """One that an earlier release pickled lacks the later fields."""
        fields = type(self).model_fields.items()
        defaults = {name: own.get_default(call_default_factory=True) for name, own in fields if not own.is_required()}
        super().__setstate__({**state, "__dict__": defaults | state["__dict__"]})

    def replace(self, **changes: Any) -> typing.Self:
        """A validated copy with some fields changed."""
        return self.model_validate({**dict(self), **changes})


def flattened(layer: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Nested tables by dotted key, as `--set` takes them."""
    for key, value in layer.items():
        if isinstance(value, Mapping):
            yield from flattened(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


def _spells_none(value: object) -> bool:
    return isinstance(value, str) and value == NONE
