"""Sentence vectors of descriptions: stored ones while they match the text, else from a frozen encoder."""

import contextlib
import hashlib
import importlib.util
import json
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import safetensors
import safetensors.numpy

from jaxeeg.errors import InputError, install_the_extra, listed
from jaxeeg.methods.case.descriptions import SHIPPED, DescriptionSet
from jaxeeg.methods.case.settings import DEFAULT_ENCODER
from jaxeeg.progress import log
from jaxeeg.system import files

FORMAT_VERSION = 1
INSTALL_THE_EXTRA = install_the_extra("text")


@dataclass(frozen=True)
class StoredVectors:
    """A vectors file. Rows are found by a digest of their text, so an edited text has no row."""

    encoder: str
    by_digest: dict[str, np.ndarray]

    def has(self, text: str) -> bool:
        return _digest(text) in self.by_digest


def vectors_beside(descriptions: Path) -> Path:
    return descriptions.with_suffix(".safetensors")


def write_vectors(path: Path, encoder: str, texts: Sequence[str], vectors: np.ndarray) -> None:
    """Stores `vectors` (texts, width) as float16."""
    header = {"format_version": FORMAT_VERSION, "encoder": encoder, "texts": [_digest(text) for text in texts]}
    # One metadata entry, because safetensors writes several in an arbitrary order.
    content = safetensors.numpy.save({"vectors": vectors.astype(np.float16)}, metadata={"jaxeeg": json.dumps(header)})
    files.write_bytes(path, content)


def read_vectors(path: Path) -> StoredVectors:
    remedy = "Delete it, and make it again with `jaxeeg describe --descriptions FILE --out DIR`."
    try:
        with safetensors.safe_open(path, framework="numpy") as file:
            header, vectors = json.loads(file.metadata()["jaxeeg"]), file.get_tensor("vectors")
        version = header["format_version"]
        if version == FORMAT_VERSION and vectors.ndim == 2 and np.isfinite(vectors).all():
            return StoredVectors(header["encoder"], dict(zip(header["texts"], vectors, strict=True)))
    except (safetensors.SafetensorError, OSError, KeyError, TypeError, ValueError):
        version = FORMAT_VERSION
    if version != FORMAT_VERSION:
        raise InputError(f"{path} has format version {version!r}; this jaxeeg reads {FORMAT_VERSION}. {remedy}")
    raise InputError(f"{path} is damaged, or is not a file of description vectors. {remedy}")


def sentence_vectors(descriptions: DescriptionSet, path: Path, encoder: str | None) -> np.ndarray:
    """(descriptions, width) float16, of unit length, for the descriptions read from `path`."""
    stored = read_vectors(vectors_beside(path)) if vectors_beside(path).exists() else None
    encoder = encoder or descriptions.encoder or (stored.encoder if stored else None)
    if encoder is None:
        raise InputError(
            f"{path} has no vectors beside it and names no encoder. Run `jaxeeg describe --descriptions {path} "
            f"--out DIR` and set case.descriptions to DIR, or set case.encoder, for example to {DEFAULT_ENCODER}."
        )
    texts = descriptions.texts
    identity = _digest(json.dumps([_identity(encoder), texts]))
    cache = files.cache_folder() / "case" / "vectors" / f"{identity}.safetensors"
    for candidate in (stored, _if_readable(vectors_beside(SHIPPED)), _if_readable(cache)):
        if candidate and candidate.encoder == encoder and all(map(candidate.has, texts)):
            return np.stack([candidate.by_digest[_digest(text)] for text in texts])

    reason = f"{path} has no vectors from {encoder}"
    if stored and stored.encoder == encoder:
        edited = [entry.electrode for entry in descriptions.electrodes if not stored.has(entry.embedding_text)]
        reason = f"In {path}, the text of {listed(edited)} no longer matches the stored vectors"
    if not can_encode():
        raise InputError(f"{reason}, and encoding needs sentence-transformers. {INSTALL_THE_EXTRA}.")
    log.info("%s; encoding the descriptions.", reason)
    vectors = encode(texts, encoder)
    with contextlib.suppress(OSError):  # A read-only cache only costs time.
        write_vectors(cache, encoder, texts, vectors)
    return vectors


def can_encode() -> bool:
    return importlib.util.find_spec("sentence_transformers") is not None


def encode(texts: Sequence[str], encoder: str) -> np.ndarray:
    """(texts, width) float16, of unit length. Rounded as stored vectors are, so that a rerun sees the same values."""
    from sentence_transformers import SentenceTransformer  # Imports PyTorch, which the base install lacks.

    try:
        model = SentenceTransformer(encoder, device="cpu")  # The accelerator belongs to JAX.
    except (OSError, ValueError) as error:
        cause = str(error).strip().partition("\n")[0]
        raise InputError(
            f"Cannot load the encoder {encoder!r} ({cause}). Name a sentence-transformers model that this machine "
            "can download, or a folder that holds one."
        ) from None
    vectors = model.encode(list(texts), normalize_embeddings=True, show_progress_bar=False)
    return np.asarray(vectors, dtype=np.float16)


def _if_readable(path: Path) -> StoredVectors | None:
    try:
        return read_vectors(path)
    except InputError:
        return None


def _identity(encoder: str) -> list[object]:
    """What the cache knows an encoder by. A local folder can be retrained under the same name."""
    parts = sorted(part for part in Path(encoder).rglob("*") if part.is_file()) if Path(encoder).is_dir() else []
    return [encoder, *((str(part.resolve()), part.stat().st_mtime_ns) for part in parts)]


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode(errors="backslashreplace")).hexdigest()[:24]
