import json
import logging

import pytest

from jaxeeg.errors import InputError, RunError
from jaxeeg.methods.case.describe import describe
from jaxeeg.methods.case.providers import PROVIDERS
from jaxeeg.methods.case.service import ATTEMPTS, Service
from tests.methods.case.support import Fails, Says, entry

KEY = "sk-made-up-for-tests-0123"


@pytest.fixture
def keyed(either_config, monkeypatch):
    monkeypatch.setenv("MY_KEY", KEY + "\n")
    return either_config.replace(key_variable="MY_KEY")


def test_the_key_is_sent_as_the_api_expects_and_kept_nowhere(keyed, server, tmp_path, caplog):
    caplog.set_level(logging.DEBUG)
    server.script = [Fails(500, {"message": f"Trouble with {KEY}"})]
    describe(keyed)
    sent = server.headers[-1]
    if keyed.provider == "anthropic":
        assert (sent["x-api-key"], sent["anthropic-version"]) == (KEY, "2023-06-01")
    else:
        assert sent["Authorization"] == f"Bearer {KEY}"
    assert "Trouble with [key]" in caplog.text
    assert KEY not in caplog.text + "".join(path.read_text("utf-8") for path in tmp_path.rglob("*") if path.is_file())


def test_a_providers_key_goes_to_another_address_only_when_named(either_config, server, monkeypatch):
    usual = PROVIDERS[either_config.provider].key_variable
    monkeypatch.setenv(usual, KEY)
    describe(either_config)
    describe(either_config.replace(key_variable=usual, model="other"))
    assert [KEY in str(headers) for headers in server.headers] == [False, True]


def test_a_providers_key_is_used_at_its_own_address(either_config, server, monkeypatch):
    provider = PROVIDERS[either_config.provider]
    monkeypatch.setattr(provider, "base_url", server.url)
    monkeypatch.setenv(provider.key_variable, KEY)
    describe(either_config.replace(base_url=None))
    assert KEY in str(server.headers[0])


@pytest.mark.parametrize("status", [302, 307])
def test_redirects_are_not_followed(keyed, server, start_server, status):
    elsewhere = start_server()
    server.script = [Fails(status, headers={"Location": elsewhere.url})]
    with pytest.raises(InputError, match="Redirects are not followed"):
        describe(keyed)
    assert not elsewhere.headers


@pytest.mark.parametrize(
    ("status", "remedy"), [(400, "--model"), (401, "MY_KEY"), (403, "MY_KEY"), (404, "--model"), (200, "--provider")]
)
def test_a_mistake_is_not_retried_and_does_not_quote_the_key(keyed, server, status, remedy):
    server.script = [Fails(status, {"message": f"No use: {KEY}"})]
    with pytest.raises(InputError, match=remedy) as caught:
        describe(keyed)
    assert KEY not in str(caught.value)
    assert len(server.questions) == 1


def test_a_server_that_wants_a_key_says_how_to_give_one(config, server):
    server.script = [Fails(401)]
    with pytest.raises(InputError, match=r"No key was sent.*--key-variable"):
        describe(config)


@pytest.mark.parametrize(
    ("variable", "value", "message"),
    [("MY_KEY", "", "MY_KEY is not set"), ("MY_KEY", f"{KEY}\nmore", "Copy the key again"), (KEY, "", "is not set")],
)
def test_a_missing_or_garbled_key_is_reported_without_showing_it(config, server, monkeypatch, variable, value, message):
    monkeypatch.setenv("MY_KEY", value)
    with pytest.raises(InputError, match=message) as caught:
        describe(config.replace(key_variable=variable))
    assert KEY not in str(caught.value)
    assert not server.questions


@pytest.mark.parametrize("form", ["{host}/v1", "ftp://{host}", "http://me:{key}@{host}", "http://{host}/v1?key={key}"])
def test_a_bad_address_is_refused(config, server, form):
    with pytest.raises(InputError, match="--base-url") as caught:
        Service(config.replace(base_url=form.format(host=f"127.0.0.1:{server.server_port}", key=KEY)))
    assert KEY not in str(caught.value)


def test_the_address_may_be_written_with_or_without_its_ending(config, server):
    forms = [server.url.removesuffix("/v1"), server.url + "/", server.url + "/messages"]
    assert {Service(config.replace(base_url=form)).url for form in forms} == {server.url + "/messages"}


@pytest.mark.parametrize("status", [408, 409, 429, 500, 503, 529, None])
def test_passing_trouble_is_retried_with_growing_pauses(config, server, waits, status):
    server.script = [Fails(status)] * 3
    describe(config)
    assert len(server.questions) == 4
    assert 0 < waits[0] < waits[1] < waits[2]


@pytest.mark.parametrize(("headers", "seconds"), [({"Retry-After": "17"}, 17), ({"retry-after-ms": "2500"}, 2.5)])
def test_the_requested_pause_is_kept(config, server, waits, headers, seconds):
    server.script = [Fails(429, headers=headers)]
    describe(config)
    assert waits == [seconds]


