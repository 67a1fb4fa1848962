"""Pretraining `wave` with each objective, going on from earlier weights, and the report's signs of learning."""

import csv
import json
import shutil
from unittest.mock import Mock

import numpy as np
import pytest

import jaxeeg
from jaxeeg.data.examples import labelled_examples, settled
from jaxeeg.data.pretraining.labelled import LabelledShape
from jaxeeg.data.settings import Labelling
from jaxeeg.errors import InputError
from jaxeeg.inference.loading import load_models
from jaxeeg.jobs.pretrain.config import pretrain_config
from jaxeeg.jobs.pretrain.run import pretraining_step
from jaxeeg.jobs.pretrain.task import PretrainingTask
from jaxeeg.system.files import read_log
from tests.miniatures import WRITERS
from tests.scale.runs import logged
from tests.support import CHANNELS, MINUTE_WAVE, noise, result_of, store_of, write_noise, write_study

EVERYTHING = "masked+supervised+tsp"
SMALL = {"model": "wave-small", "network": MINUTE_WAVE, "steps": 60, "batch_size": 8, "log_every": 1}


@pytest.fixture(scope="module")
def settings(study):
    objective = {"name": EVERYTHING, "masked": {"latent_weight": 1}, "supervised": {"weight": 2}}
    checks = {"validation": {"every": 30, "batches": 2}, "checkpoints": {"every": 30}, "probe": {"data": study}}
    return {**SMALL, "data": study, "objective": objective, **checks}


@pytest.fixture(scope="module")
def mixed(settings, tmp_path_factory):
    return jaxeeg.pretrain(out=tmp_path_factory.mktemp("mixed"), **settings)


@pytest.fixture(scope="module")
def unlabelled(tmp_path_factory):
    folder = tmp_path_factory.mktemp("unlabelled") / "clinic"
    for person in range(2):
        write_noise(folder / f"sub-{person}" / "rest.edf", seed=person)
    return folder


def task_of(sources, **settings):
    config = pretrain_config(None, {**SMALL, "data": sources, **settings})
    return PretrainingTask(config, [r for one in sources for r in store_of(one).records], pretraining_step(config))


@pytest.mark.slow
def test_every_part_of_a_mixture_learns_on_people_it_never_saw(mixed):
    is_labelled = ["loss_supervised" in line for line in logged(mixed)]
    assert sum(is_labelled) in (29, 30) and set(is_labelled[9::10]) == {False, True}
    last = read_log(mixed / "validation.jsonl")[-1]
    for name in ("waveform", "spectrum", "latent", "spatial", "supervised"):
        assert last[f"loss_{name}"] < last[f"untrained_{name}"], name
    card = load_models(mixed)[0].card
    assert len(card.pretrained_on.people) == 5 and card.tuned_on.people == card.pretrained_on.people


@pytest.mark.slow
def test_a_resumed_mixture_logs_exactly_what_an_unbroken_one_does(mixed, settings, tmp_path):
    run = shutil.copytree(mixed, tmp_path / "run")
    shutil.rmtree(run / "checkpoints" / "60")
    jaxeeg.pretrain(run / "config.toml", out=run)
    assert (logged(run), logged(run, "validation.jsonl")) == (logged(mixed), logged(mixed, "validation.jsonl"))
    assert (run / "learning.json").read_text() == (mixed / "learning.json").read_text()


@pytest.mark.slow
def test_the_report_has_the_probe_and_reconstructions(mixed):
    learning, page = json.loads((mixed / "learning.json").read_text()), (mixed / "report.html").read_text()
    assert [line["step"] for line in learning["probe"]["scores"]] == [0, 30, 60]
    assert learning["probe"]["scores"][-1]["score"] > 0.9
    examples = {example["kind"]: example for example in learning["examples"]}
    assert set(examples) == {"waveform", "spectrum", "latent", "spatial"}
    assert np.shape(examples["waveform"]["predicted"]) == (3, 1000) and np.any(examples["waveform"]["hidden"])
    assert "Probe" in page and "study: the waveform target" in page


@pytest.mark.slow
def test_labels_seen_in_pretraining_are_warned_of(mixed, study, tmp_path):
    run = jaxeeg.finetune(data=study, out=tmp_path, pretrained=mixed, probe=True, split="subject:2", report=False)
    assert any("pretrained on labels of 5 people" in text for text in result_of(run)["warnings"])


