"""SAM 40 (Ghosh et al. 2022), from figshare: three stressful tasks and relaxation."""

from pathlib import Path

from jaxeeg.errors import InputError
from jaxeeg.io.corpora.arrays import only_variable, with_rows
from jaxeeg.io.corpora.contract import Corpus, Facts, Release, ending, names, table_fact
from jaxeeg.io.corpora.task import number_task, recording_task
from jaxeeg.io.folders import Folders
from jaxeeg.io.options import ReadOptions
from jaxeeg.io.raw_file import RawFile, from_array
from jaxeeg.io.tables.cells import parse_number
from jaxeeg.io.tables.workbooks import read_sheets

CHANNELS = names(
    "Cz Fz Fp1 F7 F3 FC1 C3 FC5 FT9 T7 CP5 CP1 P3 P7 PO9 O1 Pz Oz O2 PO10 P8 P4 CP2 CP6 T8 FT10 FC6 C4 FC2 F4 F8 Fp2"
)
_TASKS = ("relax", "arithmetic", "mirror_image", "stroop")
_NAME = rf"(?P<task>{'|'.join(_TASKS)})_sub_(?P<subject>\d+)_trial(?P<trial>\d)\.mat"
_TABLE = "scales.xls"
_RATED = {"maths": "arithmetic", "symmetry": "mirror_image", "stroop": "stroop"}


def _ratings(path: Path) -> dict[tuple[str, ...], str]:
    """By subject, task and trial. The first row names each trial once, over its three tasks in the second."""
    rows = next((sheet.rows for sheet in read_sheets(path)), [])
    if len(rows) < 3 or not any(cell.lower() in _RATED for cell in rows[1]):
        raise InputError(f"{path} does not name Maths, Symmetry and Stroop in its second row. Download it again.")
    ratings: dict[tuple[str, ...], str] = {}
    trial = ""
    for column, (above, task) in enumerate(zip(*rows[:2], strict=True)):
        trial = above.strip()[-1:] or trial
        for number, row in enumerate(rows[2:] if task.lower() in _RATED else (), 3):
            try:
                if row[column].strip():
                    ratings[row[0].lstrip("0"), _RATED[task.lower()], trial] = f"{parse_number(row[column], '.'):g}"
            except ValueError as error:
                raise InputError(f"{path}, row {number}: the rating {row[column]!r} {error}.") from None
    return ratings


def _complete(facts: Facts, path: Path, folders: Folders) -> Facts:
    key = facts["subject"].lstrip("0"), facts["task"].lower(), facts["trial"]
    return facts | table_fact(_TABLE, _ratings, key, path, folders)


def _open(path: Path, options: ReadOptions) -> RawFile:
    value = only_variable(path, "sam40", "Clean_data", "Data")
    return from_array(path, with_rows(path, "sam40", value, len(CHANNELS)), sfreq=128.0, labels=CHANNELS, unit="uV")


CORPUS = Corpus(
    name="sam40",
    suffixes=(".mat",),
    releases=(Release("filtered", ending(rf"(?!raw_data/)[^/]+/{_NAME}")), Release("raw", ending(_NAME))),
    identity=("subject", "task", "trial"),
    auxiliary=ending(r"scales\.xls"),
    complete=_complete,
    open=_open,
    tasks=(
        recording_task("mental", "task", {task: task for task in _TASKS}, window=5.0),
        recording_task("stress", "task", {"relax": "relax", **dict.fromkeys(_TASKS[1:], "stress")}, window=5.0),
        number_task("rating", _TABLE, window=5.0),
    ),
)
