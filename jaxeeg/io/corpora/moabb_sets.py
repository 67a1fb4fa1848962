"""MOABB's data sets, written as a folder laid out like BIDS. MOABB fetches and reads them, one subject at a time."""

import contextlib
import inspect
import json
import os
import re
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jaxeeg.errors import InputError, install_the_extra, listed, unknown_name
from jaxeeg.io.channels.names import is_trigger, may_be_trigger
from jaxeeg.io.marks import is_bad
from jaxeeg.io.quiet import quietly
from jaxeeg.progress import log
from jaxeeg.system.files import PARTIAL, digest, remove_tree, write_json, write_text
from jaxeeg.version import __version__

Dataset = Any  # an instance of moabb.datasets.base.BaseDataset
Sessions = dict[str, dict[str, Any]]  # an MNE Raw for each session and run

_DESCRIPTION = "dataset_description.json"
_CACHE_KEY = re.compile(r"MNE_DATASETS_.+_PATH")
_CUT_SHORT = re.compile(r"truncated|does not match the file size|invalid tag", re.IGNORECASE)
_SEXES, _HANDS = {1: "M", 2: "F"}, {1: "R", 2: "L", 3: "A"}  # from MNE's codes to those of BIDS


def dataset_named(name: str) -> Dataset:
    """The data set with this class name or code, whatever the letter case and punctuation."""
    try:
        with quietly():
            from moabb.datasets.utils import dataset_dict
    except ImportError as error:
        raise InputError(f"moabb:{name} needs the package moabb ({error}). {install_the_extra('moabb')}.") from None
    wanted = _folded(name)
    for known, kind in dataset_dict.items():
        if _folded(known) == wanted:
            try:
                with quietly():
                    return kind()
            except Exception as error:
                raise InputError(
                    f"MOABB cannot set up {known} ({_cause(error)}). If it needs arguments, make it in Python and "
                    "pass it to jaxeeg.io.corpora.download.download."
                ) from error
    # Only an instance knows its code, which the name of its class abbreviates.
    for known, kind in dataset_dict.items():
        if re.match(".*".join(_folded(known)), wanted):
            with contextlib.suppress(Exception), quietly():
                if _folded((dataset := kind()).code) == wanted:
                    return dataset
    raise unknown_name("MOABB data set", name, dataset_dict)


def chosen_subjects(dataset: Dataset, numbers: Iterable[int] | None) -> list[int | str]:
    offered = {str(subject): subject for subject in dataset.subject_list}
    asked = list(offered if numbers is None else dict.fromkeys(map(str, numbers)))
    absent = [subject for subject in asked if subject not in offered]
    if absent or not asked:
        problem = f"{_name(dataset)} has no subject {listed(absent)}" if asked else "No subject was chosen"
        raise InputError(f"{problem}. Choose from {listed(offered, 120)}.")
    return [offered[subject] for subject in asked]


def held_in(out: Path) -> dict[str, Any] | None:
    """What tells apart the MOABB data set in a folder, if it holds one."""
    try:
        return dict(json.loads((out / _DESCRIPTION).read_bytes())["MOABB"])
    except (OSError, ValueError, KeyError, TypeError):
        return None


def check_folder(dataset: Dataset, out: Path) -> None:
    held = held_in(out)
    if held == _identity(dataset):
        return
    if held:
        other = " with other events or settings" if held.get("Class") == _name(dataset) else ""
        raise InputError(f"{out} holds moabb:{held.get('Class')}{other}. Choose another folder.")
    if names := sorted(path.name for path in out.glob("[!.]*") if path.name != "lost+found"):
        raise InputError(f"{out} holds other files: {listed(names, 3)}. Choose a new or empty folder.")


def write_subjects(
    dataset: Dataset, subjects: list[int | str], out: Path, report: Callable[[int, str], None]
) -> list[Path]:
    """Adds the subjects that `out` lacks, and returns the recordings of all. The caller holds the folder's lock."""
    staging, paths = out / f".subject{PARTIAL}", []
    remove_tree(staging)
    for done, subject in enumerate(subjects):
        # A person is known by this and the folder's name, and two data sets may lie in folders of one name.
        number = f"{subject:03d}" if isinstance(subject, int) else subject
        person = f"sub-{_alphanumeric(_name(dataset))}S{_label(number)}"
        report(done, person)
        if not (out / person).is_dir():
            sessions = _fetched(dataset, subject, out / f".{person}.fetching")
            try:
                _write_runs(dataset, sessions, person, staging)
                _describe(dataset, out)
                _add_participant(out / "participants.tsv", person, subject, sessions)
                staging.rename(out / person)  # all of a subject's recordings and events appear at once
            finally:
                remove_tree(staging)
            del sessions  # before the next subject is in memory too
        paths += sorted((out / person).glob("ses-*/eeg/*_eeg.fif"))
        report(done + 1, person)
    return paths


