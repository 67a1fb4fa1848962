"""Electrode descriptions: the seven fields, and the JSON file that holds a set of them."""

import json
from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, Any, Literal

import pydantic

from jaxeeg.errors import InputError, listed
from jaxeeg.io.channels.names import canonical_name
from jaxeeg.io.tables.text import read_text

FORMAT_VERSION = 1
WORD_LIMIT = 60
FILE_NAME = "descriptions.json"
SHIPPED = Path(__file__).with_name("motor-imagery") / FILE_NAME


def described_name(label: str) -> str:
    """The canonical name, so that `T3` finds `T7`. A label outside the known systems stays as it is."""
    ends = [canonical_name(end) for end in label.split("-")]
    if len(ends) == 2 and all(ends):  # Alone, `C3-A1` would lose its second end and be confused with `C3-A2`.
        return f"{ends[0]}-{ends[1]}"
    return canonical_name(label) or label.strip()


def electrodes_in(channel: str) -> list[str]:
    """The two ends of a bipolar channel, or else the one electrode."""
    name = described_name(channel)
    ends = name.split("-")
    return ends if len(ends) == 2 and all(map(canonical_name, ends)) else [name]


def _single_spaced(text: str) -> str:
    if not text.split():
        raise ValueError("is empty")
    return " ".join(text.split())


def _lower_case(value: object) -> object:
    return value.strip().lower() if isinstance(value, str) else value


Phrase = Annotated[str, pydantic.AfterValidator(_single_spaced)]
_AnyCase = pydantic.BeforeValidator(_lower_case)


class Description(pydantic.BaseModel):
    """One electrode, in the paper's seven fields. Only `embedding_text` is encoded."""

    model_config = pydantic.ConfigDict(frozen=True, extra="forbid")

    electrode: Annotated[Phrase, pydantic.AfterValidator(described_name)]
    hemisphere: Annotated[Literal["left", "right", "midline", "unknown"], _AnyCase]
    lobe: Annotated[Literal["frontal", "central", "parietal", "temporal", "occipital", "unknown"], _AnyCase]
    approx_region: Phrase
    primary_functions: tuple[Phrase, ...]
    task_relevance: Phrase
    embedding_text: Phrase

    @pydantic.field_validator("primary_functions", mode="before")
    @classmethod
    def _one_phrase_is_a_list(cls, value: object) -> object:
        if value == []:
            raise ValueError("is empty")
        return [value] if isinstance(value, str) else value

    @pydantic.field_validator("embedding_text")
    @classmethod
    def _within_the_word_limit(cls, text: str) -> str:
        if (words := len(text.split())) > WORD_LIMIT:
            raise ValueError(f"has {words} words, and the limit is {WORD_LIMIT}")
        return text


class DescriptionSet(pydantic.BaseModel):
    """The content of a descriptions file."""

    model_config = pydantic.ConfigDict(frozen=True, extra="forbid")

    format_version: int = FORMAT_VERSION
    task: str | None = None
    source: str | None = None  # who or what wrote the text
    encoder: Phrase | None = None
    electrodes: tuple[Description, ...]

    @property
    def texts(self) -> list[str]:
        return [entry.embedding_text for entry in self.electrodes]

    def rows_for(self, channels: Iterable[str], path: Path) -> list[list[int]]:
        """For each channel, the index of its description, or those of its two ends. `path` is for the message."""
        index = {entry.electrode.casefold(): row for row, entry in enumerate(self.electrodes)}
        names = [
            [described_name(channel)] if described_name(channel).casefold() in index else electrodes_in(channel)
            for channel in channels
        ]
        missing = dict.fromkeys(name for ends in names for name in ends if name.casefold() not in index)
        if missing:
            raise InputError(
                f"{path} has no description of {listed(missing)}. Run `jaxeeg describe --data SOURCE --out DIR` and "
                "set case.descriptions to DIR, or add the entries to a copy of the file."
            )
        return [[index[name.casefold()] for name in ends] for ends in names]


def locate(descriptions: str | None) -> Path:
    """The descriptions file that a setting names."""
    if descriptions is None:
        return SHIPPED
    path = Path(descriptions).expanduser()
    file = path / FILE_NAME if path.is_dir() else path
    if file.is_file():
        return file
    if descriptions == SHIPPED.parent.name:
        return SHIPPED
    raise InputError(f"{file} does not exist. Name a descriptions file, or a folder that `jaxeeg describe` wrote.")


def read_descriptions(path: Path) -> DescriptionSet:
    """Reads and checks a descriptions file. A bare list of entries is accepted too."""
    content = _read_json(path)
    if isinstance(content, list):
        content = {"electrodes": content}
    if not isinstance(content, dict) or not isinstance(content.get("electrodes"), list) or not content["electrodes"]:
        raise InputError(f'{path} holds no descriptions. It needs an "electrodes" list, as `jaxeeg describe` writes.')
    if (version := content.get("format_version", FORMAT_VERSION)) not in (FORMAT_VERSION, str(FORMAT_VERSION)):
        raise InputError(f"{path} has format version {version!r}; this jaxeeg reads {FORMAT_VERSION}. Upgrade jaxeeg.")
    entries = [_checked_entry(entry, number, path) for number, entry in enumerate(content["electrodes"], start=1)]
    counts = Counter(entry.electrode.casefold() for entry in entries)
    if repeated := dict.fromkeys(entry.electrode for entry in entries if counts[entry.electrode.casefold()] > 1):
        raise InputError(f"{path} describes {listed(repeated)} more than once, perhaps under an older name. Keep one.")
    try:
        return DescriptionSet.model_validate({**content, "electrodes": entries})
    except pydantic.ValidationError as error:
        raise InputError(f"{path}: {faults(error)}. Correct the file.") from None


def faults(error: pydantic.ValidationError) -> str:
    """What failed validation, in words that a person or a language model can act on."""
    sentences = []
    for fault in error.errors():
        field = fault["loc"][0] if fault["loc"] else "the entry"
        if fault["type"] == "missing":
            sentences.append(f"{field} is missing")
        elif fault["type"] == "extra_forbidden":
            sentences.append(f"{field!r} is not a known field")
        elif fault["type"] == "value_error":
            sentences.append(f"{field} {fault['ctx']['error']}")
        else:
            sentences.append(f"{field} is {fault['input']!r:.60} ({fault['msg']})")
    return "; ".join(sentences)


def _checked_entry(entry: object, number: int, path: Path) -> Description:
    try:
        return Description.model_validate(entry)
    except pydantic.ValidationError as error:
        label = f" ({entry['electrode']})" if isinstance(entry, dict) and entry.get("electrode") else ""
        raise InputError(f"{path}, entry {number}{label}: {faults(error)}. Correct that entry.") from None


def _read_json(path: Path) -> Any:
    def without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        if repeated := [key for key, count in Counter(key for key, _ in pairs).items() if count > 1]:
            raise InputError(f"{path} gives {repeated[0]!r} twice in one object. Keep one.")
        return dict(pairs)

    try:
        return json.loads(read_text(path), object_pairs_hook=without_repeats, strict=False)
    except json.JSONDecodeError as error:
        raise InputError(
            f"{path} is not valid JSON at line {error.lineno}, column {error.colno}: {error.msg}. Correct it there; "
            "JSON takes straight double quotes, and no comments or trailing commas."
        ) from None
