"""What a run was trained on, in the forms that run folders and model cards keep."""

import hashlib
import json
import zlib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from jaxeeg.data.examples import Examples
from jaxeeg.data.store.records import Record, Records
from jaxeeg.system import files


def data_identity(records: Iterable[Record], *more: Any) -> dict[str, Any]:
    """What a resumed run must find unchanged. `more` is plain data, such as labels."""
    if not isinstance(records, Records):  # loose ones may have been altered, as the speller alters sessions
        rows = [(r.entry.person, r.entry.session, r.place.key, r.place.fingerprint, r.place.usable) for r in records]
        return {"recordings": len(rows), "digest": files.digest([rows, *more])}
    # The same digest, from the store's text of those rows.
    digest = hashlib.sha256(b"[[")
    for number, texts in enumerate(records.texts("identity")):
        digest.update(b", " * bool(number) + b", ".join(texts))
    digest.update(("]" + "".join(f", {json.dumps(value, sort_keys=True)}" for value in more) + "]").encode())
    return {"recordings": len(records), "digest": digest.hexdigest()[:24]}


def examples_identity(examples: Examples, start: Any, pretrained: str | None = None) -> dict[str, Any]:
    """The same for labelled windows and the weights that training starts from, those of a trained model."""
    arrays = examples.owners, examples.starts, examples.labels, examples.trials, examples.given
    weights: Any = (
        sorted((name, zlib.crc32(array.tobytes())) for name, array in start.weights.items()) if start else None
    )
    if pretrained and not start:  # a file of released weights
        weights = zlib.crc32(Path(pretrained).read_bytes())
    return data_identity(examples.records, examples.classes, [array.tolist() for array in arrays], weights)
