"""Labelled windows: which stretch of which recording belongs to which class."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxeeg.data.placing import LeftOut, default_window, place, warn_of_left_out, why_none_is_left
from jaxeeg.data.settings import Labelling
from jaxeeg.data.store.records import Montage, Record
from jaxeeg.data.windows import StoredWindows
from jaxeeg.errors import InputError, listed, unknown_name
from jaxeeg.io.corpora import default_task, tasks_of
from jaxeeg.io.corpora.task import Task
from jaxeeg.io.marks import is_bad, is_seam
from jaxeeg.io.recording import Entry, Trial
from jaxeeg.progress import log

UNLABELLED = -1
SAME_START = 0.02  # seconds; tmin is rounded to a sample
_MOST_GUESSED_CLASSES = 12


class Cut(NamedTuple):
    """One window, before classes have numbers."""

    owner: int
    start: int
    trial: int
    label: str
    split: str


@dataclass(frozen=True, eq=False)
class Examples:
    """A row per window in every array."""

    records: Sequence[Record]
    classes: tuple[str, ...]
    samples: int
    sfreq: int
    owners: np.ndarray  # index into `records`
    starts: np.ndarray  # samples
    labels: np.ndarray  # index into `classes`, or UNLABELLED
    trials: np.ndarray  # a number shared by the windows of one trial
    given: np.ndarray  # the split that the data gives, or ""
    left_out: tuple[LeftOut, ...] = ()  # the windows that marks and breaks have cost

    def __len__(self) -> int:
        return len(self.starts)

    @functools.cached_property
    def people(self) -> np.ndarray:
        return np.array([record.entry.person for record in self.records])[self.owners]

    @functools.cached_property
    def sessions(self) -> np.ndarray:
        return np.array([record.entry.session for record in self.records])[self.owners]

    @functools.cached_property
    def paths(self) -> np.ndarray:
        return np.array([record.entry.path for record in self.records], object)[self.owners]

    @functools.cached_property
    def texts(self) -> np.ndarray:
        """Each label as the data spells it, or None."""
        return np.array([*self.classes, None], object)[self.labels]

    @property
    def onsets(self) -> np.ndarray:
        return self.starts / self.sfreq

    def records_of(self, indices: np.ndarray) -> list[Record]:
        return [self.records[owner] for owner in np.unique(self.owners[indices])]

    def mostly_good(self, good: np.ndarray) -> np.ndarray:
        """Good channels, (windows, channels) -> (windows,) bool: at least half of the recording's own are good.

        A window across a break or on a mark, which only the speller cuts, is never good.
        """
        own = np.array([len(record.montage.channels) for record in self.records])[self.owners]
        usable = 2 * good.sum(1) >= np.minimum(own, good.shape[1])
        breaks_of = functools.lru_cache(1)(lambda owner: self.records[owner].breaks())
        has_breaks = np.array([record.place.break_bytes > 0 for record in self.records])[self.owners]
        for row in np.flatnonzero(usable & has_breaks).tolist():
            breaks, start = breaks_of(int(self.owners[row])), int(self.starts[row])
            stop = start + self.samples
            usable[row] = not (breaks.is_broken(start, stop) or breaks.is_marked(start, stop))
        return usable

    def windows(self, montage: Montage) -> StoredWindows:
        return StoredWindows(self.records, self.owners, self.starts, self.samples, self.sfreq, montage)

    def subset(self, indices: np.ndarray) -> "Examples":
        arrays = ("owners", "starts", "labels", "trials", "given")
        splits = set(np.unique(self.given[indices]).tolist()) if self.left_out else set()
        left_out = tuple(item for item in self.left_out if item.split in splits)
        return dataclasses.replace(self, left_out=left_out, **{name: getattr(self, name)[indices] for name in arrays})

    def shuffled(self, seed: int) -> "Examples":
        """With the labels shuffled among trials."""
        _, first, inverse = np.unique(self.trials, return_index=True, return_inverse=True)
        return dataclasses.replace(self, labels=np.random.default_rng(seed).permutation(self.labels[first])[inverse])

    @classmethod
    def from_cuts(
        cls, records: Sequence[Record], cuts: Sequence[Cut], classes: tuple[str, ...], samples: int, sfreq: int
    ) -> "Examples":
        numbers = {name: number for number, name in enumerate(classes)}
        rows = np.array([(cut.owner, cut.start, numbers.get(cut.label, UNLABELLED), cut.trial) for cut in cuts], int)
        owners, starts, labels, trials = rows.reshape(-1, 4).T
        given = np.array([cut.split for cut in cuts], str)
        return cls(records, classes, samples, sfreq, owners, starts, labels, trials, given)


def choose_task(entries: Sequence[Entry], name: str | None, labelling: Labelling) -> Task | None:
    """The known corpus's task that labels these recordings, or None where their labels come from elsewhere."""
    layouts = sorted({entry.layout for entry in entries if entry.layout})
    tasks = {task.name: task for layout in layouts for task in tasks_of(layout)}
    if name is not None:
        if not tasks:
            raise InputError(f"--task {name} needs a known corpus, and {entries[0].corpus} is none. Use a manifest.")
        if name not in tasks:
            raise unknown_name("task", name, tasks)
        return tasks[name]
    if labelling.events or labelling.attribute or any(entry.trials for entry in entries):
        return None
    defaults = {task.name: task for layout in layouts if (task := default_task(layout))}
    if len(defaults) > 1:
        raise InputError(f"The data holds corpora with different tasks: {listed(defaults)}. Choose one with --task.")
    return next(iter(defaults.values()), None)


