"""Rewrites the lines of signal tables that are not laid out as plain tables. Every line keeps its number."""

import collections
import functools
import re
from collections.abc import Callable, Iterable, Iterator, Sequence

Repair = Callable[[str], str]

MUSE_EEG = "/muse/eeg"
_MUSE_LINE = re.compile(r"\s*([\d.]+), ?(/[^,]*|[\w-]+/[^,]*)(?:,(.*))?")
_SPACED = re.compile(r"-?\d+(,\d+)?(, (-?\d+(,\d+)?|\d+:[\d:.,]+))+\s*")
_INNER_COMMA = re.compile(r"(?<=\d),(?=\d)")
_CELL_UNIT = re.compile(r"(?<=\d) ?(?:m?s|[uµμ]V)(?=\"?(?:[,;\t]|$))")
_SUMMARY = re.compile(
    r'[\s,;"|]*((?:grand |sub)?totals?|sum(?:me|a)?|somme|gesamt|mean|average|avg|median|min|max|std|st?dev|count)\b',
    re.IGNORECASE,
)
_MOST_SUMMARIES = 6


def find_repair(lines: Sequence[str]) -> Repair | None:
    """What turns each line of a table that starts with these into a plain one, if any is needed."""
    sample = [line for line in lines[:300] if line.strip() and len(line) < 10_000][-40:-1]
    if not sample:
        return None
    if muse := [match for line in lines[:2000] if MUSE_EEG in line and (match := _muse_sample(line))]:
        return functools.partial(_muse_row, width=muse[0][3].count(",") + 1)
    if all(line.startswith("[") and line.rstrip(", ").endswith("]") for line in sample):
        return lambda line: line.strip("[], ")  # printed lists
    if all(map(_SPACED.fullmatch, sample)) and _INNER_COMMA.search(sample[0]):
        return functools.partial(_INNER_COMMA.sub, ".")  # a space tells a separator from a decimal comma
    if all(map(_CELL_UNIT.search, sample)):
        return functools.partial(_CELL_UNIT.sub, "")
    for digits in range(2, 10):
        # Only decimals are padded with zeros, so they show that every other comma is a decimal mark.
        number = rf"(-?(?:0|[1-9]\d*)),(\d{{{digits}}})\b"
        if all(re.fullmatch(rf"({number},)+{number}", line) for line in sample) and re.search(r",0\d", "".join(sample)):
            return functools.partial(re.compile(number).sub, r"\1.\2")
    return None


def without_summaries(blocks: Iterable[list[str]], warnings: list[str]) -> Iterator[list[str]]:
    """Blanks the totals and averages that a spreadsheet has under the samples."""
    held: collections.deque[list[str]] = collections.deque()
    for lines in blocks:
        held.append(lines)
        if len(held) > 2:
            yield held.popleft()
    found = []
    for lines, index in ((block, index) for block in reversed(held) for index in reversed(range(len(block)))):
        if match := _SUMMARY.match(lines[index]):
            found.append((lines, index, match[1]))
        elif lines[index].strip(' \t,;"|`'):
            break
    # The same word on several lines is a label of samples.
    if len(found) == len({word for *_, word in found}) <= _MOST_SUMMARIES:
        for lines, index, word in found:
            lines[index] = ""
            warnings.append(f"The line {word!r} under the samples was left out.")
    yield from held


def _muse_sample(line: str) -> re.Match[str] | None:
    match = _MUSE_LINE.fullmatch(line)
    return match if match and match[2].endswith(MUSE_EEG) and match[3] else None


def _muse_row(line: str, width: int) -> str:
    """MuseLab and MusePlayer give each message a line: its time, its address and its values."""
    if match := _muse_sample(line):
        return f"{match[1]},{MUSE_EEG},{match[3]},"
    match = _MUSE_LINE.fullmatch(line)
    return f"{match[1]},,{',' * width}{match[2]}" if match and "/marker" in match[2].casefold() else ""
