"""What the XML of a workbook says beyond its values: errors, formats, hidden rows and merged cells.

python-calamine gives an error, or a formula that was never calculated, as an empty cell, and `007` as 7.
"""

import functools
import itertools
import posixpath
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple
from xml.etree import ElementTree
from zipfile import ZipFile

from jaxeeg.io.tables.cells import UNCALCULATED

Place = tuple[int, int]  # row and column, from 0

_LITERAL = r'((?:"[^"]*"|\\.|[ -])*)'
_FORMAT = re.compile(rf"{_LITERAL}(?:General|(?:#,##)?(0+)(\.[0#]+)?){_LITERAL}")
_SHOWN_NUMBER = re.compile(r"(\D*?)(-?\d[\d.,]*)(\D*)")
_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
_OFFICE = "{urn:oasis:names:tc:opendocument:xmlns:office:1.0}"
_CALC = "{urn:org:documentfoundation:names:experimental:calc:xmlns:calcext:1.0}"


class Format(NamedTuple):
    """The part of a number's format that carries meaning, as in `S007` or `250 ms`. Rounding does not."""

    prefix: str
    digits: int
    suffix: str


@dataclass
class Details:
    height: int = 0  # up to the last filled cell
    width: int = 0
    errors: dict[Place, str] = field(default_factory=dict)
    formats: dict[Place, Format] = field(default_factory=dict)
    hidden: list[range] = field(default_factory=list)  # of rows
    merged: list[tuple[Place, int]] = field(default_factory=list)  # the first cell, and the last row


def read_details(archive: ZipFile, max_cells: int) -> dict[str, Details]:
    """By sheet name. A sheet that spans more than `max_cells` may give no more than its size."""
    if "content.xml" in archive.namelist():
        return dict(_ods_sheets(archive, max_cells))
    return dict(_xlsx_sheets(archive))


def _xlsx_sheets(archive: ZipFile) -> Iterator[tuple[str, Details]]:
    members = {name.lower().replace("\\", "/"): name for name in archive.namelist()}

    def links(folder: str, name: str) -> Iterator[tuple[str, str, str]]:
        """The id, the kind and the member of each part that this part refers to."""
        for link in ElementTree.fromstring(archive.read(members[posixpath.join(folder, "_rels", f"{name}.rels")])):
            target = posixpath.normpath(posixpath.join("/", folder, link.attrib["Target"])).lstrip("/").lower()
            if target in members:
                yield link.attrib["Id"], posixpath.basename(link.attrib["Type"]), target

    main = "xl/workbook.xml"
    if main not in members:
        main = next(target for _, kind, target in links("", "") if kind == "officeDocument")
    book, parts = ElementTree.fromstring(archive.read(members[main])), list(links(*posixpath.split(main)))
    styles = [archive.read(members[target]) for _, kind, target in parts if kind == "styles"]
    formats = _xlsx_formats(ElementTree.fromstring(styles[0])) if styles else {}
    # A program that cannot calculate stores 0 for each formula, and asks the spreadsheet to calculate on opening.
    is_stale = any(_is_true(element.get("fullCalcOnLoad")) for element in book.iterfind("{*}calcPr"))
    sheets = {key: members[target] for key, kind, target in parts if kind == "worksheet"}
    for sheet in book.iterfind("{*}sheets/{*}sheet"):
        key = next((value for name, value in sheet.items() if name.endswith("}id")), "")
        if key in sheets:
            yield sheet.attrib["name"], _xlsx_sheet(archive, sheets[key], formats, is_stale=is_stale)


def _xlsx_formats(styles: ElementTree.Element) -> dict[str, Format]:
    """By the number that cells give as their style."""
    codes = {code.get("numFmtId"): code.get("formatCode", "") for code in styles.iterfind("{*}numFmts/{*}numFmt")}
    formats = {}
    for index, style in enumerate(styles.iterfind("{*}cellXfs/{*}xf")):
        if match := _FORMAT.fullmatch(codes.get(style.get("numFmtId"), "").partition(";")[0]):
            prefix, suffix = (re.sub(r'"|\\(.)', r"\1", text) for text in match.group(1, 4))
            formats[str(index)] = Format(prefix, 1 if match[3] else len(match[2] or "0"), suffix)
    return {style: found for style, found in formats.items() if found != ("", 1, "")}


