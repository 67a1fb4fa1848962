"""Every recipe key of every stage either acts or gets a warning. Runs decide which, and not the rules in `unused`.

A new key fails here until `OTHER` has a value for it, and until each run below reads it or warns of it.
"""

import contextlib
import gc
import json
import re
import sys
import tomllib
from collections import Counter

import jax
import numpy as np
import pytest

import jaxeeg
from jaxeeg.config import recipes
from jaxeeg.data.settings import Labelling, StoreConfig
from jaxeeg.errors import InputError
from jaxeeg.inference.loading import load_models
from jaxeeg.jobs.evaluate import EvaluateConfig
from jaxeeg.jobs.finetune.config import FinetuneConfig, FitSettings, resolve
from jaxeeg.jobs.finetune.extension import extended
from jaxeeg.jobs.pretrain.config import PretrainConfig
from jaxeeg.methods.mices.config import SelectConfig
from jaxeeg.methods.mices.run import select
from jaxeeg.methods.speller.config import SpellConfig
from jaxeeg.methods.speller.data.codebook import write_codebook
from jaxeeg.methods.speller.train import train
from jaxeeg.models.contract import Mode
from jaxeeg.models.registry import settings_class
from jaxeeg.plugins import NETWORKS
from jaxeeg.progress import collected_warnings
from jaxeeg.settings import Settings, flattened
from tests.methods.speller.support import CODEBOOK, SFREQ, TIMING, write_sessions
from tests.models.support import TINY, builder, tiny_samples, windows
from tests.support import MINUTE_TSP, noise, write_study

FinetuneConfig, SpellConfig, FitSettings = map(extended, (FinetuneConfig, SpellConfig, FitSettings))

STAGES = PretrainConfig, FinetuneConfig, SpellConfig, SelectConfig, EvaluateConfig, StoreConfig, FitSettings
# For each key, a value that no run below starts from. A size or a rate of a network is derived instead.
OTHER = {
    "data": ["nowhere"], "strict": True, "seed": 5, "seeds": [3, 4], "report": True, "person": "01",
    "model": "tangent", "pretrained": "nowhere",
    "target": "nowhere", "objective.name": "nowhere", "freeze": True, "align": True, "task": "imagery",
    "epochs": 7, "steps": 5, "batch_size": 6, "precision": "bfloat16", "log_every": 3, "exclude": ["lab/01"],
    "class_weights": "equal", "monitor": "kappa", "patience": 2, "plateau.patience": 1, "plateau.factor": 0.1,
    "split": "trial", "folds": [1], "per_subject": True, "validation_share": 0.4, "label_share": 0.5,
    "probe": True, "head_first": 0.5, "layer_decay": 0.5,
    "probe.data": "nowhere", "probe.task": "imagery", "probe.windows": 30,
    "rehearsal": True, "select": "mi-ces", "grid.learning_rate": [0.1], "grid.weight_decay": [0.3],
    "read.corpus": "eegmat", "read.sfreq": 100, "read.channels": ["F3", "F4", "P3", "P4"], "read.unit": "V",
    "read.montage": "biosemi64",
    "preprocessing.channels": ["C3", "C4", "O1"], "preprocessing.detrend": True, "preprocessing.sfreq": 160,
    "preprocessing.highpass": 3, "preprocessing.lowpass": 20, "preprocessing.notch": 20,
    "preprocessing.reference": "average", "preprocessing.standardize": True, "preprocessing.standardize_rate": 0.1,
    "preprocessing.zscore": True, "preprocessing.template_positions": True,
    "optimizer.learning_rate": 0.03, "optimizer.weight_decay": 0.5, "optimizer.schedule": "constant",
    "optimizer.warmup": 0.5, "optimizer.clip_norm": 0.01, "optimizer.beta1": 0.5, "optimizer.beta2": 0.5,
    "optimizer.accumulation": 2,
    "checkpoints.every": 1, "checkpoints.minutes": 1e-6, "checkpoints.keep": 3, "checkpoints.keep_every": 1,
    "runtime.fsdp": 1, "runtime.reader_threads": 2, "runtime.tensorboard": True, "runtime.profile": True,
    "runtime.peak_tflops": 1.0,
    "case.mode": "gate", "case.control": "random", "case.descriptions": "nowhere", "case.encoder": "none-such",
    "labels.events": {"left": "right", "right": "left"}, "labels.attribute": "group",
    "labels.classes": ["right", "left"], "labels.window": 1, "labels.stride": 0.5, "labels.offset": 1,
    "labels.column": "group", "labels.epoch": [-0.2, 0.8], "labels.baseline": [-0.2, 0], "labels.reject": 1,
    "labels.shuffle": True, "labels.skip_damaged": True,
    "selection.score": "cosine", "selection.threshold": 0.1, "selection.min_kept": 9, "selection.per": "session",
    "selection.channels": ["C3", "C4", "O1"], "selection.electrodes": {"left_hand": ["O1"]},
    "selection.frequencies": {"left_hand": 24}, "selection.rest_frequency": 8, "selection.band": [8, 30],
    "selection.window": 0.5, "selection.stride": 0.25,
    "protocol": "paper", "classifier": "fft", "shuffles": 2, "csp_components": 1, "fft_band": [30, 40],
    "objective.spatial_weight": 0.9, "objective.temporal_weight": 0.9, "objective.negatives": "both",
    "objective.target_weights": "nowhere",
    "masking.mean": 0.8, "masking.deviation": 0.01, "masking.low": 0.1, "masking.high": 0.6, "masking.buckets": 2,
    "mixture.weights": {"lab": 3}, "mixture.temperature": 4,
    "validation.share": 0.5, "validation.every": 1, "validation.batches": 3,
    "paradigm": "direct", "codebook": "nowhere", "crop_shift": 4, "crops_per_trial": 3,
    "trials.stage_seconds": 3, "trials.window": 32, "trials.shift": 16, "trials.markers": {"go": "stage1"},
    "trials.pooling": "mean",
}  # fmt: skip
OTHER |= {f"probe.labels.{key}": OTHER[f"labels.{key}"] for key in Labelling.model_fields}
# What these do shows in no score of a faultless run on these files.
UNSEEN = {
    "preprocessing.template_positions": "acts only on measured positions",
    "strict": "acts on unreadable files",
    "read.montage": "acts on channels that are named after a cap",
    "preprocessing.detrend": "asks for what the high-pass filter does anyway",
    "report": "writes a page",
}
RESOLVED_EARLY = {"model", "task", "pretrained", "codebook", "objective.name"}  # read only by a stage's config.py
NOT_A_USE = ("settings.py", "config.py", "recipes.py", "given.py", "unused.py")
HANDS = {"channels": ["C3", "C4", "O1", "O2"], "electrodes": {"left_hand": ["C3"], "right_hand": ["C4"]}}


