"""Labelled windows: which stretch of which recording belongs to which class."""

import dataclasses
import functools
import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxeeg.data.labels import Labelled, as_numbers, trial_finder, with_source
from jaxeeg.data.placing import LeftOut, default_window, place, warn_of_left_out, why_none_is_left
from jaxeeg.data.rejection import without_loud
from jaxeeg.data.settings import Labelling
from jaxeeg.data.store.records import Montage, Record
from jaxeeg.data.windows import StoredWindows, Windows, baselined
from jaxeeg.errors import InputError, listed
from jaxeeg.io.corpora.task import Task
from jaxeeg.progress import log

UNLABELLED = -1
SAME_START = 0.02  # seconds; tmin is rounded to a sample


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
    left_out: tuple[LeftOut, ...] = ()  # the windows that marks, breaks and rejection have cost
    baseline: tuple[int, int] | None = None  # the samples of a window whose mean is subtracted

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

    def windows(self, montage: Montage) -> Windows:
        stored = StoredWindows(self.records, self.owners, self.starts, self.samples, self.sfreq, montage)
        return baselined(stored, self.baseline)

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


def settled(
    records: Sequence[Record], task: Task | None, labelling: Labelling, sfreq: int, numeric: bool = False
) -> Labelling:
    """The settings with nothing left to guess, so that a model labels new data as it labelled its own."""
    labelling = with_source(records, labelling, numeric) if task is None else labelling
    epoch, baseline = labelling.epoch, labelling.baseline
    if baseline and not (epoch and epoch[0] <= baseline[0] and baseline[1] <= epoch[1]):
        raise InputError(
            f"labels.baseline = {list(baseline)} must lie within labels.epoch, which is "
            f"{list(epoch) if epoch else 'not set'}. Set both in seconds from the event, as in "
            "labels.epoch = [-0.2, 0.8] and labels.baseline = [-0.2, 0]."
        )
    if epoch:
        start, stop = epoch
        lead = (epoch_start(records) or 0.0) if labelling.events and not (task or labelling.column) else 0.0
        return labelling.replace(window=round(stop - start, 9), offset=round(start - lead, 9))
    if labelling.window is not None:
        return labelling
    if task is not None:
        return labelling.replace(window=task.window)
    find = trial_finder(task, labelling)
    found = [(record.breaks(), find(record)) for record in records]
    return labelling.replace(window=default_window(found, sfreq, labelling.offset))


def labelled_examples(
    records: Sequence[Record], task: Task | None, labelling: Labelling, sfreq: int, numeric: bool = False
) -> Examples:
    """Cuts every trial into windows. Classes are numbered here, once, for the whole data set.

    Where the labels are `numeric`, each different number counts as a class.
    """
    found = _labelled(records, task, labelling, numeric)
    names = {trial.label for _, trials in found for trial in trials} - {""}
    ordered = [name for name in task.classes if name in names] if task and task.classes else sorted(names)
    classes = (not numeric and labelling.classes) or tuple(ordered)
    wanted = set(classes)
    kept = [(record, own) for record, trials in found if (own := [trial for trial in trials if trial.label in wanted])]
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
        around = " For one window around each event, set labels.epoch." if short and not labelling.epoch else ""
        raise InputError(f"{cause}, in {records[0].entry.corpus}. Set labels.window or labels.classes.{around}")
    warn_of_left_out(left_out, len(cuts))
    if short:
        log.warning("%d trial(s) are not used, because they are %s: %s", len(short), reason, listed(short, 3))
    if task is None and len(kept) < len(records):
        unlabelled = [record.entry.path for record, trials in found if not any(t.label in wanted for t in trials)]
        log.warning(
            "%d recording(s) have no labelled trial, and are not used: %s", len(unlabelled), listed(unlabelled, 3)
        )
    if task and (absent := sorted({r.entry.person for r in records} - {r.entry.person for r, _ in kept})):
        log.warning(
            "%d people have no trial of the task %s, and are not used: %s", len(absent), task.name, listed(absent, 3)
        )
    examples = Examples.from_cuts([record for record, _ in kept], cuts, classes, samples, sfreq)
    examples = dataclasses.replace(examples, left_out=tuple(left_out), baseline=labelling.baseline_samples(sfreq))
    return without_loud(examples, labelling.reject, by_class=not numeric) if labelling.reject else examples


def _labelled(records: Sequence[Record], task: Task | None, labelling: Labelling, numeric: bool) -> Labelled:
    """Each recording with its trials, of which at least one has a label."""
    find = trial_finder(task, labelling)
    found = [(record, find(record)) for record in records]
    found = as_numbers(found, task, labelling) if numeric else found
    empty = [f"{record.entry.path} at {own.onset:g} s" for record, trials in found for own in trials if not own.label]
    if len(empty) == (total := sum(len(trials) for _, trials in found)):
        corpus, key = records[0].entry.corpus, "column" if labelling.column else "attribute"
        if task and task.table:
            raise InputError(
                f"The task {task.name} takes its labels from {task.table}, and no recording of {corpus} has one there. "
                "Put that file beside the recordings, and prepare any store of them again."
            )
        label = f"labels.{key} = {name!r}" if (name := getattr(labelling, key)) else "a label"
        wanted = f"the task {task.name}" if task else label
        raise InputError(
            f"No recording of {corpus} has {wanted}. See what labels there are with `jaxeeg inspect`, or give --data a "
            "manifest (a table of files and their labels)."
        )
    if empty:
        log.warning("%d of %d trials have an empty label, and are skipped: %s", len(empty), total, listed(empty, 3))
    return found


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
            "Use --model wave or --model tsp, which take any channels, or train on one montage."
        )
    if lost := [name for name in places if name not in names]:
        lacking = next(record for record in records if lost[0] not in record.montage.channels)
        log.warning(
            "These channels are not used, because some recordings lack them (such as %s): %s",
            lacking.entry.path,
            listed(lost, 12),
        )
    return Montage(names, np.array([places[name] for name in names]))