@pytest.mark.parametrize("choices", [[], None])
def test_an_answer_without_choices_is_asked_for_again(config, server, choices):
    server.script = [nothing := Says("")]
    nothing.body = lambda path: {"choices": choices}
    describe(config.replace(provider="openai"))
    assert len(server.questions) == 2 and "was empty" in server.questions[1]


def test_retries_end(config, server):
    server.script = [Fails(529, {"message": "Overloaded"}, {"Retry-After": "soon"})] * 20
    with pytest.raises(RunError, match=r"529 \(Overloaded\)"):
        describe(config)
    assert len(server.questions) == ATTEMPTS


@pytest.mark.parametrize(
    ("failure", "message"),
    [
        (Fails(429, {"type": "insufficient_quota", "code": "credit_balance_exhausted"}), "Add credit"),
        (Fails(429, {"details": {"error_code": "enforced_spend_limit_reached"}}), "Add credit"),
        (Fails(402), "Add credit"),
        (Fails(400, {"type": "invalid_request_error", "message": "Your credit balance is too low."}), "Add credit"),
        (Fails(429, headers={"Retry-After": "Fri, 01 Jan 2100 00:00:00 GMT"}), "asks for a wait"),
        (Fails(500, headers={"x-should-retry": "false"}), "answered 500"),
    ],
)
def test_trouble_that_a_pause_cannot_clear_stops_at_once(config, server, waits, failure, message):
    server.script = [failure]
    with pytest.raises(RunError, match=message):
        describe(config)
    assert not waits


def refusal(status, message, in_a_list=False, **fields):
    return Fails(status, {"message": message, **fields}, {"Retry-After": "20"}, in_a_list)


GEMINI_QUOTA = "You exceeded your current quota, please check your plan and billing details."
USED_UP = {
    "anthropic-own-limit": refusal(
        400, "You have reached your specified API usage limits. You will regain access on 2031-02-01 at 00:00 UTC."
    ),
    "anthropic-workspace": refusal(400, "You have reached your specified workspace API usage limits."),
    "anthropic-tier": refusal(429, "You have reached your API usage limits: the monthly threshold is crossed."),
    "anthropic-monthly": refusal(429, "This request would exceed your account's monthly spend limit."),
    "openai": refusal(429, "Hard limit reached.", code="project_spend_limit_exceeded"),
    "gemini-credit": refusal(429, "Your prepayment credits are depleted.", True),
    "gemini-day": refusal(429, GEMINI_QUOTA, True, details=[{"quotaId": "GenerateRequestsPerDayPerProjectPerModel"}]),
    "xai": Fails(403, "Your team has either used all available credits or reached its monthly spending limit."),
    "openrouter": refusal(403, "Key limit exceeded (total limit)."),
    "moonshot": refusal(429, "Your account is suspended.", type="exceeded_current_quota_error"),
    "litellm": refusal(400, "Budget has been exceeded! Current cost: 5.1", type="budget_exceeded"),
    "passed-on": refusal(200, "Insufficient credits.", code=402),
}


@pytest.mark.parametrize("failure", USED_UP.values(), ids=USED_UP)
def test_a_used_up_allowance_stops_with_its_message_and_keeps_the_answers(config, server, waits, failure):
    config = config.replace(electrodes=("C3", "C4"))
    server.script = [Says(json.dumps(entry("C3"))), failure]
    with pytest.raises(RunError, match="credit or quota is used up") as caught:
        describe(config)
    said = failure.error if isinstance(failure.error, str) else failure.error["message"]
    assert f"answered {failure.status} ({said})" in str(caught.value)
    assert not waits
    describe(config)
    assert [question[-2:] for question in server.questions] == ["C3", "C4", "C4"]


def test_the_message_of_a_used_up_allowance_holds_no_part_of_the_key(keyed, server):
    server.script = [refusal(429, f"{KEY} (shown as {KEY[:14]}...{KEY[-4:]}) is over its spend limit")]
    with pytest.raises(RunError, match=r"\(\[key\] \(shown as \[key\] is over its spend limit\)"):
        describe(keyed)


@pytest.mark.parametrize(
    "failure",
    [
        refusal(429, "This request would exceed your organization's rate limit.", type="rate_limit_error"),
        refusal(429, GEMINI_QUOTA, True, details=[{"quotaId": "GenerateRequestsPerMinutePerProjectPerModel"}]),
        refusal(429, "Rate limit reached on tokens per minute. For more, see the billing page."),
    ],
)
def test_a_limit_per_minute_is_waited_out_whatever_it_says_of_quota(config, server, waits, failure):
    server.script = [failure]
    describe(config)
    assert waits == [20]


def test_a_description_may_speak_of_spending_limits(config, server):
    server.script = [Says(json.dumps(entry("C3", task_relevance="Active when a spending limit is reached.")))]
    assert "spending limit" in (describe(config) / "descriptions.json").read_text("utf-8")
