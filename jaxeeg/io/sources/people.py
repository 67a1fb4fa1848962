"""Who a recording belongs to, when only its path can tell."""

import re
from collections.abc import Sequence

# A bare letter counts only as a capital after a lower-case word, so "subjectA" is a person and "SUBJECTS" is not.
_SUBJECT = re.compile(
    r"(?<![a-z0-9])(?:sub-([a-z0-9]+)|(?:subject|subj|sub|participant|patient)(?:[-_ ]([a-z]{0,3}\d+)|(\d+))"
    r"|(?-i:[Ss]ubject[-_ ]?([A-Z]))(?![a-z0-9]))",
    re.IGNORECASE,
)
_SESSION = re.compile(r"(?<![a-z])(?:ses-([a-z0-9]+)|(?:session|sess|ses)[-_ ]?(\d+))", re.IGNORECASE)
_FOLDERS_ABOVE = 3  # as in sub-01/ses-1/eeg/


def subject_and_session(inside: Sequence[str], above: Sequence[str]) -> tuple[str, str]:
    """The ids in a path, empty where there is none. `inside` are its parts within the source, `above` the rest."""
    return _id_in(_SUBJECT, inside, above), _id_in(_SESSION, inside, above)


def _id_in(pattern: re.Pattern[str], inside: Sequence[str], above: Sequence[str]) -> str:
    # A folder outside the source counts only by its whole name, or "subject1_project" would make everyone one person.
    matches = [*map(pattern.search, reversed(inside)), *map(pattern.fullmatch, reversed(above[-_FOLDERS_ABOVE:]))]
    return next((match[match.lastindex or 0] for match in matches if match), "")
