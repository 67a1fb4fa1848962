"""The recipes in the repository: their papers' values, and runs on miniatures and on the real corpora."""

import os
from pathlib import Path

import numpy as np
import pytest

import jaxeeg
from jaxeeg.config import recipes
from jaxeeg.inference.loading import load_models
from jaxeeg.jobs.finetune.config import FinetuneConfig, finetune_config, resolve
from jaxeeg.jobs.finetune.run import split_examples
from jaxeeg.jobs.pretrain.config import pretrain_config
from jaxeeg.jobs.study.config import layered, study_config, tables_of
from jaxeeg.methods.case import prior
from jaxeeg.methods.mices.config import SelectConfig
from jaxeeg.methods.mices.selection import ACTIVE_FREQUENCY
from jaxeeg.methods.speller.config import spell_config
from jaxeeg.models.tsp import settings as tsp
from jaxeeg.settings import flattened
from jaxeeg.system.files import read_log
from tests.miniatures import WRITERS
from tests.support import MINUTE_TSP, UNOPTIMISED, command, result_of

ROOT = Path(__file__).parents[2]
STANDARD = [
    ("arithmetic", "eegmat", 576),
    ("adhd", "adhd_children", 2285),
    ("ssvep", "ssvep_exoskeleton", 512),
    ("imagery", "eegmmidb", 720),
]
CASE_PROTOCOL = {
    "split": "given",
    "per_subject": True,
    "validation_share": 0.2,
    "batch_size": 64,
    "epochs": 1000,
    "patience": 40,
    "monitor": "loss",
    "class_weights": "equal",
    "plateau": {"patience": 20, "factor": 0.9},
    "optimizer": {"learning_rate": 1e-3, "weight_decay": 0, "schedule": "constant", "warmup": 0, "clip_norm": None},
    "preprocessing": {"sfreq": 250, "highpass": None, "lowpass": None, "notch": None, "reference": "original"},
}
# CASE takes each backbone as its own authors published it.
_TCN = {"kernel": 32, "pool": 8, "tcn_filters": 12, "tcn_kernel": 4, "tcn_blocks": 2, "tcn_dropout": 0.3}
CASE_BACKBONES = {
    "eegnet": {"filters": 8, "depth": 2, "kernel": 64, "pool": 4, "separable_pool": 8, "dropout": 0.5},
    "eeg-tcnet": {"filters": 8, "depth": 2, "dropout": 0.2, **_TCN},
    "tcnet-fusion": {"filters": 24, "depth": 2, "dropout": 0.3, **_TCN},
}
TSLD_PROTOCOL = {
    "split": "session:all",
    "per_subject": True,
    "trials": {"stage_seconds": 7, "window": 1000, "shift": 100, "pooling": "votes"},
    "preprocessing": {"sfreq": 256, "detrend": True, "highpass": 4, "lowpass": 38, "reference": "average"},
    "preprocessing.standardize": True,
}


def assert_holds(config, values):
    found, wanted = dict(flattened(config.model_dump())), dict(flattened(values))
    assert {key: found.get(key, "unset") for key in wanted} == wanted


def resolved(layer):
    """A fine-tuning run's settings, short of those that its data would bring."""
    return resolve(FinetuneConfig, {}, {**layer, "data": ["nowhere"]})[0]


def cells(file, dataset):
    """Each row's keys on one data set of a study."""
    path = ROOT / "finetune" / file
    study = study_config(path, {f"datasets.{dataset}.data": "nowhere"})
    for name, row in study.rows.items():
        yield {**layered(tables_of(study, name, dataset).values(), path), "model": row.keys.get("model", name)}


def test_the_case_recipe_has_the_papers_values():
    config = resolved(recipes.read_toml(ROOT / "finetune" / "bci-iv-2a.toml"))
    assert_holds(config, {**CASE_PROTOCOL, "network": CASE_BACKBONES["eegnet"]})
    assert prior.INITIAL_STRENGTH == 0.1


def test_the_case_recipes_dropout_is_eegnets_alone():
    recipe = recipes.read_toml(ROOT / "finetune" / "bci-iv-2a.toml")
    assert resolved({**recipe, "model": "eeg-tcnet"}).network["dropout"] == 0.2
    assert "dropout" not in resolved({**recipe, "model": "tangent"}).network
    assert resolved(recipes.merged(recipe, {"network": {"dropout": 0.1}})).network["dropout"] == 0.1
    with pytest.raises(jaxeeg.InputError, match=r"network\.shallow\.dropuot"):
        resolved({**recipe, "network": {"shallow": {"dropuot": 0.1}}})