def tables_of(kind, prefix=""):
    yield prefix, kind
    for name, field in kind.model_fields.items():
        if isinstance(field.default, Settings):
            yield from tables_of(type(field.default), f"{prefix}{name}.")


def keys_of(tables):
    return {
        prefix + name
        for prefix, kind in tables
        for name, field in kind.model_fields.items()
        if not isinstance(field.default, Settings) and prefix + name != "network"
    }


def other_value(key, value):
    if not key.startswith("network."):
        return OTHER[key]
    if key == "network.spatial_limit":
        return "clip"
    if isinstance(value, list | tuple):
        return [other_value(key, item) for item in value]
    return value + (1 if isinstance(value, int) else 0.125)


def warned_keys(warnings, known):
    """The keys that these warnings name, as often as they do. An entry of a table counts for the table."""
    matches = filter(None, (re.match(r"The settings? (.*?) ha(?:s|ve) no effect: \w", text) for text in warnings))
    named = [
        {name if name in known else name.rpartition(".")[0] for name in re.split(", | and ", m[1])} for m in matches
    ]
    return Counter(key for keys in named for key in keys)


def is_use(frame):
    """A method of the settings themselves counts as its caller does, so a validator does not."""
    file, owner = frame.f_code.co_filename, frame.f_globals.get(frame.f_code.co_qualname.partition(".")[0])
    if not file.startswith(jaxeeg.__path__[0]):
        return False
    return is_use(frame.f_back) if isinstance(owner, type(Settings)) else not file.endswith(NOT_A_USE)


@contextlib.contextmanager
def recorded_reads(tables):
    """Yields the keys that jaxeeg reads, other than to check, resolve or judge them."""
    # What an earlier test built and compiled would be used again without a look at the settings.
    for cached in (found for found in gc.get_objects() if type(found).__name__ == "_lru_cache_wrapper"):
        if cached.__module__.startswith("jaxeeg.") and cached is not extended:
            cached.cache_clear()
    read, places = set(), [(prefix, kind, set(kind.model_fields)) for prefix, kind in tables]

    def recording(self, name):
        if name[0] != "_" and is_use(sys._getframe(1)):
            read.update(prefix + name for prefix, kind, names in places if name in names and kind in type(self).__mro__)
        return object.__getattribute__(self, name)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Settings, "__getattribute__", recording, raising=False)
        yield read


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    """Classes of unequal size, so that their weights matter."""
    folder = tmp_path_factory.mktemp("every-setting") / "lab"
    return write_study(folder, people=4, trials=12, labels=("left", "right", "right"))


def test_every_key_has_another_value_to_try():
    keys = {key for kind in STAGES for key in keys_of(tables_of(kind)) if not key.startswith("network.")}
    assert keys == set(OTHER)


