"""Finding a folder's recordings, and saying why other files that look like recordings are left out."""

from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

from jaxeeg.io import bids, event_files, manifest
from jaxeeg.io.corpora import CORPORA
from jaxeeg.io.entries import Found, identify
from jaxeeg.io.folders import Folders, walk
from jaxeeg.io.formats import is_recording_folder, is_signal_file
from jaxeeg.io.formats.names import suffix_of

# What this program writes, by the files that mark such a folder. People often keep it beside their recordings.
_OUTPUTS = ({"store.json", "shards"}, {"config.toml", "metrics.jsonl"}, {"config.toml", "result.json"})

AUXILIARY = "is not one of its recordings"


def search_folder(root: Path, folders: Folders, forced: str | None) -> tuple[list[Found], list[tuple[str, str]]]:
    """The recordings under `root`, and (name, reason) for each file left out."""
    skipped: list[tuple[str, str]] = []

    def skip(path: Path, reason: str) -> None:
        skipped.append((path.relative_to(root).as_posix(), reason))

    def is_leaf(folder: Path) -> bool:
        if any(marks <= folders.names(folder).keys() for marks in _OUTPUTS):
            skip(folder, "a store or a run, not recordings")
            return True
        return is_recording_folder(folder)

    members = walk(root, is_leaf=is_leaf, on_skip=skip)
    paths = [path for path in members if is_signal_file(path) or event_files.is_event_file(path)]
    found = [identify(path, root, folders, forced) for path in paths]
    claimed = {companion for item in found for companion in item.entry.companions}
    present = sorted({item.entry.layout for item in found if item.entry.layout})

    kept = []
    for path, item in zip(paths, found, strict=True):
        if item.entry.path in claimed:
            continue
        if reason := _reason_to_skip(path, item, root, folders, present, forced):
            skip(path, reason)
        else:
            kept.append(item)
    copies = _second_releases(kept)
    return [item for item in kept if item.entry.name not in copies], [*skipped, *copies.items()]


def _reason_to_skip(
    path: Path, item: Found, root: Path, folders: Folders, present: Sequence[str], forced: str | None
) -> str | None:
    if event_files.is_event_file(path):
        return "an event file, but no recording beside it has its name"
    if manifest.is_manifest(path):
        return "a manifest; give it as the source to use its people and labels"
    if path.name.upper().startswith("AAREADME"):
        return "a text about the corpus"
    if item.release and item.release.left_out:
        return item.release.left_out
    if not (item.release and item.release.in_derivatives) and (reason := bids.reason_to_skip(path, root, folders)):
        return reason
    if item.release is None:
        for name in present:
            if (auxiliary := CORPORA[name].auxiliary) and auxiliary.search(path.as_posix()):
                return f"comes with {name}, but {AUXILIARY}"
    if forced and item.entry.layout is None:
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
