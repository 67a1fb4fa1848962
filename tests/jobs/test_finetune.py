import csv
import functools
import json
import shutil

import numpy as np
import pytest

import jaxeeg
from jaxeeg.errors import InputError, RunError
from jaxeeg.inference.loading import export, load_models
from jaxeeg.jobs.finetune.task import SupervisedTask
from jaxeeg.system import scratch
from jaxeeg.system.files import read_log
from tests.support import MINUTE_TSP, QUICK, result_of, write_noise, write_study, write_trials


def rows_of(path):
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def test_a_network_learns_and_its_files_agree(eegnet):
    result, rows = result_of(eegnet), rows_of(eegnet / "predictions.csv")
    (fold,) = json.loads((eegnet / "splits.json").read_text())["folds"]
    assert result["balanced_accuracy"] > 0.9
    assert result["accuracy"] == np.mean([row["predicted"] == row["label"] for row in rows])
    assert sorted({row["path"] for row in rows}) == fold["test"] == [item["path"] for item in result["per_recording"]]
    assert (len(rows), len(fold["train"]), len(fold["validation"])) == (20, 4, 1)
    assert "<html" in (eegnet / "report.html").read_text()


def test_importance_finds_the_channels_that_carry_the_class(eegnet):
    inside = json.loads((eegnet / "insight.json").read_text())
    assert {inside["channels"][i] for i in np.argsort(inside["importance"])[-2:]} == {"C3", "C4"}


def test_the_same_seed_gives_the_same_bytes_and_another_does_not(eegnet, tmp_path):
    runs = [
        jaxeeg.finetune(eegnet / "config.toml", out=tmp_path / str(seed), seed=seed, report=False) for seed in (0, 1)
    ]
    assert (runs[0] / "predictions.csv").read_bytes() == (eegnet / "predictions.csv").read_bytes()
    assert [row["p_left"] for row in rows_of(runs[1] / "predictions.csv")] != [
        row["p_left"] for row in rows_of(eegnet / "predictions.csv")
    ]


@pytest.fixture(scope="module")
def cross_validated(study, tmp_path_factory):
    @functools.cache
    def run(model, **labels):
        out = tmp_path_factory.mktemp(model)
        return jaxeeg.finetune(data=study, out=out, model=model, split="subject:3", labels=labels, **QUICK)

    return run


@pytest.mark.parametrize("model", ["spectrum", "tangent", "eegnet"])
def test_shuffled_labels_score_at_chance(cross_validated, model):
    true, shuffled = result_of(cross_validated(model)), result_of(cross_validated(model, shuffle=True))
    assert true["balanced_accuracy"] > 0.9
    assert abs(shuffled["balanced_accuracy"] - 0.5) < 0.14  # three standard errors of 120 trials


def test_a_test_persons_labels_change_nothing_but_the_score(eegnet, study, tmp_path):
    (tested,) = json.loads((eegnet / "splits.json").read_text())["folds"][0]["test"]
    lines = ["path,subject,label,onset,duration"]
    for path in sorted(study.glob("*/*.edf")):
        flip = {"left": "right", "right": "left"} if str(path) == tested else {}
        lines += [
            f"{path},{path.parent.name[4:]},{flip.get(e.name, e.name)},{e.onset},2" for e in jaxeeg.read(path).events
        ]
    (tmp_path / "flipped.csv").write_text("\n".join(lines))
    run = jaxeeg.finetune(data=tmp_path / "flipped.csv", out=tmp_path / "run", model="eegnet", **QUICK)
    assert [row["p_left"] for row in rows_of(run / "predictions.csv")] == [
        row["p_left"] for row in rows_of(eegnet / "predictions.csv")
    ]
    assert result_of(run)["accuracy"] == pytest.approx(1 - result_of(eegnet)["accuracy"])


