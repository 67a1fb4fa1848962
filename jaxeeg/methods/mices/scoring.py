"""Scoring stored windows."""

from collections.abc import Iterator, Sequence

import numpy as np

from jaxeeg.data.examples import Examples
from jaxeeg.data.store.records import Montage
from jaxeeg.data.windows import chunks, microvolts
from jaxeeg.errors import InputError, listed
from jaxeeg.io.channels.names import canonical_name
from jaxeeg.methods.mices.selection import SelectionSettings
from jaxeeg.progress import log


def motor_rows(available: Sequence[str], settings: SelectionSettings, owner: str) -> list[int]:
    """Where the scored electrodes lie among the channels of `owner`, a file or an array."""
    wanted = [name if name in available else canonical_name(name) or name for name in settings.channels]
    if missing := [name for name in wanted if name not in available]:
        raise InputError(
            f"{owner} lacks {listed(missing, 15)}, which MI-CES scores. Set selection.channels to motor electrodes "
            f"that it has ({listed(available, 24)}), and selection.electrodes to the active ones among them, such as "
            '{left_hand=["C4"], right_hand=["C3"]}.'
        )
    return [available.index(name) for name in wanted]


def motor_signal(examples: Examples, settings: SelectionSettings) -> Iterator[np.ndarray]:
    """Every window in order, in chunks of (windows, the scored electrodes, samples), in microvolts."""
    records = examples.records_of(np.arange(len(examples)))
    rows, *_ = [motor_rows(record.montage.channels, settings, record.entry.path) for record in records]
    channels, positions = records[0].montage
    windows = examples.windows(Montage(tuple(channels[row] for row in rows), positions[rows]))
    faulty: list[int] = []
    for indices in chunks(windows, np.arange(len(examples))):
        signal = microvolts(windows, indices)
        faulty += indices[np.count_nonzero(signal, axis=2).min(1) == 0].tolist()
        yield signal
    if faulty:
        log.warning(
            "In %d window(s) an electrode that MI-CES scores is flat, clipped or missing, and counts as zero: %s",
            *(len(faulty), listed(dict.fromkeys(examples.paths[faulty]), 3)),
        )


def group_names(examples: Examples, settings: SelectionSettings) -> np.ndarray:
    """(windows,): the person or the session within which each is normalised."""
    by_session = settings.per == "session"
    entries = [record.entry for record in examples.records]
    if by_session and not any(entry.session for entry in entries):
        log.warning("selection.per is `session`, and no session has a name. A manifest's `session` column gives them.")
    names = [f"{entry.person}/{entry.session}" if by_session and entry.session else entry.person for entry in entries]
    return np.array(names)[examples.owners]


def warn_of_top_ups(places: Sequence[str], settings: SelectionSettings) -> None:
    if places:
        log.warning(
            "Selection all but emptied a class in %d place(s), so its best %d windows were kept there: %s. Lower "
            "selection.threshold (now %g)%s to keep more.",
            *(len(places), settings.min_kept, listed(places, 3), settings.threshold),
            " or set selection.score=cosine" if settings.score == "frobenius" else "",
        )
