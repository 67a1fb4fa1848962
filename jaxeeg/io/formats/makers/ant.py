"""ANT Neuro's .cnt, read by the maker's antio.

MNE's reader is not used, because it asks for the patient, which ends the process if the file describes none.
"""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from jaxeeg.io import limits
from jaxeeg.io.channels.triggers import with_trigger_events
from jaxeeg.io.folders import head_of
from jaxeeg.io.formats.names import siblings
from jaxeeg.io.marks import annotated
from jaxeeg.io.options import ReadOptions
from jaxeeg.io.quiet import import_extra
from jaxeeg.io.raw_file import Note, RawFile
from jaxeeg.io.tables.text import read_text

_CHUNK_VALUES = 2**22  # antio unpacks every row


def is_ant(path: Path) -> bool:
    return head_of(path, 4) in (b"RIFF", b"RF64")


def open_ant(path: Path, options: ReadOptions) -> RawFile:
    head, absolute = head_of(path, 12), path.absolute()
    end = 12 if head.startswith(b"RF64") else 8
    limits.check_holds(path, end + int.from_bytes(head[4:end], "little"), path.stat().st_size)
    antio = import_extra(path, "antio", "ant")
    cnt = antio.read_cnt(absolute)
    count, sfreq, n_samples = cnt.get_channel_count(), float(cnt.get_sample_frequency()), cnt.get_sample_count()
    limits.check_channel_count(path, count)
    limits.check_timing(path, sfreq, n_samples)
    labels, units, *_ = antio.parser.read_info(cnt)
    step = _CHUNK_VALUES // count

    def read_rows(rows: Sequence[int], start: int, stop: int) -> np.ndarray:
        file = antio.read_cnt(absolute)
        parts = (file.get_samples_as_nparray(at, min(at + step, stop)) for at in range(start, stop, step))
        return np.hstack([part[list(rows)] for part in parts])

    # After a line with their number, each segment but the first has its date, time and length.
    lines = [line.split() for file in siblings(path, ".seg") for line in read_text(file).split("\n")[1:]]
    seams = n_samples - np.cumsum([int(words[2]) for words in reversed(lines) if words])
    raw_file = RawFile(
        path=path,
        labels=tuple(labels),
        units=tuple(units),
        kinds=tuple("misc" if label.startswith("BIP") else "" for label in labels),  # the bipolar inputs
        rates=(sfreq,) * count,
        n_samples=n_samples,
        read_rows=read_rows,
        gaps=tuple((at, at) for at in seams.tolist()),
        warnings=() if siblings(path, ".evt", ".trg") else (f"{path.stem}.evt is missing, so events may be lacking.",),
    )
    onsets, lengths, names, _, outages = antio.parser.read_triggers(cnt)
    spans = list(zip(onsets, lengths, names, strict=True))
    for at in outages["start"]:
        back = min((stop for stop in outages["stop"] if stop >= at), default=n_samples)
        spans.append((at, back - at, "BAD_disconnection"))
    return with_trigger_events(annotated(raw_file, (Note(at / sfreq, span / sfreq, name) for at, span, name in spans)))
