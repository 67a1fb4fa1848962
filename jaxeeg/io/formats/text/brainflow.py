"""BrainFlow's tables, which have no header. Where the timestamps stand tells the board."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxeeg.errors import InputError
from jaxeeg.io.formats.text.columns import gravity_of, is_held, is_unix_time, liveliness


class Board(NamedTuple):
    time: int  # the column of timestamps; markers follow it
    eeg: range
    rates: tuple[float, ...] = ()  # none where the user may set almost any
    counter: int = 0


_CYTON_RATES = (250, 500, 1000, 2000, 4000, 8000, 16000)
# From BrainFlow's descriptions of its boards. Of those that share a width, the one with less EEG comes first.
_BOARDS = (
    Board(5, range(1, 5), (250, 256)),  # Muse 2016, Enophone
    Board(6, range(1, 5), (250, 256, 500, 1000)),  # Muse 2 and S, BrainBit, Explore
    Board(9, range(1, 5), (256,)),  # Muse S Athena
    Board(9, range(1, 9)),  # PiEEG and others
    Board(10, range(1, 5), (250,)),  # BrainBit
    Board(10, range(1, 9), (250, 256, 500, 1000)),  # Neurosity, Explore
    Board(11, range(1, 9)),  # Knight, BioListener
    Board(13, range(1, 5), (200,)),  # Ganglion
    Board(17, range(8), (250,), counter=15),  # Unicorn
    Board(22, range(1, 9), _CYTON_RATES),
    Board(23, range(1, 5), (200, 400, 800, 1600)),  # Ganglion on WiFi
    Board(23, range(1, 9), (250,)),  # NTL
    Board(30, range(1, 17), (125, *_CYTON_RATES)),  # Cyton with Daisy, and the synthetic board
    Board(33, range(1, 33)),  # FreeEEG32
    Board(34, range(1, 33)),  # Explore+
    Board(129, range(1, 129)),  # FreeEEG128
    # ANT Neuro, whose bipolar inputs follow the EEG.
    *(Board(time, range(1, count + 1)) for time, count in ((12, 8), (20, 16), (36, 32), (60, 32), (68, 64), (92, 64))),
)
_WITHOUT_EEG = (4, 7)  # the timestamps of a Muse's pulse and motion files


def find_board(path: Path, table: np.ndarray, n_names: int) -> Board | None:
    """The board that wrote (columns, samples). `n_names` is the number of channel names that the user gave."""
    time = next((column for column in range(len(table))[::-1][:4] if is_unix_time(table[column])), None)
    if time is None or table.shape[1] < 8:
        return None
    boards = [board for board in _BOARDS if board.time == time and _counts_packets(table[board.counter])]
    is_exact = len(table) == time + 2 and is_held(table[-1]) and _counts_packets(table[0])
    is_motion = is_exact and time in (7, 10) and gravity_of(table[1:4]) == 1
    if not is_motion and (board := next((board for board in boards if _fits(board, table)), None)):
        return board
    if is_motion or (is_exact and (boards or time in _WITHOUT_EEG) and _has_six_decimals(table) and not n_names):
        raise InputError(
            f"{path} has BrainFlow's layout with {len(table)} columns, but "
            + (
                "holds motion and no EEG. Leave it out."
                if is_motion
                else "their values fit no known board. If some are EEG, name every column with --channels, and call "
                "the others `other`."
            )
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


def _fits(board: Board, table: np.ndarray) -> bool:
    """Whether the columns that follow the board's EEG are unlike it: an accelerometer, a status or nothing."""
    usual = liveliness(table[board.eeg])
    return all(
        is_held(values)
        or (np.abs(np.nan_to_num(values)).max() <= 16 and not usual / 5 < liveliness(values[None]) < usual * 5)
        for values in table[board.eeg.stop : board.time][:3]
    )
