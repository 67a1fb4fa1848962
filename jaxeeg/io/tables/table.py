"""Small tables, as people save them: manifests, event files, sidecars and codebooks.

They are kept by column, since a manifest may have a million rows.
"""

import contextlib
import functools
import itertools
import math
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence, Set
from dataclasses import dataclass, field
from pathlib import Path

from jaxeeg.errors import InputError
from jaxeeg.io.tables import asides
from jaxeeg.io.tables.cells import ERRORS, UNCALCULATED, find_decimal_mark, find_thousands_mark, fold, parse_number
from jaxeeg.io.tables.layout import Layout, find_layout

FILE_COLUMNS = ("path", "paths", "filepath", "file_path", "file", "files", "filename", "file_name")
MISSING = ("", "n/a")
MISSING_NUMBER = (*MISSING, "na", "nan", "-", "–", "—")

_VOTING_ROWS = 10_000
_BLOCK_ROWS = 512  # few enough to stay in the cache
_WITH_UNIT = re.compile(r"(.*\d)\s*([a-z]+)\.?", re.IGNORECASE)
_CLOCK = re.compile(r"\d:\d\d")
_ODD_SPACES = dict.fromkeys(map(ord, "\xa0\u2007\u2009\u202f"), " ")


@dataclass(frozen=True, eq=False)
class Row(Mapping[str, str]):
    """Trimmed text by folded column name. Every column is present, as "" where the cell is empty."""

    table: "Table" = field(repr=False)
    index: int

    @property
    def line(self) -> int:
        return self.table.lines[self.index]

    def __getitem__(self, column: str) -> str:
        return self.table.cells[column][self.index]

    def __iter__(self) -> Iterator[str]:
        return iter(self.table.cells)

    def __len__(self) -> int:
        return len(self.table.cells)

    def value(self, *columns: str) -> str:
        """The text in the first of these columns that is filled, or ""."""
        for column in columns:
            if (text := self.get(column, "")).lower() not in MISSING:
                if self.table.sheet is not None:
                    self.table.check_calculated(self.index, column)
                return text
        return ""

    def number(self, column: str) -> float | None:
        missing = self.get(column, "").lower() in MISSING_NUMBER
        return None if missing else self.table.number(self, column)

    def error(self, problem: str) -> InputError:
        return self.table.error(self.index, problem)


@dataclass(frozen=True, eq=False)
class Table:
    path: Path
    cells: Mapping[str, Sequence[str]] = field(repr=False)  # by folded column name
    lines: Sequence[int] = field(repr=False)  # of each row, counted from 1
    separator: str = ""
    sheet: str | None = None
    typed: frozenset[str] = field(default=frozenset(), repr=False)  # the cells of a sheet that are text
    scales: Mapping[str, float] = field(default_factory=dict)  # from a row of units
    warnings: tuple[str, ...] = ()
    _thousands_marks: dict[str, str | None] = field(default_factory=dict, init=False, repr=False)

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(self.cells)

    @property
    def rows(self) -> list[Row]:
        return [Row(self, index) for index in range(len(self.lines))]

    @property
    def line_word(self) -> str:
        return "line" if self.sheet is None else "row"

    def place(self, index: int) -> str:
        return _place(self.path, self.sheet, self.lines[index])

    def error(self, index: int, problem: str) -> InputError:
        return InputError(f"{self.place(index)}: {problem}")

    def check_calculated(self, index: int, column: str) -> None:
        """Refuses a cell that holds a spreadsheet's error in place of a value."""
        text = self.cells[column][index]
        if text == UNCALCULATED:
            raise self.error(
                index, f"the {column} is a formula without a result. Open the file in a spreadsheet, and save it again."
            )
        if text in ERRORS:
            raise self.error(index, f"the {column} is the spreadsheet error {text!r}. Correct or remove it.")

    def number(self, row: Row, column: str) -> float:
        """A cell as a finite number, or an error that names the file, the line and the value."""
        text, scale = row[column], self.scales.get(column, 1.0)
        if (match := _WITH_UNIT.fullmatch(text)) and (own := asides.scale_of(match[2], column)):
            text, scale = match[1], own
        marks = (self.decimal_mark, self._thousands(column)) if self._is_typed(row[column]) else (".", None)
        try:
            return scaled(parse_number(text, *marks), scale)
        except ValueError as error:
            self.check_calculated(row.index, column)
            cause = str(error)
            if _CLOCK.search(text):
                cause = "could be a time of day, or count hours or minutes. Give it as a number of seconds"
            raise self.error(row.index, f"the {column} {row[column]!r} {cause}.") from None

    def numbers(self, column: str) -> list[float | None]:
        """`Row.number` of every row."""
        cells = self.cells[column]
        mark = self.decimal_mark or "."
        if column not in self.scales and not re.search(rf"[^0-9{mark}eE+-]", "".join(cells)):
            with contextlib.suppress(ValueError):
                values = [float(cell.replace(mark, ".")) if cell else None for cell in cells]
                if math.isfinite(sum(filter(None, values))):
                    return values
        known: dict[str, float | None] = {}
        for index, cell in enumerate(cells):
            if cell not in known:
                known[cell] = Row(self, index).number(column)
        return [known[cell] for cell in cells]

    @functools.cached_property
    def decimal_mark(self) -> str | None:
        """The file's decimal mark, if the numbers in its first rows settle it."""
        first = (cell for cells in self.cells.values() for cell in cells[:_VOTING_ROWS])
        return find_decimal_mark(filter(self._is_typed, first), self.separator)

    def _is_typed(self, cell: str) -> bool:
        """A sheet's own numbers leave no doubt, and say nothing about those that were typed as text."""
        return self.sheet is None or cell in self.typed or not cell.isascii()  # which tidying may have changed

    def _thousands(self, column: str) -> str | None:
        if column not in self._thousands_marks:
            self._thousands_marks[column] = find_thousands_mark(list(filter(self._is_typed, self.cells[column])))
        return self._thousands_marks[column]


