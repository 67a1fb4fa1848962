"""Getting a valid description of an electrode out of a language model."""

import contextlib
import json
import re
from typing import Any

import pydantic

from jaxeeg.errors import RunError
from jaxeeg.methods.case.descriptions import FORMAT_VERSION, WORD_LIMIT, Description, faults
from jaxeeg.methods.case.providers import Reply
from jaxeeg.methods.case.service import RESUME, Service
from jaxeeg.progress import log
from jaxeeg.system import files

ASKS = 3
TOKEN_LIMIT = 4096  # Far more than a description needs, because a model's reasoning counts against it.

INSTRUCTIONS = f"""\
You write short reference notes on scalp EEG electrodes, from the standpoint of a researcher in functional \
neuroanatomy. A sentence encoder turns each note into a vector that tells a classifier what the electrode is likely to \
record during one task. The notes have no medical use.

Take the head to be an adult's, and read labels by the 10-20, 10-10 and 10-05 systems: odd numbers lie on the left, \
even numbers on the right, and z on the midline. An electrode blends a wide patch of cortex, so say what it lies \
roughly over. Keep to well-established findings. If the site has little to do with the task, or mostly picks up eye or \
muscle activity, say that. If you cannot place a label, answer "unknown" instead of guessing.

Answer with one JSON object and nothing else. It has exactly these keys:
- "electrode": the label, as given
- "hemisphere": "left", "right", "midline" or "unknown"
- "lobe": "frontal", "central", "parietal", "temporal", "occipital" or "unknown"
- "approx_region": a few words naming what lies beneath
- "primary_functions": a list of short phrases, on what that region does whatever the task
- "task_relevance": one or two sentences on the activity to expect there during this task
- "embedding_text": a summary of {WORD_LIMIT} words at most that stands alone. Give the side, the region and the role \
in the task, and what sets this site apart from its neighbours and from its mirror image.
"""


class _UnusableReplyError(Exception):
    """Says what was wrong, in words that are passed back to the model."""


def description_of(electrode: str, task: str, service: Service) -> Description:
    """The model's description, from the cache if this very question has been answered before."""
    question = f"Task: {task}\nElectrode: {electrode}"
    identity = files.digest([FORMAT_VERSION, service.url, service.model, INSTRUCTIONS, question])
    cache = files.cache_folder() / "case" / "replies" / f"{identity}.json"
    with contextlib.suppress(OSError, pydantic.ValidationError):
        return Description.model_validate_json(cache.read_bytes())
    description = _ask_until_valid(electrode, question, service)
    try:
        files.write_json(cache, description.model_dump())
    except OSError as error:
        log.warning("Cannot cache the reply in %s (%s). Set JAXEEG_CACHE to a writable folder.", cache, error.strerror)
    return description


def _ask_until_valid(electrode: str, question: str, service: Service) -> Description:
    token_limit, correction = TOKEN_LIMIT, ""
    for _ in range(ASKS):
        reply = service.ask(INSTRUCTIONS, question + correction, token_limit)
        try:
            return _description_in(reply, electrode)
        except _UnusableReplyError as error:
            fault = str(error)
        log.info("The reply for %s was unusable: %s.", electrode, fault)
        # A fresh question, since the APIs reject an empty turn and a refusal left in the history tends to repeat.
        correction = f"\n\nAn earlier answer could not be used: {fault}. Give just the JSON object."
        if reply.truncated:
            token_limit *= 2
    raise RunError(
        f"{service.model} gave no usable description of {electrode} in {ASKS} tries; the last time, {fault}. "
        f"Try another --model, or reword --task. {RESUME}"
    )


def _description_in(reply: Reply, electrode: str) -> Description:
    if reply.refused:
        raise _UnusableReplyError("the request was refused")
    if reply.truncated:
        raise _UnusableReplyError("the answer was cut off at the token limit")
    if not reply.text.strip():
        raise _UnusableReplyError("the answer was empty")
    fields = {name: value for name, value in _json_in(reply.text).items() if name in Description.model_fields}
    try:
        description = Description.model_validate(fields)
    except pydantic.ValidationError as error:
        raise _UnusableReplyError(faults(error)) from None
    if description.electrode.casefold() != electrode.casefold():
        raise _UnusableReplyError(f"it described another electrode than {electrode}")
    return description.model_copy(update={"electrode": electrode})


def _json_in(text: str) -> dict[str, Any]:
    """The first object that names an electrode. Models wrap it in code fences, prose or visible reasoning."""
    answer = text.rpartition("</think>")[2]
    for brace in re.finditer(r"\{", answer):
        with contextlib.suppress(json.JSONDecodeError):
            found, _ = json.JSONDecoder(strict=False).raw_decode(answer, brace.start())
            if "electrode" in found:
                return found
    raise _UnusableReplyError('the answer held no JSON object with an "electrode" key')