def test_a_grid_is_chosen_on_validation_and_seeds_are_averaged(study, tmp_path):
    run = jaxeeg.finetune(
        data=study, out=tmp_path, model="eegnet", grid={"learning_rate": [1e-7, 3e-3]}, seeds=[42, 0], **QUICK
    )
    result = result_of(run)
    assert [(fit["seed"], fit["learning_rate"]) for fit in result["per_fold"]] == [(42, 3e-3), (0, 3e-3)]
    assert result["kappa"] == np.mean([scores["kappa"] for scores in result["per_seed"]])
    assert (len(load_models(run)), result["windows"], len(rows_of(run / "predictions.csv"))) == (2, 20, 40)
    assert len({line["fit"] for line in read_log(run / "metrics.jsonl")}) == 3


def test_plateaus_lower_the_rate_and_patience_stops_at_the_best_epoch(study, tmp_path, monkeypatch):
    losses, weights = iter([3, 1, 2, 2, 2, 2, 2, 0]), []

    def scripted(self, current):
        weights.append({name: np.array(value) for name, value in current.items()})
        return {"loss": next(losses), "kappa": 0.0, "balanced_accuracy": 0.5}

    monkeypatch.setattr(SupervisedTask, "_validated", scripted)
    schedule = {
        "optimizer": {"schedule": "constant", "warmup": 0, "learning_rate": 0.01},
        "plateau": {"patience": 2, "factor": 0.5},
    }
    run = jaxeeg.finetune(data=study, out=tmp_path, model="eegnet", patience=5, log_every=5, **schedule, **QUICK)
    assert [line["learning_rate"] for line in read_log(run / "metrics.jsonl")] == [0.01] * 4 + [0.005] * 2 + [0.0025]
    kept = load_models(run)[0].weights
    assert all(np.array_equal(kept[name], weights[1][name]) for name in kept)
    assert not all(np.array_equal(kept[name], weights[-1][name]) for name in kept)


def test_class_weights_give_a_rare_class_its_share(tmp_path, monkeypatch):
    totals, batch_at = np.zeros(2), SupervisedTask._batch

    def counted(self, step):
        batch = batch_at(self, step)
        weights = np.asarray(batch.rows["weights"])
        np.add.at(totals, np.asarray(batch.rows["labels"]), weights * np.mean(weights > 0))
        return batch

    monkeypatch.setattr(SupervisedTask, "_batch", counted)
    skewed = write_study(tmp_path / "skewed", labels=["left"] + ["right"] * 4)
    jaxeeg.finetune(data=skewed, out=tmp_path / "run", model="eegnet", **{**QUICK, "epochs": 1})
    np.testing.assert_allclose(totals, [20, 20])


def test_fewer_windows_than_a_batch_still_train(tmp_path):
    few = write_study(tmp_path / "few", people=5, trials=4)
    run = jaxeeg.finetune(data=few, out=tmp_path / "run", model="eegnet", split="final", **{**QUICK, "batch_size": 128})
    lines = read_log(run / "metrics.jsonl")
    assert lines[-1]["step"] == 12
    assert lines[-1]["loss"] < 0.5
    assert result_of(run)["balanced_accuracy"] is None


def test_a_stopped_cross_validation_resumes_without_redoing_a_fold(study, cross_validated, tmp_path, monkeypatch):
    settings = {"data": study, "model": "eegnet", "split": "subject:3", "checkpoints": {"every": 16}, **QUICK}
    expected = (cross_validated("eegnet") / "predictions.csv").read_bytes()
    steps, rates = [], SupervisedTask.hyperparams

    def counted(self, step):
        steps.append(step)
        if len(steps) == 48 + 20:
            raise RunError("stopped")
        return rates(self, step)

    monkeypatch.setattr(SupervisedTask, "hyperparams", counted)
    with pytest.raises(RunError, match="stopped"):
        jaxeeg.finetune(out=tmp_path / "run", **settings)
    assert (jaxeeg.finetune(out=tmp_path / "run", **settings) / "predictions.csv").read_bytes() == expected
    assert steps[68:] == [*range(16, 48), *range(48)]


