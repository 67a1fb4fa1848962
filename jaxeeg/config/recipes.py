"""The one config system: layers of plain values, merged and then checked by a frozen model."""

import os
import re
import tomllib
import typing
from collections.abc import Container, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, TypeVar

import pydantic
import tomli_w

from jaxeeg.errors import InputError, listed, nearest, suggestion
from jaxeeg.io.folders import absolute
from jaxeeg.io.tables.text import read_text
from jaxeeg.plugins import BY_KEY, StoredName
from jaxeeg.settings import NONE, Settings, flattened
from jaxeeg.system import files

Layer = dict[str, Any]
Recipe = str | os.PathLike[str] | None  # the path of a recipe file, if there is one
S = TypeVar("S", bound=Settings)

# Keys that hold paths. In a recipe they are relative to it and may use ${VARIABLE}; a run keeps them absolute.
_PATH_KEYS = (
    *("data", "probe.data", "pretrained", "objective.target_weights", "objective.tsp.target_weights"),
    *("case.descriptions", "codebook", "read.montage"),
)
_NAME_OR_PATH_KEYS = ("read.montage", "case.descriptions")
_VARIABLE = re.compile(r"\$\{(\w+)\}")


def user_layer(recipe: Recipe, overrides: Mapping[str, Any]) -> Layer:
    """What the user chose: a recipe file under overrides, whose keys may be dotted. An override of None is absent."""
    layers = (_by_name(nested(key, value)) for key, value in overrides.items() if value is not None)
    given = _located(merged(*layers), Path())
    if recipe is None:
        return given
    file = files.given_path(recipe)
    written = _by_name(read_toml(file), file if (file.parent / "run.json").exists() else None)
    return merged(with_paths_resolved(written, file, dict(flattened(given))), given)


def _by_name(layer: Layer, run: Path | None = None) -> Layer:
    """With a name in place of each class. The recipe in a `run` folder is not the user's word, and needs trust."""
    layer = merged(*(nested(key, value) if key == "objective" else {key: value} for key, value in layer.items()))
    for key, value in list(flattened(layer)):
        if key in BY_KEY and value is not None:
            name = value if isinstance(value, str) else BY_KEY[key].register(value)
            layer = merged(layer, nested(key, StoredName.of(name, run) if run else name))
    return layer


def admit_classes(chosen: Layer, other_models: Iterable[str] = ()) -> None:
    """Imports the classes that the user's layer names."""
    for key, name in flattened(chosen):
        if key == "objective.name":
            for part in name.split("+"):
                BY_KEY[key].admit(StoredName.of(part, name.origin) if isinstance(name, StoredName) else part)
        elif key in BY_KEY:
            BY_KEY[key].admit(name, also=tuple(other_models) if key == "model" else ())


def with_paths_resolved(written: Layer, file: Path, replaced: Container[str] = ()) -> Layer:
    """Keys that `file` holds, with their paths absolute. A variable need not be set if its key is `replaced`."""
    for key, value in flattened(written):
        if key in _PATH_KEYS and key not in replaced:
            written = merged(written, nested(key, _map_paths(value, lambda text, key=key: expanded(text, key, file))))
    return _located(written, file.parent if isinstance(file, Path) else Path())  # data is never beside it in a bucket


def read_toml(path: Path) -> Layer:
    remedy = "A recipe is a TOML file; each file or folder of data needs a --data of its own."
    if not path.exists():
        raise files.missing(path, remedy)
    if not path.is_file():
        raise InputError(f"The recipe {path} is not a file. {remedy}")
    try:
        return tomllib.loads(read_text(path) if isinstance(path, Path) else path.read_bytes().decode("utf-8-sig"))
    except (tomllib.TOMLDecodeError, UnicodeDecodeError, InputError) as error:
        if path.suffix.lower() != ".toml":
            raise InputError(f"{path} was given as the recipe, but cannot be read as one ({error}). {remedy}") from None
        if isinstance(error, InputError):
            raise
        raise InputError(f"{path} is not valid TOML: {error}. Mend that line; text needs quotes.") from None


def parse_assignments(assignments: Iterable[str]) -> Layer:
    """`--set key=value` pairs. A value is TOML, or else plain text."""
    values = {}
    for assignment in assignments:
        key, equals, text = (part.strip() for part in assignment.partition("="))
        if not (key and equals):
            raise InputError(
                f"--set {assignment!r} is not of the form key=value, such as optimizer.learning_rate=1e-4."
            )
        try:
            values[key] = tomllib.loads(f"value = {text}")["value"]
        except tomllib.TOMLDecodeError:
            values[key] = text
    return values


def nested(key: str, value: Any) -> Layer:
    """("a.b", 1) -> {"a": {"b": 1}}."""
    if key == "objective" and not isinstance(value, Mapping):  # so that it can stand beside its table's keys
        key = "objective.name"
    first, _, rest = key.partition(".")
    return {first: nested(rest, value) if rest else value}


def merged(*layers: Mapping[str, Any]) -> Layer:
    """Later layers win, table by table."""
    result: Layer = {}
    for layer in layers:
        for key, value in layer.items():
            both_tables = isinstance(value, Mapping) and isinstance(result.get(key), Mapping)
            result[key] = merged(result[key], value) if both_tables else value
    return result


