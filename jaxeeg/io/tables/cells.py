"""Separators, decimal marks and numbers: what small tables and signal tables have in common."""

import csv
import math
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence

SPACES = " "  # as a separator: any run of white space
SEPARATORS = ("\t", ";", ",", "|")  # on a tie the earlier wins, since a comma may be a decimal mark
UNCALCULATED = "#UNCALCULATED!"  # stands for a formula whose result a workbook does not hold
ERRORS = frozenset(
    {"#DIV/0!", "#N/A", "#NAME?", "#NULL!", "#NUM!", "#REF!", "#VALUE!", "#SPILL!", "#CALC!", "#ERROR!", UNCALCULATED}
)

_NARROW = {wide: wide - 0xFEE0 for wide in range(0xFF01, 0xFF5F)}  # East Asian keyboards type ASCII at full width
_HINT = re.compile(r'"?sep=(.)"?[,;\t]*', re.IGNORECASE)
_PLAIN = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?", re.ASCII)
_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}(?P<group>[.,' ’\xa0\u202f])\d{3}((?P=group)\d{3})*((?!(?P=group))[.,]\d+)?")


def fold(name: str) -> str:
    """A column name in lower case, with one underscore for each run of spaces."""
    return "_".join(name.translate(_NARROW).casefold().split())


def split_lines(lines: Iterable[str], separator: str) -> Iterator[list[str]]:
    """The trimmed cells of each line. Every line gives one row, even if it leaves a quote open."""
    for line in lines:
        if separator == SPACES:
            yield [cell.strip('"') for cell in line.split()]
        elif '"' in line:
            yield [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True))]
        else:
            yield [cell.strip() for cell in line.split(separator)]


def separator_hint(line: str) -> str | None:
    """The separator that Excel's `sep=;` line declares."""
    match = _HINT.fullmatch(line.strip(" "))
    return match[1] if match else None


def find_separator(lines: Sequence[str]) -> str:
    """The separator that splits most of these lines into one number of cells."""
    if lines and (hint := separator_hint(lines[0])):
        return hint
    filled = [line for line in lines if line.strip()]

    def agreement(separator: str) -> float:
        widths = Counter(len(cells) for cells in split_lines(filled, separator) if len(cells) > 1)
        # Rows may differ in length, so being split at all counts for more than being split alike.
        return widths.total() + max(widths.values(), default=0) / 2

    return max(SEPARATORS, key=agreement)


def find_decimal_mark(cells: Iterable[str], separator: str) -> str | None:
    """The decimal mark that these cells use, or None if they do not settle it. `1,234` could be either."""
    votes: Counter[str] = Counter()
    doubtful = set()
    for cell in cells:
        if _PLAIN.fullmatch(cell) and (mark := "," if "," in cell else "." if "." in cell else None):
            if _MAYBE_THOUSANDS.fullmatch(cell):
                doubtful.add(mark)
            else:
                votes[mark] += 1
        elif (grouped := _GROUPED.fullmatch(cell)) and grouped["group"] in ".,":
            votes["." if grouped["group"] == "," else ","] += 1
    if votes:
        return votes.most_common(1)[0][0]
    return "," if separator == ";" and doubtful == {","} else None


def find_thousands_mark(cells: Sequence[str]) -> str | None:
    """The thousands separator of one column, if its other numbers show what `1,234` means in it."""
    marked = {cell for cell in cells if ("," in cell or "." in cell) and not _MAYBE_THOUSANDS.fullmatch(cell)}
    decimals = {mark for cell in marked if _PLAIN.fullmatch(cell) for mark in ".," if mark in cell}
    groups = {match["group"] for cell in marked if not _PLAIN.fullmatch(cell) and (match := _GROUPED.fullmatch(cell))}
    # Not the other way round: among decimal commas, `1.250` is often a decimal that a spreadsheet failed to convert.
    if decimals == {"."} and not any(re.match(r"[+-]?\d{4}", cell) for cell in cells):
        groups.add(",")
    return groups.pop() if len(groups) == 1 and not groups & decimals else None


def is_number(cell: str) -> bool:
    """With either decimal mark."""
    return _PLAIN.fullmatch(cell.replace("−", "-")) is not None


def parse_number(cell: str, decimal: str | None, thousands: str | None = None) -> float:
    """A finite number. Otherwise raises ValueError, whose text completes the sentence "<cell> ..."."""
    text = cell.strip().lstrip("'").replace("−", "-")
    text = text if text.isascii() else text.translate(_NARROW)
    if _MAYBE_THOUSANDS.fullmatch(text):
        if thousands and thousands in text:
            text = text.replace(thousands, "")
        elif (decimal or ".") not in text:
            raise ValueError(
                "could have a decimal mark or a thousands separator. Write all numbers with one decimal mark and no "
                "separators"
            )
    if not _PLAIN.fullmatch(text):
        grouped = _GROUPED.fullmatch(text)
        if grouped is None:
            raise ValueError("is not a number. Correct or remove it")
        text = text.replace(grouped["group"], "")
    value = float(text.replace(",", "."))
    if not math.isfinite(value):
        raise ValueError("is too large a number. Correct or remove it")
    return value
