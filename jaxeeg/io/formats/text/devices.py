"""What the exports of known headsets and boards hold, where their headers do not say."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxeeg.errors import InputError
from jaxeeg.io.formats.text.brainflow import find_board
from jaxeeg.io.formats.text.columns import gravity_of, is_counter, is_unix_time
from jaxeeg.io.formats.text.repairs import MUSE_EEG
from jaxeeg.io.tables.text import read_text

_MUSE = ("TP9", "AF7", "AF8", "TP10")
_MUSE_RATES = (220, 256, 500)


class Top(NamedTuple):
    """The start of a table."""

    path: Path
    preamble: str  # all that is above the samples
    header: list[str]  # empty if there is none
    rows: Sequence[Sequence[str]]
    table: np.ndarray  # (columns, rows), with NaN for what is no number; no columns under a header
    n_names: int  # how many channel names the user gave


class Device(NamedTuple):
    labels: Sequence[str]  # one per column
    signals: Sequence[int] | None = None  # the columns of EEG, unless the labels tell them
    unit: str | None = None
    sfreq: float | None = None  # as the file states it
    rates: tuple[float, ...] = ()  # that the device can have
    is_ragged: bool = False  # lines may have further cells, or be cut short
    is_sparse: bool = False  # other sensors have lines of their own
    restarts: bool = False  # the first column counts to 200 or more, and is 0 again after a pause
    dates_events: bool = False  # the last three columns list the events' codes, times and durations
    warnings: tuple[str, ...] = ()


def find_device(top: Top) -> Device | None:
    makers = (_neuroelectrics, _openbci, _emotiv, _openvibe, _muse, _unicorn, _neurosky, _brainflow)
    return next((device for maker in makers if (device := maker(top))), None)


def exg_labels(count: int) -> list[str]:
    """As the OpenBCI GUI names them. No file says where the electrodes were."""
    return [f"EXG Channel {number}" for number in range(count)]


def _openbci(top: Top) -> Device | None:
    """Without a header: a counter, the EEG, and what the board's mode and the GUI's version add."""
    widths = {len(cells) for cells in top.rows} - {1}
    is_card = widths in ({9, 12}, {17, 20}) and not top.header and is_counter(top.table[0])
    if not is_card and not re.search(r"^\W*(OpenBCI Raw|OBCI )", top.preamble, re.MULTILINE | re.IGNORECASE):
        return None
    if top.header:  # before version 5.2.2, the markers are called "Other"
        pairs = zip(["", *top.header], top.header, strict=False)
        return Device(["Marker" if pair == ("Timestamp", "Other") else pair[1] for pair in pairs], is_ragged=True)
    usual = int(np.median([len(cells) for cells in top.rows]))
    table, cells = top.table[:usual], next(cells for cells in reversed(top.rows) if len(cells) >= usual)
    clocks = [column for column, values in enumerate(table) if is_unix_time(values)]
    clocks += [column for column in range(usual) if ":" in cells[column]]
    numbers = min(clocks, default=usual)
    stated = re.search(r"Number of channels = (\d+)", top.preamble)
    sizes = [int(stated[1])] if stated else [4, 8, 16]
    if not (count := max((size for size in sizes if size < numbers), default=0)):
        return None
    labels = ["Sample Index", *exg_labels(count), *["Other"] * (usual - count - 1)]
    if clocks:
        labels[clocks[0]] = "Timestamp"
        if numbers == count + 2:  # the Cyton's marker mode
            labels[count + 1] = "Marker"
    return Device(
        labels, rates=(250,) if is_card or "OBCI " in top.preamble else (), is_ragged=True, restarts=not clocks
    )


def _brainflow(top: Top) -> Device | None:
    # pandas puts the row numbers first.
    for skip in (1, 0) if len(top.table) and (np.diff(top.table[0]) == 1).all() else (0,):
        if board := find_board(top.path, top.table[skip:], top.n_names):
            labels = ["Other"] * (len(top.table) - skip)
            labels[board.eeg.start : board.eeg.stop] = exg_labels(len(board.eeg))
            labels[board.counter], labels[board.time] = "Sample Index", "Timestamp"
            if len(labels) > board.time + 1:
                labels[board.time + 1] = "Marker"
            elif board.time == 10 and len(board.eeg) == 8:  # Neurosity's own export
                labels[9] = "Marker"
            return Device(["index"] * skip + labels, rates=board.rates, is_ragged=True)
    return None


def _emotiv(top: Top) -> Device | None:
    """TestBench lists the columns inside its one line of facts."""
    if not (labels := re.search(r"\blabels: *(COUNTER [^,;\t\n\"]+)", top.preamble)):
        return None
    rate = re.search(r"\bsampling: *(\d+)", top.preamble)
    return Device(labels[1].split(), sfreq=float(rate[1]) if rate else None)


def _openvibe(top: Top) -> Device | None:
    if [label.casefold() for label in top.header[-3:]] != ["event id", "event date", "event duration"]:
        return None
    if rate := re.fullmatch(r"time:(\d+) ?hz", top.header[0], re.IGNORECASE):
        return Device(["Time (s)", *top.header[1:]], sfreq=float(rate[1]), dates_events=True)
    if top.header[1:2] == ["End Time"]:
        raise InputError(f"{top.path} holds OpenViBE's spectra or features, not a signal. Export the signal stream.")
    return None


def _muse(top: Top) -> Device | None:
    """MuseLab, Muse Direct and Mind Monitor stamp samples as they arrive, and lose some unseen."""
    if samples := [cells for cells in top.rows if MUSE_EEG in cells[1:2]]:
        return Device(["Timestamp", "Other", *_MUSE, *["AUX"] * (len(samples[0]) - 7), "Marker"], rates=_MUSE_RATES)
    if top.header[:1] == ["timestamps"] and {"eeg_1", "eeg_4", "acc_1"} <= set(top.header):
        names = {f"eeg_{number}": name for number, name in enumerate(_MUSE, 1)}
        signals = [column for column, label in enumerate(top.header) if label in names]
        return Device([names.get(label, label) for label in top.header], signals, rates=_MUSE_RATES, is_sparse=True)
    return Device(top.header, rates=_MUSE_RATES, is_sparse=True) if {"RAW_TP9", "RAW_TP10"} <= set(top.header) else None


def _unicorn(top: Top) -> Device | None:
    """8 channels, an accelerometer, a gyroscope, the battery, a counter and a flag, and perhaps delays and triggers."""
    if {"EEG 1", "EEG 8"} <= set(top.header) and {"VALID", "Validation Indicator"} & set(top.header):
        return Device(top.header, rates=(250,))
    table = top.table
    if not 17 <= len(table) <= 19 or gravity_of(table[8:11]) != 1 or not np.isin(table[16], (0, 1)).all():
        return None
    if not any(map(is_counter, table[14:16])) or any(map(is_unix_time, table[17:])):
        return None
    labels = [*(f"EEG {number}" for number in range(1, 9)), *["Other"] * 9]
    return Device(labels + [[], ["Trigger"], ["Other", "Trigger"]][len(table) - 17], rates=(250,))


def _neurosky(top: Top) -> Device | None:
    """One channel, beside the headset's own scores."""
    labels = [label.casefold() for label in top.header]
    raw = [column for column, label in enumerate(labels) if "raw" in label or label == "electrode"]
    if not ({"attention", "meditation"} <= set(labels) and 0 < len(raw) <= 2):
        return None
    if volts := [column for column in raw if labels[column].endswith("volts")]:
        return Device(top.header, volts, unit="V", rates=(512,))
    warning = "NeuroSky's raw values are counts of about 0.22 µV, and were not rescaled."
    return Device(top.header, raw, rates=(512,), warnings=(warning,))


