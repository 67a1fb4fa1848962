"""The annotation files of clinical archives: PhysioNet's WFDB format, and Temple University's TSE and CSV."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from jaxeeg.errors import InputError
from jaxeeg.io import limits
from jaxeeg.io.raw_file import Note
from jaxeeg.io.sources.events import table
from jaxeeg.io.sources.events.contract import Annotations, Target, span
from jaxeeg.io.tables.text import decode, read_text

TEMPLE_TITLE = re.compile(r"(# )?version = (csv|tse)_v")
_COMMENT, _BEGIN, _END, _SKIP, _TEXT = 22, 32, 33, 59, 63  # WFDB's codes; 60 to 62 set fields that are not needed
_RESOLUTION = re.compile(r"## time resolution: (\d+\.?\d*)")
_WITH_DURATION = re.compile(r"((?:SLEEP|MCAP)-\S+) (\d+)\b.*")  # the CAP Sleep Database


def read_wfdb(path: Path, target: Target) -> Annotations:
    rate = target.sfreq if len(set(target.raw_file.rates)) == 1 else None
    notes: list[Note] = []
    opened, is_preamble = None, False
    for tick, code, text in _wfdb_entries(path):
        if tick == 0 and code == _COMMENT and (is_preamble or text.startswith("## ")):
            is_preamble = text == "## annotation type definitions" or not text.startswith("## ")
            rate = float(stated[1]) if (stated := _RESOLUTION.match(text)) else rate
        elif not rate:
            raise InputError(f"{path} counts samples at a rate that it does not give. Export it as a table in seconds.")
        elif code == _END and opened is not None:
            notes[opened], opened = notes[opened]._replace(duration=tick / rate - notes[opened].onset), None
        elif code == _BEGIN:  # without an end, it lasts as long as the recording
            name = text or ("seizure" if "seiz" in path.suffix.lower() else "episode")
            opened = len(notes)
            notes.append(Note(tick / rate, max(target.duration - tick / rate, 0.0), name))
        elif timed := _WITH_DURATION.fullmatch(text):
            notes.append(Note(tick / rate, float(timed[2]), timed[1]))
        else:
            notes.append(Note(tick / rate, 0.0, text or str(code)))
    return Annotations(notes)


def _wfdb_entries(path: Path) -> Iterator[tuple[int, int, str]]:
    """(time in ticks, code, text). Each 16-bit word holds a 6-bit code and 10 bits of time since the entry before."""
    limits.check_small(path, path.stat().st_size)
    content = path.read_bytes()
    words = np.frombuffer(content, "<u2", len(content) // 2).tolist()
    entries: list[tuple[int, int, str]] = []
    at = tick = 0
    while at < len(words) and words[at]:
        code, value = divmod(words[at], 1024)
        at += 1
        if code == _SKIP:  # a signed 32-bit step, its upper half first
            upper, lower = content[2 * at : 2 * at + 2], content[2 * at + 2 : 2 * at + 4]
            tick += int.from_bytes(lower + upper, "little", signed=True)
            at += 2
        elif code == _TEXT and entries:
            entries[-1] = (*entries[-1][:2], decode(content[2 * at : 2 * at + value % 256]).strip("\0 "))
            at += (value % 256 + 1) // 2
        elif code < _SKIP:
            tick += value
            entries.append((tick, code, ""))
            limits.check_events(path, len(entries))
    if at >= len(words):
        raise InputError(f"{path} lacks the end of a WFDB annotation file. Copy or download it again.")
    return (entry for entry in entries if entry[1])


def read_temple(path: Path, target: Target) -> Annotations:
    """An event that is marked alike on several channels counts once."""
    text = read_text(path)
    if not text.startswith("version = tse"):
        notes, warnings = table.read_event_table(path, target)
        return Annotations(list(dict.fromkeys(notes)), warnings)
    rows = [line.split() for line in text.split("\n")[1:] if line.strip() and not line.startswith("#")]
    return Annotations([span(path, start, str(float(stop) - float(start)), name) for start, stop, name, *_ in rows])
