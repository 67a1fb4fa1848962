"""The sheets of spreadsheet workbooks, as the text that their cells show, but unrounded."""

import contextlib
import re
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from jaxeeg.errors import InputError
from jaxeeg.io import limits
from jaxeeg.io.folders import head_of
from jaxeeg.io.quiet import blaming
from jaxeeg.io.tables.cells import ERRORS
from jaxeeg.io.tables.sheet_details import Details, Place, read_details
from jaxeeg.io.tables.text import COMPOUND, ZIP

WORKBOOK_SUFFIXES = (".xlsx", ".xlsm", ".xls", ".ods")

_GLANCE_BYTES, _GLANCE_PARTS = 2**20, 16
_ODS_MANIFEST = "META-INF/manifest.xml"
# In an .xls file: the record of a constant error, and that of a formula whose result is one.
_XLS_ERROR = re.compile(
    rb"\x05\x02\x08\x00.{6}[\x00\x07\x0f\x17\x1d\x24\x2a]\x01"
    rb"|\x06\x00.{8}\x02\x00[\x00\x07\x0f\x17\x1d\x24\x2a]\x00\x00\x00\xff\xff",
    re.DOTALL,
)


class Sheet(NamedTuple):
    name: str
    is_visible: bool
    rows: list[list[str]]  # from A1, and all of one length
    hidden: Sequence[range] = ()  # of rows, from 0
    typed: frozenset[str] = frozenset()  # the cells that are text in the workbook too, trimmed
    warnings: tuple[str, ...] = ()


def is_workbook(path: Path) -> bool:
    """By content, since programs also write plain text under the name `.xls`."""
    return head_of(path, 4) in (ZIP, COMPOUND)


def mentions(path: Path, text: bytes) -> bool:
    """Whether a glance at the workbook finds a cell whose whole text matches this lower-case pattern. Never raises."""
    if head_of(path, 4) == COMPOUND:  # where a text follows its length, in one or two bytes a letter
        head = head_of(path, _GLANCE_BYTES).replace(b"\0", b"").lower()
        texts = re.finditer(rb"([\x01-\x1f])\x01?( *(?:%b) *)" % text, head)
        return any(match[1][0] == len(match[2]) for match in texts)
    with contextlib.suppress(InputError), blaming(path, "a workbook"), zipfile.ZipFile(path) as archive:
        names = [name for name in archive.namelist() if re.search(r"(?i)(strings|content|sheet\d*)\.xml$", name)]
        for name in sorted(names)[:_GLANCE_PARTS]:
            with archive.open(name) as part:
                if re.search(rb">\s*(?:%b)\s*<" % text, part.read(_GLANCE_BYTES).lower()):
                    return True
    return False


def read_sheets(path: Path) -> list[Sheet]:
    """Every sheet that has cells, in order."""
    import python_calamine

    with blaming(path, "a workbook"):
        limits.check_small(path, path.stat().st_size)
        try:
            return list(_sheets(path))
        except python_calamine.PasswordError:
            raise InputError(f"{path} is protected by a password. Save a copy without one.") from None
        except BaseException as error:
            if type(error).__name__ == "PanicException":  # Rust's, which is no Exception and cannot be imported
                raise ValueError(error) from None
            raise


def _sheets(path: Path) -> Iterator[Sheet]:
    from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    details, warnings = {}, []
    if head_of(path, 4) == ZIP:
        details = _checked_details(path)
    elif _XLS_ERROR.search(path.read_bytes()):
        warnings = [f"{path.name} has errors such as #N/A, which read as empty cells. Save it as .xlsx to find them."]
    try:
        with path.open("rb") as file:
            book = CalamineWorkbook.from_filelike(file)  # by content, whatever the suffix
    except CalamineError:
        book = CalamineWorkbook.from_path(path)  # by suffix, which tells what is wrong
    with book:
        for about in book.sheets_metadata:
            if about.typ != SheetTypeEnum.WorkSheet:
                continue
            sheet, merged = _with_merged_cells(book, about.name)
            own = details.get(about.name, Details())
            own.merged += [(first, last[0]) for first, last in merged]
            values, is_visible = sheet.to_python(skip_empty_area=False), about.visible == SheetVisibleEnum.Visible
            typed = frozenset(value.strip() for row in values for value in row if isinstance(value, str))
            if rows := _texts(values, own):
                yield Sheet(about.name, is_visible, rows, own.hidden, typed, tuple(warnings))


def _with_merged_cells(book: Any, name: str) -> tuple[Any, list[tuple[Place, Place]]]:
    """A sheet, and the first and last cell of each merged range."""
    from python_calamine import MergedCellsNotSupported

    try:
        sheet = book.get_sheet_by_name(name, load_merged_cells=True)
        return sheet, sheet.merged_cell_ranges or []
    except MergedCellsNotSupported:  # in OpenDocument, whose merged cells are among the details
        return book.get_sheet_by_name(name, load_merged_cells=False), []


def _checked_details(path: Path) -> dict[str, Details]:
    """python-calamine unpacks without a limit, and takes memory for every cell up to the last filled one."""
    with zipfile.ZipFile(path) as archive:
        limits.check_workbook(path, sum(member.file_size for member in archive.infolist()))
        if damaged := archive.testzip():  # which a member that understates its size is, too
            raise ValueError(f"its part {damaged} fails its checksum")
        if _ODS_MANIFEST in archive.namelist() and b"encryption-data" in archive.read(_ODS_MANIFEST):
            return {}  # opening it will say so
        details = read_details(archive, limits.MAX_SHEET_CELLS)
    for name, own in details.items():
        limits.check_sheet(path, name, own.height, own.width)
    return details


def _texts(values: list[list[Any]], details: Details) -> list[list[str]]:
    rows = [[value if isinstance(value, str) else _text(value) for value in row] for row in values]
    for (row, column), (prefix, digits, suffix) in details.formats.items():
        if row < len(rows) and column < len(rows[row]) and type(values[row][column]) in (int, float):
            number = rows[row][column]
            rows[row][column] = prefix + (number.zfill(digits) if number.isdigit() else number) + suffix
    if details.errors:  # which may lie beyond the last value
        rows += [[] for _ in range(len(rows), details.height)]
        for cells in rows:
            cells.extend([""] * (details.width - len(cells)))
    for (row, column), error in details.errors.items():
        rows[row][column] = error if error in ERRORS else "#ERROR!"  # a newer one, or one in another language
    # A cell that is merged downwards holds for each of its rows. One that is merged sideways is a title.
    for (row, column), last in details.merged:
        if row < len(rows) and column < len(rows[row]):
            for cells in rows[row + 1 : last + 1]:
                cells[column] = rows[row][column]
    return rows


def _text(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.0f}" if value.is_integer() else f"{value:.15g}"  # a spreadsheet keeps 15 digits
    return str(value).upper() if isinstance(value, bool) else str(value)
