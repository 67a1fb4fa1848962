"""Where a small table's header and rows lie, in a text file or among the sheets of a workbook."""

import csv
import io
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from jaxeeg.errors import InputError, listed
from jaxeeg.io.tables.asides import is_comment, is_unit
from jaxeeg.io.tables.cells import SEPARATORS, find_separator, fold, separator_hint, split_lines
from jaxeeg.io.tables.text import read_text_and_warnings
from jaxeeg.io.tables.workbooks import Sheet, is_workbook, read_sheets

_HEAD_LINES = 100
_CHOSEN_SHEETS = ("manifest", "events")

Choices = Sequence[Sequence[str]]  # sets of folded column names, best first; a header has all of one set


class Layout(NamedTuple):
    names: list[str]  # folded; "" above a column without one
    key: str  # the first of the required columns
    top: int  # the header's line, counted from 1
    rows: Iterable[tuple[int, list[str]]]  # each with its line, and with a cell for each name
    separator: str = ""
    sheet: str | None = None
    typed: frozenset[str] = frozenset()  # of a sheet, as in `Sheet`
    warnings: tuple[str, ...] = ()


def find_layout(path: Path, choices: Choices) -> Layout:
    if is_workbook(path):
        return _in_workbook(path, choices)
    text, warnings = read_text_and_warnings(path, exact=True)
    try:
        separator, top, required = _find_header(path, text.split("\n", _HEAD_LINES)[:_HEAD_LINES], choices)
    except csv.Error as error:
        raise _unreadable(path, error) from None
    header, _, body = text.split("\n", top)[top].partition("\n")
    names = [fold(name) for name in next(split_lines([header], separator))]
    rows = _rows(path, body, top + 2, separator, len(names))
    return Layout(names, required[0], top + 1, rows, separator, warnings=warnings)


def _find_header(path: Path, lines: Sequence[str], choices: Choices) -> tuple[str, int, Sequence[str]]:
    """The separator, the index of the header line, and the choice of columns that it has."""
    likeliest = find_separator(lines)
    split = {
        separator: [[fold(cell) for cell in cells] for cells in split_lines(lines, separator)]
        for separator in dict.fromkeys((likeliest, *SEPARATORS))
    }
    for required in choices:
        for index, line in enumerate(lines):
            if found := [separator for separator, rows in split.items() if set(required) <= set(rows[index])]:
                # Under a one-column header, commas belong to the cells.
                return found[0] if found[0] in line else "\t", index, required
    rows = [[] if separator_hint(line) else next(split_lines([line], likeliest)) for line in lines]
    top = _likeliest_header(path, rows)
    raise _lacking(path, choices[0], f"line {top + 1}", rows[top])


def _likeliest_header(path: Path, rows: Sequence[Sequence[str]]) -> int:
    filled = {index: [cell for cell in cells if cell] for index, cells in enumerate(rows) if any(cells)}
    if not filled:
        raise InputError(f"{path} is empty. It needs a header line and a row for each entry.")
    uncommented = {index: cells for index, cells in filled.items() if not cells[0].startswith("#")} or filled
    usual = Counter(map(len, uncommented.values())).most_common(1)[0][0]
    # A title has one cell, or fewer than most rows; a header may lack one name, above a column of row numbers.
    return next(index for index, cells in uncommented.items() if len(cells) >= max(usual - 1, min(usual, 2)))


def _lacking(path: Path, required: Sequence[str], place: str, header: Sequence[str]) -> InputError:
    missing = [name for name in required if name not in map(fold, header)]
    return InputError(
        f"{path} has no column {listed(map(repr, missing))}: {place} has "
        f"{listed(cell[:40] for cell in header if cell)}. Add a header that names {listed(required)}."
    )


def _unreadable(path: Path, error: csv.Error) -> InputError:
    return InputError(f"{path} is not a readable table ({error}). Check its quotes, or save it as CSV.")


