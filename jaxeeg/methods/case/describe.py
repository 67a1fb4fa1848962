"""The `describe` job: electrode descriptions for CASE, and their vectors."""

import json
from pathlib import Path

from jaxeeg.errors import InputError, listed
from jaxeeg.methods.case import encoding
from jaxeeg.methods.case.asking import description_of
from jaxeeg.methods.case.descriptions import FILE_NAME, DescriptionSet, electrodes_in, locate, read_descriptions
from jaxeeg.methods.case.service import Service
from jaxeeg.methods.case.settings import DescribeConfig
from jaxeeg.progress import log
from jaxeeg.system import files


def describe(config: DescribeConfig) -> Path:
    """Writes the descriptions and, given an encoder, their vectors. Returns the folder, for `case.descriptions`."""
    target = config.out / FILE_NAME
    try:
        config.out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot make the folder {config.out} ({error.strerror}). Choose another --out.") from None
    if config.descriptions is None:
        source, descriptions = target, _ask(config)
    else:
        source = locate(config.descriptions)
        descriptions = read_descriptions(source)
        descriptions.rows_for(config.electrodes, source)
    _refuse_to_lose_text(target, descriptions)
    if config.encoder:
        vectors = encoding.sentence_vectors(descriptions, source, config.encoder)
        encoding.write_vectors(encoding.vectors_beside(target), config.encoder, descriptions.texts, vectors)
    content = {**descriptions.model_dump(), "encoder": config.encoder or descriptions.encoder}
    # People edit this file, so accented and Greek letters stay readable.
    files.write_text(target, json.dumps(content, indent=2, ensure_ascii=False) + "\n")
    return config.out


def _ask(config: DescribeConfig) -> DescriptionSet:
    names = {name.casefold(): name for channel in config.electrodes for name in electrodes_in(channel) if name}
    task = config.task.strip()
    if not names:
        raise InputError("There is nothing to describe. Give --electrodes A,B, --data SOURCE or --descriptions FILE.")
    if not task:
        raise InputError("--task is empty. Say in a sentence what the people in the recordings do.")
    service = Service(config)
    if config.encoder and not encoding.can_encode():  # Said before any request is paid for.
        raise InputError(
            f"The encoder {config.encoder} needs sentence-transformers. {encoding.INSTALL_THE_EXTRA}, "
            "or pass --encoder none to write only the text."
        )
    entries = []
    for number, name in enumerate(names.values(), start=1):
        log.info("Describing %s (%d of %d)", name, number, len(names))
        entries.append(description_of(name, task, service))
    return DescriptionSet(task=task, source=f"model-written by {service.model}", electrodes=tuple(entries))


def _refuse_to_lose_text(target: Path, descriptions: DescriptionSet) -> None:
    """The file in the output folder may hold someone's edits."""
    if not target.exists():
        return
    if lost := [old.electrode for old in read_descriptions(target).electrodes if old not in descriptions.electrodes]:
        raise InputError(
            f"{target} has descriptions of {listed(lost)} that this run would replace or drop. Choose another --out, "
            f"or pass --descriptions {target} to encode that file as it is."
        )
