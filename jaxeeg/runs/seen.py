"""Whom a run's models were trained on. The lists grow with the corpus, so a run keeps them once, not per checkpoint.

A checkpoint's card holds their first few entries, and names the file with all of them by its hash.
"""

import functools
import hashlib
import io
import json
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from jaxeeg.data.store.records import Records
from jaxeeg.evaluation.leaks import Seen
from jaxeeg.progress import log
from jaxeeg.runs.card import ModelCard
from jaxeeg.system import files
from jaxeeg.training.devices import hosts

FOLDER = "seen"
FORMAT_VERSION = 1
_INLINE = 16
_FIELDS = ("pretrained_on", "trained_on", "tuned_on")


def checkpoint_record(card: ModelCard, checkpoints: Path, pretrained_on: Records | None = None) -> dict[str, Any]:
    """What the checkpoints in this folder of a run carry. Every host must call it, and the leader writes the lists.

    `pretrained_on` is added to the card's own, and spares making a string of each name.
    """
    run = checkpoints.parent if checkpoints.name == "checkpoints" else checkpoints.parent.parent

    def lists() -> dict[str, Any]:
        texts = {name: _texts(getattr(card, name)) for name in _FIELDS}
        if pretrained_on is not None:
            earlier = texts["pretrained_on"]
            texts["pretrained_on"] = {
                "people": _joined(earlier["people"], pretrained_on.distinct("person").texts("person")),
                "recordings": _joined(earlier["recordings"], pretrained_on.texts("fingerprint")),
            }
        return {name: _kept(run, parts) for name, parts in texts.items()}

    return {"card": {**card.model_dump(mode="json", exclude=set(_FIELDS)), **hosts.on_leader(lists)}}


def card_of(record: dict[str, Any], checkpoints: Path) -> ModelCard:
    """The whole card of a checkpoint in this folder."""
    values = dict(record["card"])
    for name in _FIELDS:
        if "file" not in values.get(name, {}):
            continue
        values[name] = few = dict(values[name])
        file = few.pop("file")
        paths = [run / FOLDER / file for run in (checkpoints.parent, checkpoints.parent.parent, checkpoints)]
        for path in paths:
            try:
                values[name] = _read(path, path.stat().st_mtime_ns if isinstance(path, Path) else 0)
                break
            except OSError:
                continue
        else:
            log.warning(
                "%s is missing or damaged. It lists whom the model was trained on, so an overlap with test data can "
                "go unnoticed. Copy it from the run, or use `jaxeeg export` there.",
                paths[0 if checkpoints.name == "checkpoints" else 1],
            )
    return ModelCard(**values)


def _texts(seen: Seen) -> dict[str, Iterable[Sequence[bytes]]]:
    def chunks(names: Sequence[str]) -> Iterable[list[bytes]]:
        return ([json.dumps(name).encode() for name in names[i : i + 4096]] for i in range(0, len(names), 4096))

    return {"people": chunks(seen.people), "recordings": chunks(seen.recordings)}


def _joined(first: Iterable[Sequence[bytes]], second: Iterable[Sequence[bytes]]) -> Iterator[Sequence[bytes]]:
    known: set[bytes] = set()
    for texts in first:
        known.update(texts)
        yield texts
    yield from filter(None, ([text for text in texts if text not in known] for texts in second))


def _kept(run: Path, lists: dict[str, Iterable[Sequence[bytes]]]) -> dict[str, Any]:
    """A card's entry for these lists of JSON strings. Unless it holds them whole, they are written to the run."""
    content, is_long = io.BytesIO(), False
    entry: dict[str, Any] = {}
    content.write(b'{"format_version": %d' % FORMAT_VERSION)
    for key, chunks in lists.items():
        first: list[bytes] = []
        content.write(b', "%b": [' % key.encode())
        for texts in chunks:
            content.write(b"," * bool(first) + b",".join(texts))
            first += texts[: _INLINE + 1 - len(first)]
        content.write(b"]")
        entry[key], is_long = sorted(map(json.loads, first[:_INLINE])), is_long or len(first) > _INLINE
    content.write(b"}\n")
    if is_long:
        entry["file"] = _name(text := content.getvalue())
        path = run / FOLDER / entry["file"]
        if not (path.exists() and _name(path.read_bytes()) == path.name):
            path.parent.mkdir(parents=True, exist_ok=True)
            files.write_bytes(path, text)
    return entry


def _name(content: bytes) -> str:
    return f"{hashlib.sha256(content).hexdigest()[:24]}.json"


@functools.lru_cache(2)  # the folds of a run share their pretraining
def _read(path: Path, mtime_ns: int) -> Seen:
    if _name(content := path.read_bytes()) != path.name:
        raise OSError(f"{path} is damaged")
    lists = json.loads(content)
    files.check_version(path, "list of recordings", lists["format_version"], FORMAT_VERSION)
    return Seen(people=tuple(sorted(lists["people"])), recordings=tuple(sorted(lists["recordings"])))
