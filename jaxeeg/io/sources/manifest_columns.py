"""A manifest's columns, checked and converted whole, and the trials that the rows of one file give."""

import difflib
import math
import operator
import re
import unicodedata
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TypeVar

from jaxeeg.errors import InputError, listed
from jaxeeg.io.recording import Trial
from jaxeeg.io.sources.grouping import grouped
from jaxeeg.io.tables.asides import split_heading
from jaxeeg.io.tables.cells import ERRORS
from jaxeeg.io.tables.table import FILE_COLUMNS, MISSING, read_first, scaled

T = TypeVar("T")
Span = tuple[float, float, int, Trial]  # a row's onset, end, index and trial

_TEXTS = ("path", "subject", "session", "label", "split")
_TIMES = ("onset", "duration")
_SPLITS = {"train": "train", "training": "train", "validation": "validation", "valid": "validation"}
_SPLITS |= {"val": "validation", "test": "test", "testing": "test"}
# Taking one of these for an extra column would silently lose the people or the labels.
_NEAR_MISSES = {
    "subject": r"(?:subjects?|subj|sub|participant|patient|person)(?:[ _-]?id)?",
    "label": r"labels|class|target",
    "onset": r"onsets|(?:onset|start)(?:[ _-]?(?:time|s|sec|ms|\(.*\)|\[.*\]))?",
    "duration": r"durations|duration[ _-]?(?:s|sec|ms|\(.*\)|\[.*\])",
}
_NAMED_REPEATS = 8


def taken(cells: Sequence[T], rows: Sequence[int]) -> tuple[T, ...]:
    return operator.itemgetter(*rows)(cells) if len(rows) > 1 else (cells[rows[0]],)


