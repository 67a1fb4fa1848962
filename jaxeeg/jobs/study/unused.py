"""The keys of a study that none of its runs uses. One that only some of them use is shared on purpose."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from jaxeeg.config import recipes
from jaxeeg.config.given import Given, message
from jaxeeg.jobs.study.config import StudyConfig, Table, located, tables_of
from jaxeeg.jobs.study.plan import Plan
from jaxeeg.settings import flattened
from jaxeeg.system import files

Verdict = tuple[str, str]  # a key of the study, and why one run does not use it, or "" if that run does
_ARCHITECTURE = ("model", "network", "preprocessing", "data")  # a store among the data decides the preprocessing
_ANY_KEY = "*"
_MOST_REASONS = 3


def unused_keys(config: StudyConfig, study: Path, plan: Plan, overrides: Mapping[str, Any]) -> list[str]:
    """The warnings. A run that `--rows` or `--datasets` leaves out may use any key of the file."""
    overridden = {key for key, _ in flattened(overrides)}
    verdicts = [*_of_cells(config, study, plan, overridden), *_of_encoders(config, study, plan, overridden)]
    reasons: dict[str, dict[str, None]] = defaultdict(dict)
    for key, reason in (*verdicts, *_of_rows(config, overridden)):
        reasons[key][reason] = None
    keys = defaultdict(list)
    for key, own in reasons.items():
        if "" not in own and f"{_ANY_KEY} of {key.partition(' of ')[2]}" not in reasons:
            keys["; ".join(list(own)[:_MOST_REASONS])].append(key)
    return [message(names, reason) for reason, names in keys.items()]


def _of_cells(config: StudyConfig, study: Path, plan: Plan, overridden: set[str]) -> Iterator[Verdict]:
    planned = {(cell.row, cell.dataset): cell.checked for cell in plan.cells}
    for name, row in config.rows.items():
        for dataset in (dataset for dataset in config.datasets if dataset not in row.skip):
            tables = tables_of(config, name, dataset)
            if (found := planned.get((name, dataset))) is None:
                yield from _of_absent_run(tables, overridden)
                continue
            for key, reason in _of_run(tables, study, found.given):
                place, _, last = key.rpartition(".")
                is_shared_model = last == "model" and place in list(tables)[:2]
                if is_shared_model and tables[place].keys["model"] != found.config.model:
                    reason = "each row has its own model"
                yield key, reason


def _of_encoders(config: StudyConfig, study: Path, plan: Plan, overridden: set[str]) -> Iterator[Verdict]:
    planned = [config.rows[cell.row] for cell in plan.cells]
    if not any(row.encoder for row in config.rows.values()):
        yield from ((key, "no row has an encoder") for key in _keys({"pretrain": config.pretrain}))
    for name, encoder in config.encoders.items():
        tables = {"pretrain": config.pretrain, f"encoders.{name}": encoder}
        rows = [row for row in config.rows.values() if row.encoder == name]
        if not rows:
            yield f"encoders.{name}", "no row names that encoder"
        elif encoder.checkpoint:
            # A checkpoint on the command line stands in for the file's pretraining on purpose.
            if f"encoders.{name}.checkpoint" in overridden:
                yield from _of_absent_run(tables, overridden)
            yield from ((key, f"{name} is a checkpoint, and is not pretrained") for key in _keys(tables))
        elif all(row.scratch for row in rows):
            apart = {f"encoders.{name}.{key}": "" for key in ("per_fold", "per_dataset") if getattr(encoder, key)}
            for key, inner in (_keys(tables) | apart).items():
                is_used = inner.partition(".")[0] in (*_ARCHITECTURE, "recipe")
                yield key, "" if is_used else f"{name} is not pretrained, since its rows have scratch = true"
        elif any(row.encoder == name and not row.scratch for row in planned):
            yield from _of_run(tables, study, plan.encoders[name])
        else:
            yield from _of_absent_run(tables, set())


def _of_rows(config: StudyConfig, overridden: set[str]) -> Iterator[Verdict]:
    for name, row in config.rows.items():
        for table, datasets in (("on", row.on), ("published", row.published)):
            if f"rows.{name}.skip" not in overridden:
                skipped = (dataset for dataset in datasets if dataset in row.skip)
                yield from ((f"rows.{name}.{table}.{dataset}", "the row skips that data set") for dataset in skipped)
        for dataset, figures in row.published.items() if "measures" not in overridden else ():
            hidden = (measure for measure in figures if measure not in config.measures and dataset not in row.skip)
            yield from ((f"rows.{name}.published.{dataset}.{measure}", "measures leaves it out") for measure in hidden)


def _of_run(tables: Mapping[str, Table], study: Path, given: Given) -> Iterator[Verdict]:
    written = _keys(tables)
    winners = {inner: key for key, inner in written.items()}
    for key, inner in written.items():
        yield key, given.unused.get(inner, "") if winners[inner] == key else f"{winners[inner]} overrides it"
    # A recipe is there to be overridden, and may name its defaults.
    for key, inner in _recipe_keys(tables, study).items():
        if inner not in winners and inner not in given.at_default:
            yield key, given.unused.get(inner, "")


def _of_absent_run(tables: Mapping[str, Table], overridden: set[str]) -> Iterator[Verdict]:
    """Its recipe is not opened, because the path may hold a variable that only this run needs."""
    yield from ((key, "") for key in _keys(tables) if key not in overridden)
    if recipe := _last_recipe(tables):
        yield f"{_ANY_KEY} of {recipe}", ""


def _keys(tables: Mapping[str, Table]) -> dict[str, str]:
    """Each key as the study spells it, and as a recipe does."""
    return {
        f"{name}.{key}": key
        for name, table in tables.items()
        for key, _ in flattened({**table.keys, **({"recipe": table.recipe} if table.recipe else {})})
    }


def _last_recipe(tables: Mapping[str, Table]) -> str | None:
    return next((table.recipe for table in reversed(list(tables.values())) if table.recipe), None)


def _recipe_keys(tables: Mapping[str, Table], study: Path) -> dict[str, str]:
    if (recipe := _last_recipe(tables)) is None:
        return {}
    written = recipes.read_toml(files.given_path(located(recipe, "recipe", study)))
    return {f"{key} of {recipe}": key for key, _ in flattened(written)}
