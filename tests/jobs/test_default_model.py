"""What a command gets that names no model."""

import shutil

import pytest

import jaxeeg
from jaxeeg.errors import InputError
from jaxeeg.jobs.finetune.config import finetune_config
from jaxeeg.jobs.pretrain.config import pretrain_config
from jaxeeg.runs.folder import read_config
from tests.support import QUICK, result_of


@pytest.mark.parametrize(
    ("settings", "model", "objective"),
    [
        ({}, "wave-small", "masked"),
        ({"network.layers": 2, "objective": "tsp"}, "wave-small", "tsp"),
        ({"network.encoder_layers": 2}, "small", "tsp"),
        ({"objective.temporal_weight": 0}, "small", "tsp"),
        ({"masking.buckets": 2}, "small", "tsp"),
    ],
)
def test_pretraining_gets_wave_unless_its_settings_are_tsps(settings, model, objective):
    config = pretrain_config(None, {"data": "nowhere", **settings})
    assert (config.model, config.objective.name) == (model, objective)


@pytest.mark.parametrize(
    ("network", "model"),
    [({}, "wave"), ({"width": 32}, "wave"), ({"tokenizer": "cnn"}, "tsp"), ({"tsp": {"width": 32}}, "tsp")],
)
def test_fine_tuning_gets_wave_unless_its_settings_are_tsps(network, model, study):
    assert finetune_config(None, {"data": study, "network": network})[0].model == model


def test_a_repeated_command_resumes_with_its_runs_model(eegnet, study, tmp_path):
    run = shutil.copytree(eegnet, tmp_path / "run")
    jaxeeg.finetune(data=study, out=run, **{**QUICK, "report": True})
    assert result_of(run) == result_of(eegnet)
    with pytest.raises(InputError, match="holds a `finetune` run, not a `pretrain` run"):
        jaxeeg.pretrain(data=study, out=run)


def test_so_does_pretraining(encoder, pretraining, tmp_path):
    run = shutil.copytree(encoder, tmp_path / "run")
    jaxeeg.pretrain(out=run, **{**pretraining, "model": None})
    assert read_config(run) == read_config(encoder)
