"""What earlier versions wrote still opens, resumes and predicts. A failure here means that users' files would break."""

import json
import shutil

import numpy as np
import pytest

import jaxeeg
from jaxeeg.data.settings import Preprocessing
from jaxeeg.data.store.reading import read_index
from jaxeeg.inference.loading import load_models
from jaxeeg.jobs.finetune import config as finetuning
from jaxeeg.jobs.finetune.extension import extended
from jaxeeg.jobs.pretrain import config as pretraining
from jaxeeg.jobs.report import report
from jaxeeg.models.registry import MODELS, settings_class
from jaxeeg.runs import folder as runs
from jaxeeg.runs.card import ModelCard
from jaxeeg.settings import Settings
from tests.compatibility import stored

CLOSE = {"rtol": 1e-3, "atol": 1e-3}  # room for another CPU and another JAX


@pytest.fixture(params=sorted(path.name for path in stored.FIXTURES.iterdir() if path.is_dir()))
def kept(request, tmp_path):
    return shutil.copytree(stored.FIXTURES / request.param, tmp_path / "kept")


@pytest.fixture
def expected(kept):
    return json.loads((kept / "expected.json").read_bytes())


def test_this_version_has_fixtures():
    assert (stored.FIXTURES / jaxeeg.__version__).is_dir(), "run python -m tests.compatibility.stored"


def test_a_store_gives_the_same_samples(kept, expected):
    assert stored.store_contents(kept / "store") == expected["store"]


@pytest.mark.parametrize("model", stored.MODELS)
def test_a_model_gives_the_same_outputs(kept, expected, model):
    found = stored.outputs(kept / model, kept / "new.edf")
    assert found.keys() == expected["outputs"][model].keys()
    for name, values in expected["outputs"][model].items():
        np.testing.assert_allclose(found[name], values, **CLOSE, err_msg=name)


@pytest.mark.parametrize("run", ["pretrain", "finetune"])
def test_a_run_gets_a_report(kept, run):
    assert "Settings" in report([kept / run]).read_text(encoding="utf-8")


@pytest.mark.slow
@pytest.mark.parametrize("stage", ["pretrain", "finetune"])
def test_a_run_resumes_to_the_same_losses(kept, expected, stage):
    run = kept / stage
    shutil.rmtree(run / "checkpoints" / str(stored.END), ignore_errors=True)
    lines = (run / "metrics.jsonl").read_text().splitlines(keepends=True)[: stored.MIDDLE]
    (run / "metrics.jsonl").write_text("".join(lines))
    getattr(jaxeeg, stage)(run / "config.toml", data=kept / "store", out=run)
    assert (run / "metrics.jsonl").read_text().startswith("".join(lines)), "it started again"
    np.testing.assert_allclose(stored.losses(run), expected["losses"][stage], **CLOSE)


def test_a_run_that_lists_its_recordings_apart_still_knows_them_all():
    seen = load_models(stored.FIXTURES.with_name("seen-1"))[0].card.pretrained_on
    assert seen.people == tuple(f"study/{number:02d}" for number in range(1, 19))
    assert (len(seen.recordings), seen.recordings[-1]) == (18, "f7a25938279a55ded9eb60e7")


def left_to_defaults(settings, prefix=""):
    """The keys that the values behind these settings did not hold."""
    missing = [prefix + name for name in type(settings).model_fields if name not in settings.model_fields_set]
    tables = [(name, value) for name, value in settings if isinstance(value, Settings)]
    return missing + [key for name, table in tables for key in left_to_defaults(table, f"{prefix}{name}.")]


@pytest.mark.slow
def test_what_is_written_today_leaves_no_setting_to_a_default(tmp_path):
    kept = stored.write(tmp_path)
    tuning = extended(finetuning.FinetuneConfig)(**runs.read_config(kept / "finetune"))
    cards = [load_models(kept / model)[0].card for model in stored.MODELS]
    everything = [
        Preprocessing(**read_index(kept / "store")["preprocessing"]),
        pretraining.PretrainConfig(**runs.read_config(kept / "pretrain")),
        tuning,
        *cards,
        *(settings_class(owner.model)(**owner.network) for owner in (tuning, *cards)),
    ]
    assert [key for settings in everything for key in left_to_defaults(settings)] == []
    assert "labels.window" in left_to_defaults(ModelCard(model="tsp", network={}, preprocessing={}))


@pytest.mark.parametrize("model", MODELS)
def test_every_models_own_settings_are_resolved(model):
    config, _ = finetuning.resolve(finetuning.FitSettings, {}, {"model": model})
    assert left_to_defaults(settings_class(model)(**config.network)) == []


def test_other_presets_do_not_alter_a_stored_run(kept, monkeypatch):
    def resolved():
        data = {"data": kept / "store"}
        return (
            pretraining.pretrain_config(kept / "pretrain" / "config.toml", data),
            finetuning.finetune_config(kept / "finetune" / "config.toml", data)[0],
        )

    before, other = resolved(), {"precision": "bfloat16", "optimizer": {"beta1": 0.5}, "preprocessing": {"notch": 50}}
    monkeypatch.setitem(pretraining.PRESETS, "tiny", {**pretraining.PRESETS["tiny"], **other})
    monkeypatch.setitem(finetuning.DEFAULTS, "eegnet", {**finetuning.DEFAULTS["eegnet"], **other})
    assert resolved() == before
