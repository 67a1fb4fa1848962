"""The study file. Each of its tables holds a few keys of its own, and otherwise recipe keys."""

import os
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, Literal, Self

import pydantic

from jaxeeg.config import recipes
from jaxeeg.errors import InputError, unknown_name
from jaxeeg.io.folders import absolute
from jaxeeg.jobs.study.cells import scorer
from jaxeeg.settings import NONE, Settings, flattened

_NAME = re.compile(r"[a-z0-9][a-z0-9_-]*")  # names become folders, on disks that may ignore case
_TABLE = re.compile(r"pretrain|finetune|rows\.[^.]+\.on\.[^.]+|(?:encoders|datasets|rows)\.[^.]+")
_OWN_PATH_KEYS = ("recipe", "checkpoint")


class Table(Settings):
    recipe: str | None = None
    """A recipe file, which the study's own keys override."""
    keys: dict[str, Any] = {}
    """Every other key of the table. The job that gets them refuses those that it does not know."""

    @pydantic.model_validator(mode="before")
    @classmethod
    def _gather_keys(cls, values: Any) -> Any:
        if not isinstance(values, dict):
            return values
        own = {key: value for key, value in values.items() if key in cls.model_fields and key != "keys"}
        return {**own, "keys": {key: value for key, value in values.items() if key not in own}}


class Encoder(Table):
    checkpoint: str | None = None
    """A pretraining run, an export, published weights or `hf://ORG/REPO` to use, instead of pretraining."""
    per_fold: bool = False
    """Pretrain once for each fold, without its test people."""
    per_dataset: bool = False
    """Pretrain once for each data set, without any of its people, and so without its labels."""

    @pydantic.model_validator(mode="after")
    def _one_source(self) -> Self:
        if self.checkpoint and self.per_fold:
            raise ValueError("a checkpoint cannot be pretrained per fold; leave out checkpoint or per_fold")
        if self.per_dataset and (self.checkpoint or self.per_fold):
            raise ValueError("per_dataset goes with neither checkpoint nor per_fold; leave out one of them")
        return self


class Row(Table):
    label: str | None = None
    """The row's name in the table."""
    encoder: str | None = None
    """The encoder to start from."""
    scratch: bool = False
    """Take only the encoder's architecture and preprocessing, and not its weights."""
    versus: str | None = None
    """Another row to subtract from this one, paired by person."""
    skip: tuple[str, ...] = ()
    """Data sets to leave out."""
    on: dict[str, Table] = {}
    """Keys for one data set."""
    published: dict[str, dict[str, float | tuple[float, float]]] = {}
    """By data set and measure: a figure, or a figure and its deviation."""


class StudyConfig(Settings):
    title: str = ""
    stage: Literal["finetune", "spell"] = "finetune"
    """What makes each score."""
    measures: tuple[str, ...] = ()
    """The scores to show. By default the job's first, or `mae` for a number. A data set shows those that it has."""
    pretrain: Table = Table()
    """Keys for every encoder."""
    finetune: Table = Table()
    """Keys for every score."""
    encoders: dict[str, Encoder] = {}
    datasets: dict[str, Table]
    rows: dict[str, Row]


def study_config(path: Path, overrides: Mapping[str, Any]) -> StudyConfig:
    """Reads and checks a study file under overrides, whose keys may be dotted and whose paths count from here."""
    if not path.is_file():
        raise InputError(f"The study {path} is not a file. Give a TOML file, such as finetune/open-tasks.toml.")
    given = recipes.merged(*(recipes.nested(key, value) for key, value in overrides.items()))
    from_here = (recipes.nested(key, _given(key, value)) for key, value in flattened(given))
    config = recipes.validated(StudyConfig, recipes.merged(recipes.read_toml(path), given, *from_here), path)
    config = config.replace(title=config.title or path.stem)
    try:
        _check_names(config)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return config


def tables_of(config: StudyConfig, row: str, dataset: str) -> dict[str, Table]:
    """The tables that a cell's settings come from, by dotted name. The later win."""
    own = config.rows[row]
    tables = {"finetune": config.finetune, f"datasets.{dataset}": config.datasets[dataset], f"rows.{row}": own}
    return tables | ({f"rows.{row}.on.{dataset}": own.on[dataset]} if dataset in own.on else {})


def layered(tables: Iterable[Table], study: Path) -> recipes.Layer:
    """The keys of these tables, the later winning, over the last recipe that they name. Paths become absolute."""
    tables = list(tables)
    keys = recipes.with_paths_resolved(recipes.merged(*(table.keys for table in tables)), study)
    recipe = next((located(table.recipe, "recipe", study) for table in reversed(tables) if table.recipe), None)
    return recipes.user_layer(recipe, keys)


def located(text: str, key: str, study: Path) -> str:
    return (
        text if "://" in text else str(absolute(study.parent / Path(recipes.expanded(text, key, study)).expanduser()))
    )


def check_known(kind: str, names: Iterable[str | None], known: Iterable[str]) -> None:
    for name in names:
        if name is not None and name not in known:
            raise unknown_name(kind, name, known)


def _given(key: str, value: Any) -> Any:
    table = _TABLE.match(key)
    if not (table and (inner := key[table.end() + 1 :])) or value is None:
        return value
    if inner in _OWN_PATH_KEYS and isinstance(value, str | os.PathLike) and value != NONE:
        return located(os.fspath(value), inner, Path("the command line"))
    return dict(flattened(recipes.user_layer(None, {inner: value})))[inner]


def _check_names(config: StudyConfig) -> None:
    for kind, names in (("encoders", config.encoders), ("datasets", config.datasets), ("rows", config.rows)):
        if not names and kind != "encoders":
            raise InputError(f"There are no {kind}. Add a table such as [{kind}.NAME].")
        for name in names:
            if not _NAME.fullmatch(name):
                raise InputError(f"{name!r} in {kind} cannot name a folder. Use only a-z, 0-9, - and _.")
    check_known("measure", config.measures, scorer(config.stage).measures)
    for name, row in config.rows.items():
        check_known(f"encoder in rows.{name}:", [row.encoder], config.encoders)
        check_known(f"row in rows.{name}.versus:", [row.versus], config.rows.keys() - {name})
        check_known(f"data set in rows.{name}:", [*row.skip, *row.on, *row.published], config.datasets)
        for figures in row.published.values():
            check_known(f"measure in rows.{name}.published:", figures, scorer(config.stage).measures)
        if row.scratch and not row.encoder:
            raise InputError(
                f"rows.{name} has scratch = true but no encoder whose architecture it could copy. Set `encoder` in "
                "that row, or replace `scratch` with `model`."
            )
        is_paired = row.versus or (row.encoder and config.encoders[row.encoder].per_fold)
        if row.encoder and config.encoders[row.encoder].per_dataset and not scorer(config.stage).pairs_people:
            raise InputError(f"rows.{name}: a {config.stage} study does not take per_dataset. Leave it out.")
        if is_paired and not scorer(config.stage).pairs_people:
            raise InputError(f"rows.{name}: a {config.stage} study takes neither versus nor per_fold. Leave them out.")
