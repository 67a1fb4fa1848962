"""Which three mental tasks spell each character."""

import itertools
import re
import string
from collections import Counter
from pathlib import Path

from jaxeeg.errors import InputError, listed
from jaxeeg.io.tables.cells import fold
from jaxeeg.io.tables.table import read_table
from jaxeeg.progress import log
from jaxeeg.settings import Settings
from jaxeeg.system import files

TASKS = ("feet", "tongue", "visual", "arithmetic")
EYES = ("closed", "open", "closed")  # in each stage
STAGES = ("stage1", "stage2", "stage3")
PLACEHOLDER = "_"  # stands for a trial that could not be read
_SPACE = "space"


class Codebook(Settings):
    characters: tuple[str, ...]
    codes: tuple[tuple[str, str, str], ...]  # each character's task in each stage

    @property
    def tasks(self) -> tuple[str, ...]:
        """The paper's first, then any others by name, so that the order of the rows does not matter."""
        used = {task for code in self.codes for task in code}
        return (*(task for task in TASKS if task in used), *sorted(used - set(TASKS)))

    def find(self, text: str) -> int | None:
        """The row of a character, written in either case."""
        wanted = character_in(text).casefold()
        return next((row for row, known in enumerate(self.characters) if known.casefold() == wanted), None)


def default_codebook() -> Codebook:
    """Reconstructed from the paper's Figure 2: stage two counts fastest, then stage three, then stage one."""
    codes = [(first, second, third) for first, third, second in itertools.product(TASKS, TASKS[1:], TASKS[1:])]
    return Codebook(characters=tuple(string.ascii_uppercase + string.digits), codes=tuple(codes))


def character_in(text: str) -> str:
    """What a cell or a marker stands for. Tables lose a bare space, and spreadsheets may write 7 as 7.0."""
    return " " if text.casefold() == _SPACE else re.sub(r"^'(?=[-=+@]$)|(?<=^\d)[.,]0+$", "", text)


def written(character: str) -> str:
    return _SPACE if character == " " else character


def load_codebook(location: str | Path | None) -> Codebook:
    """Reads a table with the columns `character`, `stage1`, `stage2` and `stage3`. None gives the default."""
    if location is None:
        return default_codebook()
    if not (path := Path(location)).is_file():
        raise InputError(f"The codebook {path} is not a file. `jaxeeg spell chart --out codebook.csv` writes one.")
    table = read_table(path, required=("character", *STAGES))
    characters: list[str] = []
    lines: dict[str, int] = {}
    owners: dict[tuple[str, ...], str] = {}
    for row in table.rows:
        where, character = f"{path}, line {row.line}", character_in(row["character"])
        code = tuple(fold(row[stage]) for stage in STAGES)
        if len(character) != 1 or character == PLACEHOLDER or not character.isprintable():
            raise InputError(
                f"{where}: {row['character']!r} cannot be spelled. Write one character, or the word {_SPACE}; "
                f"{PLACEHOLDER} is kept for damaged trials."
            )
        if "" in code:
            raise InputError(f"{where}: {character!r} has no task in {STAGES[code.index('')]}. Fill it in.")
        if (line := lines.setdefault(character.casefold(), row.line)) != row.line:
            raise InputError(f"{where}: {character!r} is on line {line} already, in either case. Remove one of them.")
        if (owner := owners.setdefault(code, character)) != character:
            raise InputError(
                f"{where}: {character!r} has the same tasks as {owner!r} on line {lines[owner.casefold()]} "
                f"({listed(code)}), so the two cannot be told apart. Change one."
            )
        characters.append(character)
    if len(characters) < 2:
        raise InputError(f"{path} lists {len(characters)} character(s), and a speller needs two or more. Add rows.")
    uses = Counter(task for code in owners for task in code)
    strays = [task for task, count in uses.items() if count == 1 and task not in TASKS]
    rare = [f"{path}: the task {task!r} is used once. Is it mistyped?" for task in strays]
    for warning in (*table.warnings, *rare):
        log.warning("%s", warning)
    return Codebook.model_validate({"characters": characters, "codes": list(owners)})


def write_codebook(path: Path, codebook: Codebook) -> None:
    rows = ((written(character), *code) for character, code in zip(codebook.characters, codebook.codes, strict=True))
    files.write_csv(path, ("character", *STAGES), rows)
