"""Leaving out windows by their amplitude, and counting them."""

import dataclasses
from collections import Counter
from typing import TYPE_CHECKING

import numpy as np

from jaxeeg.data.placing import LOUD, LeftOut
from jaxeeg.data.windows import StoredWindows, chunks
from jaxeeg.errors import InputError, listed
from jaxeeg.io.sources.grouping import grouped
from jaxeeg.progress import log

if TYPE_CHECKING:
    from jaxeeg.data.examples import Examples


def without_loud(examples: "Examples", limit: float, by_class: bool) -> "Examples":
    """Without the windows in which a channel spans more than `limit` microvolts."""
    spans = _peak_to_peak(examples)
    is_loud, texts = spans > limit, examples.texts if by_class else np.full(len(examples), "all")
    totals, lost = Counter(texts.tolist()), Counter(texts[is_loud].tolist())
    if emptied := [name for name in totals if lost[name] == totals[name]]:
        which = f" of the class {emptied[0]!r}" if by_class and not is_loud.all() else ""
        raise InputError(
            f"labels.reject = {limit:g} µV leaves no window{which} in {examples.records[0].entry.corpus}, where the "
            f"median window spans {np.median(spans):.0f} µV. Raise it, filter more narrowly, or check the unit."
        )
    counts = listed((f"{name} {lost[name]} of {total}" for name, total in sorted(totals.items())), 40)
    which = f": {counts}" if by_class else ""
    say = log.warning if is_loud.any() else log.info
    say("%d of %d windows span over %g µV, and are left out%s", is_loud.sum(), len(examples), limit, which)
    places = zip(examples.paths, examples.onsets.tolist(), examples.given.tolist(), texts.tolist(), strict=True)
    loud = [
        LeftOut(path, at, LOUD, split, text)
        for (path, at, split, text), own in zip(places, is_loud, strict=True)
        if own
    ]
    kept = examples.subset(np.flatnonzero(~is_loud))
    return dataclasses.replace(kept, left_out=(*examples.left_out, *loud))


def rejected(examples: "Examples") -> dict[str, int]:
    """How many windows were too loud: by class, or under `all` where the labels are numbers."""
    return dict(sorted(Counter(item.label for item in examples.left_out if item.reason == LOUD).items()))


def _peak_to_peak(examples: "Examples") -> np.ndarray:
    """(windows,): the widest span of any of each one's own channels, in microvolts. Bad samples do not count."""
    records, spans = examples.records, np.zeros(len(examples))
    for owners in grouped(range(len(records)), lambda owner: records[owner].montage.channels).values():
        montage = records[owners[0]].montage
        windows = StoredWindows(records, examples.owners, examples.starts, examples.samples, examples.sfreq, montage)
        for rows in chunks(windows, np.flatnonzero(np.isin(examples.owners, owners))):
            block = windows.read(rows).astype(np.float32)
            each = np.fmax.reduce(block, axis=1) - np.fmin.reduce(block, axis=1)
            spans[rows] = np.nan_to_num(each).max(axis=1) * windows.gains[rows]
    return spans
