"""One file to a `Recording`. A format's libraries are imported only when a file needs them."""

from collections.abc import Callable, Iterable
from pathlib import Path
from typing import NamedTuple

from jaxeeg.errors import InputError
from jaxeeg.io.assemble import assemble
from jaxeeg.io.folders import head_of
from jaxeeg.io.formats.arrays.matlab_structs import eeglab_companions, open_mat
from jaxeeg.io.formats.arrays.numpy_files import open_npy, open_npz
from jaxeeg.io.formats.edf import open_edf
from jaxeeg.io.formats.fif import fif_companions, open_fif
from jaxeeg.io.formats.gdf import open_gdf
from jaxeeg.io.formats.makers import ant, bci2000, brainvision, curry, egi, mef, mne_makers, nedf, neuralynx, persyst
from jaxeeg.io.formats.makers.blackrock import open_nsx
from jaxeeg.io.formats.makers.neuroscan import open_cnt
from jaxeeg.io.formats.names import TEXT_SUFFIXES, files_within, is_accessory, siblings, suffix_of
from jaxeeg.io.formats.text.reader import open_text
from jaxeeg.io.formats.xdf.reader import open_xdf
from jaxeeg.io.options import ReadOptions
from jaxeeg.io.quiet import blaming
from jaxeeg.io.raw_file import RawFile
from jaxeeg.io.recording import Recording

__all__ = ["companions", "is_recording_folder", "is_signal_file", "open_file", "read_file"]


class _Format(NamedTuple):
    name: str
    suffixes: str
    open: Callable[[Path, ReadOptions], RawFile]
    companions: Callable[[Path], Iterable[Path]] = lambda path: ()
    fits: Callable[[Path], bool] = lambda path: True  # where the suffix also means something else
    is_found: Callable[[Path], bool] = lambda path: True  # in a folder; otherwise it is read only when named


def _ending_in(endings: str) -> Callable[[Path], list[Path]]:
    return lambda path: siblings(path, *endings.split())


_TABLE = "a table of samples"
_FOLDERS = (".mff", ".ds", ".mefd")
# The first that fits is used.
_FORMATS = (
    _Format("EDF", ".edf", open_edf),
    _Format("BDF", ".bdf", open_edf),
    _Format("EDF", ".rec", open_edf, fits=lambda path: head_of(path, 8) in (b"0       ", b"\xffBIOSEMI")),
    _Format("GDF", ".gdf", open_gdf),
    _Format("FIF", ".fif", open_fif, fif_companions),
    _Format("BrainVision", ".vhdr .ahdr", brainvision.open_brainvision, brainvision.companions),
    _Format("EEGLAB", ".set", open_mat, eeglab_companions),
    _Format("XDF", ".xdf .xdfz", open_xdf),
    _Format("BCI2000", ".dat", bci2000.open_bci2000, fits=bci2000.is_bci2000),
    _Format("Curry", ".dat", curry.open_curry, curry.companions, curry.is_curry),
    _Format("Curry", ".cdt", curry.open_curry, curry.companions),
    _Format("ANT Neuro", ".cnt", ant.open_ant, _ending_in(".evt .seg .trg"), ant.is_ant),
    _Format("Neuroscan", ".cnt", open_cnt),
    _Format("Nihon Kohden", ".eeg", mne_makers.open_nihon, _ending_in(".21e .pnt .log .11d .cmt .cn2 .cn3 .bft")),
    _Format("EGI simple binary", ".raw", egi.open_simple_binary),
    _Format("EGI MFF", ".mff", egi.open_mff, files_within),
    _Format(
        "Nicolet", ".data", mne_makers.open_nicolet, _ending_in(".head"), lambda path: bool(siblings(path, ".head"))
    ),
    _Format("Persyst", ".lay", persyst.open_persyst, persyst.companions, is_found=persyst.is_persyst),
    _Format("NEDF", ".nedf", nedf.open_nedf),
    _Format("eXimia", ".nxe", mne_makers.open_eximia),
    _Format("Blackrock NSx", ".ns1 .ns2 .ns3 .ns4 .ns5 .ns6", open_nsx),
    _Format("Neuralynx", ".ncs", neuralynx.open_neuralynx, neuralynx.companions, is_found=neuralynx.is_first_channel),
    _Format("MEF", ".mefd", mef.open_mef, files_within),
    _Format("CTF", ".ds", mne_makers.open_ctf, files_within),
    _Format("KIT", ".con .sqd", mne_makers.open_kit),
    _Format("a MATLAB file", ".mat", open_mat),
    _Format("NPY", ".npy", open_npy),
    _Format("NPZ", ".npz", open_npz),
    _Format(_TABLE, ".easy", open_text, _ending_in(".info")),
    _Format(_TABLE, " ".join(TEXT_SUFFIXES), open_text),
    _Format(_TABLE, ".asc", open_text, is_found=lambda path: False),  # as often an eye tracker's, or electrodes
)
_BTI = _Format("4D Neuroimaging", "", mne_makers.open_bti, mne_makers.bti_companions)
_BY_SUFFIX = {
    suffix: [each for each in _FORMATS if suffix in each.suffixes.split()]
    for known in _FORMATS
    for suffix in known.suffixes.split()
}
_MISFITS = {
    ".rec": "does not start with an EDF header. Export it as EDF.",
    ".dat": "has neither a BCI2000 header nor Curry's .dap beside it. Put that file there. If it holds the samples "
    "of a .vhdr, .lay or .set file, read that instead.",
    ".data": "has no Nicolet .head file beside it. Put that file there, or export the recording as EDF.",
}
_POINTERS = (b"version https://git-lfs", b"/annex/objects/")


def open_file(path: Path, options: ReadOptions | None = None) -> RawFile:
    """Everything that a file holds. Only its header and events are read, unless it is text or compressed."""
    path = Path(path)
    suffix = suffix_of(path)
    with blaming(path, "a recording"):
        _check_present(path, may_be_folder=suffix in _FOLDERS)
        known = _format_of(path)
    if known is None:
        unknown = f"has the suffix {suffix!r}, which is no known EEG format. Use one of {' '.join(_BY_SUFFIX)}."
        raise InputError(f"{path} {_MISFITS.get(suffix, unknown)}")
    with blaming(path, known.name):
        return known.open(path, options or ReadOptions())


def read_file(path: Path, options: ReadOptions | None = None) -> Recording:
    """The EEG of a file."""
    return assemble(open_file(path, options), options or ReadOptions())


def is_signal_file(path: Path) -> bool:
    """Whether this is a recording's main file, or the folder that stands for it."""
    path = Path(path)
    try:
        return (known := _format_of(path)) is not None and known.is_found(path) and not is_accessory(path)
    except OSError:
        return True  # reading the file will name the fault


def is_recording_folder(folder: Path) -> bool:
    """EGI, CTF and MEF keep one recording as a folder."""
    if folder.suffix.lower() == ".ds":  # which may also be short for any data set
        return any(folder.glob("*.res4"))
    return folder.suffix.lower() in _FOLDERS


def companions(path: Path) -> tuple[Path, ...]:
    """The other files of the recording, among those that exist."""
    path = Path(path)
    try:
        return tuple(known.companions(path)) if (known := _format_of(path)) else ()
    except (InputError, OSError):
        return ()  # reading the file will name the fault


def _format_of(path: Path) -> _Format | None:
    fitting = (each for each in _BY_SUFFIX.get(suffix_of(path), ()) if each.fits(path))
    return next(fitting, _BTI if mne_makers.is_bti(path) else None)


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
