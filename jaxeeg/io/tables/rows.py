"""The rows of manifests, event files and BIDS tables, where a cell may be missing and an error names its line."""

from collections.abc import Sequence
from pathlib import Path

from jaxeeg.errors import InputError
from jaxeeg.io.tables.table import Row as Cells
from jaxeeg.io.tables.table import read_first

MISSING = ("", "n/a")
MISSING_NUMBER = (*MISSING, "na", "nan", "-", "–", "—")


class Row(Cells):
    @property
    def path(self) -> Path:
        return self.table.path

    @property
    def columns(self) -> tuple[str, ...]:
        return self.table.columns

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


def read_rows(path: Path, *, one_of: Sequence[str]) -> list[Row]:
    """The rows of a table that has at least one of these columns. The error for having none asks for the first."""
    table = read_first(path, [(column,) for column in one_of])
    return [Row(table, index) for index in range(len(table.lines))]
