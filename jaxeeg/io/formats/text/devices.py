"""What the exports of known headsets and boards hold, where their headers do not say."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxeeg.errors import InputError
from jaxeeg.io.formats.text.columns import gravity_of, is_counter, is_held, is_unix_time, liveliness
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
    rates = (250,) if is_card or "OBCI " in top.preamble else ()
    return Device(labels, rates=rates, is_ragged=True, restarts=not clocks)


def _brainflow(top: Top) -> Device | None:
    """BrainFlow's tables have no header. Where the timestamps stand tells the board."""
    # pandas puts the row numbers first.
    for skip in (1, 0) if len(top.table) and (np.diff(top.table[0]) == 1).all() else (0,):
        if board := _find_board(top.path, top.table[skip:], top.n_names):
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
            f"{top.path} has {width} columns, which is not enough to tell which of them are EEG channels. Put its own "
            f"{beside[0].name} beside it."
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


class _Board(NamedTuple):
    time: int  # the column of timestamps; markers follow it
    eeg: range
    rates: tuple[float, ...] = ()  # none where the user may set almost any
    counter: int = 0


_CYTON_RATES = (250, 500, 1000, 2000, 4000, 8000, 16000)
# From BrainFlow's descriptions of its boards. Of those that share a width, the one with less EEG comes first.
_BOARDS = (
    _Board(5, range(1, 5), (250, 256)),  # Muse 2016, Enophone
    _Board(6, range(1, 5), (250, 256, 500, 1000)),  # Muse 2 and S, BrainBit, Explore
    _Board(9, range(1, 5), (256,)),  # Muse S Athena
    _Board(9, range(1, 9)),  # PiEEG and others
    _Board(10, range(1, 5), (250,)),  # BrainBit
    _Board(10, range(1, 9), (250, 256, 500, 1000)),  # Neurosity, Explore
    _Board(11, range(1, 9)),  # Knight, BioListener
    _Board(13, range(1, 5), (200,)),  # Ganglion
    _Board(17, range(8), (250,), counter=15),  # Unicorn
    _Board(22, range(1, 9), _CYTON_RATES),
    _Board(23, range(1, 5), (200, 400, 800, 1600)),  # Ganglion on WiFi
    _Board(23, range(1, 9), (250,)),  # NTL
    _Board(30, range(1, 17), (125, *_CYTON_RATES)),  # Cyton with Daisy, and the synthetic board
    _Board(33, range(1, 33)),  # FreeEEG32
    _Board(34, range(1, 33)),  # Explore+
    _Board(129, range(1, 129)),  # FreeEEG128
    # ANT Neuro, whose bipolar inputs follow the EEG.
    *(_Board(time, range(1, size + 1)) for time, size in ((12, 8), (20, 16), (36, 32), (60, 32), (68, 64), (92, 64))),
)
_WITHOUT_EEG = (4, 7)  # the timestamps of a Muse's pulse and motion files


def _find_board(path: Path, table: np.ndarray, n_names: int) -> _Board | None:
    """The board that wrote (columns, samples). `n_names` is the number of channel names that the user gave."""
    time = next((column for column in range(len(table))[::-1][:4] if is_unix_time(table[column])), None)
    if time is None or table.shape[1] < 8:
        return None
    boards = [board for board in _BOARDS if board.time == time and _counts_packets(table[board.counter])]
    is_exact = len(table) == time + 2 and is_held(table[-1]) and _counts_packets(table[0])
    layout = f"{path} has BrainFlow's layout with {len(table)} columns"
    if is_exact and time in (7, 10) and gravity_of(table[1:4]) == 1:
        raise InputError(f"{layout}, but holds motion and no EEG. Leave it out.")
    if board := next((board for board in boards if _fits(board, table)), None):
        return board
    if is_exact and (boards or time in _WITHOUT_EEG) and _has_six_decimals(table) and not n_names:
        raise InputError(
            f"{layout}, but their values fit no known board. If some are EEG, name every column with --channels, and "
            "call the others `other`."
        )
    return None


def _counts_packets(values: np.ndarray) -> bool:
    """Some boards count in twos, and some give all samples of a packet one number. Many packets may be lost."""
    values = values[np.isfinite(values)]
    return len(values) > 1 and bool(
        (values == np.rint(values)).all() and np.isin(np.diff(values), (0, 1, 2)).mean() > 0.4
    )


def _has_six_decimals(table: np.ndarray) -> bool:
    """As BrainFlow writes them, unlike a script that happens to save as many columns."""
    millionths = np.rint(table[-2] % 1 * 1e6)
    return bool(table[-2].max() < 4e9 and (millionths % 10).any())


def _fits(board: _Board, table: np.ndarray) -> bool:
    """Whether the columns that follow the board's EEG are unlike it: an accelerometer, a status or nothing."""
    usual = liveliness(table[board.eeg])
    return all(
        is_held(values)
        or (np.abs(np.nan_to_num(values)).max() <= 16 and not usual / 5 < liveliness(values[None]) < usual * 5)
        for values in table[board.eeg.stop : board.time][:3]
    )
