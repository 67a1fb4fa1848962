"""The usual kinds of task. Their classes are the values of `labels`, in order."""

from collections.abc import Mapping, Sequence

from jaxeeg.io.corpora.task import Bands, Task
from jaxeeg.io.recording import Entry, Event, Trial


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

    return Task(name=name, classes=tuple(labels.values()), window=window, trials=trials, split=split)


def event_task(name: str, labels: Mapping[str, str], *, window: float, bands: Bands, split: str | None = None) -> Task:
    """A trial of one window from each event whose name is in `labels`."""

    def trials(entry: Entry, events: Sequence[Event]) -> list[Trial]:
        side = given_split(entry)
        return [Trial(event.onset, window, labels[event.name], side) for event in events if event.name in labels]

    return Task(name=name, classes=tuple(labels.values()), window=window, trials=trials, split=split, bands=bands)


def given_split(entry: Entry) -> str | None:
    """The split that the corpus's layout, or a manifest, gives to a whole recording."""
    return entry.attributes.get("split")
