"""Finding a session's trials and their stages, from its events or from a manifest's rows."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from jaxeeg.data.store.records import Record
from jaxeeg.errors import InputError, listed
from jaxeeg.io.recording import Event
from jaxeeg.methods.speller.data.codebook import STAGES
from jaxeeg.methods.speller.data.scheme import IMAGINE, Scheme

TRIAL = "trial"
# For recorders that take only numbers. TRIAL_CODE + n is the codebook's n-th character.
TRIAL_CODE = 100
STAGE_CODES = {200: IMAGINE, 201: STAGES[0], 202: STAGES[1], 203: STAGES[2]}
_MARKER = re.compile(rf"({TRIAL})(?:\s*/\s*(.*))?|({IMAGINE})|stage[ _/-]?([123])", re.IGNORECASE)
_PULSE_SECONDS = 0.25  # a marker this short says when, not how long
_SLACK_SECONDS = 1.0


class Marker(NamedTuple):
    onset: float
    duration: float | None
    kind: str  # TRIAL, or the name of a stage
    label: str = ""


@dataclass(frozen=True)
class SpelledTrial:
    record: Record = field(repr=False)
    number: int  # within its recording, from 1
    onset: float
    label: str  # the character as the recording gives it, or ""
    stages: tuple[range, ...]  # the samples of each; none if the trial is damaged
    damage: str = ""

    def __str__(self) -> str:
        return f"{self.record.entry.path}, trial {self.number} at {self.onset:g} s"


def trials_of(record: Record, scheme: Scheme, sfreq: int) -> list[SpelledTrial]:
    """Every trial in order, damaged ones included. Empty if the recording has no speller markers."""
    markers = _markers(record, scheme)
    if foreign := [marker for marker in markers if marker.kind not in (TRIAL, *scheme.stages)]:
        other = "direct" if scheme.paradigm == "tasks" else "tasks"
        raise InputError(
            f"{record.entry.path} has the marker {foreign[0].kind!r} at {foreign[0].onset:g} s, which belongs to the "
            f"other paradigm. Train on such sessions with --paradigm {other}, and decode them with that run."
        )
    has_stages = any(marker.kind != TRIAL for marker in markers)
    groups, end, trials = _grouped(markers, scheme), record.place.n_samples / sfreq, []
    for number, group in enumerate(groups, start=1):
        first, limit = group[0], min(groups[number][0].onset if number < len(groups) else end, end)
        spans = _spans(group if has_stages else _implied_stages(first, scheme), limit, scheme, sfreq)
        damage = ("" if has_stages else _wrong_length(first, scheme)) or _damage(spans, scheme, sfreq)
        stages = () if damage else tuple(spans[name] for name in scheme.stages)
        trials.append(SpelledTrial(record, number, first.onset, first.label, stages, damage))
    return trials


def no_trials_in(record: Record) -> str:
    names = sorted({event.name for event in record.events()})
    return (
        f"{record.entry.path} has no speller trial; its events are: {listed(names) or 'none'}. Mark each trial with "
        f"{TRIAL}/A or the like and {listed(STAGES)}, rename your events with trials.markers, or give a manifest."
    )


def _markers(record: Record, scheme: Scheme) -> list[Marker]:
    """From the manifest if it labels this recording; else from named events; else from numbered ones."""
    if rows := record.entry.trials:
        events = [Event(row.onset, row.duration or 0.0, row.label) for row in rows]
        found = [
            _named(event, scheme) or _named(event._replace(name=f"{TRIAL}/{event.name}"), scheme) for event in events
        ]
    else:
        found = [_named(event, scheme) for event in record.events()]
        found = found if any(found) else [_numbered(event, scheme) for event in record.events()]
    return sorted(filter(None, found), key=lambda marker: (marker.onset, marker.kind != TRIAL))


def _named(event: Event, scheme: Scheme) -> Marker | None:
    name = scheme.markers.get(event.name, event.name)
    if not (match := _MARKER.fullmatch(name.strip())):
        return None
    trial, label, imagine, stage = match.groups()
    # A trigger's duration is that of its pulse.
    duration = event.duration if event.duration > _PULSE_SECONDS and not event.name.isdecimal() else None
    return Marker(event.onset, duration, TRIAL if trial else IMAGINE if imagine else f"stage{stage}", label or "")


def _numbered(event: Event, scheme: Scheme) -> Marker | None:
    code = int(event.name) if event.name.isdecimal() else 0
    if code in STAGE_CODES:
        return Marker(event.onset, None, STAGE_CODES[code])
    if not TRIAL_CODE <= code < min(STAGE_CODES):
        return None
    labels = dict(enumerate(("", *scheme.codebook.characters), start=TRIAL_CODE))
    return Marker(event.onset, None, TRIAL, labels.get(code, event.name))


def _grouped(markers: Sequence[Marker], scheme: Scheme) -> list[list[Marker]]:
    """A trial begins at its marker or, where that was lost, at a stage that cannot follow the one before it."""
    order = (TRIAL, *scheme.stages)
    groups: list[list[Marker]] = []
    for marker in markers:
        last = groups[-1][-1] if groups else None
        if last and last[2:] == marker[2:] and marker.onset - last.onset < _SLACK_SECONDS:
            continue  # one marker, sent twice
        if last is None or order.index(marker.kind) <= order.index(last.kind):
            groups.append([])
        groups[-1].append(marker)
    return groups


def _implied_stages(trial: Marker, scheme: Scheme) -> list[Marker]:
    """In a recording that marks no stages, they follow each trial's onset without a pause."""
    return [Marker(trial.onset + i * scheme.seconds, None, name) for i, name in enumerate(scheme.stages)]


def _wrong_length(trial: Marker, scheme: Scheme) -> str:
    expected = scheme.seconds * len(scheme.stages)
    if trial.duration is None or math.isclose(trial.duration, expected, abs_tol=_SLACK_SECONDS):
        return ""
    return f"it lasts {trial.duration:g} s, and trials.stage_seconds = {scheme.stage_seconds:g} makes {expected:g} s"


def _spans(group: Sequence[Marker], limit: float, scheme: Scheme, sfreq: int) -> dict[str, range]:
    """Each marked stage's samples. A stage ends with its duration, or earlier at the next marker or at `limit`."""
    spans = {}
    for marker, following in zip(group, [*(later.onset for later in group[1:]), limit], strict=True):
        stop = min(marker.onset + (marker.duration or scheme.seconds), following, limit)
        spans[marker.kind] = range(max(round(marker.onset * sfreq), 0), round(stop * sfreq))
    return spans


def _damage(spans: dict[str, range], scheme: Scheme, sfreq: int) -> str:
    for name in scheme.stages:
        if name not in spans:
            return f"{name} is missing"
        if len(spans[name]) < scheme.window:
            return f"{name} lasts {len(spans[name]) / sfreq:.3g} s, less than a window of {scheme.window / sfreq:.3g} s"
    return ""
