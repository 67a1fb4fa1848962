"""Everything that one file's path, and the files around it, say about it."""

import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from jaxeeg.io import formats
from jaxeeg.io.corpora import recognise
from jaxeeg.io.corpora.contract import Release
from jaxeeg.io.folders import Folders, stem_of
from jaxeeg.io.recording import Entry
from jaxeeg.io.sources import bids
from jaxeeg.io.sources.events.pairing import named_after

# A bare letter counts only as a capital after a lower-case word, so "subjectA" is a person and "SUBJECTS" is not.
_SUBJECT = re.compile(
    r"(?<![a-z0-9])(?:sub-([a-z0-9]+)|(?:subject|subj|sub|participant|patient)(?:[-_ ]([a-z]{0,3}\d+)|(\d+))"
    r"|(?-i:[Ss]ubject[-_ ]?([A-Z]))(?![a-z0-9]))",
    re.IGNORECASE,
)
_SESSION = re.compile(r"(?<![a-z])(?:ses-([a-z0-9]+)|(?:session|sess|ses)[-_ ]?(\d+))", re.IGNORECASE)
_FOLDERS_ABOVE = 3  # as in sub-01/ses-1/eeg/


class Found(NamedTuple):
    entry: Entry
    release: Release | None
    anonymous: bool  # nothing names its person, so its own name stands in


def identify(path: Path, root: Path, folders: Folders, forced: str | None) -> Found:
    """The entry for a file of the source whose folder is `root`. Both paths are absolute."""
    inside = path.parts[len(root.parts) :] if path.parts[: len(root.parts)] == root.parts else ()
    name = "/".join(inside) or Path(os.path.relpath(path, root)).as_posix()
    subject, session = subject_and_session(inside or path.parts[-1:], root.parts if inside else path.parts[:-1])
    known = recognise(path, folders, forced)
    facts = dict(known.facts) if known else {}
    subject, session = facts.pop("subject", subject), facts.get("session", session)

    corpus, attributes = root.name or "recordings", {}
    companions = [*formats.companions(path), *(known.corpus.companions(path, folders) if known else ())]
    if bids.is_recording(path):
        attributes = {**bids.participant_facts(path, folders), **bids.name_facts(path)}
        companions += bids.sidecars_of(path, folders)
        corpus = bids.dataset_name(path, folders) or corpus
    companions += named_after(path, folders)

    entry = Entry(
        path=str(path),
        name=name,
        corpus=known.corpus.name if known else corpus,
        subject=subject or name.removesuffix(path.name) + stem_of(path.name),
        session=session,
        layout=known.corpus.name if known else None,
        companions=tuple(dict.fromkeys(map(str, companions))),
        attributes={**attributes, **facts},
    )
    return Found(entry, known.release if known else None, anonymous=not subject)


def subject_and_session(inside: Sequence[str], above: Sequence[str]) -> tuple[str, str]:
    """The ids in a path, empty where there is none. `inside` are its parts within the source, `above` the rest."""
    return _id_in(_SUBJECT, inside, above), _id_in(_SESSION, inside, above)


def _id_in(pattern: re.Pattern[str], inside: Sequence[str], above: Sequence[str]) -> str:
    # A folder outside the source counts only by its whole name, or "subject1_project" would make everyone one person.
    matches = [*map(pattern.search, reversed(inside)), *map(pattern.fullmatch, reversed(above[-_FOLDERS_ABOVE:]))]
    return next((match[match.lastindex or 0] for match in matches if match), "")