@pytest.mark.slow
def test_an_estimator_warns_of_them_too(mixed, caplog, monkeypatch):
    monkeypatch.setattr("jaxeeg.estimators.fit", Mock())
    jaxeeg.EEGClassifier(pretrained=mixed, sfreq=200, channels=CHANNELS).fit(noise(8, 400).reshape(2, 4, 400), [0, 1])
    assert "was trained on the labels of study/" in caplog.text


@pytest.mark.slow
def test_each_persons_own_fold_still_evaluates_them(mixed, study, tmp_path):
    settings = {"data": study, "pretrained": mixed, "probe": True, "split": "subject:2", "report": False}
    run = jaxeeg.finetune(out=tmp_path / "run", **settings, labels={"shuffle": True})
    (row,) = jaxeeg.evaluate(run, data=study, out=tmp_path / "scores")
    lines = list(csv.DictReader((run / "predictions.csv").read_text().splitlines()))
    truth = labelled_examples(records := store_of(study).records, None, settled(records, None, Labelling(), 200), 200)
    assert row["accuracy"] == pytest.approx(np.mean([line["predicted"] for line in lines] == truth.texts))


def test_a_given_test_set_is_left_out_and_labels_can_be_shuffled(study, tmp_path):
    rows = [f"{study}/sub-0{n}/task.edf,{n},{'ab'[n % 2]},{'test' if n > 4 else 'train'}" for n in range(1, 7)]
    (manifest := tmp_path / "labels.csv").write_text("\n".join(["path,subject,label,split", *rows]))
    task = task_of([manifest], objective="supervised", **{"validation.share": 0})
    assert [person[-1] for person in task.labelled.people] == list("1234")
    true, shuffled = (
        task_of([study], objective={"name": "supervised", "labels": {"shuffle": on}}).mixture.pool(0).examples.labels
        for on in (False, True)
    )
    assert 0.3 < np.mean(true == shuffled) < 0.7


@pytest.mark.parametrize("preset", ["wave-base", "paper"])
def test_going_on_takes_the_preset_of_the_starts_sizes(preset, monkeypatch, caplog):
    first = pretrain_config(None, {"data": "nowhere", "model": preset})
    monkeypatch.setattr("jaxeeg.jobs.pretrain.config._start_of", lambda chosen: first.card())
    assert pretrain_config(None, {"data": "nowhere", "pretrained": "run"}).replace(pretrained=None) == first
    pretrain_config(
        None, {"data": "nowhere", "pretrained": "run", "model": "base" if preset == "paper" else "wave-small"}
    )
    assert caplog.text.count("sets only how it is trained") == 1


@pytest.mark.slow
def test_pretraining_goes_on_from_earlier_weights_and_remembers_their_people(mixed, unlabelled, tmp_path):
    still = {"steps": 1, "batch_size": 2, "optimizer.learning_rate": 1e-9, "validation.share": 0}
    run = jaxeeg.pretrain(data=unlabelled, out=tmp_path / "run", pretrained=mixed, **still)
    (before,), (after,) = load_models(mixed), load_models(run)
    assert after.card.network == before.card.network and after.card.tuned_on == before.card.tuned_on
    assert set(after.card.pretrained_on.people) == {*before.card.pretrained_on.people, "clinic/0", "clinic/1"}
    for name, value in before.weights.items():
        np.testing.assert_allclose(after.weights[name], value, atol=1e-6)
    with pytest.raises(InputError, match="starting weights are not those"):
        jaxeeg.pretrain(data=unlabelled, out=run, pretrained=mixed / "checkpoints" / "30", **still)


def test_going_on_keeps_the_objectives_own_layers_too(encoder, study, tmp_path):
    still = {"steps": 1, "batch_size": 8, "optimizer.learning_rate": 1e-9, "validation.share": 0, "seed": 7}
    run = jaxeeg.pretrain(data=study, out=tmp_path, pretrained=encoder, **still)
    (before,), (after,) = (load_models(folder, whole=True) for folder in (encoder, run))
    assert "reconstruction/kernel" in before.weights
    for name, value in before.weights.items():
        np.testing.assert_allclose(after.weights[name], value, atol=1e-6)