def trial_finder(task: Task | None, labelling: Labelling) -> Callable[[Record], Sequence[Trial]]:
    """Labels from the task, else from the events or the attribute that the settings name, else from a manifest."""

    def find(record: Record) -> Sequence[Trial]:
        entry, split = record.entry, record.entry.attributes.get("split") or None
        if task is not None:
            own = next((own for own in tasks_of(entry.layout) if own.name == task.name), None)
            return own.trials(entry, record.events()) if own else ()
        if labelling.events:
            events = [event for event in record.events() if event.name in labelling.events]
            return [Trial(onset, duration or None, labelling.events[name], split) for onset, duration, name in events]
        if labelling.attribute:
            value = entry.attributes.get(labelling.attribute.casefold(), "")
            return [Trial(0.0, None, value, split, to_end=True)] if value not in ("", "n/a") else []
        return entry.trials

    return find


def settled(records: Sequence[Record], task: Task | None, labelling: Labelling, sfreq: int) -> Labelling:
    """The settings with nothing left to guess, so that a model labels new data as it labelled its own."""
    if task is None and not (labelling.attribute or any(record.entry.trials for record in records)):
        labelling = labelling.replace(events=_checked_events(records, labelling.events))
    if labelling.window is not None:
        return labelling
    if task is not None:
        return labelling.replace(window=task.window)
    find = trial_finder(task, labelling)
    found = [(record.breaks(), find(record)) for record in records]
    return labelling.replace(window=default_window(found, sfreq, labelling.offset))


