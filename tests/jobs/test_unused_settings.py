"""A setting that was given and has no effect gets one warning that says why."""

import html
import json
import tomllib
from pathlib import Path

import numpy as np
import pytest

import jaxeeg
from jaxeeg.config import recipes
from jaxeeg.data.settings import Preprocessing
from jaxeeg.inference.trained import TrainedModel
from jaxeeg.jobs.finetune.config import finetune_config
from jaxeeg.jobs.pretrain.config import PRESETS, pretrain_config
from jaxeeg.methods.mices.config import select_config
from jaxeeg.methods.mices.run import select
from jaxeeg.methods.speller.config import spell_config
from jaxeeg.methods.speller.data.codebook import write_codebook
from jaxeeg.methods.speller.train import train
from jaxeeg.models.tsp.settings import TSPSettings
from jaxeeg.progress import collected_warnings
from jaxeeg.runs.card import ModelCard
from jaxeeg.system import files
from tests.methods.speller.support import CODEBOOK, SFREQ, TIMING, write_sessions
from tests.support import CHANNELS, noise, result_of, write_study

ROOT = Path(__file__).parents[2]
CONFIGS = {"pretrain": pretrain_config, "finetune": finetune_config, "spell": spell_config, "select": select_config}
HANDS = {"channels": CHANNELS, "electrodes": {"left_hand": ["C3"], "right_hand": ["C4"]}}


def unused(warnings):
    return [text for text in warnings if " no effect: " in text]


def said(function, *arguments, **settings):
    with collected_warnings() as warnings:
        function(*arguments, **settings)
    return unused(warnings)


def page_of(run):
    return html.unescape((run / "report.html").read_text(encoding="utf-8"))


class Stop(Exception):
    """Ends a run where it would begin to train."""


def before_training(monkeypatch, function, **settings):
    def stop(*_):
        raise Stop

    monkeypatch.setattr("jaxeeg.runs.folder.claimed", stop)
    with collected_warnings() as warnings, pytest.raises(Stop):
        function(**settings)
    return unused(warnings)


def test_the_warnings_are_logged_once_and_kept_in_the_result_and_the_report(study, tmp_path, caplog):
    (recipe := tmp_path / "recipe.toml").write_text("grid.learning_rate = [0.1, 0.2]\nselection.threshold = 0.3\n")
    run = jaxeeg.finetune(recipe, data=study, out=tmp_path / "run", model="spectrum", epochs=40)
    expected = [
        "The setting selection.threshold has no effect: no windows are selected. Add --select mi-ces.",
        "The settings grid.learning_rate and epochs have no effect: spectrum is fitted in one step, with no training "
        "loop.",
    ]
    assert unused(result_of(run)["warnings"]) == unused(caplog.messages) == expected
    assert all(text in page_of(run) for text in expected)


