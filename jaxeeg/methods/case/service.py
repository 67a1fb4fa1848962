"""Talking to a language-model service: its address, its key, and retries."""

import contextlib
import email.utils
import http.client
import json
import os
import random
import re
import ssl
import time
import urllib.error
import urllib.parse
import urllib.request
from dataclasses import dataclass
from email.message import Message
from typing import Any

from jaxeeg.errors import InputError, RunError
from jaxeeg.methods.case.providers import PROVIDERS, Reply
from jaxeeg.methods.case.settings import DescribeConfig
from jaxeeg.progress import log
from jaxeeg.version import __version__

ATTEMPTS = 6
TIMEOUT_SECONDS = 600.0
LONGEST_WAIT_SECONDS = 300.0
RESUME = "Run the same command again to go on; finished electrodes are cached."
_LONGEST_EXCERPT = 500
_TELLING_CHARACTERS = 12  # of a key; a word that holds as many in a row is hidden
# An account that is out of credit or quota, which no pause of minutes clears.
# Only the wording tells: these arrive as 429, like a rate limit, as 400, like a mistake, or as 403, like a bad key.
# "Exceeded your current quota" and "billing" are left out, because limits per minute are worded so too.
_USED_UP = (
    r"reached your (specified )?(workspace )?API usage limits",  # Anthropic
    r"spend(ing)?[ _](limit|cap)|usage_limit_(reached|exceeded)",  # Anthropic, OpenAI, Gemini, xAI
    r"credit[ _]balance|billing_error|billing_hard_limit",  # Anthropic, OpenAI
    r"insufficient[ _](quota|balance|credits|funds)|exceeded_current_quota",  # OpenAI, DeepSeek, Moonshot
    r"credits are depleted|PerDayPer",  # Gemini
    r"key limit exceeded|free-models-per-day",  # OpenRouter
    r"budget_(exceeded|exhausted)|budget has been exceeded",  # LiteLLM, Mistral
)


@dataclass(frozen=True)
class _Response:
    status: int
    headers: Message
    text: str


class _NoRedirects(urllib.request.HTTPRedirectHandler):
    """A redirect would carry the key to an address that the user did not choose."""

    def redirect_request(self, *_: Any, **__: Any) -> None:
        return None


