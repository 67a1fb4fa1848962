import math
import shutil

import numpy as np
import pytest

import jaxeeg
from jaxeeg.data.pretraining.mixture import Mixture
from jaxeeg.errors import InputError, RunError
from jaxeeg.inference.loading import load_models
from jaxeeg.jobs.pretrain.config import pretrain_config
from jaxeeg.jobs.pretrain.run import pretraining_step
from jaxeeg.jobs.pretrain.task import PretrainingTask
from jaxeeg.system.files import read_log
from jaxeeg.training.checkpoints import Checkpoints
from tests.support import CHANNELS, noise, store_of, write_noise


def losses(run):
    return [(line["step"], line["loss"], line["grad_norm"]) for line in read_log(run / "metrics.jsonl")]


def test_a_run_logs_its_steps_and_validates_on_someone_it_never_trained_on(encoder):
    lines, checks = read_log(encoder / "metrics.jsonl"), read_log(encoder / "validation.jsonl")
    assert [line["step"] for line in lines] == list(range(5, 41, 5))
    assert {"loss_spatial", "loss_temporal", "grad_norm", "learning_rate", "windows_per_second", "devices"} < lines[
        0
    ].keys()
    assert lines[-1]["loss_spatial"] < lines[0]["loss_spatial"]
    assert [(line["step"], line["corpus"], line["baseline_temporal"]) for line in checks] == [
        (s, "study", math.log(8)) for s in (20, 40)
    ]
    assert 0 < checks[0]["baseline_spatial"] == checks[1]["baseline_spatial"] < 1
    assert len(load_models(encoder)[0].card.pretrained_on.people) == 5


def test_a_resumed_run_logs_exactly_what_an_unbroken_one_does(encoder, pretraining, tmp_path):
    run = shutil.copytree(encoder, tmp_path / "run")
    shutil.rmtree(run / "checkpoints" / "40")
    before = (run / "metrics.jsonl").read_text().splitlines()
    jaxeeg.pretrain(out=run, **pretraining)
    assert losses(run) == losses(encoder)
    assert (run / "metrics.jsonl").read_text().splitlines()[:4] == before[:4]
    assert read_log(run / "validation.jsonl") == read_log(encoder / "validation.jsonl")


def test_the_untrained_figures_are_those_of_the_first_weights(encoder, pretraining, study):
    config = pretrain_config(None, pretraining)
    train_step = pretraining_step(config)
    (first,) = PretrainingTask(config, store_of(study).records, train_step).validate(
        0, train_step.initial_state(config.seed)
    )
    for line in read_log(encoder / "validation.jsonl"):
        for name in ("spatial", "temporal", "temporal_within"):
            assert line[f"untrained_{name}"] == first[f"loss_{name}"] != line[f"loss_{name}"]


def test_a_checkpoint_without_the_untrained_figures_gets_them_on_resume(
    encoder, pretraining, tmp_path, monkeypatch, caplog
):
    run, newest = shutil.copytree(encoder, tmp_path / "run"), Checkpoints.newest
    shutil.rmtree(run / "checkpoints" / "40")

    def as_of_old(*arguments):
        found = newest(*arguments)
        found.record["memory"].clear()
        return found

    monkeypatch.setattr(Checkpoints, "newest", as_of_old)
    with caplog.at_level("INFO", "jaxeeg"):
        jaxeeg.pretrain(out=run, **pretraining)
    last = read_log(run / "validation.jsonl")[-1]
    assert last == read_log(encoder / "validation.jsonl")[-1]
    loss, untrained, chance = (last[f"{kind}_temporal_within"] for kind in ("loss", "untrained", "baseline"))
    assert f"temporal within a recording {loss:.3f} (untrained {untrained:.3f}, chance {chance:.3f})" in caplog.text


def test_a_store_and_the_runs_own_config_give_the_same_run(encoder, study, tmp_path):
    run = jaxeeg.pretrain(encoder / "config.toml", data=store_of(study, tmp_path / "store").path, out=tmp_path / "run")
    assert losses(run) == losses(encoder)


def test_other_settings_are_refused_with_the_difference(encoder, pretraining):
    with pytest.raises(InputError, match="steps: 40 -> 50"):
        jaxeeg.pretrain(out=encoder, **{**pretraining, "steps": 50})


def test_a_non_finite_loss_names_its_step_and_recordings_and_spares_the_checkpoint(pretraining, tmp_path, monkeypatch):
    batch_at = Mixture.batch

    def poisoned(self, step, rows):
        batch = batch_at(self, step, rows)
        if step == 22:
            batch.shared["positions"][0] = 3e38  # no signal can do it, because samples are clipped and checked
        return batch

    with monkeypatch.context() as patch:
        patch.setattr(Mixture, "batch", poisoned)
        with pytest.raises(RunError, match=r"not finite at step 23, .*task\.edf"):
            jaxeeg.pretrain(out=tmp_path, **pretraining)
    assert [path.name for path in (tmp_path / "checkpoints").iterdir()] == ["20"]
    assert all(np.isfinite(array).all() for array in load_models(tmp_path)[0].weights.values())