@pytest.mark.parametrize("freeze", [False, True])
def test_fine_tuning_starts_from_the_encoder_and_says_whom_that_has_seen(encoder, study, tmp_path, freeze):
    start = export(encoder, tmp_path / "export") if freeze else encoder
    settings = {**QUICK, "optimizer": {"learning_rate": 1e-3}, "epochs": 2}
    run = jaxeeg.finetune(
        data=study, out=tmp_path / "run", pretrained=start, freeze=freeze, split="subject:3", **settings
    )
    before, after = load_models(encoder)[0].weights, load_models(run)[0].weights
    largest_change = max(np.abs(after[name] - before[name]).max() for name in before)
    assert largest_change == 0 if freeze else 0 < largest_change < 0.02
    assert len(result_of(run)["pretraining_overlap"]["people"]) == 5
    assert any("were in the pretraining data" in warning for warning in result_of(run)["warnings"])


@pytest.mark.parametrize("kept", [{"spectra"}, {"descriptions", "features"}], ids=["classical", "frozen"])
def test_a_job_short_of_memory_uses_the_disk_and_predicts_the_same(encoder, study, tmp_path, monkeypatch, kept):
    model = (
        {"model": "spectrum"} if "spectra" in kept else {**QUICK, "pretrained": encoder, "freeze": True, "epochs": 2}
    )
    settings = {**model, "data": study, "split": "subject:3", "report": False}
    roomy, mapped, shapes = jaxeeg.finetune(out=tmp_path / "roomy", **settings), scratch._mapped, []
    monkeypatch.setattr(scratch, "_TRIFLE", 0)
    monkeypatch.setattr(scratch, "disk_folder", lambda: tmp_path)
    monkeypatch.setattr(scratch, "_mapped", lambda *arguments: shapes.append(arguments[1]) or mapped(*arguments))
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "1")
    tight = jaxeeg.finetune(out=tmp_path / "tight", **settings)
    assert len(set(shapes)) == len(kept)
    assert rows_of(tight / "predictions.csv") == rows_of(roomy / "predictions.csv")


def test_a_pretraining_recording_is_recognised_under_another_name(encoder, study, tmp_path):
    seen = load_models(encoder)[0].card.pretrained_on.people[0].removeprefix("study/")
    other = write_study(tmp_path / "other", seed=5, trials=20)
    shutil.copy(study / f"sub-{seen}" / "task.edf", copy := other / "sub-03" / "renamed.edf")
    run = jaxeeg.finetune(data=other, out=tmp_path / "run", pretrained=encoder, freeze=True, split="subject:3", **QUICK)
    assert result_of(run)["pretraining_overlap"] == {"people": ["other/03"], "recordings": [str(copy)]}


def test_a_duplicate_is_used_once_and_refused_across_a_given_split(study, tmp_path):
    folder = shutil.copytree(study, tmp_path / "eeg")
    shutil.copy(folder / "sub-01" / "task.edf", folder / "sub-02" / "again.edf")
    run = jaxeeg.finetune(data=folder, out=tmp_path / "run", model="spectrum", split="subject:3", **QUICK)
    assert result_of(run)["windows"] == 120
    (folder / "split.csv").write_text(
        "path,split\nsub-01/task.edf,train\nsub-03/task.edf,train\nsub-02/again.edf,test\n"
    )
    with pytest.raises(InputError, match="hold the same signal"):
        jaxeeg.finetune(data=folder / "split.csv", out=tmp_path / "given", model="spectrum", **QUICK)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"labels": {"events": {"left": "left"}}}, "is of the class 'left'"),
        ({"split": "subject:7"}, "needs at least 7 people"),
        ({"model": "eegnt"}, "Did you mean 'eegnet'"),
        ({"task": "imagery"}, "needs a known corpus"),
        ({"network": {"dropot": 0.1}}, "Did you mean 'network.dropout'"),
        ({"labels": {"window": 0.05}}, "needs windows of at least"),
        ({"model": "tangent", "case": {"mode": "gate"}}, "does not take CASE"),
        ({"grid": {"weight_decay": [0, 1]}, "validation_share": 0}, "compared on validation"),
    ],
)
def test_bad_input_names_its_cause(study, tmp_path, change, message):
    with pytest.raises(InputError, match=message):
        jaxeeg.finetune(out=tmp_path / "run", **{"data": study, "model": "eegnet", **change})
    assert not (tmp_path / "run").exists()


