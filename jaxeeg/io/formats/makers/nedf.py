"""Neuroelectrics' NEDF: an XML header, then blocks of five samples, each led by the accelerometer's.

MNE's reader is not used, because it fails on many ranges that start inside a block.
"""

from collections.abc import Sequence
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from jaxeeg.errors import InputError
from jaxeeg.io import limits
from jaxeeg.io.channels.triggers import with_trigger_events
from jaxeeg.io.folders import head_of
from jaxeeg.io.formats.lazy import BLOCK_BYTES
from jaxeeg.io.options import ReadOptions
from jaxeeg.io.raw_file import RawFile, from_reader
from jaxeeg.io.tables.text import decode

_HEADER_BYTES = 10240
_BLOCK = 5
_MICROVOLTS = 2.4e6 / (6 * (2**23 - 1))  # for each count


def open_nedf(path: Path, options: ReadOptions) -> RawFile:
    held, absolute = path.stat().st_size, path.absolute()
    limits.check_holds(path, _HEADER_BYTES, held)
    header = ElementTree.fromstring(decode(head_of(path, _HEADER_BYTES).partition(b"\0")[0]))

    def number(key: str) -> int:
        if not (text := header.findtext(f"EEGSettings/{key}")):
            raise InputError(f"{path} gives no {key}, so it holds no EEG. Record it with the EEG switched on.")
        return int(text)

    count, sfreq, n_samples = map(number, ("TotalNumberOfChannels", "EEGSamplingRate", "NumberOfRecordsOfEEG"))
    limits.check_channel_count(path, count)
    if header.findtext("AdditionalChannelStatus", "OFF") != "OFF":
        raise InputError(f"{path} has an additional channel, whose layout is not known. Export it as EDF or .easy.")
    currents = 0 if header.find("STIMSettings") is None else 2 * count  # a stimulator's, at twice the rate
    trigger = ">i4" if header.findtext("NEDFversion") else "u1"
    sample = np.dtype([("eeg", "u1", (count, 3)), ("currents", "u1", (currents, 3)), ("trigger", trigger)])
    lead = 2 * int(header.findtext("NumberOfChannelsOfAccelerometer") or 0)
    block = np.dtype([("motion", "u1", (lead,)), ("samples", sample, (_BLOCK,))])
    limits.check_holds(path, _HEADER_BYTES + n_samples * sample.itemsize + -(-n_samples // _BLOCK) * lead, held)
    # A recording that was not closed properly holds more than its header has counted.
    n_samples = max(n_samples, (held - _HEADER_BYTES) // block.itemsize * _BLOCK)
    step = max(BLOCK_BYTES // block.itemsize, 1) * _BLOCK

    def read_rows(rows: Sequence[int], start: int, stop: int) -> np.ndarray:
        signal = np.empty((len(rows), stop - start), np.float32)
        with absolute.open("rb") as file:
            for first in range(start, stop, step):
                skipped, length = first % _BLOCK, min(step, stop - first)
                size = -(-(skipped + length) // _BLOCK) * block.itemsize
                file.seek(_HEADER_BYTES + first // _BLOCK * block.itemsize)
                content = file.read(size).ljust(size, b"\0")  # the last block may be incomplete
                samples = np.frombuffer(content, block)["samples"].reshape(-1)[skipped : skipped + length]
                counts = samples["eeg"] @ np.array([2**24, 2**16, 2**8], np.uint32)
                values = np.column_stack([(counts.view(np.int32) >> 8) * _MICROVOLTS, samples["trigger"]])
                signal[:, first - start : first - start + length] = values.T[list(rows)]
        limits.check_holds(path, held, absolute.stat().st_size)
        return signal

    labels = [*(channel.text or "" for channel in header.iterfind("EEGSettings/EEGMontage/*")), "Trigger"]
    raw_file = from_reader(path, read_rows, (count + 1, n_samples), sfreq=sfreq, labels=labels, unit="uV")
    return with_trigger_events(raw_file)
