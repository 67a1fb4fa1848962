"""Where each recording's labels come from, and reading them as numbers."""

import weakref
from collections.abc import Callable, Sequence
from pathlib import Path

from jaxeeg.data.settings import OWN_NAMES, Labelling
from jaxeeg.data.store.index import read_field
from jaxeeg.data.store.records import Record, Table
from jaxeeg.errors import InputError, listed, suggestion, unknown_name
from jaxeeg.io.corpora import default_task, tasks_of
from jaxeeg.io.corpora.moabb_sets import held_in
from jaxeeg.io.corpora.task import Task
from jaxeeg.io.marks import is_bad, is_seam
from jaxeeg.io.options import ReadOptions
from jaxeeg.io.recording import Entry, Trial
from jaxeeg.io.sources.label_columns import LabelTables
from jaxeeg.io.tables.cells import find_decimal_mark, find_thousands_mark, fold, is_number, parse_number
from jaxeeg.io.tables.table import MISSING_NUMBER
from jaxeeg.progress import log

Labelled = list[tuple[Record, Sequence[Trial]]]

_MOST_GUESSED_CLASSES = 12
_MOST_NUMBERED_CLASSES = 7  # more look like a measurement
NUMBER_HINT = "If they are measurements, and not classes, add --target number."
_TABLES: weakref.WeakKeyDictionary[Table, LabelTables] = weakref.WeakKeyDictionary()


def choose_task(entries: Sequence[Entry], name: str | None, labelling: Labelling, numeric: bool = False) -> Task | None:
    """The known corpus's task that labels these recordings, or None where their labels come from elsewhere."""
    layouts = sorted({entry.layout for entry in entries if entry.layout})
    tasks = {task.name: task for layout in layouts for task in tasks_of(layout)}
    if name is not None:
        if not tasks:
            raise InputError(f"--task {name} needs a known corpus, and {entries[0].corpus} is none. Use a manifest.")
        if name not in tasks:
            raise unknown_name("task", name, tasks)
        return tasks[name]
    if labelling.events or labelling.attribute or labelling.column or any(entry.trials for entry in entries):
        return None
    defaults = {task.name: task for layout in layouts if (task := default_task(layout))}
    defaults = {name: task for name, task in tasks.items() if numeric and not task.classes} or defaults
    if len(defaults) > 1:
        raise InputError(f"The data holds corpora with different tasks: {listed(defaults)}. Choose one with --task.")
    return next(iter(defaults.values()), None)


def trial_finder(task: Task | None, labelling: Labelling) -> Callable[[Record], Sequence[Trial]]:
    """Labels from the task, else from the column, events or attribute that the settings name, else from a manifest."""

    def find(record: Record) -> Sequence[Trial]:
        entry, split = record.entry, record.entry.attributes.get("split") or None
        if task is not None:
            own = next((own for own in tasks_of(entry.layout) if own.name == task.name), None)
            return own.trials(entry, record.events()) if own else ()
        if labelling.column:
            return tables_of(record).trials(entry, labelling.column, labelling.events) or ()
        if labelling.events:
            events = [Trial(onset, duration or None, name, split) for onset, duration, name in record.events()]
            if labelling.events == OWN_NAMES:
                return [event for event in events if not (is_bad(event.label) or is_seam(event.label))]
            return [own._replace(label=labelling.events[own.label]) for own in events if own.label in labelling.events]
        if labelling.attribute:
            attributes = entry.attributes
            value = attributes.get(labelling.attribute.casefold()) or attributes.get(fold(labelling.attribute), "")
            return [Trial(0.0, None, value, split, to_end=True)] if value not in ("", "n/a") else []
        return entry.trials

    def find_epochs(record: Record) -> Sequence[Trial]:
        return [trial._replace(duration=None, to_end=False) for trial in find(record)]

    return find_epochs if labelling.epoch else find


def tables_of(record: Record) -> LabelTables:
    if record.table not in _TABLES:
        source, options = (read_field(record.table.store, key) for key in ("source", "reading"))
        _TABLES[record.table] = LabelTables(Path(source), ReadOptions(**options))
    return _TABLES[record.table]


def has_attribute(records: Sequence[Record], name: str) -> bool:
    return any(key in record.entry.attributes for record in records for key in (name.casefold(), fold(name)))


def has_column(records: Sequence[Record], name: str) -> bool:
    return any(fold(name) in tables_of(record).headings(record.entry) for record in records)


