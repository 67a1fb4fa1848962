"""Makers' formats that MNE reads for us.

These are Nihon Kohden, Nicolet and eXimia, and the EEG that MEG systems record beside their own sensors: CTF, KIT and
4D Neuroimaging (BTi).
"""

import dataclasses
import re
from pathlib import Path
from typing import Any

import numpy as np

from jaxeeg.errors import InputError
from jaxeeg.io import limits
from jaxeeg.io.channels.names import canonical_name, is_trigger
from jaxeeg.io.channels.triggers import with_trigger_events
from jaxeeg.io.folders import head_of
from jaxeeg.io.formats.lazy import whole_frames
from jaxeeg.io.formats.mne_objects import open_raw
from jaxeeg.io.formats.names import NIHON_KOHDEN, siblings
from jaxeeg.io.options import ReadOptions
from jaxeeg.io.quiet import quietly
from jaxeeg.io.raw_file import RawFile, warned
from jaxeeg.io.tables.text import read_text

_BTI_NAME = re.compile(r"[ce],rf(DC|hp[\d.]+Hz)(,\S*)?")  # it has no suffix, and lists the filters


def open_nihon(path: Path, options: ReadOptions) -> RawFile:
    if not NIHON_KOHDEN.match(head_of(path, 16)):
        raise InputError(
            f"{path} is no Nihon Kohden file. If it holds BrainVision data, its header "
            f"{path.with_suffix('.vhdr').name} is missing: put that beside it, and read the header."
        )
    raw_file, raw = open_raw(path, "read_raw_nihon")
    for ending, effect in {".21e": "the channels have the maker's default names", ".log": "there are no notes"}.items():
        if not siblings(path, ending):
            raw_file = warned(raw_file, f"{path.stem}{ending.upper()} is missing, so {effect}.")
    # MNE joins the blocks of an interrupted recording without a mark.
    blocks = raw._raw_extras[0]["header"]["controlblocks"][0]["datablocks"]
    ends = np.cumsum([block["n_samples"] for block in blocks]).tolist()
    # It also types every label with a Z in it as misc, and so FZ, CZ and PZ.
    pairs = zip(raw_file.labels, raw_file.kinds, strict=True)
    kinds = ("eeg" if canonical_name(label) else kind for label, kind in pairs)
    return dataclasses.replace(raw_file, kinds=tuple(kinds), gaps=(*raw_file.gaps, *((end, end) for end in ends[:-1])))


def open_nicolet(path: Path, options: ReadOptions) -> RawFile:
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


def open_eximia(path: Path, options: ReadOptions) -> RawFile:
    whole_frames(path, 2 * 64)
    raw_file, _ = open_raw(path, "read_raw_eximia")
    # MNE applies the maker's factors, which give microvolts, and calls the result volts.
    return dataclasses.replace(raw_file, units=tuple("V" if kind == "stim" else "uV" for kind in raw_file.kinds))


def open_ctf(path: Path, options: ReadOptions) -> RawFile:
    raw_file, raw = open_raw(path, "read_raw_ctf", clean_names=True)
    length = raw._raw_extras[0]["res4_nsamp"]
    seams = [(at, at) for at in range(length, raw_file.n_samples, length) if not _continues(raw, at)]
    return _with_eeg(dataclasses.replace(raw_file, gaps=(*raw_file.gaps, *seams)))


def open_kit(path: Path, options: ReadOptions) -> RawFile:
    raw_file = _with_eeg(open_raw(path, "read_raw_kit")[0])
    # MNE sums the first eight inputs up as STI 014, so they would give each event a second time.
    summed = [row for row, kind in enumerate(raw_file.kinds) if kind == "misc"][:8]
    lines = [row for row, label in enumerate(raw_file.labels) if is_trigger(label) and row not in summed]
    return with_trigger_events(dataclasses.replace(raw_file, events=(), warnings=()), lines)


def is_bti(path: Path) -> bool:
    return _BTI_NAME.fullmatch(path.name) is not None


def bti_companions(path: Path) -> list[Path]:
    return [file] if (file := path.with_name("config")).is_file() else []


def open_bti(path: Path, options: ReadOptions) -> RawFile:
    if not (config := bti_companions(path)):
        raise InputError(f"{path} lacks the file named config that describes its channels. Put that beside it.")
    settings = {"head_shape_fname": None, "rename_channels": False, "convert": False}
    raw_file, _ = open_raw(path, "read_raw_bti", config_fname=config[0].absolute(), **settings)
    # MNE knows an EEG channel only by a label such as `EEG 1` or `F3-Cz`.
    pairs = zip(raw_file.labels, raw_file.kinds, strict=True)
    kinds = ("eeg" if kind == "misc" and canonical_name(label) else kind for label, kind in pairs)
    return _with_eeg(dataclasses.replace(raw_file, kinds=tuple(kinds)))


def _continues(raw: Any, sample: int) -> bool:
    """CTF stores even a continuous recording as trials, and only the system's clock tells which follow each other."""
    clocks = [name for name in raw.ch_names if name.startswith("SCLK")]
    if not clocks or sample < 2:
        return False
    with quietly():
        step, across = np.diff(raw.get_data(clocks[:1], sample - 2, sample + 1)[0])
    return bool(abs(across - step) < step / 2)


def _with_eeg(raw_file: RawFile) -> RawFile:
    if "eeg" not in raw_file.kinds:
        raise InputError(f"{raw_file.path} holds MEG, and no EEG channel. Leave it out.")
    return raw_file