def test_a_dead_electrode_a_nan_a_huge_spike_and_trailing_zeros_train_to_a_finite_loss(pretraining, tmp_path):
    signal = noise(4, 6000) + 3000
    signal[0], signal[1, 900], signal[2, 2500], signal[:, -400:] = 0, np.nan, 1e6, 0
    np.save(tmp_path / "bad.npy", signal)
    read = {"sfreq": 200, "channels": CHANNELS, "unit": "uV"}
    run = jaxeeg.pretrain(out=tmp_path / "run", **{**pretraining, "data": tmp_path / "bad.npy", "read": read})
    assert np.isfinite(losses(run)).all()
    assert len(losses(run)) == 8


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"optimizer": {"accumulation": 3}}, "Use a multiple of 3"),
        ({"mixture": {"weights": {"studdy": 2}}}, "Did you mean 'study'"),
        ({"exclude": ["study/1"]}, "Did you mean 'study/01'"),
        ({"data": "no/such/folder"}, "does not exist"),
    ],
)
def test_bad_input_is_refused_before_anything_is_compiled_or_written(
    pretraining, tmp_path, monkeypatch, change, message
):
    monkeypatch.setattr(PretrainingTask, "compilations", None)
    with pytest.raises(InputError, match=message):
        jaxeeg.pretrain(out=tmp_path / "run", **{**pretraining, **change})
    assert not (tmp_path / "run").exists()


def test_recordings_too_short_for_a_window(pretraining, tmp_path):
    with pytest.raises(InputError, match=r"No usable window in .*short\.edf"):
        jaxeeg.pretrain(out=tmp_path / "run", **{**pretraining, "data": write_noise(tmp_path / "short.edf", 9)})


def test_an_epoch_is_the_usable_duration_and_excluded_people_are_gone(pretraining, study):
    config = pretrain_config(None, {**pretraining, "steps": None, "epochs": 6, "exclude": ["study/01", "study/02"]})
    task = PretrainingTask(config, store_of(study).records, pretraining_step(config))
    assert task.steps == 6 * (3 * 40 // 10) // 8
    assert not {"01", "02"} & {record.entry.subject for record in task.training_records}


def test_collapsed_embeddings_get_a_warning(pretraining, study, caplog):
    config = pretrain_config(None, pretraining)
    train_step = pretraining_step(config)
    task = PretrainingTask(config, store_of(study).records, train_step)
    task.validate(1, train_step.initial_state(0))
    assert "collapsed" not in caplog.text
    constant = {
        "encoder/transformer/norm/scale": np.zeros(16, np.float32),
        "encoder/transformer/norm/bias": np.ones(16, np.float32),
    }
    task.validate(1, train_step.initial_state(0, constant))
    assert "collapsed" in caplog.text


@pytest.mark.slow
@pytest.mark.parametrize(
    ("off", "on", "precision"), [("spatial", "temporal", "float32"), ("temporal", "spatial", "bfloat16")]
)
def test_either_loss_can_be_switched_off(pretraining, tmp_path, off, on, precision):
    run = jaxeeg.pretrain(out=tmp_path, **pretraining, objective={f"{off}_weight": 0}, precision=precision)
    last = read_log(run / "metrics.jsonl")[-1]
    assert (last[f"loss_{off}"], last["loss"]) == (0, pytest.approx(0.5 * last[f"loss_{on}"]))
    assert read_log(run / "validation.jsonl")[-1][f"loss_{off}"] is None
    assert read_log(run / "validation.jsonl")[-1][f"untrained_{off}"] is None
    assert {array.dtype for array in load_models(run)[0].weights.values()} == {np.dtype("float32")}


def test_tensorboard_gets_the_losses(pretraining, tmp_path):
    jaxeeg.pretrain(out=tmp_path, **pretraining, runtime={"tensorboard": True})
    written = b"".join(path.read_bytes() for path in (tmp_path / "tensorboard").iterdir())
    assert written.count(b"metrics/loss_spatial") == 8


def test_a_short_run_pads_where_a_long_one_compiles_another_shape(pretraining, tmp_path):
    for count in (2, 4):
        write_noise(tmp_path / f"sub-{count}.edf", channels=CHANNELS[:count], seed=count)
    records, widths = store_of(tmp_path).records, {}
    for steps in (40, 400_000):
        config = pretrain_config(None, {**pretraining, "steps": steps, "validation": {"share": 0}})
        task = PretrainingTask(config, records, pretraining_step(config))
        widths[steps] = [shape.width for shape in task.mixture.shapes]
        assert len(task.compilations(0)) == len(widths[steps])
    assert widths == {40: [4], 400_000: [2, 4]}


def test_frequent_validation_gets_a_shape_for_each_cap_and_the_same_losses(pretraining, tmp_path):
    for count in (2, 4):
        for person in range(2):
            write_noise(tmp_path / f"cap-{count}" / f"sub-{count}{person}.edf", channels=CHANNELS[:count], seed=person)
    records = [record for count in (2, 4) for record in store_of(tmp_path / f"cap-{count}").records]
    compiled, lines = {}, {}
    for every in (400_000, 1):
        validation = {"share": 0.5, "every": every, "batches": 1}
        config = pretrain_config(None, {**pretraining, "steps": 400_000, "validation": validation})
        task = PretrainingTask(config, records, pretraining_step(config))
        compiled[every] = len(task.compilations(0)) - len(task.mixture.shapes)
        lines[every] = task.validate(1, task.initial_state())
    assert compiled == {400_000: 1, 1: 2}
    for padded, fitted in zip(lines[400_000], lines[1], strict=True):
        assert fitted.pop("corpus") == padded.pop("corpus")
        assert fitted == pytest.approx(padded, rel=1e-4, abs=1e-5)