def with_source(records: Sequence[Record], labelling: Labelling, numeric: bool) -> Labelling:
    """The settings, saying where the labels are, for recordings that no task labels."""
    column, attribute = labelling.column, labelling.attribute
    if column and not has_column(records, column):
        if labelling.events or not has_attribute(records, column):
            raise _no_column(records, column)
        return labelling.replace(column=None, attribute=column)
    if column:
        return labelling.replace(events=labelling.events and _checked_events(records, labelling.events, numeric))
    if attribute and not (labelling.events or has_attribute(records, attribute)) and has_column(records, attribute):
        return labelling.replace(column=attribute, attribute=None)
    if attribute or any(record.entry.trials for record in records):
        return labelling
    if numeric and not labelling.events:
        # By the events' names, a row without a number would take whatever its next column holds.
        headings = (tables_of(record).numeric_heading(record.entry) for record in records)
        if heading := next(filter(None, headings), None):
            log.info("The labels are the column `%s` of the event tables. labels.column names another.", heading)
            return labelling.replace(column=heading)
    return labelling.replace(events=_checked_events(records, labelling.events, numeric))


def as_numbers(found: Labelled, task: Task | None, labelling: Labelling) -> Labelled:
    """With each label as Python writes its number, or empty where it says that there is none."""
    firsts = {trial.label: record for record, trials in reversed(found) for trial in reversed(trials)}
    texts = [text for text in reversed(firsts) if text.lower() not in MISSING_NUMBER]
    texts = [text for text in texts if text in (labelling.classes or (text,))]
    record = firsts[texts[0]] if texts else found[0][0]
    marks = find_decimal_mark(texts, tables_of(record).separator(record.entry)), find_thousands_mark(texts)
    numbers = dict.fromkeys((text for text in firsts if text.lower() in MISSING_NUMBER), "")
    for text in texts:
        try:
            numbers[text] = repr(parse_number(text, *marks)).removesuffix(".0")
        except ValueError as error:
            if task is not None:
                raise InputError(
                    f"The task {task.name} has classes such as {text!r}, which are not numbers. Use --target class."
                ) from None
            place = tables_of(firsts[text]).place_of(firsts[text].entry, labelling.column or labelling.attribute, text)
            way_out = "" if any(map(is_number, texts)) else " For classes, use --target class."
            raise InputError(f"{place}: the label {text!r} {error}.{way_out}") from None
    return [
        (record, [trial._replace(label=numbers[trial.label]) for trial in trials if trial.label in numbers])
        for record, trials in found
    ]


def look_like_measurements(labels: Sequence[str]) -> bool:
    return len(labels) > _MOST_NUMBERED_CLASSES and 10 * sum(map(is_number, labels)) >= 9 * len(labels)


def _no_column(records: Sequence[Record], column: str) -> InputError:
    source = tables_of(records[0]).source
    if not source.exists():
        return InputError(
            f"labels.column = {column!r} is read from the tables of {source}, which is gone. Restore it, or prepare "
            "the store from a manifest that has these labels in its `label` column."
        )
    known = sorted({heading for record in records for heading in tables_of(record).headings(record.entry)})
    choice = f"Choose from: {listed(known, 40)}." if known else "Give --data a manifest that has it."
    return InputError(
        f"No manifest or event table of {source} has the column {column!r}.{suggestion(column, known)} {choice}"
    )


def _checked_events(records: Sequence[Record], chosen: dict[str, str] | None, numeric: bool) -> dict[str, str]:
    names = sorted({event.name for record in records for event in record.events()})
    source = records[0].entry.corpus
    for name in sorted((chosen or {}).keys() - set(names)):
        if is_bad(name) or is_seam(name):
            raise InputError(
                f"labels.events names {name!r}, which in {source} would mark bad signal or a seam, and so is no class. "
                "Leave it out, or rename it in the recordings."
            )
    if not chosen and any(record.table.revision == 1 for record in records):  # that kept marks among the events
        names = [name for name in names if not (is_bad(name) or is_seam(name))]
    if not names:
        raise InputError(f"{source} has no labels: no annotations, event files or known task. Give --data a manifest.")
    if chosen:
        for name in sorted(chosen.keys() - set(names)) if chosen != OWN_NAMES else ():
            raise unknown_name(f"event of {source}", name, names)
        return chosen
    if numeric:
        log.warning("The name of every event is taken as its number: %s.", listed(names))
        return OWN_NAMES
    if held_in(tables_of(records[0]).source):  # `download` wrote only the events that are classes
        return {name: name for name in names}
    how = 'Choose with --set \'labels.events={"NAME"="class", ...}\''
    if tasks := sorted({task.name for record in records for task in tasks_of(record.entry.layout)}):
        how += f", or with --task {' or '.join(tasks)}"
    if len(names) > _MOST_GUESSED_CLASSES:
        hint = f" {NUMBER_HINT}" if look_like_measurements(names) else ""
        raise InputError(f"{source} has {len(names)} kinds of event: {listed(names, 20)}. {how}.{hint}")
    log.warning("Every kind of event is taken as a class: %s. %s.", listed(names, _MOST_GUESSED_CLASSES), how)
    return {name: name for name in names}