def test_the_architecture_comes_from_the_checkpoint(encoder, study, tmp_path):
    for change, message in (({"network": {"width": 32}}, "width: 16 -> 32"), ({"model": "eegnet"}, "holds a tsp")):
        with pytest.raises(InputError, match=message):
            jaxeeg.finetune(data=study, out=tmp_path, pretrained=encoder, **change)


def test_unlabelled_data_and_an_export_as_out_are_refused(eegnet, study, tmp_path):
    with pytest.raises(InputError, match="has no labels"):
        jaxeeg.finetune(data=write_noise(tmp_path / "a.edf"), out=tmp_path / "run")
    with pytest.raises(InputError, match="not a run that can be resumed"):
        jaxeeg.finetune(data=study, out=export(eegnet, tmp_path / "export"), model="eegnet", **QUICK)


def test_labels_and_paths_stay_text(tmp_path):
    for person in range(3):
        write_trials(tmp_path / "=cmd" / f"<script>{person}.edf", ["=1+1", "<script>alert(1)</script>"] * 5, person)
    run = jaxeeg.finetune(data=tmp_path / "=cmd", out=tmp_path / "run", model="spectrum")
    rows, page = rows_of(run / "predictions.csv"), (run / "report.html").read_text()
    assert {row["label"] for row in rows} == {"'=1+1", "<script>alert(1)</script>"}
    assert not any(cell.startswith("=") for row in rows for cell in (*row, *row.values()))
    assert "<script" not in page
    assert "&lt;script&gt;alert(1)" in page


@pytest.mark.parametrize("model", ["eegnet", pytest.param("tsp", marks=pytest.mark.slow)])
def test_case_vectors_travel_with_the_checkpoint(encoder, study, newcomers, tmp_path, model):
    start = {"pretrained": encoder} if model == "tsp" else {"model": model}
    probabilities = {}
    for control in ("none", "shuffled"):
        run = jaxeeg.finetune(
            data=study, out=tmp_path / control, case={"mode": "gate", "control": control}, **start, **QUICK
        )
        assert load_models(run)[0].weights["case/vectors"].std(1).min() > 0.5
        probabilities[control] = jaxeeg.load(export(run, tmp_path / f"{control}-export")).predict(newcomers)["p_left"]
    assert not np.allclose(*probabilities.values(), atol=1e-4)


def test_an_electrode_without_a_description_says_what_to_run(tmp_path):
    folder = write_study(tmp_path / "dense", channels=("C3", "C4", "FCC3h"))
    with pytest.raises(InputError, match=r"(?s)FCC3h.*describe"):
        jaxeeg.finetune(data=folder, out=tmp_path / "run", model="eegnet", case={"mode": "gate"})


def test_the_rows_that_fill_up_a_last_batch_leave_its_loss_as_it_is(tmp_path):
    """40 windows make batches of 16, 16 and 8. An untrained head loses about log 2 on each window."""
    settings = {**QUICK, "epochs": 1, "log_every": 1, "optimizer": {"learning_rate": 1e-9}, "network": MINUTE_TSP}
    run = jaxeeg.finetune(data=write_study(tmp_path / "eeg"), out=tmp_path / "run", **settings)
    losses = [line["loss"] for line in read_log(run / "metrics.jsonl")]
    np.testing.assert_allclose(losses, [np.log(2)] * 3, atol=0.1)
