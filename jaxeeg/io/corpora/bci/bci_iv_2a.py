"""BCI Competition IV, data set 2a: four imagined movements, as BNCI Horizon's MAT files or the competition's GDF."""

import dataclasses
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from jaxeeg.errors import InputError
from jaxeeg.io.corpora.arrays import joined, not_the_corpus, with_rows
from jaxeeg.io.corpora.contract import Corpus, Facts, Release, ending, header_holds, mat_holds, names
from jaxeeg.io.corpora.task import MOTOR_BANDS, Task, event_task
from jaxeeg.io.folders import Folders
from jaxeeg.io.formats import open_file
from jaxeeg.io.formats.arrays import mat
from jaxeeg.io.options import ReadOptions
from jaxeeg.io.raw_file import RawFile, from_array, warned
from jaxeeg.io.recording import Entry, Event

NAME = "bci-iv-2a"
ROWS = names(
    "Fz FC3 FC1 FCz FC2 FC4 C5 C3 C1 Cz C2 C4 C6 CP3 CP1 CPz CP2 CP4 P1 Pz P2 POz EOG-left EOG-central EOG-right"
)
SFREQ = 250.0
# Both releases name their events by the GDF codes.
CUES = {"769": "left_hand", "770": "right_hand", "771": "feet", "772": "tongue"}
_TRIAL_START, _HIDDEN_CUE, _REJECTED, _NEW_RUN = "768", "783", "1023", "32766"
_CUE_DELAY = 2.0
_SAMPLES_BETWEEN_RUNS = 100
_STEM = r"(?P<subject>A0[1-9])(?P<session>[TE])"


def _complete(facts: Facts, path: Path, folders: Folders) -> Facts:
    subject, session = facts["subject"].upper(), facts["session"].upper()
    return {"subject": subject, "session": session, "split": "train" if session == "T" else "test"}


def _true_labels(path: Path, folders: Folders) -> list[Path]:
    """They have the same names as the MAT release's recordings, so only their content tells."""
    if path.suffix.lower() != ".gdf":
        return []
    places = [path.parent, *filter(None, (folders.find(folder, "true_labels") for folder in path.parents[:2]))]
    files = filter(None, (folders.find(place, f"{path.stem}.mat") for place in places))
    return [file for file in files if mat_holds("classlabel")(file, folders)][:1]


def _cue_codes(path: Path, classes: object) -> list[str]:
    values = np.ravel(np.asarray(classes))
    if not np.isin(values, (1, 2, 3, 4)).all():
        raise not_the_corpus(path, NAME, f"its classes are {np.unique(values)[:8]}", "classes 1 to 4")
    return [str(768 + int(value)) for value in values]


def _open_mat(path: Path) -> RawFile:
    runs = mat.load_variables(path, ["data"]).get("data")
    runs = [runs] if isinstance(runs, Mapping) else runs
    if not isinstance(runs, list) or not all(
        isinstance(run, Mapping) and {"X", "trial", "y"} <= {*run} for run in runs
    ):
        raise not_the_corpus(path, NAME, "it holds no runs", "a variable 'data' of runs with X, trial and y")
    signal, starts, seams = joined([with_rows(path, NAME, run["X"], len(ROWS), transposed=True) for run in runs])
    events = []
    for start, run in zip(starts, runs, strict=True):  # calibration runs have no trials, and vary in number
        onsets = ((start + np.ravel(run["trial"]).astype(int) - 1) / SFREQ).tolist()
        codes = _cue_codes(path, run["y"])
        if len(codes) != len(onsets) or np.any(run.get("fs", SFREQ) != SFREQ):
            found = f"a run has {len(onsets)} trials and {len(codes)} labels at {run.get('fs')} Hz"
            raise not_the_corpus(path, NAME, found, "a label per trial at 250 Hz")
        events += [Event(onset, 0.0, _TRIAL_START) for onset in onsets]
        events += [Event(onset + _CUE_DELAY, 0.0, code) for onset, code in zip(onsets, codes, strict=True)]
        flags = np.ravel(run.get("artifacts", []))
        events += [Event(onset, 0.0, _REJECTED) for onset, flag in zip(onsets, flags, strict=False) if flag]
    return from_array(path, signal, sfreq=SFREQ, labels=ROWS, unit="uV", events=events, gaps=seams)


