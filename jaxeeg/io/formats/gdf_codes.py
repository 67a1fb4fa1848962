"""The event codes to which GDF gives a meaning for the signal: artefacts, rejected trials and new segments."""

import bisect
import dataclasses
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from jaxeeg.io.marks import annotated
from jaxeeg.io.raw_file import Note, RawFile, lasting

_ARTEFACTS = range(0x0101, 0x010B)
_TRIAL_START, _REJECTED_TRIAL, _NEW_SEGMENT = 0x0300, 0x03FF, 0x7FFE
_END = 0x8000  # added to a code, it ends what that code began


class Entry(NamedTuple):
    sample: int
    code: int
    channel: int  # from 1, or 0 for all
    length: int  # in samples


def with_gdf_events(file: RawFile, table: Sequence[Entry], descriptions: Mapping[int, str]) -> RawFile:
    """Each entry is a mark, a seam or an event, which is named by its code unless that has a description."""
    entries, sfreq = sorted(table), file.sfreq
    trial_edges = [at for at, code, _, _ in entries if code in (_TRIAL_START, _NEW_SEGMENT)]
    has_trials = any(code == _TRIAL_START for _, code, _, _ in entries)
    spans: list[list[int]] = []  # start, stop, code, channel
    begun: dict[tuple[int, int], list[int]] = {}
    seams, taken = [], set()
    for at, code, channel, length in entries:
        if code == _NEW_SEGMENT:
            seams.append((at, at))
        elif code in _ARTEFACTS or code == _REJECTED_TRIAL:
            spans.append([at, at + length, code, channel])
            if length <= 1:
                begun[code, channel] = spans[-1]
            if length <= 1 and code == _REJECTED_TRIAL and has_trials:
                edge = bisect.bisect_right(trial_edges, at)
                spans[-1][0] = trial_edges[edge - 1] if edge else at
                spans[-1][1] = trial_edges[edge] if edge < len(trial_edges) else file.n_samples
        elif span := begun.pop((code - _END, channel), None):  # with nothing to end, it is one of OpenViBE's labels
            span[1] = at
        else:
            continue
        taken.add((at, code))
    marks = [
        Note(start / sfreq, (stop - start) / sfreq, str(code), (channel - 1,) if channel else ())
        for start, stop, code, channel in spans
    ]
    events = [
        Note(at / sfreq, lasting(length, sfreq), descriptions.get(code) or str(code))
        for at, code, _, length in table
        if (at, code) not in taken
    ]
    return annotated(dataclasses.replace(file, marks=(*file.marks, *marks), gaps=(*file.gaps, *seams)), events)
