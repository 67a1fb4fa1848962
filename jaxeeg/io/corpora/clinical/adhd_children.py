"""EEG of children with ADHD and controls (Nasrabadi et al. 2020), from IEEE DataPort."""

from pathlib import Path

from jaxeeg.io.corpora.arrays import only_variable, with_rows
from jaxeeg.io.corpora.contract import TEN_TWENTY, Corpus, Release, ending
from jaxeeg.io.corpora.task import recording_task
from jaxeeg.io.options import ReadOptions
from jaxeeg.io.raw_file import RawFile, from_array


def _open(path: Path, options: ReadOptions) -> RawFile:
    value = only_variable(path, "adhd_children", path.stem)
    signal = with_rows(path, "adhd_children", value, len(TEN_TWENTY), transposed=True)
    # The authors give no scale, so the numbers count as microvolts unless the user knows better.
    return from_array(path, signal, sfreq=128.0, labels=TEN_TWENTY, unit=None)


CORPUS = Corpus(
    name="adhd_children",
    suffixes=(".mat",),
    releases=(Release("DataPort", ending(r"(?P<group>ADHD|Control)(?:[ _-][^/]*)?/(?P<subject>v\d+p?)\.mat")),),
    open=_open,
    tasks=(recording_task("adhd", "group", {"control": "control", "adhd": "adhd"}, window=5.0),),
)