@pytest.mark.parametrize(
    ("stage", "settings", "key", "reason"),
    [
        ("finetune", {"model": "eegnet", "validation_share": 0}, {"patience": 3}, "no validation windows"),
        ("finetune", {"model": "eegnet", "validation_share": 0}, {"plateau.patience": 3}, "no validation windows"),
        ("finetune", {"rehearsal": True}, {"monitor": "kappa"}, "rehearsal"),
        ("finetune", {"monitor": "last"}, {"patience": 3}, '"last"'),
        ("finetune", {"model": "eegnet"}, {"plateau.factor": 0.5}, "plateau.patience is not set"),
        ("finetune", {"patience": 3}, {"plateau.patience": 3}, "stops the training before"),
        ("finetune", {"model": "eegnet", "epochs": 4}, {"patience": 3}, "ends after 4 epochs"),
        ("finetune", {}, {"network.cnn_filters": 4}, "descriptor tokens"),
        ("finetune", {"freeze": True}, {"network.channel_dropout": 0.5}, "frozen"),
        ("finetune", {"grid.weight_decay": [0.1]}, {"optimizer.weight_decay": 0.2}, "grid.weight_decay"),
        ("finetune", {"optimizer.warmup": 1}, {"optimizer.schedule": "constant"}, "warm-up"),
        ("finetune", {"labels.events": {"left": "a"}}, {"labels.attribute": "group"}, "labels.events"),
        ("finetune", {"preprocessing.sfreq": 100}, {"preprocessing.notch": 60}, "nothing above 50 Hz"),
        ("pretrain", {}, {"preprocessing.lowpass": 100}, "nothing above 100 Hz"),
        ("pretrain", {"steps": 5}, {"epochs": 3}, "steps"),
        ("pretrain", {}, {"network.cnn_pool": 4}, "descriptor tokens"),
        ("pretrain", {"objective.spatial_weight": 0}, {"network.decoder_layers": 2}, "spatial loss"),
        ("pretrain", {"model": "paper", "objective.temporal_weight": 0}, {"objective.negatives": "both"}, "temporal"),
        ("spell", {}, {"patience": 3}, "no validation windows"),
        ("spell", {}, {"preprocessing.detrend": False}, "high-pass"),
        ("spell", {"seeds": [1, 2]}, {"seed": 7}, "seeds"),
        ("select", {}, {"preprocessing.standardize_rate": 0.1}, "standardize is off"),
    ],
)
def test_the_warning_names_the_key_and_the_reason(study, stage, settings, key, reason):
    assert said(CONFIGS[stage], None, {"data": study, **settings}) == []
    (warning,) = said(CONFIGS[stage], None, {"data": study, **settings, **key})
    assert warning.startswith(f"The setting {next(iter(key))} has no effect: ") and reason in warning


@pytest.mark.parametrize(
    ("stage", "settings"),
    [
        ("finetune", {"model": "eegnet", "epochs": 5, "patience": 3, "plateau": {"patience": 2, "factor": 0.5}}),
        ("finetune", {"epochs": 2, "patience": 3}),  # it makes tsp pick an epoch
        ("finetune", {"network": {"tokenizer": "cnn", "cnn_filters": 4}}),
        ("finetune", {"select": "mi-ces", "selection.threshold": 0.3}),
        ("finetune", {"model": "spectrum", "seed": 3, "labels.shuffle": True}),
        ("finetune", {"model": "spectrum", "rehearsal": True, "validation_share": 0.3}),
        ("finetune", {"model": "spectrum", "validation_share": 0, "patience": "none", "runtime.profile": False}),
        ("finetune", {"validation_share": 0, "monitor": "last"}),
        ("finetune", {"split": "given", "validation_share": 0, "patience": 3}),
        ("pretrain", {"objective": {"temporal_weight": 0, "negatives": "time"}}),  # it changes the spatial target
        ("pretrain", {"network.dropout": 0.1}),
        ("spell", {"seed": 7}),
    ],
)
def test_a_setting_that_acts_or_asks_for_nothing_gets_no_warning(study, stage, settings):
    assert said(CONFIGS[stage], None, {"data": study, **settings}) == []


@pytest.mark.parametrize(
    ("stage", "settings"),
    [
        *(("pretrain", {"model": preset, "steps": 5}) for preset in PRESETS),
        ("finetune", {"model": "spectrum", "preprocessing.sfreq": 128}),
        ("finetune", {"split": "subject:2", "seeds": [4, 5]}),
        ("finetune", {"model": "eegnet", "grid.learning_rate": [0.1, 0.2], "freeze": True}),
        ("spell", {"seed": 7}),
        ("select", {}),
    ],
)
def test_a_runs_own_config_repeats_it_without_a_warning(study, tmp_path, stage, settings):
    resolved = CONFIGS[stage](None, {"data": study, **settings})
    (tmp_path / "config.toml").write_text(recipes.to_toml(resolved if stage == "pretrain" else resolved[0]))
    assert said(CONFIGS[stage], tmp_path / "config.toml", {}) == []
    # Beside the recipe, even the default counts.
    beside = {"preprocessing": {"standardize": False, "standardize_rate": 0.001}}
    assert len(said(CONFIGS[stage], tmp_path / "config.toml", beside)) == 1