class Columns:
    """Rows are given by their index. An empty cell is "", or None for a number or a split."""

    def __init__(self, path: Path) -> None:
        self.table = table = read_first(path, [(heading,) for heading in FILE_COLUMNS])
        if not table.lines:
            raise InputError(f"{path} lists no recordings. Add a row for each.")
        self.warnings = list(table.warnings)
        self._repeats: list[tuple[int, int]] = []
        self._headings = {column: self._heading_of(column) for column in (*_TEXTS, *_TIMES)}
        self.texts = {column: self.cells(self._headings[column]) for column in _TEXTS}
        self.extra = {name: self.cells(name) for name in table.columns if name not in self._headings.values()}
        for column in ("subject", "split"):
            if any(cells := self.texts[column]) and not all(cells):
                raise table.error(cells.index(""), f"the {column} is empty, but other rows have one. Fill it in.")
        self.splits = self._splits()
        self._onsets = self._seconds("onset", "Give seconds from the first sample, 0 or more.")
        self._durations = self._seconds("duration", "Give a positive number of seconds, or leave it empty.")

    def _heading_of(self, column: str) -> str:
        headings = self.table.columns
        if column in headings:
            return column
        found = []
        if column == "path":
            found = [heading for heading in headings if heading in FILE_COLUMNS]
        elif column in _TIMES:
            found = [heading for heading in headings if split_heading(heading)[0] == column]
        if len(found) > 1:
            raise InputError(
                f"{self.table.path}: the columns {listed(map(repr, found))} could each give the {column}. Call one "
                f"{column!r}."
            )
        return found[0] if found else column

    def cells(self, heading: str) -> Sequence[str]:
        cells = self.table.cells.get(heading) or [""] * len(self.table.lines)
        distinct = set(cells)
        if errors := distinct & ERRORS:
            if heading in self._headings.values():
                self.table.check_calculated(min(map(cells.index, errors)), heading)
            self.warnings.append(
                f"{self.table.path.name}: the column {heading!r} has errors or formulas without a result, which count "
                "as empty cells."
            )
        empty = errors | {cell for cell in distinct if cell and cell.lower() in MISSING}
        return ["" if cell in empty else cell for cell in cells] if empty else cells

    def _splits(self) -> list[str | None]:
        cells = self.texts["split"]
        meanings = {cell: _SPLITS.get(_plain_spelling(cell)) for cell in dict.fromkeys(cells)}
        for cell, split in meanings.items():
            if cell and split is None:
                raise self.table.error(cells.index(cell), f"the split is {cell!r}. Write train, validation or test.")
        return [meanings[cell] for cell in cells]

    def _seconds(self, column: str, remedy: str) -> list[float | None]:
        heading = self._headings[column]
        if heading not in self.table.cells:
            return [None] * len(self.table.lines)
        values = self.table.numbers(heading)
        if (least := min(filter(None, values), default=0.0)) < 0:
            raise self.table.error(values.index(least), f"the {column} is {least:g}. {remedy}")
        unit = split_heading(heading)[1] or 1.0
        onset = self._headings["onset"]
        if heading == "duration" and split_heading(onset)[1] not in (None, 1.0) and any(values):
            raise InputError(f"{self.table.path}: {onset!r} has a unit, but 'duration' has none. Give it one too.")
        return values if unit == 1 else [value and scaled(value, unit) for value in values]

    def _line(self, row: int) -> str:
        return f"{self.table.line_word} {self.table.lines[row]}"

    def agreed(self, rows: Sequence[int], column: str) -> str:
        """The value that all of one file's rows give."""
        cells = self.texts[column]
        values = set(taken(cells, rows)) - {""}
        if len(values) > 1:
            first = next(row for row in rows if cells[row])
            other = next(row for row in rows if cells[row] not in ("", cells[first]))
            raise self.table.error(
                other,
                f"{self.texts['path'][other]} has {column} {cells[other]!r}, but {cells[first]!r} on "
                f"{self._line(first)}. A recording has one {column}; correct one of the {self.table.line_word}s.",
            )
        return values.pop() if values else ""

    def trials(self, rows: Sequence[int], column: Sequence[str] | None = None) -> tuple[Trial, ...]:
        """One file's trials, by onset: those with a label or, labelled by another `column`, all."""
        cells = column or self.texts["label"]
        onsets, durations = taken(self._onsets, rows), taken(self._durations, rows)
        if 0 < onsets.count(None) < len(rows):
            file, untimed = self.texts["path"][rows[0]], rows[onsets.index(None)]
            raise self.table.error(untimed, f"the onset is missing, but other rows of {file} have one. Fill it in.")
        labels, splits = taken(cells, rows), taken(self.splits, rows)
        spans = [
            (0.0, duration or math.inf, row, Trial(0.0, duration or None, label, split, not duration))
            if onset is None
            else (onset, onset + (duration or 0.0), row, Trial(onset, duration or None, label, split))
            for row, onset, duration, label, split in zip(rows, onsets, durations, labels, splits, strict=True)
        ]
        spans.sort(key=operator.itemgetter(0))
        if len(set(onsets)) < len(rows):
            spans = self._distinct(spans, cells)
        if len(set(splits)) > 1:
            self._check_overlaps(spans)
        return tuple(trial for _, _, _, trial in spans if trial.label or column)

    def _distinct(self, spans: Iterable[Span], labels: Sequence[str]) -> list[Span]:
        kept: list[Span] = []
        for span in sorted(spans):
            if kept and kept[-1][:2] == span[:2]:
                self._check_repeat(span[2], kept[-1][2], labels)
            else:
                kept.append(span)
        return kept

    def _check_repeat(self, row: int, earlier: int, labels: Sequence[str]) -> None:
        for column, values, cells in (("label", labels, labels), ("split", self.splits, self.texts["split"])):
            if values[row] != values[earlier]:
                raise self.table.error(
                    row,
                    f"this stretch of {self.texts['path'][row]} has {column} {cells[row]!r}, but {cells[earlier]!r} on "
                    f"{self._line(earlier)}. Correct one, or give each row its own onset and duration.",
                )
        self._repeats.append((row, earlier))

    def _check_overlaps(self, spans: Iterable[Span]) -> None:
        reach: dict[str | None, tuple[float, int]] = {}  # how far each split's trials extend so far
        for onset, end, row, trial in spans:
            own = trial.split
            for split, (until, earlier) in reach.items():
                if split != own and onset < until - 1e-9:
                    raise self.table.error(
                        row,
                        f"this stretch of {self.texts['path'][row]} is in {own}, but overlaps {self._line(earlier)}, "
                        f"which is in {split}. Put both in one split.",
                    )
            if own not in reach or end > reach[own][0]:
                reach[own] = end, row

    def doubts(self) -> list[str]:
        """Warnings, once every file's trials have been taken."""
        name, word, labels = self.table.path.name, self.table.line_word, self.texts["label"]
        warnings = self.warnings + [
            f"{name} has a column {column!r} but none called {meant!r}. Rename it if it gives the {meant}."
            for meant, heading in self._headings.items()
            for column in self.extra
            if heading not in self.table.cells and _is_near_miss(column, meant)
        ]
        for column in ("subject", "label"):
            groups = grouped(sorted(set(self.texts[column])), _plain_spelling)
            for spellings in (group for group in groups.values() if len(group) > 1):
                warnings.append(f"{name}: {listed(map(repr, spellings))} count as different {column}s. Are they one?")
        if not any(labels):
            if any(self._durations) or any(onset is not None for onset in self._onsets):
                unless = ", unless labels.column names one of its columns" if self.extra else ""
                warnings.append(f"{name} has no labels, so its onsets and durations are not used{unless}.")
        elif not all(labels):
            unlabelled = [line for line, label in zip(self.table.lines, labels, strict=True) if not label]
            count = f"{len(unlabelled):,} of {len(labels):,}"
            warnings.append(f"{name}: these {word}s have no label, and give no trial: {listed(unlabelled)} ({count}).")
        for row, earlier in self._repeats[:_NAMED_REPEATS]:
            warnings.append(f"{name}: {self._line(row)} repeats {self._line(earlier)}, and counts once.")
        if more := len(self._repeats[_NAMED_REPEATS:]):
            warnings.append(f"{name}: {more:,} more {word}s repeat an earlier one, and count once.")
        return warnings


def _is_near_miss(column: str, meant: str) -> bool:
    """Another word for it, or a slip of the fingers."""
    is_synonym = meant in _NEAR_MISSES and re.fullmatch(_NEAR_MISSES[meant], column)
    return bool(is_synonym or difflib.get_close_matches(column, [meant], cutoff=0.8))


def _plain_spelling(text: str) -> str:
    """Without what spreadsheets and typing change: letter case and width, leading zeros, a final `.` or `.0`."""
    return re.sub(r"(?<![\d.])0+(?=\d)|(?<=\d)\.0+$|\.$", "", unicodedata.normalize("NFKC", text).casefold())
