"""The EEG that MEG systems record beside their own sensors: CTF, KIT and 4D Neuroimaging (BTi)."""

import dataclasses
import re
from pathlib import Path
from typing import Any

import numpy as np

from jaxeeg.errors import InputError
from jaxeeg.io.channels.names import canonical_name, is_trigger
from jaxeeg.io.channels.triggers import with_trigger_events
from jaxeeg.io.formats.mne_reader import open_raw
from jaxeeg.io.options import ReadOptions
from jaxeeg.io.quiet import quietly
from jaxeeg.io.raw_file import RawFile

_BTI_NAME = re.compile(r"[ce],rf(DC|hp[\d.]+Hz)(,\S*)?")  # it has no suffix, and lists the filters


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
