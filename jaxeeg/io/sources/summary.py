"""What `inspect` shows: plain data about one recording, and about a whole source."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxeeg.errors import InputError
from jaxeeg.io.corpora import tasks_of
from jaxeeg.io.fingerprint import Fingerprint
from jaxeeg.io.options import ReadOptions
from jaxeeg.io.recording import Entry, Recording
from jaxeeg.io.sources.grouping import grouped
from jaxeeg.io.sources.listing import Listing, read_entry

_CHUNK_VALUES = 1 << 21


class _Examined(NamedTuple):
    entry: Entry
    description: dict[str, Any]
    fingerprint: str | None  # None where there is no signal to recognise
    labels: Counter[tuple[str, str]]  # trials by (task, label)


def summarise(
    listing: Listing, options: ReadOptions, on_progress: Callable[[int], None] | None = None
) -> dict[str, Any]:
    """Reads a source once and sums it up. `on_progress` receives the number of recordings read so far.

    `people`, `hours`, `corpora`, `montages`, `rates`, `events` and `labels` count readable recordings. `duplicates`
    holds groups of names with one signal, `skipped` what is left out or unreadable, and `recordings` an object of
    `inspect --json` for every entry. An unreadable recording has `error`, and None for its numbers.
    """
    examined = []
    for entry in listing.entries:
        examined.append(_examine(entry, options))
        if on_progress:
            on_progress(len(examined))
    readable = [item for item in examined if "error" not in item.description]
    failed = [(item.entry.name, item.description["error"]) for item in examined if "error" in item.description]

    events: Counter[str] = Counter()
    labels: dict[str, Counter[str]] = defaultdict(Counter)
    for item in readable:
        events.update(item.description["events"])
        for (task, label), count in item.labels.items():
            labels[task][label] += count
    copies = _grouped((item for item in readable if item.fingerprint), lambda item: item.fingerprint)
    montages = _grouped(readable, lambda item: frozenset(item.description["channels"]))
    rates = _grouped(readable, lambda item: item.description["sfreq"])
    corpora = _grouped(readable, lambda item: item.entry.corpus)
    return {
        **_totals(readable),
        "corpora": [{"corpus": group[0].entry.corpus, **_totals(group)} for group in corpora],
        "montages": [{"channels": group[0].description["channels"], **_totals(group)} for group in montages],
        "rates": [{"sfreq": group[0].description["sfreq"], **_totals(group)} for group in rates],
        "events": dict(sorted(events.items())),
        "labels": {task: dict(sorted(counts.items())) for task, counts in sorted(labels.items())},
        "duplicates": [[item.entry.name for item in group] for group in copies if len(group) > 1],
        "skipped": [{"name": name, "reason": reason} for name, reason in sorted([*listing.skipped, *failed])],
        "warnings": list(listing.warnings),
        "recordings": [item.description for item in examined],
    }


def _grouped(items: Iterable[_Examined], key: Callable[[_Examined], Any]) -> list[list[_Examined]]:
    """The largest group first."""
    return sorted(grouped(items, key).values(), key=len, reverse=True)


def _totals(items: Sequence[_Examined]) -> dict[str, Any]:
    return {
        "count": len(items),
        "people": len({item.entry.person for item in items}),
        "hours": sum(item.description["duration"] for item in items) / 3600,
    }


def _examine(entry: Entry, options: ReadOptions) -> _Examined:
    description: dict[str, Any] = {
        "path": entry.path,
        "corpus": entry.corpus,
        "subject": entry.subject,
        "session": entry.session,
        "sfreq": None,
        "duration": None,
        "channels": [],
        "ignored_channels": [],
        "std_uv": None,
        "events": {},
        "marks": {},
        "breaks": None,
        "warnings": [],
    }
    try:
        recording = read_entry(entry, options)
        deviation, fingerprint = _measure(recording)
    except InputError as error:
        return _Examined(entry, {**description, "error": str(error)}, None, Counter())
    description.update(
        sfreq=float(recording.sfreq),
        duration=float(recording.duration),
        channels=list(recording.channels),
        ignored_channels=list(recording.ignored_channels),
        std_uv=deviation,
        events=dict(sorted(Counter(event.name for event in recording.events).items())),
        marks=dict(sorted(Counter(mark.name for mark in recording.marks).items())),
        breaks=len(recording.gaps),
        warnings=[*recording.warnings, *_late_trials(entry, recording)],
    )
    return _Examined(entry, description, fingerprint, _labels(entry, recording))


def _late_trials(entry: Entry, recording: Recording) -> list[str]:
    late = [trial.onset for trial in entry.trials if trial.onset >= recording.duration]
    if not late:
        return []
    return [
        f"{len(late)} of the manifest's rows start after its end at {recording.duration:g} s, the first at "
        f"{min(late):g}. Onsets are in seconds."
    ]


def _labels(entry: Entry, recording: Recording) -> Counter[tuple[str, str]]:
    if entry.trials:
        return Counter(("manifest", trial.label) for trial in entry.trials)
    return Counter(
        (f"{entry.layout}: {task.name}", trial.label)
        for task in tasks_of(entry.layout)
        for trial in task.trials(entry, recording.events)
    )


def _measure(recording: Recording) -> tuple[float | None, str | None]:
    """The median over channels of the standard deviation in microvolts, and the fingerprint, in one pass."""
    fingerprint = Fingerprint()
    count, mean, squares = np.zeros((3, len(recording.channels)))
    step = max(1, _CHUNK_VALUES // len(recording.channels))
    for start in range(0, recording.n_samples, step):
        chunk = recording.read_samples(start, min(start + step, recording.n_samples))
        fingerprint.update(chunk)
        # Chunks are merged about their own means, because an offset can be thousands of times the signal.
        finite = np.isfinite(chunk)
        added = finite.sum(axis=1)
        centre = chunk.sum(axis=1, where=finite, dtype=np.float64) / np.maximum(added, 1)
        share = added / np.maximum(count + added, 1)
        squares += np.square(chunk - centre[:, None]).sum(axis=1, where=finite) + (centre - mean) ** 2 * count * share
        mean += (centre - mean) * share
        count += added
    if not count.any():
        return None, None
    deviations = np.sqrt(squares[count > 0] / count[count > 0])
    return float(np.median(deviations)), fingerprint.hexdigest() if deviations.any() else None
