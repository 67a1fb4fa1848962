"""Makers' formats that MNE reads for us: Nihon Kohden, Nicolet and eXimia."""

import dataclasses
import re
from pathlib import Path

import numpy as np

from jaxeeg.errors import InputError
from jaxeeg.io import limits
from jaxeeg.io.channels.names import canonical_name
from jaxeeg.io.folders import head_of
from jaxeeg.io.formats.bare_samples import whole_frames
from jaxeeg.io.formats.mne_reader import open_raw
from jaxeeg.io.formats.names import NIHON_KOHDEN
from jaxeeg.io.formats.siblings import siblings
from jaxeeg.io.options import ReadOptions
from jaxeeg.io.raw_file import RawFile, warned
from jaxeeg.io.tables.text import read_text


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
    kinds = (
        "eeg" if canonical_name(label) else kind for label, kind in zip(raw_file.labels, raw_file.kinds, strict=True)
    )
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