def read_table(path: Path, *, required: Sequence[str]) -> Table:
    """Reads a table with a header, from text or a workbook. Rows above the header, and asides, are skipped."""
    return read_first(path, [required])


def read_rows(path: Path, *, one_of: Sequence[str]) -> list[Row]:
    """The rows of a table that has at least one of these columns. The error for having none asks for the first."""
    return read_first(path, [(column,) for column in one_of]).rows


def read_first(path: Path, choices: Sequence[Sequence[str]]) -> Table:
    """The table with the first of these sets of columns that the file has. The error for none asks for the first."""
    path = Path(path)
    layout = find_layout(path, [[fold(name) for name in required] for required in choices])
    if repeated := [name for name, count in Counter(layout.names).items() if name and count > 1]:
        place = _place(path, layout.sheet, layout.top)
        raise InputError(f"{place}: the column {repeated[0]!r} appears twice. Rename or remove one.")
    return _without_asides(Table(path, *_by_column(layout)), layout)


def _by_column(layout: Layout) -> tuple[dict[str, list[str]], list[int]]:
    """The tidied cells, and the lines. Equal cells are one object, which saves most of the memory and much time."""
    columns: dict[str, list[str]] = {name: [] for name in layout.names if name}
    lines: list[int] = []
    rows = iter(layout.rows)
    while block := list(itertools.islice(rows, _BLOCK_ROWS)):
        numbers, cells = zip(*block, strict=True)
        lines += numbers
        for name, raw in zip(layout.names, zip(*cells, strict=True), strict=True):
            if name:
                columns[name] += map(_tidied(name, set(raw)).__getitem__, raw)
    return columns, lines


def _without_asides(table: Table, layout: Layout) -> Table:
    key, warnings = layout.key, layout.warnings
    keys = table.cells.get(key, ())  # a tab inside the only heading splits it
    suspects = {cell for cell in set(keys) if asides.may_be_aside(cell, key)}
    kept = [cell not in suspects or not asides.is_aside(Row(table, index), key) for index, cell in enumerate(keys)]
    scales = None
    if any(kept):
        top, last = kept.index(True), len(kept) - 1 - kept[::-1].index(True)
        scales = asides.scales_in(Row(table, top), key)
        kept[top] = scales is None
        if asides.is_total(Row(table, last), key, list(itertools.compress(keys[:last], kept))):
            kept[last] = False
            warnings += (f"{_place(table.path, layout.sheet, table.lines[last])} was left out, as a row of totals.",)
    cells = {name: list(itertools.compress(column, kept)) for name, column in table.cells.items()}
    lines = list(itertools.compress(table.lines, kept))
    return Table(table.path, cells, lines, layout.separator, layout.sheet, layout.typed, scales or {}, warnings)


def _tidied(column: str, cells: Set[str]) -> dict[str, str]:
    """One spelling for accents and spaces, except in file names, which have to match byte for byte."""
    if column in FILE_COLUMNS or all(map(str.isascii, cells)):
        return dict(zip(cells, map(str.strip, cells), strict=True))
    return {cell: unicodedata.normalize("NFC", cell.strip()).translate(_ODD_SPACES) for cell in cells}


def scaled(value: float, scale: float) -> float:
    return value * scale if scale >= 1 else value / round(1 / scale)  # 9 * 0.001 is not 0.009


def _place(path: Path, sheet: str | None, line: int) -> str:
    return f"{path}, line {line}" if sheet is None else f"{path}, sheet {sheet!r}, row {line}"
