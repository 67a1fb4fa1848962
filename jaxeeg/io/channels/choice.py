"""Chooses the rows of a file that are EEG, and gives each its name and position."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxeeg.errors import InputError, listed
from jaxeeg.io.channels import units
from jaxeeg.io.channels.electrodes import electrode_name, positions_of
from jaxeeg.io.channels.montages import Point, Site, fit_to_head, is_numbered_cap, load_montage, recognise_cap
from jaxeeg.io.channels.names import bare_label, canonical_names, is_not_eeg
from jaxeeg.io.raw_file import RawFile

_EEG_KINDS = ("", "eeg", "n/a")
_SERIES_LENGTH = 4  # this many labels that differ only in a number are taken for electrodes


class Choice(NamedTuple):
    rows: list[int]
    names: list[str]
    positions: np.ndarray  # (rows, 2, 3)
    warnings: list[str]


def spelled(file: RawFile, row: int) -> str:
    """A row's label, or its number where it has none."""
    return file.labels[row].replace("\xa0", " ").strip() or f"ch{row + 1}"


def candidate_rows(file: RawFile) -> list[int]:
    """The rows that no label, kind or unit rules out as EEG."""
    rows = [
        row
        for row, (label, kind, unit) in enumerate(zip(file.labels, file.kinds, file.units, strict=True))
        if kind.strip().casefold() in _EEG_KINDS and not is_not_eeg(label) and not units.is_other_quantity(unit or "")
    ]
    if any(units.microvolts_per(file.units[row] or "") for row in rows):
        return [row for row in rows if units.may_be_voltage(file.units[row] or "")]
    return rows


def choose(file: RawFile, montage: str | None, keep: Sequence[str] | None, measured: Mapping[str, Point]) -> Choice:
    """The EEG rows, in the order of `keep` or else of the file. `measured` positions replace the template's."""
    rows = candidate_rows(file)
    if not rows:
        raise InputError(
            f"{file.path} has no EEG channel among {listed(file.labels)}. "
            "If some of these are EEG, give them electrode names and a voltage unit in the file."
        )
    warnings = _unit_warnings(file, rows)
    bare = {row: bare_label(spelled(file, row)) for row in rows}
    numbered = is_numbered_cap(list(bare.values()))
    standard = dict(zip(rows, canonical_names([file.labels[row] for row in rows]), strict=True))
    if numbered:
        standard = {row: None if re.fullmatch(r"\w\d+", name or "") else name for row, name in standard.items()}
    sites = _cap_sites(file, bare, montage, numbered, warnings)
    known = {row: name for row in rows if (name := sites[row].name if row in sites else standard[row])}
    own = _own_positions(file, file.positions, standard) | _own_positions(file, measured, standard)

    unknown = _unknown_to_keep(file, [row for row in rows if row not in known], len(known), own)
    names = _without_repeats(file, dict(sorted((known | unknown).items())), warnings)
    if keep is not None:
        by_name = {name: row for row, name in names.items()}
        names = {by_name[name]: name for name in keep if name in by_name}
        if not names:
            raise InputError(
                f"{file.path} has none of the channels {listed(keep)}; it has {listed(file.labels)}. "
                "Check that it belongs to this corpus."
            )
        if missing := [name for name in keep if name not in by_name]:
            warnings.append(f"The file lacks the expected channels {listed(missing)}.")
    elif lost := [spelled(file, row) for row in rows if row not in known and row not in unknown]:
        warnings.append(
            f"Ignored because they name no known electrode: {listed(lost)}. If they are EEG, name them with "
            "--channels, or place them with --montage."
        )
    if strangers := [name for row, name in names.items() if row in unknown]:
        warnings.append(
            f"{len(strangers)} channels name no known electrode and were kept as EEG: {listed(strangers)}. "
            "Name them with --channels, or place them with --montage."
        )
    if numbered and (alike := [name for row, name in names.items() if _looks_standard(name, bare[row], standard[row])]):
        warnings.append(f"{listed(alike)} are this cap's own electrode numbers, not the 10-20 sites of the same names.")

    positions = positions_of(["" if row in unknown else name for row, name in names.items()])
    for index, (row, name) in enumerate(names.items()):
        if row in own and (row in unknown or (file.labels[row] in measured and "-" not in name)):
            positions[index] = own[row]
        elif row in sites:
            positions[index] = sites[row].position
    return Choice(list(names), list(names.values()), positions, warnings)


def _looks_standard(name: str, label: str, standard: str | None) -> bool:
    return standard is None and name.casefold() == label.casefold() and electrode_name(name) is not None


def _unit_warnings(file: RawFile, candidates: list[int]) -> list[str]:
    odd = [
        f"{label} ({unit})"
        for row, (label, unit) in enumerate(zip(file.labels, file.units, strict=True))
        if row not in candidates and not units.may_be_voltage(unit or "") and electrode_name(bare_label(label))
    ]
    return [f"Ignored because their unit is not a voltage: {listed(odd)}."] if odd else []


def _cap_sites(
    file: RawFile, bare: Mapping[int, str], montage: str | None, numbered: bool, warnings: list[str]
) -> dict[int, Site]:
    cap = montage or (recognise_cap(list(bare.values())) if numbered else None)
    if cap is None:
        return {}
    layout = load_montage(cap)
    sites = {}
    for row, label in bare.items():
        site = layout.get(spelled(file, row).casefold()) or layout.get(label.casefold())
        # In a file with 10-20 names, C3 is the 10-20 site, whatever socket of the montage is called so.
        if site and (numbered or not electrode_name(label) or not is_numbered_cap(list(layout))):
            sites[row] = site
    if montage is None:
        warnings.append(f"The labels were read as those of the {cap} cap. If it was another, pass --montage.")
    elif not sites and not any(canonical_names(list(bare.values()))):
        raise InputError(
            f"The montage {montage!r} names none of the channels of {file.path} ({listed(bare.values())}). "
            "Choose another montage, or name the channels with --channels."
        )
    return sites


def _own_positions(
    file: RawFile, points: Mapping[str, Point], standard: Mapping[int, str | None]
) -> dict[int, np.ndarray]:
    # Only rows with a 10-05 name may anchor the fit, so the others go by their number.
    keys = {row: name or f"row {row}" for row, name in standard.items() if file.labels[row] in points}
    fitted = fit_to_head({key: points[file.labels[row]] for row, key in keys.items()})
    return {row: fitted[key] for row, key in keys.items() if key in fitted}


def _unknown_to_keep(file: RawFile, rows: list[int], n_known: int, placed: Mapping[int, np.ndarray]) -> dict[int, str]:
    if n_known > len(rows):
        return {}
    if n_known:
        stems = {row: re.sub(r"\d+", "#", re.sub(r"^[A-Z](?=\d+$)", "", spelled(file, row))) for row in rows}
        counts = Counter(stems.values())
        rows = [row for row in rows if row in placed or counts[stems[row]] >= _SERIES_LENGTH]
    names = {row: spelled(file, row) for row in rows}
    counts = Counter(names.values())
    return {row: name if counts[name] == 1 else f"{name}#{row + 1}" for row, name in names.items()}


def _without_repeats(file: RawFile, names: Mapping[int, str], warnings: list[str]) -> dict[int, str]:
    first: dict[str, int] = {}
    for row, name in names.items():
        if first.setdefault(name, row) != row:
            warnings.append(
                f"Channels {first[name] + 1} ({spelled(file, first[name])!r}) and {row + 1} "
                f"({spelled(file, row)!r}) both resolve to {name}. The first was kept and the duplicate ignored."
            )
    return {row: name for name, row in first.items()}