def test_every_row_of_the_case_study_has_its_own_backbones_values():
    configs = [resolved(cell) for cell in cells("case-study.toml", "bci-iv-2a")]
    assert len(configs) == 21
    for config in configs:
        assert_holds(config, {**CASE_PROTOCOL, "network": CASE_BACKBONES[config.model]})
    # Across people, EEGNet's authors halve its dropout.
    across = {(c.model, c.network["dropout"]) for c in map(resolved, cells("case-study.toml", "eegmmidb"))}
    assert across == {("eegnet", 0.25), ("eeg-tcnet", 0.2), ("tcnet-fusion", 0.3)}


def test_the_pretraining_recipe_has_the_tsp_papers_values():
    values = {
        "batch_size": 2048,
        "epochs": 70,
        "optimizer": {"learning_rate": 1e-5, "warmup": 40 / 70, "schedule": "cosine"},
        "preprocessing": {"sfreq": 200, "highpass": None, "lowpass": 75},
        "masking": {"mean": 0.55, "deviation": 0.25, "low": 0.5, "high": 0.9},
        "objective": {"spatial_weight": 0.5, "temporal_weight": 0.5, "negatives": "time"},
        "network": {"width": 512, "encoder_layers": 12, "decoder_layers": 6, "channel_code": "index"},
    }
    values["network"] |= {"tokenizer": "cnn", "cnn_filters": 8, "cnn_features": 4, "cnn_pool": 8}
    assert_holds(pretrain_config(ROOT / "pretrain" / "paper.toml", {"data": "nowhere"}), values)
    assert (tsp.SAMPLES, tsp.FRAME, tsp.HOP) == (1000, 200, 100)


@pytest.mark.parametrize("corpus", ["seed", "seed-iv", "tuev", "tuab"])
def test_the_downstream_recipes_have_the_tsp_papers_values(corpus):
    values = {"split": "given", "validation_share": 0.2, "monitor": "kappa", "seeds": (42, 0, 10)}
    grid = {"learning_rate": (1e-4, 5e-5), "weight_decay": (0.05, 0.0005, 0.1)}
    assert_holds(resolved(recipes.read_toml(ROOT / "finetune" / f"{corpus}.toml")), {**values, "grid": grid})


def test_the_tsp_studies_weigh_the_losses_as_the_paper_does():
    weights = {
        name: (encoder.keys["objective"]["spatial_weight"], encoder.keys["objective"]["temporal_weight"])
        for file in ("tsp-table-2.toml", "tsp-table-3.toml")
        for name, encoder in study_config(ROOT / "finetune" / file, {}).encoders.items()
    }
    unequal = {"more-spatial": (0.8, 0.2), "more-temporal": (0.2, 0.8)}
    assert weights == {"sp": (1, 0), "tp": (0, 1), "tsp": (0.5, 0.5), **unequal}


def test_the_spellers_defaults_have_the_tsld_papers_values():
    assert_holds(spell_config(None, {"data": "nowhere"})[0], {**TSLD_PROTOCOL, "seeds": (0, 1, 2)})


def test_the_spellers_recipes_also_have_its_loss():
    config, _ = spell_config(ROOT / "finetune" / "speller.toml", {"data": "nowhere"})
    assert_holds(config, {**TSLD_PROTOCOL, "seeds": (0, 1, 2), "class_weights": "equal", "crop_shift": 1})
    rows = [spell_config(None, cell)[0] for cell in cells("speller-study.toml", "tasks")]
    assert [row.model for row in rows] == ["eegnet", "shallow", "atcnet", "conformer", "tsld"]
    for row in rows:
        assert_holds(row, {**TSLD_PROTOCOL, "seeds": (0, 1, 2), "class_weights": "equal", "validation_share": 0})


@pytest.mark.parametrize(("name", "per"), [("bci-iv-2a", "person"), ("physionet", "person"), ("sessions", "session")])
def test_the_selection_recipes_have_the_mi_ces_papers_values(name, per):
    config = recipes.validated(SelectConfig, recipes.user_layer(ROOT / "selection" / f"{name}.toml", {"data": "none"}))
    selection = {"score": "frobenius", "threshold": 0.5, "per": per, "band": (4, 40), "window": 1, "stride": 0.5}
    selection |= {"rest_frequency": 10, "electrodes": {"left_hand": ("FC4", "C4"), "right_hand": ("FC3", "C3")}}
    assert_holds(config, {"selection": selection, "folds": 5, "csp_components": 4, "fft_band": (6, 20)})
    assert (len(config.selection.channels), config.selection.frequencies, ACTIVE_FREQUENCY) == (15, {}, 20)