def _rows(path: Path, body: str, first: int, separator: str, width: int) -> Iterator[tuple[int, list[str]]]:
    lines = io.StringIO(body + "\n\n").readlines()  # so that a quote left open in the last row spans lines too
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    done = 0
    try:
        for cells in reader:
            if reader.line_num > done + 1:
                _check_quotes(path, cells, lines[done : reader.line_num], first + done, separator)
            if len(cells) != width:
                if any(map(str.strip, cells[width:])) and not is_comment(cells[0]):
                    raise InputError(
                        f"{path}, line {first + done} has {len(cells)} cells under a header of {width}: "
                        f"{lines[done].rstrip()[:80]!r}. Put quotes around any value that holds {separator!r}."
                    )
                cells = cells[:width] + [""] * (width - len(cells))
            yield first + done, cells
            done = reader.line_num
    except csv.Error as error:
        raise _unreadable(path, error) from None


def _check_quotes(path: Path, cells: Sequence[str], lines: Sequence[str], line: int, separator: str) -> None:
    """A cell may span lines, but a quote left open would swallow the rows below it."""
    try:
        if any("\n" in cell and (separator in cell or cell.endswith("\n")) for cell in cells):
            list(csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True))
    except csv.Error:
        shown = lines[0].rstrip()[:80]
        raise InputError(f"{path}, line {line} opens a quote and does not close it: {shown!r}.") from None


def _in_workbook(path: Path, choices: Choices) -> Layout:
    sheets = read_sheets(path)
    heads = [[[fold(cell) for cell in cells] for cells in sheet.rows[:_HEAD_LINES]] for sheet in sheets]
    for is_visible in (True, False):
        for required in choices:
            found = [
                (sheet, top)
                for sheet, head in zip(sheets, heads, strict=True)
                if sheet.is_visible == is_visible and (top := _header_in(head, required)) is not None
            ]
            if found:
                return _in_sheet(path, *_only_sheet(path, found, required[0]), required[0])
    sheet = max(sheets, key=lambda sheet: (sheet.is_visible, len(sheet.rows)), default=Sheet("", True, []))
    top = _likeliest_header(path, sheet.rows[:_HEAD_LINES])
    raise _lacking(path, choices[0], f"row {top + 1} of sheet {sheet.name!r}", sheet.rows[top])


def _header_in(head: Sequence[Sequence[str]], required: Sequence[str]) -> int | None:
    top = None
    for index, names in enumerate(head):
        if set(required) <= set(names):
            # Where headings are merged over two rows, the lower row has the names, unless it has their units.
            if top is None or not all(name in head[top] or is_unit(name) for name in names):
                top = index
        elif top is not None:
            break
    return top


def _only_sheet(path: Path, found: Sequence[tuple[Sheet, int]], key: str) -> tuple[Sheet, int]:
    headings = {fold(name) for sheet, top in found for name in sheet.rows[top]} - {"", key}

    def is_data(sheet: Sheet, top: int) -> bool:
        """Unlike a blank form, or a list that explains the columns of another sheet."""
        column = [fold(name) for name in sheet.rows[top]].index(key)
        cells = [fold(cells[column]) for cells in sheet.rows[: top + _HEAD_LINES]]
        return any(cells[top + 1 :]) and headings.isdisjoint(cells)

    sheets = [sheet for sheet, top in found if is_data(sheet, top)] or [sheet for sheet, _ in found]
    sheets = [sheet for sheet in sheets if fold(sheet.name) in _CHOSEN_SHEETS] or sheets
    if len(sheets) > 1:
        raise InputError(
            f"{path} has a column {key!r} on the sheets {listed(repr(sheet.name) for sheet in sheets)}. Put all rows "
            f"on one sheet, or choose a sheet by hiding the others or by naming it {' or '.join(_CHOSEN_SHEETS)}."
        )
    return next(pair for pair in found if pair[0] is sheets[0])


def _in_sheet(path: Path, sheet: Sheet, top: int, key: str) -> Layout:
    warnings = sheet.warnings
    below = (range(max(rows.start, top + 1), min(rows.stop, len(sheet.rows))) for rows in sheet.hidden)
    if hidden := [row + 1 for rows in below for row in rows if any(sheet.rows[row])]:
        warnings += (
            f"{path.name}, sheet {sheet.name!r}: these rows are hidden or filtered out, and are read all the same: "
            f"{listed(hidden)}. Delete them to leave them out.",
        )
    names = [fold(name) for name in sheet.rows[top]]
    rows = enumerate(sheet.rows[top + 1 :], top + 2)
    return Layout(names, key, top + 1, rows, sheet=sheet.name, typed=sheet.typed, warnings=warnings)
