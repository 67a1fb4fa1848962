"""BCI2000's .dat files: a text header, then one frame of samples and state bits after another.

MNE's reader is not used, because it drops the gains, the offsets and the channel names.
"""

import dataclasses
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote

import numpy as np

from jaxeeg.errors import InputError, counted, listed
from jaxeeg.io import limits
from jaxeeg.io.channels import units
from jaxeeg.io.channels.names import is_trigger
from jaxeeg.io.channels.triggers import with_trigger_events
from jaxeeg.io.folders import head_of
from jaxeeg.io.formats.lazy import frame_blocks
from jaxeeg.io.marks import annotated
from jaxeeg.io.options import ReadOptions
from jaxeeg.io.raw_file import Note, RawFile, from_reader, lasting

_FIRST_LINE = re.compile(
    rb"(?:BCI2000V= *\S+ +)?HeaderLen= *(\d+) +SourceCh= *(\d+) +State[vV]ectorLen(?:gth)?= *(\d+)"
    rb"(?: +DataFormat= *(\S+))?"
)
_TYPES = {"int16": "<i2", "int32": "<i4", "float32": "<f4"}
_QUANTITY = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)\s*(.*)", re.IGNORECASE)
_HERTZ = {"": 1.0, "hz": 1.0, "khz": 1e3}
_CODES = ("StimulusCode", "TargetCode")
# What other applications call their conditions.
_OTHER_CODES = re.compile(
    r"(target|stim(ulus)?|cue|task|condition|class|trial(?=.))_?(code|class|type|id|label)?", re.I
)
_HOUSEKEEPING = re.compile(r"Running|Recording|Active|RunActive|(Source|Stimulus)Time|Stimulus(Begin|\w+Res)|__\w+")

_PAUSE = 1000  # milliseconds by which a block comes later than usual


class _State(NamedTuple):
    first_bit: int
    bits: int


@dataclasses.dataclass(frozen=True)
class _Frames:
    """Where the frames lie in a file."""

    path: Path
    offset: int
    dtype: np.dtype  # with the fields `signal` and `states`
    count: int

    def blocks(self, start: int, stop: int) -> Iterator[tuple[int, np.ndarray]]:
        """The first sample of each block, and its (samples,) frames."""
        with self.path.open("rb") as file:
            for first, block in frame_blocks(file, self.offset, self.dtype, 1, start, stop):
                yield first, block[:, 0]


def is_bci2000(path: Path) -> bool:
    return head_of(path, 16).startswith((b"BCI2000V=", b"HeaderLen="))


def open_bci2000(path: Path, options: ReadOptions) -> RawFile:
    frames, states, parameters, warnings = _header(path)
    count = frames.dtype["signal"].shape[0]
    sfreq = _rate(path, parameters) or options.sfreq
    offsets = _per_channel(path, parameters, "SourceChOffset", count) or [(0.0, "")] * count
    gains = _per_channel(path, parameters, "SourceChGain", count)
    zero = np.array([[value] for value, _ in offsets])
    scale = np.array([[value] for value, _ in gains]) if gains else np.ones((count, 1))

    def read_rows(rows: Sequence[int], start: int, stop: int) -> np.ndarray:
        chosen, signal = list(rows), np.empty((len(rows), stop - start), np.float32)
        for first, block in frames.blocks(start, stop):
            values = (block["signal"].T[chosen] - zero[chosen]) * scale[chosen]
            signal[:, first - start : first - start + len(block)] = values
        return signal

    # The list may be shorter than the channels, whose remainder then have no names.
    labels = [*_items(parameters.get("ChannelNames", [])), *[""] * count][:count]
    raw_file = from_reader(path, read_rows, (count, frames.count), sfreq=sfreq, labels=labels)
    # A bare gain is in microvolts. Without gains the samples are counts, and only the user knows their unit.
    stated = tuple(unit or "uV" for _, unit in gains) if gains else ("counts",) * count
    notes = _notes(frames, states, sfreq, warnings) if sfreq else []
    return with_trigger_events(annotated(dataclasses.replace(raw_file, units=stated, warnings=tuple(warnings)), notes))


