"""A run's settings, and those in which runs differ."""

from collections.abc import Mapping
from typing import Any

from jaxeeg.errors import listed
from jaxeeg.report.folder import Record
from jaxeeg.report.page import MISSING, Section, table_block

_HEADER = ("Setting", "Value")


def settings_section(settings: Record) -> Section:
    if not settings:
        return Section("Settings", "The folder has no config.toml.")
    main = [(key, _text(value)) for key, value in settings.items() if "." not in key]
    more = [(key, _text(value)) for key, value in settings.items() if "." in key]
    blocks = [table_block(_HEADER, main)]
    if more:
        blocks.append(table_block(_HEADER, more, folded=f"{len(more)} more settings"))
    return Section(
        "Settings", "These are from the run's config.toml. Give that file as a recipe to repeat the run.", blocks
    )


def differences_section(runs: Mapping[str, Record]) -> Section:
    """`runs` holds each run's settings under its name."""
    keys = dict.fromkeys(key for settings in runs.values() for key in settings)
    rows = [[key, *(_text(own[key]) if key in own else MISSING for own in runs.values())] for key in keys]
    if not (rows := [row for row in rows if len(set(row[1:])) > 1]):
        return Section("Settings that differ", "All settings are the same.")
    header = ["Setting", *runs]
    # Two kinds of model share no network settings, and those would bury the few that matter.
    changed = [row for row in rows if len(set(row[1:]) - {MISSING}) > 1]
    partial = [row for row in rows if row not in changed]
    blocks = [table_block(header, changed)] if changed else []
    if partial:
        blocks.append(table_block(header, partial, folded="Settings that only some runs have"))
    return Section("Settings that differ", "", blocks)


def _text(value: Any) -> str:
    if isinstance(value, list):
        return listed(value, 40) or "[]"
    return str(value).lower() if value is None or isinstance(value, bool) else str(value)