def _fetched(dataset: Dataset, subject: int | str, marker: Path) -> Sessions:
    """A subject's runs. `marker` outlives an attempt that breaks, and dates it."""
    # Some of MOABB's loaders write or unpack in place, and afterwards take whatever is there for complete.
    is_suspect = marker.exists() and _cache_changed_since(marker.stat().st_mtime)
    if not is_suspect:
        marker.touch()
    try:
        with quietly() as messages:
            if is_suspect:
                dataset.download([subject], force_update=True)
            sessions = dataset.get_data([subject])[subject]
            if not [raw.load_data() for runs in sessions.values() for raw in runs.values()]:
                raise ValueError("it found no recordings")
    except Exception as error:
        raise InputError(
            f"MOABB could not fetch or read subject {subject} of {_name(dataset)} ({_cause(error)}). Check the "
            "connection and the free space, and run the same command again; it continues with this subject. If that "
            f"fails too, delete MOABB's copy of the data set in {_cache_folders()[0]}, or leave the subject out with "
            "--subjects."
        ) from error
    marker.unlink()
    for message in dict.fromkeys(filter(_CUT_SHORT.search, messages)):
        log.warning("MOABB's copy of subject %s, in %s, may be incomplete: %s", subject, _cache_folders()[0], message)
    return sessions


def _cache_folders() -> list[Path]:
    """Where MOABB keeps the original files: the general folder, then any for single data sets."""
    import mne

    settings = {**mne.get_config(), **os.environ}
    own = (folder for key, folder in settings.items() if _CACHE_KEY.fullmatch(key))
    return [Path(folder).expanduser() for folder in dict.fromkeys([settings.get("MNE_DATA") or "~/mne_data", *own])]


def _cache_changed_since(time: float) -> bool:
    files = (Path(at, name) for root in _cache_folders() for at, _, names in os.walk(root) for name in names)
    for file in files:
        with contextlib.suppress(OSError):
            if file.stat().st_ctime >= time:  # unpacking may set an old mtime
                return True
    return False


def _write_runs(dataset: Dataset, sessions: Sessions, person: str, folder: Path) -> None:
    for session, runs in sessions.items():
        for run, raw in runs.items():
            home = folder / f"ses-{_label(session)}" / "eeg"
            stem = f"{person}_{home.parent.name}_task-{_label(dataset.paradigm)}_run-{_label(run)}"
            with quietly():
                rows = [("onset", "duration", "trial_type"), *_trials(dataset, raw)]
                write_text(home / f"{stem}_events.tsv", "".join("\t".join(map(str, row)) + "\n" for row in rows))
                _signal(raw, dataset.unit_factor).save(home / f"{stem}_eeg.fif")
    for path in folder.rglob("*.fif"):
        with path.open("rb+") as written:
            os.fsync(written.fileno())


def _trials(dataset: Dataset, raw: Any) -> Iterator[tuple[float, float, str]]:
    """The onset, duration and class of each epoch that MOABB's paradigms cut by default."""
    from moabb.datasets.preprocessing import RawToEventsP300

    names = {code: name for name, codes in dataset.event_id.items() for code in np.atleast_1d(codes).tolist()}
    # Unlike its base class, this finder allows several codes for one class. It suits every paradigm.
    cues = RawToEventsP300(dataset.event_id, dataset.interval, ignore_relabelling=True).transform(raw)
    sfreq, (begin, end) = float(raw.info["sfreq"]), map(float, dataset.interval)
    for index in np.unique(cues[:, 0], return_index=True)[1]:  # of cues that coincide, MOABB keeps the first
        first, last = (int(cues[index, 0] - raw.first_samp) + round(seconds * sfreq) for seconds in (begin, end))
        if first >= 0 and last < raw.n_times:
            yield first / sfreq, round(end - begin, 9), names[cues[index, 2]]


