"""Telling an account that is out of credit or quota from a rate limit, which comes with the same status."""

import re

# Only the wording tells: these arrive as 429, like a rate limit, as 400, like a mistake, or as 403, like a bad key.
# "Exceeded your current quota" and "billing" are left out, because limits per minute are worded so too.
_USED_UP = re.compile(
    "|".join(
        (
            r"reached your (specified )?(workspace )?API usage limits",  # Anthropic
            r"spend(ing)?[ _](limit|cap)|usage_limit_(reached|exceeded)",  # Anthropic, OpenAI, Gemini, xAI
            r"credit[ _]balance|billing_error|billing_hard_limit",  # Anthropic, OpenAI
            r"insufficient[ _](quota|balance|credits|funds)|exceeded_current_quota",  # OpenAI, DeepSeek, Moonshot
            r"credits are depleted|PerDayPer",  # Gemini
            r"key limit exceeded|free-models-per-day",  # OpenRouter
            r"budget_(exceeded|exhausted)|budget has been exceeded",  # LiteLLM, Mistral
        )
    ),
    re.IGNORECASE,
)


def is_used_up(status: int, text: str) -> bool:
    """Whether a failed request was refused for lack of credit or quota, which no pause of minutes clears."""
    return status == 402 or _USED_UP.search(text) is not None
