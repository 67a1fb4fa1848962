"""Makers' formats that MNE reads for us: Nihon Kohden, Nicolet, eXimia and ANT Neuro."""

import dataclasses
import re
from pathlib import Path

import numpy as np

from jaxeeg.errors import InputError
from jaxeeg.io import limits
from jaxeeg.io.channels import canonical_name
from jaxeeg.io.corrections import warned
from jaxeeg.io.folders import head_of
from jaxeeg.io.formats.bare_samples import whole_frames
from jaxeeg.io.formats.mne_reader import import_extra, open_raw
from jaxeeg.io.formats.names import NIHON_KOHDEN
from jaxeeg.io.formats.siblings import siblings
from jaxeeg.io.options import ReadOptions
from jaxeeg.io.stored import Stored
from jaxeeg.io.text import read_text

_LOST_EVENTS = "events may be lacking"


def open_nihon(path: Path, options: ReadOptions) -> Stored:
    if not NIHON_KOHDEN.match(head_of(path, 16)):
        raise InputError(
            f"{path} is no Nihon Kohden file. If it holds BrainVision data, its header "
            f"{path.with_suffix('.vhdr').name} is missing: put that beside it, and read the header."
        )
    stored, raw = open_raw(path, "read_raw_nihon")
    stored = _with_missing(stored, {".21E": "the channels have the maker's default names", ".LOG": _LOST_EVENTS})
    # MNE joins the blocks of an interrupted recording without a mark.
    blocks = raw._raw_extras[0]["header"]["controlblocks"][0]["datablocks"]
    ends = np.cumsum([block["n_samples"] for block in blocks]).tolist()
    # It also types every label with a Z in it as misc, and so FZ, CZ and PZ.
    kinds = ("eeg" if canonical_name(label) else kind for label, kind in zip(stored.labels, stored.kinds, strict=True))
    return dataclasses.replace(stored, kinds=tuple(kinds), gaps=(*stored.gaps, *((end, end) for end in ends[:-1])))


def open_nicolet(path: Path, options: ReadOptions) -> Stored:
    (header,) = siblings(path, ".head")
    facts = dict(re.findall(r"^(num_samples|num_channels)=(\d+)", read_text(header), re.MULTILINE))
    if len(facts) < 2:
        raise InputError(f"{header} lacks num_samples or num_channels, so it is no Nicolet header. Copy it again.")
    promised, held = 2 * int(facts["num_samples"]) * int(facts["num_channels"]), path.stat().st_size
    limits.check_holds(path, promised, held)
    if held > promised:
        raise InputError(
            f"{path} holds {held:,} bytes, and {header.name} describes {promised:,}. Check that they belong together."
        )
    return open_raw(path, "read_raw_nicolet", ch_type="eeg")[0]


def open_eximia(path: Path, options: ReadOptions) -> Stored:
    whole_frames(path, 2 * 64)
    stored, _ = open_raw(path, "read_raw_eximia")
    # MNE applies the maker's factors, which give microvolts, and calls the result volts.
    return dataclasses.replace(stored, units=tuple("V" if kind == "stim" else "uV" for kind in stored.kinds))


def is_ant(path: Path) -> bool:
    return head_of(path, 4) in (b"RIFF", b"RF64")


def open_ant(path: Path, options: ReadOptions) -> Stored:
    head = head_of(path, 12)
    end = 12 if head.startswith(b"RF64") else 8
    limits.check_holds(path, end + int.from_bytes(head[4:end], "little"), path.stat().st_size)
    import_extra(path, "antio", "ant")
    stored, raw = open_raw(path, "read_raw_ant")
    stored = _with_missing(stored, {".evt": _LOST_EVENTS})
    # MNE scales microvolts to volts, and leaves other units as they are.
    units = ("V" if unit in ("uv", "µv") else unit for unit in raw._raw_extras[0]["orig_ch_units"])
    # After a line with their number, each segment but the first has its date, time and length.
    lines = [line.split() for file in siblings(path, ".seg") for line in read_text(file).split("\n")[1:]]
    seams = stored.n_samples - np.cumsum([int(words[2]) for words in reversed(lines) if words])
    return dataclasses.replace(stored, units=tuple(units), gaps=(*stored.gaps, *((at, at) for at in seams.tolist())))


def _with_missing(stored: Stored, effects: dict[str, str]) -> Stored:
    """Warns of each file, by its ending, that the recording can be read without."""
    for ending, effect in effects.items():
        if not siblings(stored.path, ending.lower()):
            stored = warned(stored, f"{stored.path.stem}{ending} is missing, so {effect}.")
    return stored
