"""Why a file that no reader takes is left out. Only what cannot be a recording goes unmentioned."""

import re
from pathlib import Path

from jaxeeg.io.formats.names import SIDE_TABLE, is_note, suffix_of

# Every other suffix, known or not, may be a recording's.
_NEVER_SIGNAL = re.compile(
    r"\.(md|rst|pdf|docx?|odt|rtf|pptx?|tex|bib|cff|html?|css|js|png|jpe?g|gif|svg|tiff?|bmp|eps|ico|fig|mp[34g]|mov"
    r"|avi|mkv|pyc?|ipynb|m|mlx|r|rmd|jl|sh|bat|c|cpp|h|java|exe|dll|so|toml|ya?ml|ini|cfg|lock|url|lnk|md5|sha256"
    r"|nii|gii|mgz|bval|bvec|dcm|elc|elp|locs?|ced|sfp|bvef|xyz|hpts|pos)"
)
_DESCRIPTIONS = (".json", ".xml", ".log", ".db")
_DESCRIPTION_BYTES = 2**18  # a larger one has room for a signal
_OTHER_PROGRAMS = {
    "Micromed": ".trc",
    "Natus Nicolet": ".e",
    "Natus NeuroWorks": ".erd .stc",
    "Cadwell": ".ezdata .ezdataindex .eas",
    "BESA": ".besa .foc .fsg .avr .mul",
    "Compumedics": ".sdy .rda",
    "Embla": ".ebm",
    "TMSi": ".poly5 .s00",
    "BIOPAC": ".acq",
    "LabChart": ".adicht",
    "Spike2": ".smr .smrx",
    "Muse": ".muse",
    "OpenViBE": ".ov",
    "NWB": ".nwb",
    "Neuroscan's epoched or averaged": ".avg",
}
_REASONS = {
    suffix: reason
    for suffixes, reason in (
        *((own, f"{maker} format, which is not read; export it as EDF") for maker, own in _OTHER_PROGRAMS.items()),
        (".zip .gz .tgz .tar .bz2 .xz .zst .7z .rar", "packed; unpack it to read what it holds"),
        (".pkl .pickle .p .pt .pth .joblib", "pickled, and so never loaded; save its arrays as NPZ"),
        (".h5 .hdf5 .hdf .nc .zarr .parquet .feather .arff", "not a format that is read; save it as NPZ or CSV"),
        (".xlsx .xlsm .xls .ods", "a workbook, but no manifest with a `path` column; save a signal as CSV"),
        (
            ".fdt .vmrk .amrk .eeg .head .dap .rs3 .dpa .dpo .cef .ceo .evt .seg .21e .pnt",
            "part of a recording whose main file is missing, or events in a form that is not read",
        ),
        (".nev .lbl .rml", "events in a form that is not read; save them as NAME_events.csv"),
        (".asc", "text, which is often not EEG; if it is a table of samples, list it in a manifest"),
        (".part .partial .crdownload .download .filepart", "a download that did not finish"),
        (".fif", "by its name, neither raw data nor epochs, or a later part of a recording that is missing"),
    )
    for suffix in suffixes.split()
}
_CONTAINERS = re.compile(r".*\.zarr", re.IGNORECASE)


def is_container(folder: Path) -> bool:
    """Whether the folder is one data file, of a kind that is not read."""
    return _CONTAINERS.fullmatch(folder.name) is not None


def is_foreign_recording(path: Path) -> bool:
    """Whether it is in the format of an EEG program that is not read."""
    return any(path.suffix.lower() in suffixes.split() for suffixes in _OTHER_PROGRAMS.values())


def reason_not_read(path: Path) -> str | None:
    """For a file that is neither a recording nor a part of one. None if nobody would take it for either."""
    name, suffix = path.name.lower(), suffix_of(path)
    if is_note(path) or _NEVER_SIGNAL.fullmatch(Path(name.removesuffix(".gz")).suffix):
        return None
    if suffix in _DESCRIPTIONS and _size(path) < _DESCRIPTION_BYTES:
        return None
    if SIDE_TABLE.fullmatch(name.removesuffix(".gz")):
        return "by its name, a table that goes with a recording; if it is one itself, list it in a manifest"
    return _REASONS.get(suffix, "no known EEG format; if it is a recording, export it as EDF")


def _size(path: Path) -> int:
    try:
        return path.stat().st_size
    except OSError:
        return 0
