"""MEF 3: a folder with a folder for each channel, read by pymef.

MNE's reader is not used, because it closes up pauses and leaves the events where they were.
"""

import functools
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxeeg.errors import InputError
from jaxeeg.io import limits
from jaxeeg.io.channels.triggers import with_trigger_events
from jaxeeg.io.formats.lazy import end_of, gaps_between, read_stretches, recently_loaded, stretches_on_clock
from jaxeeg.io.marks import annotated
from jaxeeg.io.options import ReadOptions
from jaxeeg.io.quiet import import_extra, quietly
from jaxeeg.io.raw_file import Note, RawFile
from jaxeeg.io.tables.text import decode

_HEADER_BYTES = 1024
_METADATA_BYTES = 2**14
_INDEX = np.dtype({"names": ["offset", "bytes"], "formats": ["<i8", "<u4"], "offsets": [0, 28], "itemsize": 56})


def open_mef(path: Path, options: ReadOptions) -> RawFile:
    _check_complete(path)
    pymef, absolute = import_extra(path, "pymef", "mef"), path.absolute()

    def load() -> Any:
        with quietly():
            return pymef.MefSession(str(absolute), "")

    session = recently_loaded(load)
    facts = {name: channel["section_2"][0] for name, channel in session.session_md["time_series_channels"].items()}
    labels = sorted(facts, key=lambda name: (facts[name]["acquisition_channel_number"], name))
    limits.check_channel_count(path, len(labels))
    rates = [float(facts[name]["sampling_frequency"]) for name in labels]
    gains = [float(facts[name]["units_conversion_factor"]) or 1.0 for name in labels]
    blocks = [session.get_channel_toc(name) for name in labels]  # (4, blocks): break, length, first sample, time
    origin = min(int(own[3, 0]) for own in blocks)
    stretches = [
        stretches_on_clock((own[3] - origin) * rate / 1e6, own[1], own[0] != 0)
        for own, rate in zip(blocks, rates, strict=True)
    ]

    def read_row(row: int, _: Sequence[int], start: int, stop: int) -> np.ndarray:
        with quietly():
            return recently_loaded(load).read_ts_channels_sample(labels[row], [start, stop])[None] * gains[row]

    def read_rows(rows: Sequence[int], start: int, stop: int) -> np.ndarray:
        parts = [read_stretches(functools.partial(read_row, row), stretches[row], [0], start, stop) for row in rows]
        return np.vstack(parts)

    fastest = [own for own, rate in zip(stretches, rates, strict=True) if rate == max(rates)]
    raw_file = RawFile(
        path=path,
        labels=tuple(labels),
        units=tuple(decode(facts[name]["units_description"]) for name in labels),
        kinds=("",) * len(labels),
        rates=tuple(rates),
        n_samples=max(map(end_of, fastest)),
        read_rows=read_rows,
        gaps=gaps_between(fastest[0]),
    )
    return with_trigger_events(annotated(raw_file, _notes(session, labels, origin)))


def _check_complete(path: Path) -> None:
    """pymef ends the process on some incomplete files."""
    if not (segments := sorted(path.glob("*.timd/*.segd"))):
        raise InputError(f"{path} holds no channel as a .timd folder. Copy or download it again.")
    for segment in segments:
        metadata, index, samples = files = [segment / (segment.stem + ending) for ending in (".tmet", ".tidx", ".tdat")]
        if missing := [file for file in files if not file.is_file()]:
            raise InputError(f"{missing[0]} is missing. Copy or download {path.name} again.")
        limits.check_holds(metadata, _METADATA_BYTES, metadata.stat().st_size)
        content = index.read_bytes()
        count = max(int.from_bytes(content[32:40], "little", signed=True), 1)
        limits.check_holds(index, _HEADER_BYTES + count * _INDEX.itemsize, len(content))
        last = np.frombuffer(content, _INDEX, count, _HEADER_BYTES)[-1]
        limits.check_holds(samples, abs(int(last["offset"])) + int(last["bytes"]), samples.stat().st_size)


def _notes(session: Any, labels: Sequence[str], origin: int) -> Iterator[Note]:
    """The records of the session and of its channels. Times are microseconds."""
    holders = {None: session.session_md} | {name: session.session_md["time_series_channels"][name] for name in labels}
    with quietly():
        records = [
            each for name, own in holders.items() if own.get("records_info") for each in session.read_records(name)
        ]
    for record in records:
        if "time" in record and record["type"] != "SyLg":  # the system's log
            name = record.get("text") or record.get("annotation") or record["type"]
            onset = int(record.get("earliest_onset") or record["time"]) - origin
            yield Note(onset / 1e6, max(int(record.get("duration", 0)), 0) / 1e6, str(name))
