"""Caps with names of their own, and electrode positions that come from outside the template."""

import functools
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxeeg.errors import InputError, unknown_name
from jaxeeg.io.channels.electrodes import electrode_name, template, to_head_frame
from jaxeeg.io.quiet import blaming, quietly
from jaxeeg.io.tables.table import read_table

Point = Sequence[float] | np.ndarray

_HEAD_RADIUS = 0.095
_SAME_FRAME_METRES = 0.03
_BANK_LABEL = re.compile(r"([A-Z])(\d{1,3})")
_BIOSEMI_SIZES = (32, 64, 128, 160, 256)
_BIOSEMI_WITH_STANDARD_SITES = ("biosemi16", "biosemi32", "biosemi64")
_EGI_NETS = {32: "GSN-HydroCel-32", 64: "GSN-HydroCel-65_1.0", 128: "GSN-HydroCel-129", 256: "GSN-HydroCel-257"}
_ANCHORS = ("Fp1", "Fp2", "C3", "C4", "T7", "T8", "Pz", "Oz")
_EGI_ANCHORS = {
    32: (1, 2, 5, 6, 13, 14, 19, 20),
    64: (10, 5, 20, 50, 24, 52, 34, 37),
    128: (22, 9, 36, 104, 45, 108, 62, 75),
    256: (37, 18, 59, 183, 69, 202, 101, 126),
}


class Site(NamedTuple):
    name: str
    position: np.ndarray  # (3,) in the head frame


def is_numbered_cap(labels: Sequence[str]) -> bool:
    """Whether labels count through banks (A1, A2, ... B1), so that `C3` is a socket and not the 10-20 site."""
    numbered = [label for label in labels if _BANK_LABEL.fullmatch(label.upper())]
    strangers = sum(electrode_name(label) is None for label in numbered)
    return strangers >= 8 and strangers > len(labels) / 2


def recognise_cap(labels: Sequence[str]) -> str | None:
    """The MNE montage of the BioSemi cap or EGI net that these labels fill, or nearly."""
    numbered = {label.upper() for label in labels if _BANK_LABEL.fullmatch(label.upper())}
    for size in _BIOSEMI_SIZES:
        if numbered <= set(_sockets(size)) and len(numbered) >= 0.9 * size:
            return f"biosemi{size}"
    for size, net in _EGI_NETS.items():
        if numbered <= {f"E{number + 1}" for number in range(size + 1)} and len(numbered) >= 0.8 * size:
            return net
    return None


def load_montage(montage: str) -> Mapping[str, Site]:
    """Casefolded label -> site, for an MNE montage name or an electrode file."""
    file = Path(montage).expanduser()
    return _from_file(file, file.stat().st_mtime_ns) if file.is_file() else _built_in(montage)


def fit_to_head(points: Mapping[str, Point], *, by_name: bool = True) -> dict[str, np.ndarray]:
    """Positions in any unit -> the head frame. With `by_name`, known electrodes among them settle the axes too."""
    usable = {name: np.asarray(point, float) for name, point in points.items()}
    usable = {name: point for name, point in usable.items() if np.isfinite(point).all() and point.any()}
    if not usable:
        return {}
    cloud = np.array(list(usable.values()))
    radius = np.median(np.linalg.norm(cloud, axis=1))
    cloud *= next((scale for scale in (1, 0.01, 0.001) if 0.06 < radius * scale < 0.16), _HEAD_RADIUS / radius)
    anchors = {row: known for row, name in enumerate(usable) if by_name and (known := electrode_name(name))}
    if len(anchors) >= 4:
        own, target = cloud[list(anchors)], np.array([template()[name] for name in anchors.values()])
        if np.median(np.linalg.norm(own - target, axis=1)) > _SAME_FRAME_METRES and np.ptp(own, axis=0).any():
            cloud = _moved(cloud, own, target)
    return dict(zip(usable, cloud, strict=True))


def _moved(cloud: np.ndarray, own: np.ndarray, target: np.ndarray) -> np.ndarray:
    """(points, 3) after the turn, scaling and shift that best take (anchors, 3) `own` to `target`."""
    centred = own - own.mean(axis=0)
    left, spread, right = np.linalg.svd(centred.T @ (target - target.mean(axis=0)))
    return (cloud - own.mean(axis=0)) @ left @ right * spread.sum() / (centred**2).sum() + target.mean(axis=0)


def _sockets(count: int) -> list[str]:
    return [f"{'ABCDEFGH'[index // 32]}{index % 32 + 1}" for index in range(count)]


@functools.cache
def _built_in(montage: str) -> Mapping[str, Site]:
    import mne

    names = {name.casefold(): name for name in mne.channels.get_builtin_montages()}
    name = names.get(montage.casefold().replace("standard_", "colin27_"))
    if name is None:
        raise unknown_name("montage or electrode file", montage, names.values())
    with quietly():
        points = _placed(mne.channels.make_standard_montage(name))
        # Makers place the ears and the nasion differently, so caps are matched by electrodes where that is possible.
        anchors = {}
        if name.startswith("biosemi"):
            anchors = _placed(mne.channels.make_standard_montage("biosemi64"))  # the same sphere, with 10-20 names
        elif name.startswith("GSN"):
            numbers = _EGI_ANCHORS[sum(label.startswith("E") for label in points) // 2 * 2]
            anchors = {site: points[f"E{number}"] for site, number in zip(_ANCHORS, numbers, strict=True)}
    if anchors:
        own, target = np.array(list(anchors.values())), np.array([template()[site] for site in anchors])
        points = dict(zip(points, _moved(np.array(list(points.values())), own, target), strict=True))
    sites = _sites(points)
    if name in _BIOSEMI_WITH_STANDARD_SITES:
        standard = [Site(site.name, template()[site.name]) for site in sites.values()]
        return dict(zip(map(str.casefold, _sockets(len(standard))), standard, strict=True))
    if name.startswith("GSN"):
        vertex = Site("Cz", template()["Cz"])
        count = sum(label.startswith("e") for label in sites) // 2 * 2
        sites |= dict.fromkeys((f"e{count + 1}", "cz", "vref", "vertex reference"), vertex)
    return sites


@functools.lru_cache(maxsize=4)
def _from_file(file: Path, modified: int) -> Mapping[str, Site]:
    if file.suffix.lower() in (".csv", ".tsv"):
        table = read_table(file, required=("x", "y", "z"))
        names = next((column for column in ("name", "label", "channel") if column in table.columns), None)
        if names is None:
            raise InputError(f"{file} has no column of electrode names. Give it the columns name, x, y and z.")
        placed = [row for row in table.rows if row["x"].casefold() not in ("", "n/a", "nan")]
        return _sites({row[names]: [table.number(row, axis) for axis in "xyz"] for row in placed})
    import mne

    with blaming(file, "an electrode file"), quietly():
        return _sites(_placed(mne.channels.read_custom_montage(file)))


def _placed(montage: Any) -> dict[str, np.ndarray]:
    found = montage.get_positions()
    points = np.array(list(found["ch_pos"].values()))
    landmarks = [found[name] for name in ("nasion", "lpa", "rpa")]
    if all(landmark is not None for landmark in landmarks):
        points = to_head_frame(points, *landmarks)
    return dict(zip(found["ch_pos"], points, strict=True))


def _sites(points: Mapping[str, Point]) -> dict[str, Site]:
    standard = not is_numbered_cap(list(points))
    return {
        label.casefold(): Site((standard and electrode_name(label)) or label, point)
        for label, point in fit_to_head(points, by_name=standard).items()
    }