def test_what_a_checkpoint_hands_on_is_not_given(study, tmp_path, monkeypatch):
    network = TSPSettings(decoder_layers=2, cnn_pool=4).model_dump()
    card = ModelCard(model="tsp", network=network, preprocessing=Preprocessing(standardize_rate=0.1), samples=1000)
    monkeypatch.setattr("jaxeeg.jobs.finetune.config.load_models", lambda *_, **__: [TrainedModel(card, {})])
    settings = {"data": study, "pretrained": tmp_path}
    (tmp_path / "config.toml").write_text(recipes.to_toml(finetune_config(None, settings)[0]))
    assert said(finetune_config, None, settings) == said(finetune_config, tmp_path / "config.toml", {}) == []
    assert len(said(finetune_config, None, {**settings, "network.decoder_layers": 2})) == 1


def shipped_recipes():
    paths = sorted(path for folder in ("pretrain", "finetune", "selection") for path in (ROOT / folder).glob("*.toml"))
    return [path for path in paths if "rows" not in tomllib.loads(path.read_text(encoding="utf-8"))]


@pytest.mark.parametrize("recipe", shipped_recipes(), ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_a_shipped_recipe_does_not_warn_of_itself(study, recipe):
    stage = "spell" if recipe.stem == "speller" else recipe.parent.name.removesuffix("ion")
    elsewhere = {"task": "none", "read.corpus": "none"} if stage in ("finetune", "select") else {}
    assert said(CONFIGS[stage], recipe, {"data": study, **elsewhere}) == []


def test_too_few_trials_to_validate_leave_patience_without_effect(tmp_path, monkeypatch):
    few = write_study(tmp_path / "few", people=2, trials=2)
    settings = {"data": few, "out": tmp_path / "run", "model": "eegnet", "patience": 3, "plateau.factor": 0.5}
    assert before_training(monkeypatch, jaxeeg.finetune, **settings) == [
        "The setting plateau.factor has no effect: plateau.patience is not set, so the rate is never lowered.",
        "The setting patience has no effect: the split leaves no validation windows.",
    ]


@pytest.mark.parametrize("rehearsal", [False, True])
@pytest.mark.parametrize(("second", "count"), [("validation", 1), ("train", 0)])
def test_a_given_validation_side_leaves_the_share_without_effect(
    study, tmp_path, monkeypatch, second, count, rehearsal
):
    sides = enumerate(("train", second, "train", "test"), 1)
    rows = [(study / f"sub-0{n}" / "task.edf", n, "ab"[t % 2], 2 * t, 2, side) for n, side in sides for t in range(8)]
    files.write_csv(tmp_path / "trials.csv", ("path", "subject", "label", "onset", "duration", "split"), rows)
    settings = {"data": tmp_path / "trials.csv", "model": "eegnet", "validation_share": 0.3, "rehearsal": rehearsal}
    found = before_training(monkeypatch, jaxeeg.finetune, out=tmp_path / "run", **settings)
    assert ["validation windows of its own" in text for text in found] == [True] * count


def test_reading_options_do_not_reach_a_store_unless_it_was_prepared_with_them(study, tmp_path):
    store = jaxeeg.prepare(study / "sub-01", tmp_path / "store", read={"unit": "uV"})
    assert said(pretrain_config, None, {"data": store, "read.unit": "uV"}) == []
    assert said(pretrain_config, None, {"data": [store, study], "read.unit": "mV"}) == []
    (warning,) = said(pretrain_config, None, {"data": store, "read.unit": "mV"})
    assert "read.unit has no effect: a store's recordings were read when it was prepared" in warning


def test_an_estimator_warns_of_arguments_and_settings_but_not_of_its_defaults():
    signal, labels = noise(8 * 4, 200).reshape(8, 4, 200), [0, 1] * 4
    assert said(jaxeeg.EEGClassifier("spectrum", sfreq=100).fit, signal, labels) == []
    model = jaxeeg.EEGClassifier("spectrum", sfreq=100, epochs=3, batch_size=4, settings={"optimizer.beta1": 0.5})
    (warning,) = said(model.fit, signal, labels)
    assert warning.startswith("The settings epochs, batch_size and optimizer.beta1 have no effect: spectrum is")


def test_an_estimator_warns_of_a_seed_and_of_channels_that_it_does_not_use():
    import mne

    info = mne.create_info(list(CHANNELS), 100, "eeg")
    epochs = mne.EpochsArray(1e-6 * noise(8 * 4, 200).reshape(8, 4, 200), info, verbose=False)
    assert said(jaxeeg.EEGClassifier("spectrum", channels=CHANNELS).fit, epochs, [0, 1] * 4) == []
    found = said(jaxeeg.EEGClassifier("spectrum", channels=CHANNELS[:2], seed=1).fit, epochs, [0, 1] * 4)
    assert [text.split()[2] for text in found] == ["channels", "seed"]


def test_the_sampler_warns_of_what_only_a_stage_uses():
    signal, labels = noise(8 * 4, 200).reshape(8, 4, 200), np.resize(["left", "right"], 8)
    settings = {**HANDS, "per": "session", "frequencies": {"left": 22.3}}
    (warning,) = said(jaxeeg.MICES(sfreq=100, channels=CHANNELS, settings=settings).fit, signal, labels)
    assert "selection.per has no effect" in warning and "`groups`" in warning


def test_prepare_passes_over_a_training_recipes_other_keys(study, tmp_path):
    (recipe := tmp_path / "recipe.toml").write_text("epochs = 3\npreprocessing.standardize_rate = 0.1\n")
    (warning,) = said(jaxeeg.prepare, study / "sub-01", tmp_path / "store", recipe=recipe)
    assert warning.startswith("The setting preprocessing.standardize_rate has no effect")


def test_evaluate_warns_of_what_none_of_its_models_uses(study, tmp_path):
    settings = {"data": study, "model": "spectrum", "report": False}
    runs = [jaxeeg.finetune(out=tmp_path / f"{seconds}", labels={"window": seconds}, **settings) for seconds in (2, 1)]
    jaxeeg.evaluate(runs, data=study, out=tmp_path / "both", labels={"window": 3, "stride": 0.5})
    (warning,) = unused(json.loads((tmp_path / "both" / "evaluation.json").read_text())["warnings"])
    assert "labels.window has no effect" in warning and warning in page_of(tmp_path / "both")


def test_select_warns_of_what_its_trials_leave_without_effect(study, tmp_path, monkeypatch):
    selection = {**HANDS, "electrodes": {**HANDS["electrodes"], "feet": ["O1"]}, "window": 2, "stride": 0.25}
    found = before_training(monkeypatch, select, data=study, out=tmp_path, selection=selection, labels={"stride": 1})
    assert [text.split()[2] for text in found] == ["labels.stride", "selection.electrodes.feet", "selection.stride"]


def test_the_speller_warns_once_its_sessions_are_too_short_to_validate(tmp_path, monkeypatch):
    write_codebook(tmp_path / "book.csv", CODEBOOK)
    settings = {"data": write_sessions(tmp_path / "lab", text="A"), "codebook": tmp_path / "book.csv", "trials": TIMING}
    settings |= {"preprocessing": {"sfreq": SFREQ, "lowpass": 28}, "network": {"kernel": 9, "pool": 28}}
    found = before_training(monkeypatch, train, out=tmp_path / "run", validation_share=0.2, patience=3, **settings)
    assert found == ["The setting patience has no effect: the split leaves no validation windows."]


def test_pretraining_warns_of_what_one_corpus_of_one_person_leaves_without_effect(study, tmp_path, monkeypatch):
    settings = {"data": study / "sub-01", "model": "tiny", "mixture.temperature": 2, "validation.every": 5}
    found = before_training(monkeypatch, jaxeeg.pretrain, out=tmp_path, **settings)
    assert [text.split()[2] for text in found] == ["mixture.temperature", "validation.every"]


def test_pretraining_keeps_its_warnings_for_its_report(pretraining, tmp_path, monkeypatch):
    monkeypatch.setattr("jaxeeg.jobs.pretrain.run.train", lambda *_: None)
    run = jaxeeg.pretrain(out=tmp_path, **pretraining, epochs=3)
    (warning,) = unused(result_of(run)["warnings"])
    assert "epochs has no effect" in warning and warning in page_of(run)
