"""Fine-tuning from a run that was itself fine-tuned."""

import numpy as np
import pytest

import jaxeeg
from jaxeeg.data.simulate import write_edf
from jaxeeg.inference.loading import load_models
from tests.support import MINUTE_TSP, QUICK, noise, result_of, write_study

BRIEF = {**QUICK, "epochs": 1}
STILL = {**BRIEF, "optimizer": {"learning_rate": 1e-12}}  # leaves the starting weights as they were


def assert_same(one, other, prefix):
    names = [name for name in other.weights if name.startswith(prefix)]
    assert names
    for name in names:
        np.testing.assert_allclose(one.weights[name], other.weights[name], atol=1e-7, err_msg=name)


@pytest.fixture(scope="module")
def folds(study, tmp_path_factory):
    out = tmp_path_factory.mktemp("folds") / "run"
    return jaxeeg.finetune(data=study, out=out, model="eegnet", split="subject:2", **BRIEF)


def test_the_prior_and_the_alignment_carry_over(study, tmp_path, caplog):
    own = {"network": MINUTE_TSP, "case": {"mode": "gate", "control": "random"}, "align": True}
    first = jaxeeg.finetune(data=study, out=tmp_path / "first", **own, **BRIEF)
    second = jaxeeg.finetune(data=study, out=tmp_path / "second", pretrained=first, seed=1, **STILL)
    (model,) = load_models(second)
    assert (model.card.case, model.card.align, result_of(second)["aligned"]) == ("gate", True, True)
    assert_same(model, load_models(first)[0], "case/")

    wider = write_study(tmp_path / "wider", channels=("C3", "C4", "Cz"))
    with pytest.raises(jaxeeg.InputError, match=r"no vector for Cz.*case\.descriptions"):
        jaxeeg.finetune(data=wider, out=tmp_path / "third", pretrained=first, **BRIEF)


def test_each_fold_starts_from_one_that_never_saw_its_test_people(study, folds, tmp_path):
    run = jaxeeg.finetune(data=study, out=tmp_path / "run", pretrained=folds, split="subject:2", **STILL)
    for model, start in zip(load_models(run), load_models(folds), strict=True):
        assert_same(model, start, "head/")
    assert result_of(run)["pretraining_overlap"]["people"] == []
    assert any(
        "holds 2 models" in warning and "number 1, number 2" in warning for warning in result_of(run)["warnings"]
    )


def test_a_start_that_saw_the_test_peoples_labels_is_warned_of(study, folds, tmp_path):
    run = jaxeeg.finetune(data=study, out=tmp_path / "run", pretrained=folds, split="subject:3", folds=[0], **BRIEF)
    assert any("trained on the labels of 1 test person" in warning for warning in result_of(run)["warnings"])


def test_labels_that_an_earlier_start_saw_are_remembered(study, newcomers, eegnet, tmp_path):
    second = jaxeeg.finetune(data=newcomers, out=tmp_path / "second", pretrained=eegnet, **BRIEF)
    assert jaxeeg.evaluate(second, data=study, out=tmp_path / "scores")[0]["trained_on_windows"] == 100


def test_a_frozen_backbone_never_gets_a_channel_that_it_did_not_learn(study, tmp_path):
    for person in range(3):
        recording = jaxeeg.read(study / f"sub-0{person + 1}" / "task.edf")
        signal = recording.data * (np.arange(4) < 3)[:, None]
        write_edf(tmp_path / "eeg" / f"sub-{person}.edf", signal, recording.channels, 200, recording.events)
    first = jaxeeg.finetune(data=tmp_path / "eeg", out=tmp_path / "first", model="eegnet", **BRIEF)
    second = jaxeeg.finetune(data=study, out=tmp_path / "second", pretrained=first, freeze=True, **BRIEF)
    signal, model = noise(4, 400)[None], jaxeeg.load(second)
    np.testing.assert_array_equal(model.embed(signal), model.embed(signal * np.array([1, 1, 1, 3])[:, None]))


def test_each_person_starts_from_their_own(tmp_path):
    data, own = write_study(tmp_path / "eeg", people=2, trials=30), {"per_subject": True, "split": "trial"}
    first = jaxeeg.finetune(data=data, out=tmp_path / "first", model="eegnet", **own, **BRIEF)
    second = jaxeeg.finetune(data=data, out=tmp_path / "second", pretrained=first, **own, **STILL)
    for model, start in zip(load_models(second), load_models(first), strict=True):
        assert_same(model, start, "head/")
    with pytest.raises(jaxeeg.InputError, match=r"01, 02.*per_subject"):
        jaxeeg.finetune(data=data, out=tmp_path / "third", pretrained=first, split="trial", **BRIEF)