class Service:
    """One model at one address. The key is read when a request is due, so cached work needs none."""

    def __init__(self, config: DescribeConfig) -> None:
        self._provider = PROVIDERS[config.provider]
        self._provider_name = config.provider
        model = config.model or self._provider.default_model
        if not model:
            raise InputError(f"The provider {config.provider!r} has no default model. Name one with --model.")
        self.model = model
        self.url = self._provider.endpoint(_checked_address(config.base_url or self._provider.base_url))
        at_the_provider = self.url == self._provider.endpoint(self._provider.base_url)
        self.key_variable = config.key_variable or (self._provider.key_variable if at_the_provider else None)
        local = urllib.parse.urlsplit(self.url).hostname in ("localhost", "127.0.0.1", "::1")
        self._opener = urllib.request.build_opener(_NoRedirects, urllib.request.ProxyHandler({} if local else None))

    def ask(self, system: str, question: str, token_limit: int) -> Reply:
        key = self._key()
        headers = {"Content-Type": "application/json", "User-Agent": f"jaxeeg/{__version__}"}
        body = json.dumps(self._provider.request(self.model, system, question, token_limit)).encode()
        text = self._post_with_retries(body, headers | self._provider.headers(key), key)
        try:
            return self._provider.reply(json.loads(text))
        except (ValueError, LookupError, TypeError, AttributeError):
            self._check_allowance(200, text, key)  # Gateways pass an error on under this status.
            raise InputError(
                f"{self.url} did not answer as the {self._provider_name} API does: {_excerpt(text, key)!r}. "
                "Check --base-url and --provider."
            ) from None

    def _key(self) -> str | None:
        if self.key_variable is None:
            return None
        # A key pasted in place of the variable's name must not be echoed.
        shown = self.key_variable if re.fullmatch(r"[A-Z_][A-Z0-9_]*", self.key_variable) else "given"
        key = os.environ.get(self.key_variable, "").strip()
        if not key:
            raise InputError(
                f"The environment variable {shown} is not set. Put the key in it, or give --key-variable the name of "
                "a variable that holds the key."
            )
        if not re.fullmatch(r"[!-~]+", key):
            raise InputError(
                f"The environment variable {shown} holds spaces or unusual characters. Copy the key again."
            )
        return key

    def _post_with_retries(self, body: bytes, headers: dict[str, str], key: str | None) -> str:
        for attempt in range(1, ATTEMPTS + 1):
            wait = 2.0 ** (attempt - 1) * random.uniform(0.75, 1.0)
            try:
                response = self._post(body, headers)
            except (OSError, http.client.HTTPException) as error:
                cause = getattr(error, "reason", error)
                trouble = f"Cannot reach {self.url} ({_excerpt(str(cause), key)})"
                if isinstance(cause, ssl.SSLCertVerificationError):
                    raise InputError(
                        f"{trouble}. Check --base-url, or set SSL_CERT_FILE to your certificates."
                    ) from None
            else:
                if 200 <= response.status < 300:
                    return response.text
                self._check_allowance(response.status, response.text, key)
                trouble = f"{self.url} answered {response.status}"
                if response.status != 401:  # Its message can quote part of the key.
                    trouble += f" ({_excerpt(_error_message(response.text), key) or 'no message'})"
                if not _worth_retrying(response):
                    raise self._final_error(response, trouble)
                wait = max(wait, _requested_wait(response.headers))
            if wait > LONGEST_WAIT_SECONDS:
                raise RunError(f"{trouble}, and asks for a wait of {wait:.0f} s. {RESUME}")
            if attempt < ATTEMPTS:
                log.warning("%s; trying again in %.0f s.", trouble, wait)
                time.sleep(wait)
        raise RunError(f"{trouble}, after {ATTEMPTS} attempts. Check the address and that the service is up. {RESUME}")

    def _check_allowance(self, status: int, text: str, key: str | None) -> None:
        if status == 402 or re.search("|".join(_USED_UP), text, re.IGNORECASE):
            raise RunError(
                f"{self.url} answered {status} ({_excerpt(_error_message(text), key) or 'no message'}). The account's "
                f"credit or quota is used up. Add credit, raise its limit, or wait until it is renewed. {RESUME}"
            ) from None

    def _post(self, body: bytes, headers: dict[str, str]) -> _Response:
        try:
            response = self._opener.open(urllib.request.Request(self.url, body, headers), timeout=TIMEOUT_SECONDS)
        except urllib.error.HTTPError as error:
            response = error
        with response:
            return _Response(response.status, response.headers, response.read().decode(errors="replace"))

    def _final_error(self, response: _Response, trouble: str) -> Exception:
        if 300 <= response.status < 400:
            return InputError(f"{trouble}. Redirects are not followed; give the final address with --base-url.")
        if response.status in (401, 403) and self.key_variable:
            return InputError(f"{trouble}. Check the key in {self.key_variable}, and that it may use {self.model!r}.")
        if response.status in (401, 403):
            return InputError(f"{trouble}. No key was sent: name the variable that holds one with --key-variable.")
        if response.status == 429 or response.status >= 500:
            return RunError(f"{trouble}. {RESUME}")
        return InputError(f"{trouble}. Check --model ({self.model!r}) and --base-url, which often ends in /v1.")


def _checked_address(base_url: str) -> str:
    address = base_url.strip().rstrip("/")
    if re.search(r"[@?#]", address):  # Not echoed: these are the places where an address holds a secret.
        raise InputError("--base-url cannot hold a user name, a password or a query. Give the key with --key-variable.")
    with contextlib.suppress(ValueError):
        parts = urllib.parse.urlsplit(address)
        if parts.scheme in ("http", "https") and parts.hostname and parts.port != 0 and re.fullmatch("[!-~]+", address):
            return address
    raise InputError(f"--base-url {base_url!r} is not a web address. Write it like http://localhost:11434/v1.")


def _worth_retrying(response: _Response) -> bool:
    if response.headers.get("x-should-retry") == "false":
        return False
    return response.status in (408, 409, 429) or response.status >= 500


def _requested_wait(headers: Message) -> float:
    """The seconds that the service asks for, given as milliseconds, seconds or a date; 0 if it does not say."""
    for name, seconds_each in (("retry-after-ms", 0.001), ("retry-after", 1.0)):
        with contextlib.suppress(ValueError):
            return float(headers.get(name, "")) * seconds_each
    date = email.utils.parsedate_tz(headers.get("retry-after", ""))
    return email.utils.mktime_tz(date) - time.time() if date else 0.0


def _error_message(text: str) -> str:
    try:
        body = json.loads(text)
        error = (body[0] if isinstance(body, list) else body)["error"]  # Gemini wraps it in a list.
        return error if isinstance(error, str) else str(error["message"])
    except (ValueError, LookupError, TypeError):
        return text


def _excerpt(text: str, key: str | None) -> str:
    """The start of what a server said, on one line and without the key or a shortened form of it."""
    words = (text.replace(key, "[key]") if key else text).split()[:_LONGEST_EXCERPT]
    if key:
        parts = [key[start : start + _TELLING_CHARACTERS] for start in range(len(key) - _TELLING_CHARACTERS + 1)]
        words = ["[key]" if any(part in word for part in parts) else word for word in words]
    return "".join(filter(str.isprintable, " ".join(words)))[:_LONGEST_EXCERPT]
