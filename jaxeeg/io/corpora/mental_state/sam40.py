"""SAM 40 (Ghosh et al. 2022), from figshare: three stressful tasks and relaxation."""

from pathlib import Path

from jaxeeg.io.corpora.arrays import only_variable, with_rows
from jaxeeg.io.corpora.contract import Corpus, Release, ending, names
from jaxeeg.io.corpora.task import recording_task
from jaxeeg.io.options import ReadOptions
from jaxeeg.io.raw_file import RawFile, from_array

CHANNELS = names(
    "Cz Fz Fp1 F7 F3 FC1 C3 FC5 FT9 T7 CP5 CP1 P3 P7 PO9 O1 Pz Oz O2 PO10 P8 P4 CP2 CP6 T8 FT10 FC6 C4 FC2 F4 F8 Fp2"
)
_TASKS = ("relax", "arithmetic", "mirror_image", "stroop")
_NAME = rf"(?P<task>{'|'.join(_TASKS)})_sub_(?P<subject>\d+)_trial(?P<trial>\d)\.mat"


def _open(path: Path, options: ReadOptions) -> RawFile:
    value = only_variable(path, "sam40", "Clean_data", "Data")
    return from_array(path, with_rows(path, "sam40", value, len(CHANNELS)), sfreq=128.0, labels=CHANNELS, unit="uV")


CORPUS = Corpus(
    name="sam40",
    suffixes=(".mat",),
    releases=(Release("filtered", ending(rf"(?!raw_data/)[^/]+/{_NAME}")), Release("raw", ending(_NAME))),
    identity=("subject", "task", "trial"),
    open=_open,
    tasks=(
        recording_task("mental", "task", {task: task for task in _TASKS}, window=5.0),
        recording_task("stress", "task", {"relax": "relax", **dict.fromkeys(_TASKS[1:], "stress")}, window=5.0),
    ),
)