def _between_runs(raw_file: RawFile, onset: float) -> tuple[int, int]:
    """The missing samples at the start of a run. They read as the lowest value, the same on every EEG row."""
    at = round(onset * raw_file.sfreq)
    start, stop = max(at - 2 * _SAMPLES_BETWEEN_RUNS, 0), min(at + 2 * _SAMPLES_BETWEEN_RUNS, raw_file.n_samples)
    signal = raw_file.read_rows(range(22), start, stop) if start < stop else np.empty((22, 0))
    missing = np.flatnonzero(~(np.ptp(signal, axis=0) > 0))
    return (start + int(missing[0]), start + int(missing[-1]) + 1) if missing.size else (at, at)


def _with_true_labels(raw_file: RawFile, entry: Entry) -> RawFile:
    hidden = sum(event.name == _HIDDEN_CUE for event in raw_file.events)
    if not hidden:
        return raw_file
    files = [Path(name) for name in entry.companions if name.lower().endswith(".mat")]
    if not files:
        return warned(raw_file, "Its cues have no classes. Unpack the competition's true_labels.zip beside it.")
    codes = _cue_codes(files[0], mat.load_variables(files[0], ["classlabel"])["classlabel"])
    if len(codes) != hidden:
        raise InputError(
            f"{files[0]} has {len(codes)} labels, but {raw_file.path.name} has {hidden} cues. Download both again."
        )
    events = [
        event._replace(name=codes.pop(0)) if event.name == _HIDDEN_CUE else event for event in sorted(raw_file.events)
    ]
    return dataclasses.replace(raw_file, events=tuple(events))


def _open(path: Path, options: ReadOptions) -> RawFile:
    if path.suffix.lower() == ".mat":
        return _open_mat(path)
    raw_file = open_file(path, options)
    if len(raw_file.labels) != len(ROWS):
        raise not_the_corpus(path, NAME, f"it has {len(raw_file.labels)} channels", str(len(ROWS)))
    # The competition scores every trial, so here a rejection is only an event, as it is in the MAT release.
    events = [Event(mark.onset, 0.0, mark.name) for mark in raw_file.marks if mark.name == _REJECTED]
    events += [Event(start / raw_file.sfreq, 0.0, _NEW_RUN) for start, _ in raw_file.gaps]
    return dataclasses.replace(
        raw_file,
        events=(*raw_file.events, *events),
        marks=tuple(mark for mark in raw_file.marks if mark.name != _REJECTED),
        labels=ROWS,  # 17 rows share the label "EEG"
        gaps=tuple(_between_runs(raw_file, event.onset) for event in events if event.name == _NEW_RUN),
    )


def _task(name: str, cues: Mapping[str, str]) -> Task:
    return event_task(name, cues, window=4.0, bands=MOTOR_BANDS, split="given")


CORPUS = Corpus(
    name=NAME,
    suffixes=(".mat", ".gdf"),
    releases=(
        Release("labels", ending(rf"{_STEM}\.mat"), (mat_holds("classlabel"),), left_out="labels for the GDF release"),
        Release("MAT", ending(rf"{_STEM}\.mat"), (mat_holds("data"),)),
        Release("GDF", ending(rf"{_STEM}\.gdf"), (header_holds(b"EOG-"),)),
    ),
    complete=_complete,
    companions=_true_labels,
    open=_open,
    correct=_with_true_labels,
    tasks=(_task("imagery", CUES), _task("hands", {code: name for code, name in CUES.items() if "hand" in name})),
)
