"""The contract for a corpus's labelled tasks."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from jaxeeg.io.recording import Entry, Event, Trial

Bands = tuple[tuple[float, float], ...]  # in Hz
MOTOR_BANDS = ((8.0, 13.0), (13.0, 30.0))


@dataclass(frozen=True, kw_only=True)
class Task:
    """How to label a corpus. It needs only what a store's index keeps, so it works on a store without the files."""

    name: str
    classes: tuple[str, ...]
    window: float  # seconds; each trial is cut into as many whole windows as fit
    # Takes an entry and its recording's events. Returns nothing for a recording that is no part of the task.
    trials: Callable[[Entry, Sequence[Event]], Sequence[Trial]]
    channels: tuple[str, ...] | None = None  # channels to keep; a pair such as "Fp1-F7" is derived from its two ends
    split: str | None = None  # the default split, such as "given"; None leaves it to the user's default
    bands: Bands | None = None  # for the `tangent` pipeline
