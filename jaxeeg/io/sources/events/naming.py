"""Which column of an event table names its events."""

import functools
import itertools
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from jaxeeg.errors import InputError, listed
from jaxeeg.io.folders import names_like
from jaxeeg.io.marks import is_bad, is_seam
from jaxeeg.io.sources import bids
from jaxeeg.io.sources.events import columns
from jaxeeg.io.tables.table import Row, read_rows

UNNAMED = "event"
_KINDS = ("trialtype", "eventtype", "type")  # converters fill these with where an event came from, such as STATUS
_MOST_CODES = 20
_SAMPLED_PEOPLE, _SAMPLED_TABLES = 12, 100

Pairs = Sequence[tuple[str, str]]  # (kind, value), for each row that has both


class _Use(NamedTuple):
    """How one table uses two columns."""

    pairs: Pairs
    votes: int  # one for each value, in favour of codes or, if negative, of measurements


def names_of(path: Path, rows: Sequence[Row]) -> tuple[list[str], tuple[str, ...]]:
    """A name for each row, and warnings."""
    headings = rows[0].table.columns
    usual, others = (columns.name_headings(headings, names) for names in (columns.NAMES, columns.OTHER_NAMES))
    timing = columns.timing_headings(headings)
    unknown = [heading for heading in headings if heading not in timing]
    # BIDS allows events without names. Anywhere else, the names are in a column that goes by another word.
    if unknown and not usual + others and not bids.starts_with_entity(path):
        raise InputError(
            f"{path}: none of the columns {listed(unknown)} is recognised as the events' names. Call the one that "
            "holds them 'label'."
        )
    usual, others = ([h for h in group if any(row.value(h) for row in rows)] for group in (usual, others))
    if not usual + others:
        return [UNNAMED] * len(rows), ()
    first, *rest = (*usual, *others)
    coded = [heading for heading in rest if not _is_measure([row.value(heading) for row in rows])]
    # A row without a name takes its code, even from a column in which no code repeats.
    whole = [heading for heading in rest if all(cell.isdigit() for row in rows if (cell := row.value(heading)))]
    order = [first, *(heading for heading in usual[1:] if heading in coded + whole)]
    warnings: tuple[str, ...] = ()
    if columns.bare(first) in _KINDS:
        finer = [other for other in rest if columns.bare(other) not in columns.REMARKS]
        finer.sort(key=lambda other: other != "value")
        if better := next((other for other in finer if _tells_apart(path, rows, first, other)), None):
            order.insert(0, better)
            warnings = (f"`{first}` is the same for all events, so they are named by `{better}`.",)
        elif "value" in coded and _is_finer(_pairs(rows, first, "value")):
            warnings = (
                f"Events are named by `{first}`, though `value` tells more kinds apart. To name them by `value`, "
                f"give the column `{first}` another heading.",
            )
    elif not usual and coded:
        warnings = (f"Events are named by `{first}`. To name them by `{coded[0]}`, call that column 'label'.",)
    return [_name(row, first, order) for row in rows], warnings


def _name(row: Row, first: str, order: Sequence[str]) -> str:
    if row.value("value") == "boundary":  # EEGLAB exports it as the value of an event of any kind
        return "boundary"
    return kind if _is_mark(kind := row.value(first)) else row.value(*order) or UNNAMED


def _is_mark(name: str) -> bool:
    return is_bad(name) or is_seam(name)


def _is_measure(cells: Sequence[str]) -> bool:
    """Whether these are measurements or running numbers, which hardly repeat, rather than codes."""
    try:
        numbers = [float(cell.replace(",", ".")) for cell in cells if cell and not _is_mark(cell)]
    except ValueError:
        return False
    count, distinct = len(numbers), len(set(numbers))
    is_running = count >= 5 and all(later == earlier + 1 for earlier, later in itertools.pairwise(numbers))
    is_continuous = count >= 3 and distinct > 0.8 * count and any(number % 1 for number in numbers)
    return is_running or is_continuous or distinct > max(_MOST_CODES, count / 2)


def _pairs(rows: Sequence[Row], kind: str, value: str) -> Pairs:
    pairs = dict.fromkeys((row.value(kind), row.value(value)) for row in rows)
    return [pair for pair in pairs if all(pair) and not any(map(_is_mark, pair))]


def _is_finer(pairs: Pairs) -> bool:
    return len({kind for kind, _ in pairs}) < len(pairs)


def _use_of(rows: Sequence[Row], kind: str, value: str) -> _Use:
    cells = [cell for row in rows if (cell := row.value(value))]
    return _Use(_pairs(rows, kind, value), -len(cells) if _is_measure(cells) else len(cells))


def _tells_apart(path: Path, rows: Sequence[Row], kind: str, value: str) -> bool:
    """Whether `kind` is constant and `value` holds several codes. A run may hold one, so its data set decides."""
    own = _use_of(rows, kind, value)
    if len(kinds := {name for name, _ in own.pairs}) != 1:
        return False
    uses = {**{sibling: _use_in(sibling, kind, value) for sibling in _siblings(path)}, path: own}
    task = bids.entities_of(path.name).get("task")
    alike = [use for table, use in uses.items() if bids.entities_of(table.name).get("task") == task]
    if {name for use in alike for name, _ in use.pairs} != kinds or sum(use.votes for use in alike) <= 0:
        return False
    return len({pair for use in uses.values() for pair in use.pairs if pair[0] in kinds}) > 1


def _siblings(path: Path) -> list[Path]:
    """Event tables of the same data set. Of a large one, an even sample, so that reading it is not quadratic."""
    pattern = f"*[_.-]events{path.suffix}"
    person = next((folder for folder in path.parents[:3] if folder.name.startswith("sub-")), None)
    if person is None:
        return _sample(path.parent, pattern, _SAMPLED_TABLES)
    people = dict.fromkeys([*_sample(person.parent, "sub-*", _SAMPLED_PEOPLE), person])
    places = ("", "eeg/", "ses-*/eeg/")
    return [table for folder in people for place in places for table in folder.glob(place + pattern)]


def _sample(folder: Path, pattern: str, count: int) -> list[Path]:
    names = names_like(folder, pattern)
    return [folder / name for name in names[:: max(len(names) // count, 1)]]


def _use_in(path: Path, kind: str, value: str) -> _Use:
    try:
        status = path.stat()
        return _remembered_use(path, kind, value, (status.st_mtime_ns, status.st_size))
    except (InputError, OSError):  # its own recording will report it
        return _Use((), 0)


@functools.lru_cache(1024)
def _remembered_use(path: Path, kind: str, value: str, version: tuple[int, int]) -> _Use:
    return _use_of(read_rows(path, one_of=(kind,)), kind, value)
