"""Finding a folder's recordings, and saying why other files that look like recordings are left out."""

import os
import re
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

from jaxeeg.io.corpora import CORPORA
from jaxeeg.io.folders import HIDDEN, Folders, walk
from jaxeeg.io.formats import is_recording_folder, is_signal_file
from jaxeeg.io.formats.names import suffix_of
from jaxeeg.io.sources import bids, manifest
from jaxeeg.io.sources.entries import Found, identify
from jaxeeg.io.sources.events import event_files
from jaxeeg.io.sources.unread import is_container, reason_not_read

# What this program writes, by the files that mark such a folder. People often keep it beside their recordings.
_OUTPUTS = ({"store.json", "shards"}, {"config.toml", "metrics.jsonl"}, {"config.toml", "result.json"})

_AUXILIARY = "is not one of its recordings"
_TOOL_FOLDER = re.compile(
    r"\.(git|datalad|dvc|svn|hg|venv|idea|vscode|trash|spotlight|fseventsd|heudiconv|\w*_?ca?che|ipynb).*"
)


def is_expected(reason: str) -> bool:
    """Whether the layout of a corpus, or of BIDS, settles that the file holds no EEG, so that no run need warn."""
    return reason.endswith((_AUXILIARY, bids.NOT_EEG))


def search_folder(root: Path, folders: Folders, forced: str | None) -> tuple[list[Found], list[tuple[str, str]]]:
    """The recordings under `root`, and (name, reason) for each file left out that could be one."""
    skipped: dict[Path, str] = {}

    def skip(path: Path, reason: str) -> None:
        if reason != HIDDEN or _may_hide_recordings(path):
            skipped[path] = reason

    def is_leaf(folder: Path) -> bool:
        if any(marks <= folders.names(folder).keys() for marks in _OUTPUTS):
            skip(folder, "a store or a run, not recordings")
            return True
        return is_recording_folder(folder) or is_container(folder)

    paths = [path for path in walk(root, is_leaf=is_leaf, on_skip=skip) if path not in skipped]
    labels = set(filter(event_files.is_event_file, paths))
    found = {
        path: identify(path, root, folders, forced) for path in paths if path not in labels and is_signal_file(path)
    }
    claimed = {companion for item in found.values() for companion in item.entry.companions}
    present = sorted({item.entry.layout for item in found.values() if item.entry.layout})

    kept = []
    for path in paths:
        item, unread = found.get(path), None
        if str(path) in claimed or bids.is_metadata(path, folders):
            continue
        if path in labels:
            unread = "an event file, but no recording beside it has its name"
        elif item is None and not (unread := reason_not_read(path)):
            continue
        if reason := _reason_to_skip(path, item, root, folders, present, forced) or unread:
            skip(path, reason)
        elif item:
            kept.append(item)
    copies = _second_releases(kept)
    named = [(path.relative_to(root).as_posix(), reason) for path, reason in skipped.items()]
    return [item for item in kept if item.entry.name not in copies], [*named, *copies.items()]


def _may_hide_recordings(path: Path) -> bool:
    if os.path.isdir(path):  # noqa: PTH112 (never raises)
        return not _TOOL_FOLDER.fullmatch(path.name.lower())
    visible = path.name.lstrip(".")
    return "." in visible and is_signal_file(path.with_name(visible))


def _reason_to_skip(
    path: Path, item: Found | None, root: Path, folders: Folders, present: Sequence[str], forced: str | None
) -> str | None:
    """`item` is None for a file that no reader takes."""
    release = item.release if item else None
    if manifest.is_manifest(path):
        return "a manifest; give it as the source to use its people and labels"
    if path.name.upper().startswith("AAREADME"):
        return "a text about the corpus"
    if release and release.left_out:
        return release.left_out
    if not (release and release.in_derivatives) and (reason := bids.reason_to_skip(path, root, folders)):
        return reason
    if release is None:
        for name in present:
            if (auxiliary := CORPORA[name].auxiliary) and auxiliary.search(path.as_posix()):
                return f"comes with {name}, but {_AUXILIARY}"
    if forced and item and item.entry.layout is None:
        return f"{forced} has no {suffix_of(path)} files"
    return None


def _second_releases(found: Sequence[Found]) -> dict[str, str]:
    """Why to skip each file, by name, whose recording is also present in a better release."""
    groups = defaultdict(list)
    for entry, release, _ in found:
        if entry.layout and release:
            corpus, facts = CORPORA[entry.layout], {**entry.attributes, "subject": entry.subject}
            identity = tuple(facts.get(key, "").lower() for key in corpus.identity)
            groups[entry.layout, identity].append((corpus.releases.index(release), entry.name))
    reasons = {}
    for group in groups.values():
        best, original = min(group)
        reasons.update({name: f"another release of {original}" for rank, name in group if rank > best})
    return reasons
