"""The named electrodes of the 10-05 system, and where they sit.

The head frame has its origin between the ears, x through the right ear, y through the nasion and z up, in metres.
"""

import functools
import importlib.util
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

_TEMPLATE = "colin27_1005"
# The nasion and the two ears in the template's own frame, where MNE places them.
_LANDMARKS = (
    np.array([[1.46763, 85.06715, -34.83611], [-80.61612, -29.08875, -41.31077], [84.36285, -28.50276, -41.27743]])
    / 1000
)
_OLD_NAMES = {"T3": "T7", "T4": "T8", "T5": "P7", "T6": "P8", "O9": "I1", "O10": "I2"}
# Sites that the template lacks, as the mean of their neighbours.
_BETWEEN = {"CB1": ("PO9", "I1"), "CB2": ("PO10", "I2"), "T1": ("FT9", "FT9", "FT7"), "T2": ("FT10", "FT10", "FT8")}
_NEAR = 0.04  # metres


def electrode_name(text: str) -> str | None:
    """The canonical spelling of a bare electrode name in any letter case, or None."""
    return _spellings().get(text.casefold())


def positions_of(channels: Sequence[str]) -> np.ndarray:
    """(channels, 2, 3): the two ends of a bipolar channel, or one electrode twice. NaN where unknown."""
    known = template()
    positions = np.full((len(channels), 2, 3), np.nan)
    for row, channel in enumerate(channels):
        ends = channel.split("-")
        if len(ends) <= 2 and all(end in known for end in ends):
            positions[row] = known[ends[0]], known[ends[-1]]
    return positions


@functools.cache
def template() -> Mapping[str, np.ndarray]:
    """Canonical name -> (3,) position in the head frame."""
    points = _template_points()
    placed = dict(zip(points, to_head_frame(np.array(list(points.values())), *_LANDMARKS), strict=True))
    placed |= {name: np.mean([placed[site] for site in sites], axis=0) for name, sites in _BETWEEN.items()}
    return {name: point for name, point in placed.items() if name not in (*_OLD_NAMES, "Nz", "LPA", "RPA")}


def to_head_frame(points: np.ndarray, nasion: np.ndarray, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Moves (points, 3) into the frame that three landmarks, each (3,), define."""
    origin, axes = _head_frame(nasion, left, right)
    return (points - origin) @ axes


def to_template_frame(points: Any) -> Any:
    """Moves (points, 3) from the head frame back to the coordinates in which MNE's `standard_1005` is written."""
    origin, axes = _head_frame(*_LANDMARKS)
    return points @ axes.T.astype(np.float32) + origin.astype(np.float32)


def at_template(channels: Sequence[str], positions: np.ndarray) -> np.ndarray:
    """(channels, 2, 3), with named electrodes at their usual place. One far from that is a cap's socket, and stays."""
    usual = positions_of(channels)
    is_near = (np.linalg.norm(usual - positions, axis=-1) < _NEAR).all(axis=1)
    return np.where(is_near[:, None, None], usual, positions)


def _head_frame(nasion: np.ndarray, left: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Its origin, and its axes as columns."""
    across = (right - left) / np.linalg.norm(right - left)
    origin = left + np.dot(nasion - left, across) * across
    forward = (nasion - origin) / np.linalg.norm(nasion - origin)
    return origin, np.stack([across, forward, np.cross(across, forward)], axis=1)


@functools.cache
def _spellings() -> Mapping[str, str]:
    return {name.casefold(): name for name in template()} | {old.casefold(): new for old, new in _OLD_NAMES.items()}


def _template_points() -> dict[str, np.ndarray]:
    # Importing MNE's montage code takes longer than reading most recordings, so its data file is tried first.
    spec = importlib.util.find_spec("mne")
    file = Path(spec.origin if spec and spec.origin else "").parent / "channels/data/montages" / f"{_TEMPLATE}.elc"
    if file.is_file():
        millimetres, names = file.read_text(encoding="ascii").split("\nPositions\n")[1].split("\nLabels\n")
        return dict(zip(names.split(), np.array(millimetres.split(), float).reshape(-1, 3) / 1000, strict=True))
    import mne

    return dict(mne.channels.make_standard_montage(_TEMPLATE).get_positions()["ch_pos"])