def validated(kind: type[S], values: Any, origin: object = None, prefix: str = "") -> S:
    """Builds settings, or raises one error that names the key, its value and what it should be."""
    try:
        return kind.model_validate(values)
    except pydantic.ValidationError as errors:
        error = min(errors.errors(), key=lambda error: error["type"] != "extra_forbidden")
    path = [str(part) for part in error["loc"] if isinstance(part, str)]
    key, where = prefix + ".".join(path), f" (from {origin} or the command line)" if origin else ""
    if error["type"] == "extra_forbidden":
        table: Any = kind
        for part in path[:-1]:
            table = _table_type(table.model_fields[part].annotation)
        siblings = [prefix + ".".join([*path[:-1], name]) for name in table.model_fields]
        raise InputError(f"{_unknown_key(key, siblings, list(_keys(kind, prefix)))}{where}")
    problem = error["msg"].removeprefix("Value error, ").replace("Input should", "it should")
    if error["type"] == "missing":
        raise InputError(f"The setting {key} is needed{where}. Give it as a flag or in the recipe.")
    if isinstance(error["input"], Mapping):
        raise InputError(f"The {key.rstrip('.') or 'given'} settings are not valid{where}: {problem}.")
    hint = ""
    if error["type"] == "literal_error":
        hint = suggestion(str(error["input"]), re.findall(r"'([^']*)'", problem))
    elif error["type"] == "tuple_type":
        problem = 'it should be a list, such as [1, 2] or ["C3", "C4"]; in a shell, put single quotes around it'
    elif error["type"] in ("model_type", "dict_type"):
        inner = [known for known in _keys(kind, prefix) if known.startswith(f"{key}.")]
        problem = f"it is a table, so set its keys: {listed(inner) or f'{key}.NAME'}"
    raise InputError(f"{key} = {error['input']!r}{where}: {problem}.{hint}")


def _unknown_key(key: str, siblings: list[str], everywhere: list[str]) -> InputError:
    """Offers the nearest key by the last part of its name, from the same table if it is there."""

    def name_of(dotted: str) -> str:
        return dotted.rpartition(".")[2]

    meant = nearest(name_of(key), map(name_of, (*siblings, *everywhere)))
    own, others = ([repr(known) for known in keys if name_of(known) == meant] for keys in (siblings, everywhere))
    if not own:  # `epoch` is more often a slip for `epochs` than for `labels.epoch`
        others[:0] = [repr(known) for known in siblings if name_of(known) == f"{name_of(key)}s"]
    hint = f"Did you mean {' or '.join(own or others)}?" if meant else f"Choose from: {listed(sorted(siblings), 40)}."
    return InputError(f"Unknown setting {key!r}. {hint}")


def plain(settings: Settings) -> Layer:
    """Settings as the values that their TOML file holds."""
    return spelled(settings.model_dump(mode="json"))


def defaults_of(kind: type[Settings]) -> Layer:
    """The same for the settings that have a default."""
    return spelled({name: field.default for name, field in kind.model_fields.items() if not field.is_required()})


def spelled(value: Any) -> Any:
    """A value as TOML holds it."""
    if isinstance(value, Settings):
        return plain(value)
    if isinstance(value, Mapping):
        return {key: spelled(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [spelled(item) for item in value]
    return NONE if value is None else value


def to_toml(settings: Settings) -> str:
    return tomli_w.dumps(plain(settings))


def differences(old: Mapping[str, Any], new: Mapping[str, Any], ignored: tuple[str, ...] = ()) -> list[str]:
    """A line for each key whose value differs. `ignored` holds whole keys or tables."""
    before, after = dict(flattened(old)), dict(flattened(new))
    return [
        f"{key}: {before.get(key, 'unset')} -> {after.get(key, 'unset')}"
        for key in sorted(before.keys() | after.keys())
        if before.get(key) != after.get(key) and key not in ignored and key.partition(".")[0] not in ignored
    ]


def _table_type(annotation: Any) -> Any:
    """The Settings class in an annotation, if there is one."""
    candidates = (annotation, *typing.get_args(annotation))
    return next((kind for kind in candidates if isinstance(kind, type) and issubclass(kind, Settings)), None)


def _keys(kind: type[Settings], prefix: str) -> Iterator[str]:
    for name, field in kind.model_fields.items():
        table = _table_type(field.annotation)
        yield from _keys(table, f"{prefix}{name}.") if table else [prefix + name]


def _map_paths(value: Any, change: Any) -> Any:
    if isinstance(value, list | tuple):
        return [_map_paths(item, change) for item in value]
    return change(os.fspath(value)) if isinstance(value, str | os.PathLike) and value != NONE else value


def expanded(text: str, key: str, recipe: object) -> str:
    for name in _VARIABLE.findall(text):
        if name not in os.environ:
            raise InputError(
                f"{recipe}: {key} uses ${{{name}}}, which is not set. Set it, or give {key} on the command line."
            )
    return _VARIABLE.sub(lambda match: os.environ[match[1]], text)


def _located(layer: Layer, base: Path) -> Layer:
    def located(text: str, key: str) -> str:
        path = base / Path(text).expanduser()
        is_name = key in _NAME_OR_PATH_KEYS and not path.exists()
        return text if is_name or "://" in text else str(absolute(path))

    for key, value in list(flattened(layer)):
        if key in _PATH_KEYS:
            paths = _map_paths(value, lambda text, key=key: located(text, key))
            layer = merged(layer, nested(key, [paths] if key == "data" and isinstance(paths, str) else paths))
    return layer