def _signal(raw: Any, unit_factor: float) -> Any:
    """A copy in volts, with the marks of bad signal. It has no triggers, whose other codes would become classes."""
    import mne

    kept = [
        row
        for row, (name, kind) in enumerate(zip(raw.ch_names, raw.get_channel_types(), strict=True))
        if not (kind == "stim" or is_trigger(name) or (kind != "eeg" and may_be_trigger(name)))
    ]
    samples = raw.get_data(kept)
    samples *= unit_factor / 1e6  # the factor leads to microvolts
    copy = mne.io.RawArray(samples, mne.pick_info(raw.info, kept))
    copy.set_meas_date(None)  # FIF cannot hold every date that other formats can
    copy.info["subject_info"] = None
    for note in raw.annotations:
        channels = [name for name in note.get("ch_names", ()) if name in copy.ch_names]
        if is_bad(note["description"]) and (channels or not note.get("ch_names")):
            copy.annotations.append(note["onset"] - raw.first_time, note["duration"], note["description"], [channels])
    return copy


def _add_participant(path: Path, person: str, subject: int | str, sessions: Sessions) -> None:
    """Keeps the other rows, and any columns that the user has added."""
    import pandas as pd

    raw = next(raw for runs in sessions.values() for raw in runs.values())
    known, date = raw.info["subject_info"] or {}, raw.info["meas_date"]
    age = getattr(raw, "_moabb_subject_age", None)
    if age is None and date and (born := known.get("birthday")):
        age = date.year - born.year - ((date.month, date.day) < (born.month, born.day))
    facts = {"age": age, "sex": _SEXES.get(known.get("sex", 0)), "hand": _HANDS.get(known.get("hand", 0))}
    try:
        table = pd.read_csv(path, sep="\t", dtype=str, keep_default_na=False, index_col="participant_id")
    except FileNotFoundError:
        table = pd.DataFrame(index=pd.Index([], name="participant_id"))
    except ValueError as error:
        raise InputError(f"{path} is not a table of participants ({_cause(error)}). Correct it.") from None
    row = {column: str(value) for column, value in {"moabb_subject": subject, **facts}.items() if value is not None}
    table = table.combine_first(pd.DataFrame(row, pd.Index([person], name="participant_id")))
    write_text(path, table.sort_index().to_csv(sep="\t", na_rep="n/a", lineterminator="\n"))


def _describe(dataset: Dataset, out: Path) -> None:
    """Writes the description and the README, where they are missing."""
    import moabb

    # The catalogue corrects some licences, but knows only the data sets that ship with MOABB.
    with quietly():
        about = getattr(dataset.metadata or getattr(dataset, "METADATA", None), "documentation", None)
    dois = [dataset.doi, getattr(about, "doi", None), getattr(about, "associated_paper_doi", None)]
    credit = {
        "Authors": getattr(about, "investigators", None),
        "License": getattr(about, "license", None),
        "HowToAcknowledge": getattr(about, "how_to_acknowledge", None),
        "ReferencesAndLinks": [f"doi:{doi}" if doi.startswith("10.") else doi for doi in dict.fromkeys(dois) if doi],
    }
    credit = {key: value for key, value in credit.items() if value}
    if not (out / _DESCRIPTION).exists():  # first, because it claims the folder
        makers = [{"Name": "moabb", "Version": moabb.__version__}, {"Name": "jaxeeg", "Version": __version__}]
        description = {"Name": _name(dataset), **credit, "GeneratedBy": makers, "MOABB": _identity(dataset)}
        write_json(out / _DESCRIPTION, description)
    if not (out / "README").exists():
        lines = [f"{key}: {', '.join(value) if isinstance(value, list) else value}" for key, value in credit.items()]
        parts = (
            f"{_name(dataset)}, fetched through MOABB {moabb.__version__}. Cite the data set's authors, and MOABB.",
            "\n".join(lines) or "MOABB names no authors, licence or DOI for it.",
            f"Each event is a trial, from {dataset.interval[0]:g} s to {dataset.interval[1]:g} s after its cue.",
            f"MOABB's description:\n\n{inspect.cleandoc(type(dataset).__doc__ or 'None.')}",
        )
        write_text(out / "README", "\n\n".join(parts) + "\n")


def _identity(dataset: Dataset) -> dict[str, Any]:
    return {
        "Class": _name(dataset),
        "Code": dataset.code,
        "Interval": [float(seconds) for seconds in dataset.interval],
        "Events": sorted(dataset.event_id),
    }


def _name(dataset: Dataset) -> str:
    return type(dataset).__name__


def _alphanumeric(text: str) -> str:
    return re.sub(r"[^A-Za-z0-9]", "", text)


def _folded(name: str) -> str:
    return _alphanumeric(name).lower()


def _label(name: str) -> str:
    """A name as BIDS allows it. One that loses characters gains a hash, so that it stays apart from the others."""
    kept = _alphanumeric(name)
    return name if kept == name else kept + digest(name)[:6]


def _cause(error: Exception) -> str:
    return f"{type(error).__name__}: {' '.join(str(error).split())[:300]}".rstrip(".: ")