@pytest.mark.parametrize(("task", "corpus", "windows"), STANDARD)
def test_the_standard_tasks_have_their_windows(real_data, task, corpus, windows):
    config, found, _ = finetune_config(ROOT / "finetune" / f"{task}.toml", {"data": real_data / corpus})
    *_, folds = split_examples(config, found)
    assert sorted(np.concatenate([fold.test for fold in folds])) == list(range(windows))


@pytest.mark.parametrize(("model", "expected"), [("spectrum", 0.694), ("tangent", 0.743)])
def test_the_classical_pipelines_reach_their_known_scores(real_data, tmp_path, model, expected):
    run = jaxeeg.finetune(
        ROOT / "finetune" / "arithmetic.toml", data=real_data / "eegmat", out=tmp_path, model=model, report=False
    )
    assert result_of(run)["balanced_accuracy"] == pytest.approx(expected, abs=0.03)


@pytest.mark.slow
def test_pretraining_on_the_six_open_corpora_beats_its_baselines(real_data, tmp_path):
    run = jaxeeg.pretrain(
        ROOT / "pretrain" / "open.toml",
        out=tmp_path,
        model="tiny",
        steps=1500,
        batch_size=32,
        masking={"buckets": 1},
        validation={"every": 1500},
    )
    lines = read_log(run / "validation.jsonl")
    assert len(lines) == 6
    for loss in ("spatial", "temporal"):
        assert sum(line[f"loss_{loss}"] for line in lines) < 0.95 * sum(line[f"baseline_{loss}"] for line in lines)
    bars = [min(line["baseline_temporal_within"], line["untrained_temporal_within"]) for line in lines]
    assert sum(line["loss_temporal_within"] for line in lines) < sum(bars)


@pytest.mark.slow
def test_the_papers_recipe_runs_on_miniatures_of_its_corpora(tmp_path):
    names = ["seed-v", "seed-ger", "seed-fra", "emotionhelper", "tuab", "hbn", "tdbrain", "predct"]
    for name in names:
        (tmp_path / name).mkdir()
        WRITERS[name](tmp_path / name)
    small = {"steps": 16, "batch_size": 4, "log_every": 1, "network": MINUTE_TSP, "masking.buckets": 1}
    small |= {"validation.share": 0, "mixture.temperature": 100}
    arguments = [ROOT / "pretrain" / "paper.toml", "--strict", *(f"--set={k}={v}" for k, v in flattened(small))]
    environment = {**os.environ, **UNOPTIMISED, "JAXEEG_CORPORA": str(tmp_path)}
    done = command("pretrain", *arguments, "--out", run := tmp_path / "run", env=environment)
    assert done.returncode == 0, done.stderr
    lines = read_log(run / "metrics.jsonl")
    assert {line["corpus"] for line in lines} == set(names)
    assert np.isfinite([line["loss"] for line in lines]).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("corpus", "classes"), [("seed", 3), ("seed-iv", 4), ("tuev", 6), ("tuab", 2), ("bci-iv-2a", 4), ("eegmmidb", 4)]
)
def test_each_downstream_recipe_runs_to_a_score(encoder, tmp_path, corpus, classes):
    (tmp_path / corpus).mkdir()
    # The paper's recipes start from an encoder; the others train their own small network.
    model = {"pretrained": encoder, "freeze": True} if corpus not in ("bci-iv-2a", "eegmmidb") else {"model": "eegnet"}
    shorter = {"epochs": 2, "batch_size": 8, "seeds": [42], "grid": {"weight_decay": [0.05]}, "report": False}
    run = jaxeeg.finetune(
        ROOT / "finetune" / f"{corpus}.toml",
        data=WRITERS[corpus](tmp_path / corpus),
        out=tmp_path / "run",
        **model,
        **shorter,
    )
    result = result_of(run)
    assert (len(result["classes"]), np.sum(result["confusion"])) == (classes, result["windows"])
    assert all(fit["validation"] for fit in result["per_fold"])
    if corpus == "tuev":
        assert load_models(run)[0].card.channels[:2] == ("Fp1-F7", "F7-T7")
        (row,) = jaxeeg.evaluate(run, data=tmp_path / corpus, out=tmp_path / "again")
        assert (row["windows"], row["kappa"]) == (result["windows"], result["kappa"])