def labelled_examples(records: Sequence[Record], task: Task | None, labelling: Labelling, sfreq: int) -> Examples:
    """Cuts every trial into windows. Classes are numbered here, once, for the whole data set."""
    find = trial_finder(task, labelling)
    found = [(record, find(record)) for record in records]
    names = {trial.label for _, trials in found for trial in trials} - {""}
    if not names:
        label = f"labels.attribute = {labelling.attribute!r}" if labelling.attribute else "a label"
        wanted = f"the task {task.name}" if task else label
        raise InputError(
            f"No recording of {records[0].entry.corpus} has {wanted}. See `jaxeeg inspect`, or use a manifest."
        )
    ordered = [name for name in task.classes if name in names] if task else sorted(names)
    classes = labelling.classes or tuple(ordered)
    kept = [(record, own) for record, trials in found if (own := [trial for trial in trials if trial.label in classes])]
    assert labelling.window is not None, "settle the labelling first"
    samples, cuts, short = max(round(labelling.window * sfreq), 1), [], []
    left_out: list[LeftOut] = []
    numbers = itertools.count()
    for owner, (record, trials) in enumerate(kept):
        breaks = record.breaks()
        for trial, number in zip(trials, numbers, strict=False):
            starts, lost = place(record.entry.path, trial, breaks, samples, sfreq, labelling)
            cuts += [Cut(owner, start, number, trial.label, trial.split or "") for start in starts]
            left_out += lost
            short += [] if starts or lost else [f"{record.entry.path} at {trial.onset:g} s"]
    if left_out and not cuts:
        raise InputError(
            f"{why_none_is_left(left_out, labelling.window)} Shorten labels.window, or change labels.offset."
        )
    reason = f"shorter than the window of {labelling.window:g} s, or outside their recording"
    if not cuts:
        other_classes = f"No trial is of the classes {listed(classes)}, only {listed(ordered)}"
        cause = f"All trials are {reason}" if short else other_classes
        raise InputError(f"{cause}, in {records[0].entry.corpus}. Set labels.window or labels.classes.")
    warn_of_left_out(left_out, len(cuts))
    if short:
        log.warning("%d trial(s) give no window, being %s: %s", len(short), reason, listed(short, 3))
    if task is None and len(kept) < len(records):
        unlabelled = [record.entry.path for record, trials in found if not any(t.label in classes for t in trials)]
        log.warning(
            "%d recording(s) have no labelled trial, and are not used: %s", len(unlabelled), listed(unlabelled, 3)
        )
    if task and (absent := sorted({r.entry.person for r in records} - {r.entry.person for r, _ in kept})):
        log.warning(
            "%d people have no trial of the task %s, and are not used: %s", len(absent), task.name, listed(absent, 3)
        )
    examples = Examples.from_cuts([record for record, _ in kept], cuts, classes, samples, sfreq)
    return dataclasses.replace(examples, left_out=tuple(left_out))


def epoch_start(records: Sequence[Record]) -> float | None:
    """The seconds from a stimulus to the event that stands for it. None, with a warning, if the recordings differ."""
    if any(record.table.revision == 1 for record in records):  # such a store did not keep it
        return None
    first, last = (end(records, key=lambda record: record.place.epoch_start) for end in (min, max))
    if last.place.epoch_start - first.place.epoch_start <= SAME_START:
        return first.place.epoch_start
    log.warning(
        "The trials of %s begin %g s after their events, and those of %s %g s, so their windows do not line up. "
        "Give all epochs one tmin.",
        *(first.entry.path, first.place.epoch_start, last.entry.path, last.place.epoch_start),
    )
    return None


def shared_montage(records: Sequence[Record], *, union: bool) -> Montage:
    """The channels that every recording has or, with `union`, that any has, in the order in which they first come."""
    montages = list({record.montage.channels: record.montage for record in records}.values())
    places = {}
    for montage in montages:
        places.update({name: at for name, at in zip(*montage, strict=True) if name not in places})
    names = tuple(name for name in places if union or all(name in montage.channels for montage in montages))
    if not names:
        other = next(record for record in records if record.montage.channels != montages[0].channels)
        raise InputError(
            f"The recordings have no channel in common; compare {records[0].entry.path} with {other.entry.path}. "
            "Use --model tsp, which takes any channels, or train on one montage."
        )
    if lost := [name for name in places if name not in names]:
        lacking = next(record for record in records if lost[0] not in record.montage.channels)
        log.warning(
            "Not used, because some recordings lack them (such as %s): %s", lacking.entry.path, listed(lost, 12)
        )
    return Montage(names, np.array([places[name] for name in names]))


def _checked_events(records: Sequence[Record], chosen: dict[str, str] | None) -> dict[str, str]:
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
        for name in sorted(chosen.keys() - set(names)):
            raise unknown_name(f"event of {source}", name, names)
        return chosen
    how = 'Choose with --set \'labels.events={"NAME"="class", ...}\''
    if len(names) > _MOST_GUESSED_CLASSES:
        raise InputError(f"{source} has {len(names)} kinds of event: {listed(names, 20)}. {how}.")
    log.warning("Every kind of event is taken as a class: %s. %s.", listed(names, _MOST_GUESSED_CLASSES), how)
    return {name: name for name in names}