def _header(path: Path) -> tuple[_Frames, dict[str, _State], dict[str, list[str]], list[str]]:
    """The frames, the states, the words of each parameter's value, and warnings."""
    size = path.stat().st_size
    with path.open("rb") as file:
        first = _FIRST_LINE.match(file.readline(1024))
        if not first or not file.tell() <= int(first[1]) <= limits.MAX_SMALL_FILE_BYTES:
            raise InputError(f"{path} does not start with a BCI2000 header. Copy or export it again.")
        length, channels, state_bytes = map(int, first.groups()[:3])
        limits.check_channel_count(path, channels)
        limits.check_holds(path, length + state_bytes, size)
        lines = file.read(length - file.tell()).splitlines()
    if (kind := (first[4] or b"int16").decode("latin-1")) not in _TYPES:
        raise InputError(f"{path} holds samples of the type {kind!r}. Export it as one of {listed(_TYPES)}.")
    dtype = np.dtype([("signal", _TYPES[kind], (channels,)), ("states", np.uint8, (state_bytes,))])
    count, rest = divmod(size - length, dtype.itemsize)
    warnings = ["The file ends inside a sample, so it was probably cut short."] if rest else []

    states, parameters = {}, {}
    for words in ([word.decode("latin-1") for word in line.split()] for line in lines):
        if len(words) > 2 and words[2].endswith("="):
            parameters[words[2][:-1]] = words[3 : words.index("//") if "//" in words else None]
        elif len(words) == 5 and all(word.isdecimal() for word in (words[1], *words[3:])):
            state = states[words[0]] = _State(8 * int(words[3]) + int(words[4]), int(words[1]))
            if state.first_bit + state.bits > 8 * state_bytes:
                raise InputError(
                    f"{path} places the state {words[0]} outside its {state_bytes} bytes of states. Copy it again."
                )
    return _Frames(path.absolute(), length, dtype, count), states, parameters, warnings


def _items(words: Sequence[str]) -> list[str]:
    """The items of a list, which starts with their number or with their own labels in brackets."""
    if not words or words[0].isdecimal():
        count, rest = int(words[0]) if words else 0, words[1:]
    else:
        labels, *after = re.split(r"[\]})>]", " ".join(words)[1:], maxsplit=1)
        count, rest = len(labels.split()), " ".join(after).split()
    return [_decoded(word) for word in rest[:count]]


def _decoded(word: str) -> str:
    """A lone `%` is the empty string. Newer files escape the bytes of UTF-8, older ones those of Latin-1."""
    text = "" if word in ("%", "%0", "%00") else unquote(word.replace("%%", "%25"), "latin-1")
    try:
        return text.encode("latin-1").decode()
    except UnicodeDecodeError:
        return text


def _rate(path: Path, parameters: Mapping[str, list[str]]) -> float | None:
    if not (words := parameters.get("SamplingRate")):
        return None
    match = _QUANTITY.fullmatch(_decoded(words[0]))
    if not match or match[2].casefold() not in _HERTZ or float(match[1]) <= 0:
        raise InputError(f"{path} gives {words[0]!r} as its SamplingRate. Correct it to a rate such as 256Hz.")
    return float(match[1]) * _HERTZ[match[2].casefold()]


def _per_channel(path: Path, parameters: Mapping[str, list[str]], name: str, count: int) -> list[tuple[float, str]]:
    """The number and the unit that a list gives for each channel, or nothing if there is no list."""
    items = _items(parameters.get(name, []))[:count]
    matches = [match for item in items if (match := _QUANTITY.fullmatch(item))]
    # What follows a number may also be arithmetic, such as `1/8`.
    plain = all(not re.search(r"^[^\w%°]|^\d", match[2]) or units.microvolts_per(match[2]) for match in matches)
    if items and (len(matches) < count or not plain):
        raise InputError(
            f"{path} has {count} channels, and its {name} is {listed(items)}. Give it one number for each channel."
        )
    return [(float(match[1]), match[2]) for match in matches]