@pytest.mark.parametrize(
    ("change", "message"),
    [({"model": "small"}, "holds a wave, not a small"), ({"network.width": 32}, "architecture comes from.*width")],
)
@pytest.mark.slow
def test_another_architecture_cannot_go_on(mixed, change, message):
    with pytest.raises(InputError, match=message):
        pretrain_config(None, {"data": "nowhere", "pretrained": mixed, **change})


@pytest.mark.parametrize(
    ("objective", "message"),
    [
        ("maskd+tsp", "Did you mean 'masked'"),
        ("masked+", "Unknown objective"),
        ("masked+masked", "two parts of one name"),
        ({"name": "masked+tsp", "share": 0.3}, "objective.masked.share"),
        ({"name": "masked", "waveform_weight": 0, "spectrum_weight": 0}, "switch at least one on"),
    ],
)
def test_a_bad_objective_is_refused(objective, message):
    with pytest.raises(InputError, match=message):
        pretrain_config(None, {**SMALL, "data": "nowhere", "objective": objective})


def test_a_corpus_without_labels_is_left_out_or_else_refused(study, unlabelled, caplog):
    task = task_of([study, unlabelled], objective="supervised")
    assert list(task.shares) == ["study"] and "Left out of the objective supervised" in caplog.text
    assert list(task_of([study, unlabelled], objective="masked+supervised").shares) == ["study", "clinic"]
    with pytest.raises(InputError, match=r"nothing to learn.*clinic.*--objective masked"):
        task_of([unlabelled], objective="supervised")


def test_each_task_has_its_own_classes_and_draws_them_equally_often(tmp_path):
    (tmp_path / "sam40").mkdir()
    sources = [WRITERS["sam40"](tmp_path / "sam40"), write_study(tmp_path / "lab", people=2)]
    chosen = {"name": "supervised", "tasks": ["stress", "mental"]}
    mixture = task_of(sources, objective=chosen, batch_size=64, **{"mixture.temperature": 100}).mixture
    drawn = {}
    for batch in map(mixture.batch, range(24)):
        assert batch.shared["classes"][batch.rows["labels"]].all()
        drawn.setdefault(tuple(np.flatnonzero(batch.shared["classes"])), []).extend(batch.rows["labels"])
    assert sorted(drawn) == [(0, 1), (2, 3), (4, 5, 6, 7)]
    assert np.mean(drawn[2, 3]) == pytest.approx(2.5, abs=0.08)  # a quarter of the windows are of the first
    assert mixture.shapes == [LabelledShape(4, 400), LabelledShape(32, 1000)]
    with pytest.raises(InputError, match=r"8 classes.*most_classes allows 4"):
        task_of(sources, objective=chosen | {"most_classes": 4})
    with pytest.raises(InputError, match="Did you mean 'stress'"):
        task_of(sources, objective=chosen | {"tasks": ["stres"]})


def test_hosts_read_parts_of_the_same_labelled_batch(study):
    mixture = task_of([study], objective="supervised").mixture
    whole, parts = mixture.batch(3), [mixture.batch(3, rows) for rows in (slice(0, 4), slice(4, 8))]
    for name, values in whole.rows.items():
        np.testing.assert_array_equal(np.concatenate([part.rows[name] for part in parts]), values)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "objective"),
    [("wave-small", "tsp"), ("wave-small", "supervised"), ("tiny", "masked"), ("tiny", EVERYTHING)],
)
def test_any_objective_trains_any_encoder_on_channels_without_positions(model, objective, tmp_path, caplog):
    data = write_study(tmp_path / "lab", people=3, channels=("C3", "C4", "left-ear", "right-ear"))
    small = {**SMALL, "model": model, "steps": 4, "objective": objective, "validation.batches": 1}
    run = jaxeeg.pretrain(data=data, out=tmp_path / "run", **small, **{"read.channels": None})
    assert np.isfinite([line["loss"] for line in logged(run)]).all()
    embedded = jaxeeg.load(run).embed(data / "sub-01" / "task.edf")
    assert len(embedded) == 4 and np.isfinite(embedded).all()
