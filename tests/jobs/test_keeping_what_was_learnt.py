"""Probes, the head first, and layer-wise rates."""

import csv

import jax
import numpy as np
import pytest

import jaxeeg
from jaxeeg.errors import InputError
from jaxeeg.evaluation.probe import PENALTIES
from jaxeeg.inference.loading import export, load_models
from jaxeeg.jobs.finetune import probing
from jaxeeg.training.optimizer import AdamW, Hyperparams
from tests.support import MINUTE_WAVE, result_of

WAVE = {"model": "wave", "network": MINUTE_WAVE, "batch_size": 16, "report": False}


@pytest.fixture(scope="module")
def probed(encoder, study, tmp_path_factory):
    return jaxeeg.finetune(data=study, out=tmp_path_factory.mktemp("probed"), pretrained=encoder, probe=True)


def changed(run, start):
    (after,), (before,) = load_models(run), load_models(start)
    return {name for name, value in before.weights.items() if not np.array_equal(value, after.weights[name])}


def test_a_probe_leaves_the_encoder_alone_and_says_what_it_chose(probed, encoder):
    result = result_of(probed)
    assert result["balanced_accuracy"] > 0.9 and result["per_fold"][0]["penalty"] in PENALTIES
    assert changed(probed, encoder) == set()


def test_a_probes_export_predicts_as_its_run_did(probed, study, tmp_path):
    with (probed / "predictions.csv").open() as file:
        lines = list(csv.DictReader(file))
    table = jaxeeg.load(export(probed, tmp_path / "export")).predict(lines[0]["path"])
    np.testing.assert_allclose(table["p_left"], [float(line["p_left"]) for line in lines], atol=1e-4)


def test_a_probe_never_sees_the_test_people(encoder, study, tmp_path, monkeypatch):
    seen, fit_probe = [], probing.fit_probe
    monkeypatch.setattr(probing, "fit_probe", lambda *given: seen.append(set(given[3])) or fit_probe(*given))
    settings = {"data": study, "out": tmp_path, "pretrained": encoder, "probe": True, "split": "subject:2"}
    first = result_of(jaxeeg.finetune(**settings, report=False))
    assert seen == [{f"study/0{number}" for number in numbers} for numbers in ("246", "135")]
    assert result_of(jaxeeg.finetune(**settings, report=False)) == first and len(seen) == 2, "it resumes"


@pytest.mark.parametrize(
    ("settings", "message"),
    [({"model": "tangent"}, "no network to probe"), ({"model": "tsp", "case.mode": "gate"}, "Use --freeze")],
)
def test_what_cannot_be_probed_is_refused(settings, message, study, tmp_path):
    with pytest.raises(InputError, match=message):
        jaxeeg.finetune(data=study, out=tmp_path, probe=True, **settings)


def test_with_the_head_first_the_encoder_waits(encoder, study, tmp_path):
    settings = {"epochs": 2, "batch_size": 16, "head_first": 0.5, "report": False, "validation_share": 0}
    run = jaxeeg.finetune(data=study, out=tmp_path, pretrained=encoder, checkpoints={"every": 7}, **settings)
    assert changed(run / "checkpoints" / "7", encoder) == set()
    assert "encoder/transformer/norm/scale" in changed(run, encoder)


def test_each_block_further_from_the_head_learns_more_slowly():
    names = ["head/kernel", "case/gain", "net/blocks/1/kernel", "net/blocks/0/kernel", "patches/kernel"]
    weights, adamw = dict.fromkeys(names, np.zeros(1, np.float32)), AdamW(0.9, 0.99, None, layer_decay=0.5)
    gradients = jax.tree.map(np.ones_like, weights)
    moved = adamw.update(weights, gradients, adamw.init(weights), Hyperparams(1.0, 0.0))[0]
    assert [-moved[name][0] for name in names] == pytest.approx([1, 1, 0.5, 0.25, 0.125], rel=1e-4)


def test_waves_head_starts_from_a_probe_and_a_resumed_run_does_not_start_it_again(study, tmp_path, monkeypatch):
    settings = {"data": study, "out": tmp_path, **WAVE, "epochs": 1, "optimizer.learning_rate": 1e-9}
    first = result_of(jaxeeg.finetune(**settings))
    assert first["balanced_accuracy"] > 0.9
    monkeypatch.setattr(probing, "fit_probe", None)
    assert result_of(jaxeeg.finetune(**settings)) == first


@pytest.mark.slow
@pytest.mark.parametrize("seconds", [0.1, 0.5])
def test_wave_learns_from_windows_shorter_than_a_patch(seconds, study, tmp_path):
    run = jaxeeg.finetune(data=study, out=tmp_path, **WAVE, epochs=1, labels={"window": seconds, "stride": 1})
    assert result_of(run)["balanced_accuracy"] > 0.8
