"""Major depression and controls (Mumtaz et al. 2017), from figshare."""

from pathlib import Path

from jaxeeg.io.corpora.contract import TEN_TWENTY, Corpus, Facts, Release, ending, header_holds, within
from jaxeeg.io.corpora.task import recording_task
from jaxeeg.io.folders import Folders


def _complete(facts: Facts, path: Path, folders: Folders) -> Facts:
    group, state = facts["group"].upper(), facts["state"].upper()
    # Numbers restart in each group. The third recording of each person is of an oddball task, and is not rest.
    resting = {} if state == "TASK" else {"group_at_rest": group}
    return {"subject": f"{group}-S{int(facts['number'])}", "group": group, "state": state, **resting}


CORPUS = Corpus(
    name="mumtaz",
    suffixes=(".edf",),
    releases=(
        Release(
            "figshare",
            # figshare puts a download number before a name that occurs twice.
            ending(r"(?:\d+_)?(?P<group>H|MDD)[ _]+S(?P<number>\d+)[ _]+(?P<state>EC|EO|TASK)\.edf"),
            evidence=(within("mumtaz[^/]*"), header_holds(b"EEG Fp1-LE", b"EEG A2-A1")),
        ),
    ),
    identity=("subject", "state"),
    complete=_complete,
    keep=TEN_TWENTY,
    tasks=(
        recording_task("depression", "group_at_rest", {"h": "control", "mdd": "depression"}, window=5.0),
        recording_task("eyes", "state", {"ec": "closed", "eo": "open"}, window=5.0),
    ),
)
