import json

import numpy as np
import pytest

from jaxeeg.errors import InputError, RunError
from jaxeeg.methods.case.describe import describe
from jaxeeg.methods.case.descriptions import locate, read_descriptions
from jaxeeg.methods.case.settings import DEFAULT_ENCODER, CaseSettings
from jaxeeg.methods.case.vectors import electrode_vectors
from tests.methods.case.support import Says, entry, write_entries

VALID = json.dumps(entry("C3"))


def written(folder):
    return read_descriptions(locate(str(folder)))


def test_each_electrode_is_asked_about_once_with_the_task(either_config, server):
    out = describe(either_config.replace(electrodes=("c3", "Fp1-F7", "F7-T3", "E101"), task="Counting sheep"))
    result = written(out)
    assert [item.electrode for item in result.electrodes] == ["C3", "Fp1", "F7", "T7", "E101"]
    assert (result.task, result.source) == ("Counting sheep", "model-written by tiny")
    assert ["Counting sheep" in question for question in server.questions] == [True] * 5
    assert all(field in json.dumps(server.bodies[0]) for field in entry("C3"))
    assert [path.name for path in out.iterdir()] == ["descriptions.json"]


@pytest.mark.parametrize(
    ("reply", "correction"),
    [
        (Says(""), "empty"),
        (Says("C3 lies on the left."), "no JSON"),
        (Says(VALID, "truncated"), "cut off"),
        (Says("", "refused"), "refused"),
        (Says(json.dumps(entry("C3", embedding_text="word " * 61))), "61 words"),
        (Says(json.dumps(entry("C3", lobe="limbic"))), "lobe is 'limbic'"),
        (Says(json.dumps({"electrode": "C3"})), "hemisphere is missing"),
        (Says(json.dumps(entry("C4"))), "another electrode"),
    ],
)
def test_an_unusable_reply_is_asked_for_again(either_config, server, reply, correction):
    server.script = [reply]
    assert written(describe(either_config)).texts == [entry("C3")["embedding_text"]]
    assert [correction in question for question in server.questions] == [False, True]


def test_a_truncated_reply_gets_more_room(config, server):
    server.script = [Says(VALID[:40], "truncated")]
    describe(config)
    assert server.bodies[1]["max_tokens"] == 2 * server.bodies[0]["max_tokens"]


@pytest.mark.parametrize(
    "text",
    [
        f"Here it is:\n```json\n{VALID}\n```",
        f'<think>Perhaps {{"electrode": "C4"}}?</think>{VALID}',
        json.dumps({"electrodes": [entry("C3", hemisphere="Left", confidence=0.9) | {"electrode": "c3"}]}),
    ],
)
def test_harmless_wrapping_costs_no_second_request(config, server, text):
    server.script = [Says(text)]
    assert written(describe(config)).electrodes[0].model_dump(mode="json") == entry("C3")
    assert len(server.questions) == 1


def test_a_failed_run_writes_nothing_and_resumes_from_the_cache(config, server):
    config = config.replace(electrodes=("C3", "C4"))
    server.script = [Says(VALID), *[Says("", "refused")] * 3]
    with pytest.raises(RunError, match=r"C4 in 3 tries.*refused"):
        describe(config)
    assert not list(config.out.iterdir())
    assert len(written(describe(config)).electrodes) == 2
    assert sum("C3" in question for question in server.questions) == 1


@pytest.mark.parametrize("change", [{"task": "Listening"}, {"model": "larger"}, {"provider": "openai"}])
def test_the_cache_answers_only_the_same_question(config, server, change):
    describe(config)
    describe(config)
    assert len(server.questions) == 1
    describe(config.replace(**change))
    assert len(server.questions) == 2


def test_a_damaged_cache_entry_is_asked_for_again(config, server, cache):
    describe(config)
    next(cache.rglob("*.json")).write_text("{")
    describe(config)
    assert len(server.questions) == 2


def test_edits_in_the_output_folder_are_not_overwritten(config):
    file = describe(config) / "descriptions.json"
    write_entries(file, [entry("C3", embedding_text="My own words.")])
    with pytest.raises(InputError, match="C3 that this run would replace"):
        describe(config)
    assert written(config.out).texts == ["My own words."]


def test_the_output_folder_serves_fine_tuning(config, encoder_calls):
    out = describe(config.replace(electrodes=("C3", "Cz", "C4"), encoder="some/encoder"))
    vectors = electrode_vectors(CaseSettings(mode="gate", descriptions=str(out)), ["C4", "C3"], seed=0)
    assert vectors.shape == (2, 16)
    assert encoder_calls == [written(out).encoder] == ["some/encoder"]


def test_an_existing_file_is_encoded_without_asking(config, server, encoder_calls, tmp_path):
    mine = write_entries(tmp_path / "mine.json", [entry("C3"), entry("C4")])
    out = describe(config.replace(descriptions=str(mine), encoder="some/encoder"))
    assert (out / "descriptions.safetensors").exists()
    assert written(out).texts == read_descriptions(mine).texts
    assert not server.questions
    with pytest.raises(InputError, match="no description of Oz"):
        describe(config.replace(descriptions=str(mine), electrodes=("Oz",)))


def test_the_shipped_set_can_be_copied_on_the_base_install(config, base_install):
    out = describe(config.replace(descriptions="motor-imagery", encoder=DEFAULT_ENCODER))
    copied = electrode_vectors(CaseSettings(descriptions=str(out)), ["C3"], seed=0)
    np.testing.assert_array_equal(copied, electrode_vectors(CaseSettings(), ["C3"], seed=0))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"electrodes": ()}, "--electrodes"),
        ({"task": " "}, "--task"),
        ({"provider": "openai", "model": None}, "--model"),
        ({"encoder": DEFAULT_ENCODER}, r"`text` extra.*--encoder none"),
        ({"descriptions": "absent.json"}, "absent.json does not exist"),
        ({"out": __file__}, "--out"),
    ],
)
def test_bad_input_is_refused_before_any_request(config, server, base_install, change, message):
    with pytest.raises(InputError, match=message):
        describe(config.replace(**change))
    assert not server.questions