def _neuroelectrics(top: Top) -> Device | None:
    """An `.easy` file has the EEG in nV, perhaps an accelerometer and another input, the markers and the time."""
    name = re.fullmatch(r"(.*)\.easy(\.gz)?", top.path.name, re.IGNORECASE)
    if not name or top.header:
        return None
    beside = [top.path.with_name(name[1] + suffix) for suffix in (".info", ".INFO")]
    info = next((read_text(path) for path in beside if path.is_file()), "")
    names = {int(number): label for number, label in re.findall(r"^\s*Channel (\d+): *(\S+)", info, re.MULTILINE)}
    stated = re.findall(r"(?:Total number of|Number of EEG) channels: *(\d+)", info)
    width = len(top.table)
    counts = [*map(int, stated), *names] if info else [8, 20, 32]
    if not (count := max((count for count in counts if width - count in (2, 3, 5, 6)), default=0)):
        raise InputError(
            f"{top.path} has {width} columns, which do not tell its channels. Put its own {beside[0].name} beside it."
        )
    # Channels that stimulate are counted in the total, and are not listed.
    is_mixed = len(set(stated)) > 1 and bool(names)
    labels = [names.get(number, "Other" if is_mixed else f"Ch{number}") for number in range(1, count + 1)]
    rate, unit = re.search(r"^EEG sampling rate: *([\d.]+)", info, re.MULTILINE), re.search(r"EEG units: *(\S+)", info)
    return Device(
        [*labels, *["Other"] * (width - count - 2), "Marker", "Timestamp (ms)"],
        unit=unit[1] if unit else "nV",
        sfreq=float(rate[1]) if rate else None,
        rates=(500,),
    )
