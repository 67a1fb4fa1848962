"""Published weights in the hands of a user. The weights are random and the recordings simulated."""

import json

import numpy as np
import pytest

import jaxeeg
from jaxeeg.errors import InputError
from jaxeeg.inference.loading import export, load_models
from jaxeeg.jobs.finetune.config import finetune_config
from jaxeeg.jobs.pretrain.config import pretrain_config
from jaxeeg.jobs.pretrain.run import _carried_over, pretraining_step
from jaxeeg.progress import collected_warnings
from jaxeeg.runs.folder import read_config
from tests.miniatures import WRITERS
from tests.models.support import TINY
from tests.support import CHANNELS, noise, result_of, store_of

STEPS = {"steps": 3, "batch_size": 4, "validation.batches": 1}


def test_files_and_arrays_are_embedded_and_odd_input_is_named(published, study):
    model = jaxeeg.load(published["labram"])
    embeddings = model.embed(study / "sub-01" / "task.edf")
    assert embeddings.shape == (8, 100) and embeddings.std(0).min() > 0
    trials = noise(12, 1000).reshape(3, 4, 1000)
    embedder = jaxeeg.Embedder(published["labram"], sfreq=200, channels=["C3", "C4", "FCC3h", "X9"]).fit()
    with collected_warnings() as warnings:
        assert embedder.transform(1e-6 * trials).shape == (3, 100)
    assert [text in " ".join(warnings) for text in ("drops X9", "FCC3h as", "reads microvolts")] == [True] * 3
    with pytest.raises(InputError, match=r"X: LaBraM must know where channels lie"):
        model.embed(trials)


def test_each_model_has_its_own_defaults_with_or_without_weights(published, study, tmp_path):
    scratch, tuned = (
        finetune_config(None, {"data": study, **own})[0]
        for own in ({"model": "labram"}, {"pretrained": published["labram"]})
    )
    assert scratch.preprocessing == tuned.preprocessing and tuned.preprocessing.notch == 50
    assert (scratch.layer_decay, tuned.layer_decay) == (1, 0.65)
    objectives = [
        pretrain_config(None, {"data": study, "pretrained": own}).objective.name for own in published.values()
    ]
    assert objectives == ["cbramod", "masked", "masked"]
    mixed = pretrain_config(None, {"data": study, "pretrained": published["cbramod"], "objective": "cbramod+masked"})
    (start,) = load_models(published["cbramod"], whole=True)
    kept = _carried_over(start, pretraining_step(mixed).model_def, mixed)
    assert kept["pretext/cbramod/kernel"] is start.weights["pretext/kernel"]
    with pytest.raises(InputError, match="is for that network"):
        pretrain_config(None, {"data": study, "model": "reve", "objective": "cbramod"})
    store_of(study / "sub-01", tmp_path / "store")
    for configure in (finetune_config, pretrain_config):
        with pytest.raises(InputError, match="reve reads z-scored channels"):
            configure(None, {"data": tmp_path / "store", "model": "reve"})


@pytest.mark.slow
@pytest.mark.parametrize("model", ["cbramod", "reve"])
def test_weights_go_on_through_pretraining_fine_tuning_and_an_export(published, study, newcomers, tmp_path, model):
    (start,) = load_models(published[model], whole=True)
    encoder = jaxeeg.pretrain(data=study, pretrained=published[model], out=tmp_path / "encoder", **STEPS)
    (adapted,) = load_models(encoder, whole=True)
    moves = [np.abs(adapted.weights[name] - value).max() for name, value in start.weights.items()]
    assert 0 < min(moves) <= max(moves) < 1e-3  # CBraMod's reconstruction layer is among them
    assert ("pretext/kernel" in start.weights) == (model == "cbramod")

    run = jaxeeg.finetune(data=study, pretrained=encoder, out=tmp_path / "run", epochs=2, report=False)
    assert result_of(run)["balanced_accuracy"] > 0.8
    (tuned,) = load_models(export(run, tmp_path / "export"))
    assert tuned.card.published == start.card.published and tuned.card.preprocessing == start.card.preprocessing
    table = jaxeeg.load(tmp_path / "export").predict(newcomers)
    assert (table["predicted"] == table["label"]).mean() > 0.8


@pytest.mark.slow
def test_a_score_on_a_corpus_that_the_weights_saw_gets_the_warning_of_overlap(published, tmp_path):
    (data := tmp_path / "motor").mkdir()
    WRITERS["eegmmidb"](data)
    settings = {"data": data, "probe": True, "report": False, "preprocessing.channels": ["C3", "Cz", "C4"]}
    runs = [jaxeeg.finetune(pretrained=published[own], out=tmp_path / own, **settings) for own in ("labram", "cbramod")]
    seen, unseen = map(result_of, runs)
    assert len(seen["pretraining_overlap"]["people"]) == seen["people"] and not unseen["pretraining_overlap"]["people"]
    assert any("were in the pretraining data" in warning for warning in seen["warnings"])
    assert read_config(runs[0])["preprocessing"]["highpass"] == 0.1
    jaxeeg.evaluate(runs[0], data=data, out=tmp_path / "scores")
    (result,) = json.loads((tmp_path / "scores" / "evaluation.json").read_text())["results"]
    assert len(result["pretraining_overlap"]["people"]) == result["people"]


@pytest.mark.slow
@pytest.mark.parametrize("is_pretrained", [False, True])
def test_the_estimator_z_scores_for_reve_when_it_fits_and_when_it_predicts(published, is_pretrained):
    trials, labels = noise(128, 400).reshape(32, 4, 400), np.arange(32) % 2
    trials[np.arange(32), labels] += 60 * np.sin(2 * np.pi * np.arange(400) / 20)
    start = (
        {"pretrained": published["reve"]}
        if is_pretrained
        else {"model": "reve", "settings": {"network": TINY["reve"][1]}}
    )
    classifier = jaxeeg.EEGClassifier(sfreq=200, channels=CHANNELS, epochs=2, **start).fit(trials[:24], labels[:24])
    assert classifier.score(trials[24:], labels[24:]) == 1
    np.testing.assert_allclose(classifier.predict_proba(1e-6 * trials), classifier.predict_proba(trials), atol=0.01)
