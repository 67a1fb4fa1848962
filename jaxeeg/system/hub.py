"""Models on the Hugging Face Hub, through its own client and so with its cache, token and offline mode."""

import functools
import re
import time
from pathlib import Path

from jaxeeg.errors import InputError

SCHEME = "hf://"
WEIGHT_SUFFIXES = (".safetensors", ".pth", ".pt", ".bin", ".ckpt")
_ADDRESS = re.compile(r"hf://(\w[\w.-]*/\w[\w.-]*)/?(?:@(\w[\w./-]*))?", re.ASCII)
_USUAL = ("config.json", "README.md", "model.safetensors")
_FRESH_SECONDS = 60  # a job opens its model several times, and need not ask the Hub each time


def download(address: str) -> Path:
    """The cached folder of `hf://ORG/REPO[@REVISION]`. Only weights, config and card are fetched, and never code."""
    return _download(address, time.monotonic() // _FRESH_SECONDS)


@functools.lru_cache(8)
def _download(address: str, period: float) -> Path:
    import huggingface_hub

    if not (parts := _ADDRESS.fullmatch(address)) or ".." in address:
        shown = "An hf:// address with a password" if ":" in address.removeprefix(SCHEME) else address
        raise InputError(f"{shown} is not understood. Write hf://ORG/REPO or hf://ORG/REPO@REVISION.")
    fetch = functools.partial(huggingface_hub.snapshot_download, parts[1], revision=parts[2], ignore_patterns="*/*")
    try:
        folder = Path(fetch(allow_patterns=list(_USUAL)))
        if not (folder / _USUAL[-1]).exists():  # many repositories hold the same weights twice
            folder = Path(fetch(allow_patterns=[f"*{suffix}" for suffix in WEIGHT_SUFFIXES]))
    except Exception as error:  # its HTTP library's come through as well
        raise InputError(f"{address} {_problem(error)}") from None
    if not any(file.suffix in WEIGHT_SUFFIXES for file in folder.glob("*")):
        raise InputError(f"{address} holds no weights. Name a repository with a model.safetensors or a .pth file.")
    return folder


def _problem(error: BaseException) -> str:
    """In our own words, since the client's run to many lines, and may quote a signed link."""
    from huggingface_hub import errors

    causes: list[BaseException] = [error]
    while causes[-1].__cause__ is not None:
        causes.append(causes[-1].__cause__)
    token = "give your token with `hf auth login` or HF_TOKEN"
    by_hand = "or download its config.json and weights elsewhere and give their folder instead"
    known = {
        errors.GatedRepoError: f"is gated. Accept its terms on its page on the Hub, and {token}.",
        errors.RevisionNotFoundError: "has no such revision. After the @, name one of its branches, tags or commits.",
        errors.RepositoryNotFoundError: f"does not exist, or is private. Check the name, or {token}.",
        errors.OfflineModeIsEnabled: f"is not in the cache, and HF_HUB_OFFLINE is set. Unset that once, {by_hand}.",
        errors.HFValidationError: "is no valid name of a repository. Copy the name from its page on the Hub.",
    }
    if text := next((text for kind, text in known.items() if any(isinstance(own, kind) for own in causes)), None):
        return text
    if refusal := next((own for own in causes if isinstance(own, errors.HfHubHTTPError)), None):
        status = refusal.response.status_code
        return f"was refused with the status {status}. Try later, {token}, {by_hand}."
    if isinstance(error, OSError) and error.strerror and not isinstance(error, ConnectionError):
        return f"cannot be written to the Hub's cache: {error.strerror}. Set HF_HOME to a folder with room."
    return f"cannot be reached ({type(causes[-1]).__name__}), and is not in the cache. Check the network, {by_hand}."
