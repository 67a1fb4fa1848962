"""What people put among a table's rows that is no entry: units, totals, comments, rules and repeated headers."""

import math
import re
from collections.abc import Mapping, Sequence

from jaxeeg.io.tables.cells import fold, parse_number

_SECONDS = {
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1.0),
    **dict.fromkeys(("ms", "msec", "millisecond", "milliseconds"), 1e-3),
    **dict.fromkeys(("min", "mins", "minute", "minutes"), 60.0),
}
_TIME_COLUMNS = ("onset", "duration")
_OTHER_UNIT = re.compile(r"|:?[-–—=]+:?|n/a|%|#|hz|[µμumn]?v|years?|yrs?|samples?|text|id|code|number")
_HEADING_UNIT = re.compile(r"(.+?)(?:_(?:in_)?|_?[(\[/]_?)([a-z]+)[)\]]?")
_FENCE = re.compile(r"(```|~~~)\w*")
_COMMENT = re.compile(r"#+\s+\S")
_SUMMARY = re.compile(r"((grand_|sub)?totals?|sum|summe|gesamt|mean|average|count):?")


def is_comment(cell: str) -> bool:
    return _COMMENT.match(cell) is not None


def is_unit(cell: str) -> bool:
    return _bare(cell) in _SECONDS or _OTHER_UNIT.fullmatch(_bare(cell)) is not None


def split_heading(column: str) -> tuple[str, float | None]:
    """A folded heading without its unit of time, and the seconds in that unit: `onset_(ms)` has 0.001."""
    match = _HEADING_UNIT.fullmatch(column)
    return (match[1], _SECONDS[match[2]]) if match and match[2] in _SECONDS else (column, None)


def scale_of(unit: str, column: str) -> float | None:
    """What turns a time in this unit into what the column is known to hold. None if that is not known."""
    seconds, stated = _SECONDS.get(_bare(unit)), split_heading(column)[1]
    if stated is not None:
        return 1.0 if seconds == stated else None
    return seconds if column in _TIME_COLUMNS else None


def scales_in(row: Mapping[str, str], key: str) -> dict[str, float] | None:
    """By column, if this is a row of units that can be followed."""
    units = {column: cell for column, cell in row.items() if fold(cell) != column and cell}
    if not all(map(is_unit, units.values())) or (key in units and len(row) == 1):
        return None
    scales = {column: scale_of(unit, column) for column, unit in units.items() if _bare(unit) in _SECONDS}
    counted = any(_bare(units.get(column, "")).startswith("sample") for column in _TIME_COLUMNS)
    # Beside an onset in milliseconds, a duration without a unit could be in either.
    unsaid = set(scales.values()) - {1.0} and any(column in row and column not in scales for column in _TIME_COLUMNS)
    if counted or unsaid or None in scales.values():
        return None
    return {column: scale for column, scale in scales.items() if scale}


def may_be_aside(cell: str, column: str) -> bool:
    """A quick test of a row's key cell, which every aside passes."""
    return not cell or (len(cell) < 12 and (fold(cell) == column or _is_summary(cell))) or cell[0] in "#`~"


def is_aside(row: Mapping[str, str], key: str) -> bool:
    """Only a row whose key cell could not be an entry's is one, so that no entry is ever dropped."""
    filled = [cell for cell in row.values() if cell]
    if not filled or all(fold(cell) == column for column, cell in row.items()):
        return True
    first, *rest = filled
    if row.get(key, "") not in ("", first):
        return False
    if _FENCE.fullmatch(first):
        return not rest
    are_figures = all(cell.startswith("#") or not any(map(str.isalpha, cell)) for cell in rest)  # a sum may have failed
    return is_comment(first) or (_is_summary(first) and are_figures)


def is_total(row: Mapping[str, str], key: str, above: Sequence[str]) -> bool:
    """Whether a last row only looks like an entry: it is called a total, and has the sum of the key cells above it."""
    if len(above) < 2 or not any(fold(cell).rstrip(":") in ("total", "totals") for cell in row.values()):
        return False
    try:
        return math.isclose(sum(parse_number(cell, None) for cell in above if cell), parse_number(row[key], None))
    except ValueError:
        return False


def _is_summary(cell: str) -> bool:
    return _SUMMARY.fullmatch(fold(cell)) is not None


def _bare(unit: str) -> str:
    return fold(unit).strip("()[]._").removeprefix("in_")