def traced(model, network, *, frozen=False):
    """The program of a training pass. Nothing is compiled."""
    build, inputs = builder(model, network), windows(tiny_samples(model))

    def training_pass(key):
        built, mode = build(), Mode(key)
        logits = built.classify(built.features(inputs, Mode() if frozen else mode), mode)
        built.constrain()
        return logits, built.penalty()

    return jax.make_jaxpr(training_pass)(jax.random.key(0))


def tiny(model, **changes):
    chosen = MINUTE_TSP if model == "tsp" else TINY[model][1]
    return recipes.plain(settings_class(model)(**chosen, **changes))


def warned_by_estimator(model, network, **settings):
    with collected_warnings() as warnings:
        resolve(FitSettings, {}, {"model": model, "network": network, **settings})
    return warned_keys(warnings, {f"network.{key}" for key in network})


@pytest.mark.parametrize(("model", "changes"), [*((model, {}) for model in NETWORKS), ("tsp", {"tokenizer": "cnn"})])
def test_a_network_reads_exactly_those_of_its_keys_that_get_no_warning(model, changes):
    network, tables = tiny(model, **changes), [("network.", settings_class(model))]
    with recorded_reads(tables) as read:
        traced(model, network)
    assert warned_by_estimator(model, network) == Counter(keys_of(tables) - read)


@pytest.mark.slow
@pytest.mark.parametrize("model", ["tsp", "eeg-tcnet", "conformer"])
def test_a_dropout_of_a_frozen_network_changes_its_program_or_gets_a_warning(model):
    network = tiny(model)
    warned, program = warned_by_estimator(model, network, freeze=True), str(traced(model, network, frozen=True))
    for key in (key for key in network if "dropout" in key):
        changed = {**network, key: other_value(f"network.{key}", network[key])}
        assert (str(traced(model, changed, frozen=True)) == program) == (f"network.{key}" in warned), key


def cheap_finetune(out, settings):
    """The predictions, without the last column, which names the seed."""
    lines = (jaxeeg.finetune(out=out, **settings) / "predictions.csv").read_text().splitlines()
    return {line.rpartition(",")[0] for line in lines}


def cheap_select(out, settings):
    result = json.loads((select(out=out, **settings) / "result.json").read_text())
    return {**result, "warnings": None, "per": None}, (out / "windows.csv").read_text()


def cheap_prepare(out, settings):
    jaxeeg.prepare(settings.pop("data") / "sub-01", out, **settings)
    return [path.read_bytes() for path in sorted((out / "shards").glob("*.bin"))]


def cheap_evaluate(out, settings):
    run = out.with_name("model")
    if not run.exists():
        jaxeeg.finetune(out=run, data=settings["data"], model="spectrum", report=False)
    jaxeeg.evaluate(run, out=out, **settings)
    return json.loads((out / "evaluation.json").read_text())["results"]


CHEAP = {
    "finetune": (cheap_finetune, FinetuneConfig, {"model": "spectrum", "split": "subject:2", "report": False}),
    "select": (cheap_select, SelectConfig, {"selection": HANDS, "folds": 2, "shuffles": 1, "report": False}),
    "prepare": (cheap_prepare, StoreConfig, {}),
    "evaluate": (cheap_evaluate, EvaluateConfig, {}),
}
OTHER_IN = {"select": {"folds": 3}}  # a count there, and a list elsewhere
UNSEEN_IN = {
    "evaluate": {"batch_size": "is for memory", "labels.classes": "keeps the model's order"},
    "prepare": {"read.corpus": "changes the index, and not the samples"},
}


@pytest.mark.slow
@pytest.mark.parametrize("stage", CHEAP)
def test_changing_a_key_changes_the_result_or_else_warns(stage, lab, tmp_path, monkeypatch):
    run, kind, base = CHEAP[stage]
    monkeypatch.setattr("jaxeeg.jobs.evaluate.write_report", lambda *_: None)
    keys, base = keys_of(tables_of(kind)), {"data": lab, **base}
    values = OTHER | OTHER_IN.get(stage, {})
    if stage == "finetune":
        sizes = recipes.plain(settings_class("spectrum")())
        values |= {f"network.{key}": value + 2 for key, value in sizes.items()}
        keys |= {f"network.{key}" for key in sizes}
    usual, wrong = run(tmp_path / "usual", dict(base)), {}
    for key in sorted(keys - {"data", *UNSEEN, *UNSEEN_IN.get(stage, ())}):
        with collected_warnings() as warnings:
            try:
                is_same = run(tmp_path / key, recipes.merged(base, recipes.nested(key, values[key]))) == usual
            except InputError:
                continue  # a refusal says why, too
        # Reading, sessions and people have warnings of their own, which name the flag or the key.
        own = [
            text for text in warnings if re.search(rf"--{key.removeprefix('read.')} .* not used|^{key} (is|=)", text)
        ]
        count = warned_keys(warnings, keys)[key] + len(own)
        if count != is_same:
            wrong[key] = f"{count} warning(s), and the result is {'the same' if is_same else 'another'}"
    assert wrong == {}


