"""Labels from a chosen column of a manifest or of event tables, and the row that a label stands in.

A store keeps only a manifest's `label` and the events' names, so these read the tables themselves.
"""

import contextlib
from collections.abc import Collection, Iterator
from pathlib import Path

from jaxeeg.errors import InputError
from jaxeeg.io.folders import Folders
from jaxeeg.io.marks import is_bad, is_seam
from jaxeeg.io.options import ReadOptions
from jaxeeg.io.recording import Entry, Trial
from jaxeeg.io.sources import bids, manifest
from jaxeeg.io.sources.events import columns, table
from jaxeeg.io.sources.events.contract import Target
from jaxeeg.io.sources.events.kinds import reader_of
from jaxeeg.io.sources.listing import open_entry
from jaxeeg.io.sources.manifest_columns import Columns
from jaxeeg.io.tables.cells import fold, is_number
from jaxeeg.io.tables.table import Row


class LabelTables:
    """The tables of one source."""

    def __init__(self, source: Path, options: ReadOptions) -> None:
        self.source, self._options, self._folders = source, options, Folders()

    def headings(self, entry: Entry) -> list[str]:
        """The columns that could label this recording's trials."""
        found = [heading for _, rows in self._event_tables(entry) for heading in rows[0]]
        found = [heading for heading in found if heading not in columns.timing_headings(found)]
        return [*(("label", *self._manifest.extra) if self._manifest else ()), *found]

    def numeric_heading(self, entry: Entry) -> str | None:
        """The first of the columns that name its events in which most cells are numbers."""
        for _, rows in self._event_tables(entry):
            for heading in columns.name_headings(list(rows[0])):
                cells = [cell for row in rows if (cell := row.value(heading))]
                if 2 * sum(map(is_number, cells)) > len(cells):
                    return heading
        return None

    def trials(self, entry: Entry, column: str, events: Collection[str] | None) -> tuple[Trial, ...] | None:
        """One for each row, or each row of these `events`, labelled "" where the cell is empty.

        None if no table of this recording has the column.
        """
        column = fold(column)
        if self._manifest and self.lists(column) and not events:
            return self._folders.once(manifest.trials_by_file, self._manifest, column, self._folders).get(entry.path)
        if not (tables := [(path, rows) for path, rows in self._event_tables(entry) if column in rows[0]]):
            return None
        raw_file, _ = open_entry(entry, self._options)
        target = Target(raw_file, raw_file.sfreq if raw_file.sfreq > 0 else self._options.sfreq or raw_file.sfreq)
        return tuple(
            Trial(note.onset, note.duration or None, row.value(column), entry.attributes.get("split") or None)
            for path, rows in tables
            for row, note in table.timed_rows(path, rows, target)[0]
            if (note.name in events if events else not (is_bad(note.name) or is_seam(note.name)))
        )

    def lists(self, column: str) -> bool:
        """Whether the source is a manifest with this column."""
        return bool(self._manifest and fold(column) in self._manifest.table.cells)

    def place_of(self, entry: Entry, column: str | None, text: str) -> str:
        """The file and the row of a cell with this label, as far as they can still be found."""
        row = self._row_with(entry, column, text)
        return row.table.place(row.index) if row else entry.path

    def decimal_mark(self, entry: Entry, column: str | None, text: str) -> str | None:
        """That of the table with this label, if its numbers settle it."""
        row = self._row_with(entry, column, text)
        return row.table.decimal_mark if row else None

    def _row_with(self, entry: Entry, column: str | None, text: str) -> Row | None:
        for rows in self._all_rows(entry):
            headings = [fold(column)] if column else columns.name_headings(list(rows[0]))
            if row := next((row for heading in headings for row in rows if row.get(heading) == text), None):
                return row
        return None

    def _all_rows(self, entry: Entry) -> Iterator[list[Row]]:
        yield from [self._manifest.table.rows] if self._manifest else ()
        yield from (rows for _, rows in self._event_tables(entry))
        with contextlib.suppress(InputError):
            if bids.is_recording(path := Path(entry.path)) and (rows := bids.participant_rows(path, self._folders)):
                yield rows

    @property
    def _manifest(self) -> Columns | None:
        return self._folders.once(_manifest_at, self.source)

    def _event_tables(self, entry: Entry) -> list[tuple[Path, list[Row]]]:
        return [(path, rows) for path in map(Path, entry.companions) if (rows := _event_rows(path))]


def _manifest_at(source: Path) -> Columns | None:
    return Columns(source) if source.is_file() and manifest.is_manifest(source) else None


def _event_rows(path: Path) -> list[Row]:
    """None of a file that is gone, is no event table, or was set aside with a warning when its recording was read."""
    with contextlib.suppress(InputError):
        return table.rows_of(path) if path.is_file() and reader_of(path) is table.read_event_table else []
    return []
