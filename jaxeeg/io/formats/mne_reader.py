"""Opens a file with one of the readers of `mne.io`."""

import dataclasses
import re
from pathlib import Path
from typing import Any

from jaxeeg.errors import InputError
from jaxeeg.io import limits
from jaxeeg.io.formats.lazy import recently_loaded
from jaxeeg.io.formats.mne_objects import raw_file_of_raw
from jaxeeg.io.quiet import quietly
from jaxeeg.io.raw_file import RawFile, warned

_CUT_SHORT = re.compile(r"invalid tag with only|split raw file detected but|likely truncated", re.IGNORECASE)
_WORTH_PASSING_ON = re.compile(
    r"omitted \d+ annotation|not unique|event table|number of samples|could not parse the xml", re.IGNORECASE
)


def open_raw(path: Path, reader: str, **settings: Any) -> tuple[RawFile, Any]:
    """What the file holds, and the `Raw` for what that leaves out. The first does not hold on to the second."""
    absolute = path.absolute()

    def load() -> tuple[Any, list[str]]:
        import mne

        with quietly() as messages:
            raw = getattr(mne.io, reader)(absolute, verbose="warning", **settings)
        return raw, messages

    raw, messages = recently_loaded(load)
    if cut := next(filter(_CUT_SHORT.search, messages), None):
        raise InputError(f"{path} is truncated or lacks a part ({cut}). Copy or download it again.")
    limits.check_channel_count(path, len(raw.ch_names))
    limits.check_timing(path, raw.info["sfreq"], raw.n_times)
    raw_file = raw_file_of_raw(path, lambda: recently_loaded(load)[0])
    raw_file.read_rows(
        [0], raw_file.n_samples - 1, raw_file.n_samples
    )  # fails now, not hours later, if the end is missing
    if {"mag", "grad"} & set(raw_file.kinds):  # beside MEG, a channel without a type is a coil or an input
        raw_file = dataclasses.replace(raw_file, kinds=tuple(kind or "misc" for kind in raw_file.kinds))
    passed_on = [message[:300] for message in messages if _WORTH_PASSING_ON.search(message)]
    return warned(raw_file, *passed_on), raw
