"""The request and reply shapes of the two language-model APIs."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Reply:
    text: str
    truncated: bool
    refused: bool


class Anthropic:
    """The Messages API."""

    base_url = "https://api.anthropic.com"
    key_variable = "ANTHROPIC_API_KEY"
    default_model: str | None = "claude-sonnet-5-5"

    def endpoint(self, base_url: str) -> str:
        return base_url.removesuffix("/messages").removesuffix("/v1") + "/v1/messages"

    def headers(self, key: str | None) -> dict[str, str]:
        return {"anthropic-version": "2023-06-01"} | ({"x-api-key": key} if key else {})

    def request(self, model: str, system: str, question: str, token_limit: int) -> dict[str, Any]:
        messages = [{"role": "user", "content": question}]
        return {"model": model, "max_tokens": token_limit, "system": system, "messages": messages}

    def reply(self, body: Any) -> Reply:
        text = "".join(block["text"] for block in body["content"] if block["type"] == "text")
        stop = body.get("stop_reason")
        return Reply(text, truncated=stop in ("max_tokens", "model_context_window_exceeded"), refused=stop == "refusal")


class OpenAI:
    """The Chat Completions API."""

    base_url = "https://api.openai.com/v1"
    key_variable = "OPENAI_API_KEY"
    default_model: str | None = None  # Every compatible server has its own names.

    def endpoint(self, base_url: str) -> str:
        return base_url.removesuffix("/chat/completions") + "/chat/completions"

    def headers(self, key: str | None) -> dict[str, str]:
        return {"Authorization": f"Bearer {key}"} if key else {}

    def request(self, model: str, system: str, question: str, token_limit: int) -> dict[str, Any]:
        # The token limit is optional here, and servers disagree on its name, so none is sent.
        messages = [{"role": "system", "content": system}, {"role": "user", "content": question}]
        return {"model": model, "messages": messages}

    def reply(self, body: Any) -> Reply:
        if not body["choices"] and not body.get("error"):  # How some gateways pass on an empty answer.
            return Reply("", truncated=False, refused=False)
        choice = body["choices"][0]
        message, finish = choice["message"], choice.get("finish_reason")
        content = message.get("content") or ""
        text = content if isinstance(content, str) else "".join(part.get("text", "") for part in content)
        refused = finish == "content_filter" or bool(message.get("refusal"))
        return Reply(text, truncated=finish == "length", refused=refused)


PROVIDERS: dict[str, Anthropic | OpenAI] = {"anthropic": Anthropic(), "openai": OpenAI()}
