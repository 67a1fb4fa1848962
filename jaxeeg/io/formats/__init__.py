"""One file to a `Recording`. A format's libraries are imported only when a file needs them."""

from collections.abc import Callable
from pathlib import Path

from jaxeeg.errors import InputError
from jaxeeg.io.assemble import assemble
from jaxeeg.io.folders import head_of
from jaxeeg.io.formats.bci2000 import is_bci2000, open_bci2000
from jaxeeg.io.formats.brainvision import brainvision_companions, open_brainvision
from jaxeeg.io.formats.edf import open_edf
from jaxeeg.io.formats.matlab_structs import open_mat
from jaxeeg.io.formats.mne_files import fif_event_files, open_egi, open_fif, open_gdf, open_nihon, open_with_mne
from jaxeeg.io.formats.names import TEXT_SUFFIXES, fif_parts, is_accessory, suffix_of
from jaxeeg.io.formats.neuroscan import open_cnt
from jaxeeg.io.formats.numpy_files import open_npy, open_npz
from jaxeeg.io.formats.text_tables import open_text
from jaxeeg.io.formats.xdf import open_xdf
from jaxeeg.io.options import ReadOptions
from jaxeeg.io.quiet import blaming
from jaxeeg.io.recording import Recording
from jaxeeg.io.stored import Stored

__all__ = ["companions", "is_recording_folder", "is_signal_file", "open_file", "read_file"]

_FORMATS: dict[str, tuple[str, Callable[[Path, ReadOptions], Stored]]] = {
    ".edf": ("EDF", open_edf),
    ".bdf": ("BDF", open_edf),
    ".gdf": ("GDF", open_gdf),
    ".fif": ("FIF", open_fif),
    ".vhdr": ("BrainVision", open_brainvision),
    ".set": ("EEGLAB", open_mat),
    ".cnt": ("Neuroscan", open_cnt),
    ".eeg": ("Nihon Kohden", open_nihon),
    ".raw": ("EGI simple binary", open_egi),
    ".mff": ("EGI MFF", open_egi),
    ".xdf": ("XDF", open_xdf),
    ".xdfz": ("XDF", open_xdf),
    ".mat": ("a MATLAB file", open_mat),
    ".npy": ("NPY", open_npy),
    ".npz": ("NPZ", open_npz),
    **dict.fromkeys(TEXT_SUFFIXES, ("a table of samples", open_text)),
    ".ahdr": ("BrainVision", open_with_mne),
    ".cdt": ("Curry", open_with_mne),
    ".lay": ("Persyst", open_with_mne),
    ".nedf": ("NEDF", open_with_mne),
    ".nxe": ("eXimia", open_with_mne),
}
# Suffixes that mostly mean something else. Such a file is read when it is named, and passed over in a folder.
_ON_REQUEST = {
    ".rec": ("EDF", open_edf),
    ".dat": ("BCI2000 or Curry", open_with_mne),
    ".data": ("Nicolet", open_with_mne),
}
_SIBLING_SUFFIXES = {
    ".set": (".fdt", ".dat"),
    ".eeg": (".21e", ".pnt", ".log"),
    ".ahdr": (".eeg", ".amrk"),
    ".cdt": (".cdt.dpa", ".cdt.dpo", ".cdt.cef"),
    ".lay": (".dat",),
    ".data": (".head",),
}
_POINTERS = (b"version https://git-lfs", b"/annex/objects/")


def open_file(path: Path, options: ReadOptions | None = None) -> Stored:
    """Everything that a file holds. Only its header and events are read, unless it is text or compressed."""
    path = Path(path)
    suffix = suffix_of(path)
    kind, opener = {**_FORMATS, **_ON_REQUEST}.get(suffix, ("a recording", None))
    if suffix == ".dat" and is_bci2000(head_of(path)):
        kind, opener = "BCI2000", open_bci2000
    with blaming(path, kind):
        _check_present(path, may_be_folder=suffix == ".mff")
        if opener is None:
            raise InputError(
                f"{path} has the suffix {suffix!r}, which is no known EEG format. Use one of {' '.join(_FORMATS)}."
            )
        return opener(path, options or ReadOptions())


def read_file(path: Path, options: ReadOptions | None = None) -> Recording:
    """The EEG of a file."""
    return assemble(open_file(path, options), options or ReadOptions())


def is_signal_file(path: Path) -> bool:
    """Whether the name is that of a recording's main file. An `.mff` recording is a folder."""
    path = Path(path)
    known = suffix_of(path) in _FORMATS or (suffix_of(path) == ".dat" and is_bci2000(head_of(path)))
    return known and not is_accessory(path)


def is_recording_folder(folder: Path) -> bool:
    """EGI keeps one recording as a folder."""
    return folder.suffix.lower() == ".mff"


def companions(path: Path) -> tuple[Path, ...]:
    """The other files, among those that exist, whose content changes what is read."""
    path = Path(path)
    suffix = suffix_of(path)
    try:
        if suffix == ".vhdr":
            return tuple(brainvision_companions(path))
        if suffix == ".fif":
            return (*fif_event_files(path), *fif_parts(path))
        if suffix == ".mff":
            return tuple(sorted(file for file in path.rglob("*") if file.is_file()))
    except (InputError, OSError):
        return ()  # reading the file will name the fault
    endings = [spelling for ending in _SIBLING_SUFFIXES.get(suffix, ()) for spelling in (ending, ending.upper())]
    return tuple(file for ending in endings if (file := path.with_name(path.stem + ending)).is_file())


def _check_present(path: Path, *, may_be_folder: bool) -> None:
    if may_be_folder and path.is_dir():
        return
    if not path.exists():
        if path.is_symlink():
            raise InputError(f"{path} is a link to a missing file. Fetch its content, as with `datalad get`.")
        raise InputError(f"{path} does not exist. Check the path.")
    if not path.is_file():
        raise InputError(f"{path} is not a regular file. Give the path of a recording.")
    with path.open("rb") as file:
        head = file.read(32)
    if not head:
        raise InputError(f"{path} is empty. Copy or download it again.")
    if head.startswith(_POINTERS):
        raise InputError(f"{path} only points to its content. Fetch that with `git lfs pull` or `datalad get`.")
