"""Checkpoints do not list the corpus, and yet a model always knows what it was trained on."""

import json
import shutil

import pytest

import jaxeeg
from jaxeeg.evaluation.leaks import Seen
from jaxeeg.inference.loading import export, load_models
from jaxeeg.jobs.pretrain.config import pretrain_config
from jaxeeg.runs import folder as runs
from jaxeeg.runs import seen
from jaxeeg.runs.card import ModelCard
from tests.support import QUICK, result_of


def card_of_size(count):
    names = Seen(people=[f"é/{n:06d}" for n in range(count)], recordings=[f"{n:024x}" for n in range(count)])
    return ModelCard(
        model="tsp", network={}, preprocessing={}, pretrained_on=names, trained_on=names.replace(people=())
    )


@pytest.mark.parametrize("folder", ["checkpoints", "checkpoints/fold0-seed0"])
def test_a_checkpoint_is_no_larger_for_a_larger_corpus_and_gives_the_whole_card(tmp_path, folder):
    cards = [card_of_size(count) for count in (0, 16, 17, 10_000)]
    texts = [json.dumps(seen.checkpoint_record(card, tmp_path / folder)) for card in cards]
    assert json.loads(texts[1]) == {"card": cards[1].model_dump(mode="json")}
    assert len(texts[2]) == len(texts[3])
    assert [seen.card_of(json.loads(text), tmp_path / folder) for text in texts] == cards
    assert [path.name for path in tmp_path.iterdir()] == ["seen"]


def test_a_damaged_list_is_warned_of_and_mended_by_resuming(tmp_path, caplog):
    card, folder = card_of_size(20), tmp_path / "checkpoints"
    record = seen.checkpoint_record(card, folder)
    path = tmp_path / "seen" / record["card"]["pretrained_on"]["file"]
    path.write_text(path.read_text().replace("000019", "000091"))
    assert seen.card_of(record, folder).pretrained_on.people == card.pretrained_on.people[:16]
    assert f"{path} is missing or damaged" in caplog.text
    assert seen.card_of(seen.checkpoint_record(card, folder), folder) == card


def test_a_run_that_got_no_further_than_its_lists_may_start_again_with_other_settings(tmp_path):
    for seed in range(2):
        config = pretrain_config(None, {"data": "eeg", "seed": seed})
        with runs.claimed(tmp_path, "pretrain", config, {"recordings": 20, "digest": str(seed)}):
            seen.checkpoint_record(card_of_size(20), tmp_path / "checkpoints")
    assert runs.read_config(tmp_path)["seed"] == 1


@pytest.mark.slow
def test_an_overlap_is_found_from_runs_checkpoints_and_exports(encoder, pretraining, study, tmp_path, monkeypatch):
    expected = load_models(encoder)[0].card.pretrained_on
    monkeypatch.setattr(seen, "_INLINE", 1)
    run = jaxeeg.pretrain(out=tmp_path / "run", **{**pretraining, "steps": 1})
    (metadata,) = run.glob("checkpoints/1/_CHECKPOINT_METADATA")
    assert sum(mark in metadata.read_text() for mark in expected.recordings) == 1
    tuned = jaxeeg.finetune(
        data=study, out=tmp_path / "tuned", pretrained=run, freeze=True, split="subject:3", **{**QUICK, "epochs": 1}
    )
    assert result_of(tuned)["pretraining_overlap"]["people"] == list(expected.people)
    for model in (run, run / "checkpoints" / "1", export(run, tmp_path / "export")):
        assert load_models(model)[0].card.pretrained_on == expected
    shutil.rmtree(run)
    for model in (tuned, export(tuned, tmp_path / "tuned-export")):
        cards = [model.card for model in load_models(model)]
        assert [(card.pretrained_on, len(card.trained_on.people)) for card in cards] == [(expected, 4)] * 3
