"""A corpus's labelled tasks, and their usual kinds, whose classes are the values of `labels`, in order."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from jaxeeg.io.recording import Entry, Event, Trial

Bands = tuple[tuple[float, float], ...]  # in Hz
MOTOR_BANDS = ((8.0, 13.0), (13.0, 30.0))


@dataclass(frozen=True, kw_only=True)
class Task:
    """How to label a corpus. It needs only what a store's index keeps, so it works on a store without the files."""

    name: str
    classes: tuple[str, ...]  # none where the labels are numbers
    window: float  # seconds; each trial is cut into as many whole windows as fit
    # Takes an entry and its recording's events. Returns nothing for a recording that is no part of the task.
    trials: Callable[[Entry, Sequence[Event]], Sequence[Trial]]
    channels: tuple[str, ...] | None = None  # channels to keep; a pair such as "Fp1-F7" is derived from its two ends
    split: str | None = None  # the default split, such as "given"; None leaves it to the user's default
    bands: Bands | None = None  # for the `tangent` pipeline
    only_by_name: bool = False  # never the default, because it labels only a part of the corpus
    table: str | None = None  # the file that its labels come from, and the attribute that holds one


def recording_task(
    name: str,
    attribute: str,
    labels: Mapping[str, str],
    *,
    window: float,
    seconds: float | None = None,
    split: str | None = None,
) -> Task:
    """One trial per recording, labelled by one of its attributes. `seconds` keeps only its beginning."""

    def trials(entry: Entry, events: Sequence[Event]) -> list[Trial]:
        label = labels.get(entry.attributes.get(attribute, "").lower())
        return [] if label is None else [Trial(0.0, seconds, label, given_split(entry), to_end=seconds is None)]

    classes = tuple(dict.fromkeys(labels.values()))
    return Task(name=name, classes=classes, window=window, trials=trials, split=split)


def number_task(name: str, table: str, *, window: float, seconds: float | None = None) -> Task:
    """One trial per recording, labelled by the number that a table of the corpus gives it."""

    def trials(entry: Entry, events: Sequence[Event]) -> list[Trial]:
        label = entry.attributes.get(table)
        return [Trial(0.0, seconds, label, given_split(entry), to_end=seconds is None)] if label else []

    return Task(name=name, classes=(), window=window, trials=trials, only_by_name=True, table=table)


def event_task(name: str, labels: Mapping[str, str], *, window: float, bands: Bands, split: str | None = None) -> Task:
    """A trial of one window from each event whose name is in `labels`."""

    def trials(entry: Entry, events: Sequence[Event]) -> list[Trial]:
        side = given_split(entry)
        return [Trial(event.onset, window, labels[event.name], side) for event in events if event.name in labels]

    return Task(name=name, classes=tuple(labels.values()), window=window, trials=trials, split=split, bands=bands)


def given_split(entry: Entry) -> str | None:
    """The split that the corpus's layout, or a manifest, gives to a whole recording."""
    return entry.attributes.get("split")
