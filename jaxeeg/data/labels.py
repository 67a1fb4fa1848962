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
            raise InputError(
                f"--task {name} needs a known corpus, and {entries[0].corpus} was not recognised as one. Leave out "
                "--task, and take the labels from labels.events, labels.attribute or a manifest (a table of files and "
                "their labels)."
            )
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
            if (trials := tables_of(record).trials(entry, labelling.column, labelling.events)) is not None:
                return trials
            # Without the column there are no labels, but the events still say where to predict.
            chosen = labelling.events or (OWN_NAMES if labelling.epoch else {})
            return [trial._replace(label="") for trial in _event_trials(record, chosen, split)]
        if labelling.events:
            return _event_trials(record, labelling.events, split)
        if labelling.attribute:
            attributes = entry.attributes
            value = attributes.get(labelling.attribute.casefold()) or attributes.get(fold(labelling.attribute), "")
            return [Trial(0.0, None, value, split, to_end=True)] if value not in ("", "n/a") else []
        return entry.trials

    def find_epochs(record: Record) -> Sequence[Trial]:
        return [trial._replace(duration=None, to_end=False) for trial in find(record)]

    return find_epochs if labelling.epoch else find


def _event_trials(record: Record, chosen: dict[str, str], split: str | None) -> list[Trial]:
    events = [Trial(onset, duration or None, name, split) for onset, duration, name in record.events()]
    if chosen == OWN_NAMES:
        return [event for event in events if not (is_bad(event.label) or is_seam(event.label))]
    return [event._replace(label=chosen[event.label]) for event in events if event.label in chosen]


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
    if attribute and not labelling.events and any(_labels_rows(record, attribute) for record in records):
        return labelling.replace(column=attribute, attribute=None)
    if attribute or any(record.entry.trials for record in records):
        return labelling
    if numeric and not labelling.events:
        # By the events' names, a row without a number would take whatever its next column holds.
        headings = (tables_of(record).numeric_heading(record.entry) for record in records)
        if heading := next(filter(None, headings), None):
            log.warning(
                "The numbers to predict are taken from the column `%s` of the event tables. If those are only codes, "
                "name a column with labels.column, or one of participants.tsv with labels.attribute.",
                heading,
            )
            return labelling.replace(column=heading)
    return labelling.replace(events=_checked_events(records, labelling.events, numeric))


def _labels_rows(record: Record, name: str) -> bool:
    """Whether this column has values for a recording's trials, and no single one for the whole of it."""
    trials = None if has_attribute([record], name) else tables_of(record).trials(record.entry, name, None)
    return any(trial.label for trial in trials or ())


def as_numbers(found: Labelled, task: Task | None, labelling: Labelling) -> Labelled:
    """With each label as Python writes its number, or empty where it says that there is none."""
    keys = [place if _has_own_labels(record, labelling) else record.table for place, (record, _) in enumerate(found)]
    tables: dict[object, Labelled] = {}
    for key, item in zip(keys, found, strict=True):
        tables.setdefault(key, []).append(item)
    usual = find_decimal_mark(dict.fromkeys(trial.label for _, trials in found for trial in trials), "")
    numbers = {key: _numbers_in(own, task, labelling, usual) for key, own in tables.items()}
    return [
        (record, [trial._replace(label=numbers[key][trial.label]) for trial in trials if trial.label in numbers[key]])
        for key, (record, trials) in zip(keys, found, strict=True)
    ]


def _has_own_labels(record: Record, labelling: Labelling) -> bool:
    """Whether they come from its own event table or annotations, which may write numbers unlike the others'."""
    return bool(labelling.events or (labelling.column and not tables_of(record).lists(labelling.column)))


def _numbers_in(found: Labelled, task: Task | None, labelling: Labelling, usual_mark: str | None) -> dict[str, str]:
    """For the labels of one table. Where it leaves the decimal mark open, that is the `usual_mark`."""
    firsts = {trial.label: record for record, trials in reversed(found) for trial in reversed(trials)}
    texts = [text for text in reversed(firsts) if text.lower() not in MISSING_NUMBER]
    texts = [text for text in texts if text in (labelling.classes or (text,))]
    numbers = dict.fromkeys((text for text in firsts if text.lower() in MISSING_NUMBER), "")
    if not texts:
        return numbers
    tables, entry = tables_of(firsts[texts[0]]), firsts[texts[0]].entry
    column = labelling.column or labelling.attribute
    decimal = find_decimal_mark(texts, "") or tables.decimal_mark(entry, column, texts[0]) or usual_mark
    thousands = find_thousands_mark(texts)
    for text in texts:
        try:
            numbers[text] = repr(parse_number(text, decimal, thousands)).removesuffix(".0")
        except ValueError as error:
            if task is not None:
                raise InputError(
                    f"The task {task.name} has classes such as {text!r}, which are not numbers. Use --target class."
                ) from None
            place = tables.place_of(firsts[text].entry, column, text)
            way_out = "" if any(map(is_number, texts)) else " For classes, use --target class."
            raise InputError(f"{place}: the label {text!r} {error}.{way_out}") from None
    return numbers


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
                f"labels.events names {name!r}, which in {source} would mark bad signal or a break in the recording, "
                "and so cannot be a class. Leave it out, or rename it in the recordings."
            )
    if not chosen and any(record.table.revision == 1 for record in records):  # that kept marks among the events
        names = [name for name in names if not (is_bad(name) or is_seam(name))]
    if not names:
        raise InputError(
            f"{source} has no labels: no annotations, event files or known task. Give --data a manifest (a table of "
            "files and their labels)."
        )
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
    log.warning(
        "Every kind of event is taken as a class: %s. %s. If the labels are not in the recordings, give --data a "
        "manifest with a `label` column.",
        *(listed(names, _MOST_GUESSED_CLASSES), how),
    )
    return {name: name for name in names}