def _notes(frames: _Frames, states: Mapping[str, _State], sfreq: float, warnings: list[str]) -> list[Note]:
    """An event for each stimulus or target, and a seam for each pause. A warning names the other states that change."""
    others = [name for name in states if name not in _CODES and (_OTHER_CODES.fullmatch(name) or is_trigger(name))]
    wanted = [name for name in (*_CODES, *others, "StimulusBegin") if name in states and states[name].bits <= 32]
    starts, values, changing = _runs(frames, states, wanted)
    active = [name for name in wanted if values[name].any() and name != "StimulusBegin"]
    used = [name for name in active if name in _CODES] or [name for name in active if not _counts(values[name])]
    has_clock = "SourceTime" in changing and states["SourceTime"].bits == 16
    pauses = _pauses(frames, states["SourceTime"]) if has_clock else []
    if pauses:
        warnings.append(
            f"The recording pauses {counted(len(pauses), 'time')}, according to its SourceTime. The signal is not "
            "continuous there."
        )
    notes = [Note(sample / sfreq, 0.0, "boundary") for sample in pauses]
    for name in used:
        codes = values[name]
        begins = np.diff(codes, prepend=0) != 0
        if name == "StimulusCode" and "StimulusBegin" in values:
            begins |= _repeats(begins & (codes != 0), values["StimulusBegin"])
        attended = values["StimulusType"] if name == "StimulusCode" and "StimulusType" in active else None
        runs = np.flatnonzero(begins)
        for run, length in zip(runs, np.diff(starts[runs], append=frames.count).tolist(), strict=True):
            if codes[run]:
                word = str(codes[run]) if name == used[0] else f"{name}/{codes[run]}"
                word = word if attended is None else "target" if attended[run] else "nontarget"
                notes.append(Note(int(starts[run]) / sfreq, lasting(length, sfreq), word))
    if "StimulusCode" in used and "StimulusType" in active:
        used.append("StimulusType")
    if unused := [name for name in changing if name not in used and not _HOUSEKEEPING.fullmatch(name)]:
        source = f"Events come from {listed(used)}. " if used else ""
        warnings.append(f"{source}These states change, and gave no events: {listed(unused)}.")
    return notes


def _counts(codes: np.ndarray) -> bool:
    """Whether (runs,) values of a state count trials or time, and so name no class."""
    codes = codes[np.diff(codes, prepend=0) != 0]
    steps = np.diff(codes[codes != 0])
    return len(np.unique(codes)) > 256 or (len(steps) >= 12 and bool((steps > 0).all()))


def _pauses(frames: _Frames, clock: _State) -> list[int]:
    """The samples that follow a pause. Its length is not known, since the clock starts anew every 65.5 s."""
    firsts, steps, last = [], [], None
    for first, block in frames.blocks(0, frames.count):
        times = _values(block["states"], clock)
        changes = np.diff(times, prepend=times[:1] if last is None else last) % 2**16
        firsts.append(first + np.flatnonzero(changes))
        steps.append(changes[changes != 0])
        last = times[-1:]
    at, late = np.concatenate(firsts), np.concatenate(steps)
    # A clock that is set back a little seems to have run almost full circle.
    return at[(late > np.median(late) + _PAUSE) & (late < 2**16 - _PAUSE)].tolist() if len(at) else []


def _repeats(onsets: np.ndarray, flag: np.ndarray) -> np.ndarray:
    """(runs,) where `StimulusBegin` rises, which alone shows a stimulus that follows itself without a pause.

    Early applications used the state in other ways, so it counts only if it rises with every new code.
    """
    rises = np.diff(flag, prepend=0) > 0
    return rises if rises[onsets].all() else np.zeros_like(rises)


def _runs(
    frames: _Frames, states: Mapping[str, _State], wanted: Sequence[str]
) -> tuple[np.ndarray, dict[str, np.ndarray], list[str]]:
    """The (runs,) samples at which a wanted state changes, each one's (runs,) values, and all states that change."""
    width = frames.dtype["states"].shape[0]
    masks = {name: (2**state.bits - 1) << state.first_bit for name, state in states.items()}
    bits = 0
    for name in wanted:
        bits |= masks[name]
    watched = np.frombuffer(bits.to_bytes(width, "little"), np.uint8)
    starts, kept, n_runs = [np.zeros(0, int)], [np.zeros((0, width), np.uint8)], 0
    flipped, previous = np.zeros(width, np.uint8), None
    for first, block in frames.blocks(0, frames.count):
        vectors = block["states"]
        flips = vectors ^ np.vstack([vectors[:1] if previous is None else previous, vectors[:-1]])
        flipped |= np.bitwise_or.reduce(flips)
        changes = (flips & watched).any(axis=1)
        changes[0] |= previous is None
        starts.append(first + np.flatnonzero(changes))
        kept.append(vectors[changes])
        previous, n_runs = vectors[-1:], n_runs + len(starts[-1])
        limits.check_events(frames.path, n_runs)
    vectors, ever = np.vstack(kept), int.from_bytes(flipped.tobytes(), "little")
    values = {name: _values(vectors, states[name]) for name in wanted}
    return np.concatenate(starts), values, [name for name in states if ever & masks[name]]


def _values(vectors: np.ndarray, state: _State) -> np.ndarray:
    """(samples,) values of a state in (samples, bytes), whose lowest bit comes first."""
    first, shift = divmod(state.first_bit, 8)
    part = vectors[:, first : (state.first_bit + state.bits + 7) // 8].astype(np.int64)
    return (part << 8 * np.arange(part.shape[1])).sum(axis=1) >> shift & (2**state.bits - 1)
