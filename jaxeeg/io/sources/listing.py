"""From a source (a file, a folder or a manifest) to its entries, and from an entry to its recording."""

import dataclasses
import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from posixpath import basename, dirname
from typing import Any

import pydantic

from jaxeeg.errors import InputError, listed
from jaxeeg.io.assemble import assemble
from jaxeeg.io.corpora import corpus_named
from jaxeeg.io.folders import UNLISTABLE, Folders, absolute, stem_of
from jaxeeg.io.formats import is_recording_folder, mne_objects, open_file
from jaxeeg.io.options import ReadOptions
from jaxeeg.io.raw_file import RawFile, with_only
from jaxeeg.io.recording import Entry, Recording
from jaxeeg.io.sources import manifest
from jaxeeg.io.sources.entries import Found, identify
from jaxeeg.io.sources.events import event_files
from jaxeeg.io.sources.grouping import grouped
from jaxeeg.io.sources.search import is_expected, search_folder
from jaxeeg.io.sources.sidecars import with_sidecars
from jaxeeg.io.tables.workbooks import WORKBOOK_SUFFIXES

_NAMED = 3


@dataclass(frozen=True)
class Listing:
    entries: tuple[Entry, ...]  # by name
    skipped: tuple[tuple[str, str], ...] = ()  # (name, reason), for what looks like a recording but is left out
    warnings: tuple[str, ...] = ()

    def passed_over(self, source: Path) -> list[str]:
        """A warning, if files were skipped that the user may have meant to be read."""
        notable = [
            f"{name} ({reason})"
            for name, reason in self.skipped
            if not is_expected(reason) and not reason.startswith(UNLISTABLE)
        ]
        more = " `jaxeeg inspect` names them all." if len(notable) > _NAMED else ""
        warning = f"{len(notable)} file(s) in {source} are passed over: {listed(notable, _NAMED)}.{more}"
        return [warning] if notable else []

    def check_not_empty(self, source: Path) -> None:
        if not self.entries:
            passed = self.passed_over(source) or ["Run `jaxeeg inspect` on it to see what was passed over."]
            raise InputError(f"{source} holds no recordings. {passed[0]}")


def discover(source: Path, options: ReadOptions) -> Listing:
    """Lists the recordings of a file, a folder or a manifest, without decoding any signal."""
    source, folders = absolute(source), Folders()
    if options.corpus:
        corpus_named(options.corpus)
    if not os.path.lexists(source):
        raise InputError(f"{source} does not exist. Give a recording, a folder of recordings or a manifest.")
    skipped: list[tuple[str, str]] = []
    warnings: list[str] = []
    # No workbook is read as a signal, so let the manifest's reader say what is wrong with one.
    if manifest.is_manifest(source) or (source.suffix.lower() in WORKBOOK_SUFFIXES and source.is_file()):
        found, warnings = manifest.read_manifest(source, folders, options.corpus)
    elif source.is_dir() and not is_recording_folder(source):
        found, skipped = search_folder(source, folders, options.corpus)
        warnings = _namesakes(found)
    else:
        found = [identify(source, source.parent, folders, options.corpus)]
    found.sort(key=lambda item: item.entry.name)
    warnings += [*folders.warnings.values(), *_doubts(found, options.corpus)]
    return Listing(tuple(item.entry for item in found), tuple(sorted(skipped)), tuple(warnings))


def _namesakes(found: Sequence[Found]) -> list[str]:
    """Files that differ only in their format may be one recording, exported twice, or not."""
    groups = grouped((item.entry.name for item in found), lambda name: (dirname(name), stem_of(basename(name))))
    shared = sorted(" and ".join(sorted(names)) for names in groups.values() if len(names) > 1)
    if not shared:
        return []
    return [
        f"These files share a name, so each is read as another recording of one person, with the same event files: "
        f"{listed(shared, _NAMED)}. If they are copies, keep one; if they are of different people, rename them or "
        "give a manifest."
    ]


def _doubts(found: Sequence[Found], forced: str | None) -> list[str]:
    warnings = []
    anonymous = [item.entry.name for item in found if item.anonymous]
    if anonymous and len(found) > 1:
        warnings.append(
            f"Nothing says whose recordings these are, so each counts as its own person: {listed(anonymous, 3)}. "
            "If a person has several, a split by subject will leak: name folders or files like sub-01, or give a "
            "manifest with a subject column."
        )
    unlabelled = [item.entry.name for item in found if item.entry.layout and item.release is None]
    if unlabelled and forced and corpus_named(forced).tasks:
        warnings.append(
            f"These are read as {forced}, but are not named as its files are, so its tasks may find no labels in "
            f"them: {listed(unlabelled, 3)}."
        )
    return warnings


def open_entry(entry: Entry, options: ReadOptions) -> tuple[RawFile, Any]:
    """Its file as its corpus and its sidecars correct it, and the positions that those give."""
    path, corpus = Path(entry.path), corpus_named(entry.layout) if entry.layout else None
    raw_file = corpus.correct(corpus.open(path, options), entry) if corpus else open_file(path, options)
    return with_sidecars(raw_file, entry)


def read_entry(entry: Entry, options: ReadOptions) -> Recording:
    """Opens one of a listing's entries, with whatever its corpus and the tables beside it add."""
    corpus = corpus_named(entry.layout) if entry.layout else None
    raw_file, positions = open_entry(entry, options)
    raw_file = event_files.with_events(raw_file, entry, options)
    if corpus and corpus.sites:
        raw_file, positions = with_only(raw_file, corpus.sites), {}
    recording = assemble(raw_file, options, keep=corpus.keep if corpus else None, positions=positions)
    return dataclasses.replace(recording, corpus=entry.corpus, subject=entry.subject, session=entry.session)


def read(
    source: Any,
    *,
    corpus: str | None = None,
    sfreq: float | None = None,
    channels: Sequence[str] | None = None,
    unit: str | None = None,
    montage: str | None = None,
) -> Recording:
    """Reads one recording from a path, or from an MNE `Raw` or `Epochs`.

    `corpus` names the known corpus that the file belongs to, where its path does not show it. The other arguments
    supply what the file does not say: its rate in Hz, a name per channel, its unit, and the cap it was recorded with.
    """
    given = {"corpus": corpus, "sfreq": sfreq, "channels": channels, "unit": unit, "montage": montage}
    try:
        options = ReadOptions.model_validate(given)
    except pydantic.ValidationError as error:
        problem = error.errors()[0]
        raise InputError(f"Cannot use {problem['loc'][0]}={problem['input']!r}. {problem['msg']}.") from None
    if not isinstance(source, str | os.PathLike):
        return _read_mne(source, options)
    listing = discover(Path(source), options)
    entries, passed = listing.entries, listing.passed_over(Path(source))
    if len(entries) != 1:
        example = f", such as {entries[0].path}" if entries else ""
        message = f"{source} holds {len(entries)} recordings. Give the path of one{example}."
        raise InputError(" ".join([message, *passed]))
    recording = read_entry(entries[0], options)
    return dataclasses.replace(recording, warnings=(*recording.warnings, *passed))


def _read_mne(source: Any, options: ReadOptions) -> Recording:
    import mne

    if isinstance(source, mne.io.BaseRaw):
        return mne_objects.from_raw(source, options)
    if isinstance(source, mne.BaseEpochs):
        return mne_objects.from_epochs(source, options)
    raise InputError(f"Cannot read a {type(source).__name__}. Give a path, or an MNE Raw or Epochs.")