def _xlsx_sheet(archive: ZipFile, member: str, formats: dict[str, Format], *, is_stale: bool) -> Details:
    details, row = Details(), -1
    with archive.open(member) as file:
        for _, element in ElementTree.iterparse(file):
            if not element.tag.endswith("}row"):
                continue
            row, column = int(element.get("r", row + 2)) - 1, -1
            if _is_true(element.get("hidden")):
                details.hidden.append(range(row, row + 1))
            for cell in element:
                column = _column(name.rstrip("0123456789")) if (name := cell.get("r")) else column + 1
                if not len(cell):
                    continue
                details.height, details.width = max(details.height, row + 1), max(details.width, column + 1)
                if cell.get("t") == "e":
                    details.errors[row, column] = cell.findtext("{*}v") or UNCALCULATED
                elif cell[0].tag.endswith("}f") and _lacks_result(cell, is_stale=is_stale):
                    details.errors[row, column] = UNCALCULATED
                elif (style := cell.get("s", "0")) in formats:
                    details.formats[row, column] = formats[style]
            element.clear()
    return details


def _lacks_result(cell: ElementTree.Element, *, is_stale: bool) -> bool:
    result = cell.findtext("{*}v")
    if cell.get("t") in ("str", "inlineStr"):  # whose result may be an empty text
        return len(cell) == 1
    return not result or (is_stale and result == "0")


@functools.cache
def _column(letters: str) -> int:
    return functools.reduce(lambda number, letter: 26 * number + ord(letter) - 64, letters.upper(), 0) - 1


def _is_true(text: str | None) -> bool:
    return text in ("1", "true")


def _ods_sheets(archive: ZipFile, max_cells: int) -> Iterator[tuple[str, Details]]:
    details, row = Details(), 0
    with archive.open("content.xml") as file:
        for _, element in ElementTree.iterparse(file):
            if element.tag == f"{_TABLE}table":
                yield element.get(f"{_TABLE}name", ""), details
                details, row = Details(), 0
            elif element.tag == f"{_TABLE}table-row":
                rows, column = range(row, row + _count(element, "rows-repeated")), 0
                if element.get(f"{_TABLE}visibility", "visible") != "visible":
                    details.hidden.append(rows)
                for cell in element:
                    columns = range(column, column + _count(cell, "columns-repeated"))
                    if cell.get(f"{_OFFICE}value-type") or cell.get(f"{_TABLE}formula"):
                        details.height, details.width = rows.stop, max(details.width, columns.stop)
                        if details.height * details.width <= max_cells:
                            _note_ods_cell(details, cell, list(itertools.product(rows, columns)))
                    column = columns.stop
                row = rows.stop
                element.clear()


def _note_ods_cell(details: Details, cell: ElementTree.Element, places: list[Place]) -> None:
    kind = cell.get(f"{_OFFICE}value-type")
    shown = "".join(text for p in cell.iterfind("{*}p") for text in p.itertext())
    if (span := _count(cell, "rows-spanned")) > 1:
        details.merged += [(place, place[0] + span - 1) for place in places]
    if cell.get(f"{_CALC}value-type") == "error" or (kind is None and not len(cell)):
        details.errors |= dict.fromkeys(places, shown or UNCALCULATED)
    elif kind == "float" and (match := _SHOWN_NUMBER.fullmatch(shown)):
        found = Format(match[1], len(match[2]) if re.fullmatch(r"0\d+", match[2]) else 1, match[3])
        if found != ("", 1, ""):
            details.formats |= dict.fromkeys(places, found)


def _count(element: ElementTree.Element, what: str) -> int:
    return int(element.get(f"{_TABLE}number-{what}", 1))
