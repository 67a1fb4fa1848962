"""The rows of manifests, event files and BIDS tables, where a cell may be missing and an error names its line."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from jaxeeg.errors import InputError
from jaxeeg.io.tables.table import Row as Cells
from jaxeeg.io.tables.table import Table, read_first

MISSING = ("", "n/a")
MISSING_NUMBER = (*MISSING, "na", "nan", "-", "–", "—")


class Row(NamedTuple):
    table: Table
    cells: Cells

    @property
    def path(self) -> Path:
        return self.table.path

    @property
    def line(self) -> int:
        return self.cells.line

    @property
    def columns(self) -> tuple[str, ...]:
        return self.table.columns

    def value(self, *columns: str) -> str:
        """The text in the first of these columns that is filled, or ""."""
        for column in columns:
            if (text := self.cells.get(column, "")).lower() not in MISSING:
                if self.table.sheet is not None:
                    self.table.check_calculated(self.cells.index, column)
                return text
        return ""

    def number(self, column: str) -> float | None:
        missing = self.cells.get(column, "").lower() in MISSING_NUMBER
        return None if missing else self.table.number(self.cells, column)

    def error(self, problem: str) -> InputError:
        return self.table.error(self.cells.index, problem)


def read_rows(path: Path, *, one_of: Sequence[str]) -> list[Row]:
    """The rows of a table that has at least one of these columns. The error for having none asks for the first."""
    table = read_first(path, [(column,) for column in one_of])
    return [Row(table, cells) for cells in table.rows]