def weights_of(models):
    return [{name: np.asarray(value).tobytes() for name, value in model.weights.items()} for model in models]


def stage_of(function):
    def run(out, settings):
        function(out=out, **settings)
        return weights_of(load_models(out)), tomllib.loads((out / "config.toml").read_text())

    return run


def estimator(out, settings):
    signal, labels = noise(8 * 4, 60).reshape(8, 4, 60), [0, 1] * 4
    fitted = jaxeeg.EEGClassifier(settings=settings).fit(signal, labels)
    return weights_of([fitted.member_]), recipes.plain(fitted._resolved()[0])


EEGNET = {"model": "eegnet", "network": TINY["eegnet"][1], "epochs": 4, "batch_size": 8}
TSP = {"network": MINUTE_TSP, "batch_size": 4}
STOPPING = "patience plateau.patience monitor"
# The stage, what the run starts from, and the keys that it reads to no effect, which the second run proves.
TRAINED = {
    "unvalidated": (FinetuneConfig, {**EEGNET, "validation_share": 0, "seeds": [1]}, f"{STOPPING} seed"),
    "grid": (
        FinetuneConfig,
        {**EEGNET, "monitor": "last", "grid": {"learning_rate": [0.01], "weight_decay": [0.1]}},
        "patience plateau.patience optimizer.learning_rate optimizer.weight_decay",
    ),
    "frozen": (
        FitSettings,
        {**EEGNET, "freeze": True},
        f"{STOPPING} log_every network.dropout network.spatial_limit head_first layer_decay",
    ),
    "estimator": (FitSettings, EEGNET, f"{STOPPING} log_every"),
    "speller": (SpellConfig, {"network": TINY["tsld"][1], "epochs": 4, "seeds": [1], "split": "session"}, STOPPING),
    "pretraining": (
        PretrainConfig,
        {**TSP, "steps": 2, "validation": {"share": 0}, "masking": {"low": 0.5, "high": 0.5}},
        "masking.mean masking.deviation masking.buckets mixture.weights mixture.temperature validation.every",
    ),
}
RUNNERS = {
    FinetuneConfig: stage_of(jaxeeg.finetune),
    SpellConfig: stage_of(train),
    PretrainConfig: stage_of(jaxeeg.pretrain),
    FitSettings: estimator,
}
# Saved with the weights, for fine-tuning and for decoding.
HANDED_ON = {
    PretrainConfig: {"network.head", "network.dropout", "network.channel_dropout"},
    SpellConfig: {"trials.stage_seconds"},
}
# Keys that these runs need not read, and when they are read.
SOMETIMES = {
    "read.channels": "by formats without names",
    "labels.skip_damaged": "at a damaged trial",
    "preprocessing.detrend": "without a high-pass filter",
    "case.control": "with case.mode, without which it is refused",
}


@pytest.mark.slow
@pytest.mark.parametrize("name", TRAINED)
def test_the_keys_that_training_does_not_use_get_one_warning_each_and_change_no_weight(
    name, lab, tmp_path, monkeypatch
):
    kind, base, read_in_vain = TRAINED[name]
    monkeypatch.setenv("JAXEEG_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr("jaxeeg.jobs.report.write_report", lambda *_: None)
    base = {**base, **({} if kind is FitSettings else {"data": lab})}
    base |= {"report": False} if "report" in kind.model_fields else {}
    if kind is SpellConfig:
        write_codebook(tmp_path / "book.csv", CODEBOOK)
        base |= {"data": write_sessions(tmp_path / "lab", text="AB7 "), "codebook": tmp_path / "book.csv"}
        base |= {"trials": TIMING, "preprocessing": {"sfreq": SFREQ, "lowpass": 28}}
    tables = list(tables_of(kind))
    if kind is not PretrainConfig:
        tables.append(("network.", settings_class(base.get("model", "tsld"))))
    with recorded_reads(tables) as read:
        weights, everything = RUNNERS[kind](tmp_path / "first", base)
    keys, values = keys_of(tables), dict(flattened(everything))
    if values.get("preprocessing.standardize") is False:
        read -= {"preprocessing.standardize_rate"}  # it goes into a filter that is never applied
    unused = (keys - read - RESOLVED_EARLY - set(SOMETIMES) - HANDED_ON.get(kind, set())) | set(read_in_vain.split())
    changes = [recipes.nested(key, other_value(key, values.get(key))) for key in unused]
    with collected_warnings() as warnings:
        again, _ = RUNNERS[kind](tmp_path / "second", recipes.merged(everything, *changes))
    assert warned_keys(warnings, keys) == Counter(unused)
    assert again == weights
