"""`--target number`, from each source of labels to every use of the model. All signals here are simulated."""

import csv
import json
import shutil

import numpy as np
import pandas as pd
import pytest

import jaxeeg
from jaxeeg import InputError
from jaxeeg.data.simulate import write_edf
from jaxeeg.inference.loading import export, load_models
from jaxeeg.io.recording import Event
from jaxeeg.jobs.finetune.config import finetune_config
from jaxeeg.jobs.finetune.run import split_examples
from jaxeeg.jobs.study.run import Study
from tests.support import CHANNELS, MINUTE_WAVE, QUICK, noise, result_of

PEOPLE, TRIALS = 6, 10
VALUES = (np.random.default_rng(0).uniform(-2, 2, (PEOPLE, TRIALS)) + np.linspace(-2, 2, PEOPLE)[:, None]).round(2)
FITTING = {"target": "number", "model": "spectrum", "split": "subject:3", "report": False}


def recording(person):
    return f"sub-{person + 1:02d}/eeg/sub-{person + 1:02d}_task-t_eeg.edf"


def write_table(path, header, rows, delimiter=","):
    with path.open("w", newline="") as file:
        csv.writer(file, delimiter=delimiter).writerows([header, *rows])
    return path


def write_events(folder, header, row_of):
    for person in range(PEOPLE):
        rows = [[2 * trial, 2, *row_of(VALUES[person, trial], trial)] for trial in range(TRIALS)]
        path = folder / recording(person).replace("eeg.edf", "events.tsv")
        write_table(path, ["onset", "duration", *header], rows, "\t")


def write_manifest(folder, labels=VALUES, heading="label", delimiter=","):
    rows = [[recording(p), p, 2 * t, 2, labels[p][t]] for p in range(PEOPLE) for t in range(TRIALS)]
    return write_table(folder / "labels.csv", ["path", "subject", "onset", "duration", heading], rows, delimiter)


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    """Trials of 2 s, whose label sets the power of a rhythm on C3, and names their annotation."""
    folder, rhythm = tmp_path_factory.mktemp("numbers") / "lab", np.sin(2 * np.pi * 10 * np.arange(400) / 200)
    for person, values in enumerate(VALUES):
        signal = noise(4, 400 * TRIALS, person)
        signal[0] += np.outer(40 * np.exp(values / 3), rhythm).ravel()
        events = [Event(2.0 * trial, 2.0, str(value)) for trial, value in enumerate(values)]
        write_edf(folder / recording(person), signal, CHANNELS, 200, events)
    return folder


@pytest.fixture
def lab(original, tmp_path):
    return shutil.copytree(original, tmp_path / "lab")


@pytest.fixture(scope="module")
def run(original):
    data = write_manifest(original)
    return jaxeeg.finetune(data=data, out=original.with_name("run"), **{**FITTING, "report": True})


def labels_of(data, **settings):
    config, task, _ = finetune_config(None, {"data": data, **FITTING, **settings})
    return split_examples(config, task)[1].texts.astype(float)


def test_it_is_scored_by_window_and_by_person_beside_its_baselines(run):
    result, table = result_of(run), pd.read_csv(run / "predictions.csv")
    np.testing.assert_array_equal(table["label"], VALUES.ravel())
    means = table.groupby("person")[["label", "predicted"]].mean()
    assert result["mae"] == pytest.approx((table["predicted"] - table["label"]).abs().mean())
    assert result["by_person"]["mae"] == pytest.approx((means["predicted"] - means["label"]).abs().mean())
    assert result["interval"]["r2"][0] > 0 and result["by_person"]["interval"]["pearson"][0] > 0
    for name, baseline in result["baselines"].items():
        assert baseline["mae"] == pytest.approx((table[name] - table["label"]).abs().mean())
    assert result["baselines"]["tangent_ridge"]["r2"] > 0.5
    assert result["baselines"]["training_mean"]["paired"]["high"] < 0
    page = (run / "report.html").read_text()
    assert "Predicted against true" in page and "Ridge on tangent features" in page and "not clearly" not in page


def test_labels_are_scaled_on_the_training_people_alone(run):
    table = pd.read_csv(run / "predictions.csv")
    for fold, model in enumerate(load_models(run)):
        trained = VALUES[np.arange(PEOPLE) % 3 != fold]
        assert model.card.target_state == pytest.approx({"mean": trained.mean(), "deviation": trained.std()})
        np.testing.assert_allclose(table["training_mean"][table["fold"] == fold], trained.mean(), rtol=1e-6)


def test_evaluate_predict_and_export_give_the_runs_numbers(run, original, tmp_path):
    data, result, exported = original / "labels.csv", result_of(run), export(run, tmp_path / "export")
    own, shared = jaxeeg.evaluate([run, exported], data=data, out=tmp_path / "scores")
    assert (own["mae"], shared["r2"]) == pytest.approx((result["mae"], result["r2"]))
    for name, baseline in result["baselines"].items():
        assert own[f"mae_{name}"] == pytest.approx(baseline["mae"], rel=1e-5)
    assert "mae_training_mean" in shared and "mae_tangent_ridge" not in shared
    assert pd.read_csv(tmp_path / "scores" / "comparisons.csv")["difference"].tolist() == [0]
    predicted = jaxeeg.load(exported).predict(original / recording(0), stride=2)["predicted"]
    assert np.corrcoef(predicted, VALUES[0])[0, 1] > 0.8
    assert "a number whose mean" in (exported / "README.md").read_text()


def test_a_study_shows_numbers_beside_classes(original, study, tmp_path):
    (file := tmp_path / "study.toml").write_text(
        f"""finetune.split = "subject:3"
        datasets.size = {{ data = "{original / "labels.csv"}", target = "number" }}
        datasets.hand = {{ data = "{study}" }}
        rows = {{ spectrum = {{}}, tangent = {{ versus = "spectrum" }} }}"""
    )
    (planned := Study(file, tmp_path / "out")).run(planned.jobs())
    table, results = planned.tabulate()
    (paired,) = (cell["paired"] for cell in table["cells"] if (cell["row"], cell["dataset"]) == ("tangent", "size"))
    assert paired["difference"] == pytest.approx(results["tangent", "size"]["mae"] - results["spectrum", "size"]["mae"])
    assert results["spectrum", "size"]["baselines"]["tangent_ridge"]["mae"] == pytest.approx(
        results["tangent", "size"]["mae"], rel=1e-4
    )
    lines = (tmp_path / "out" / "table.md").read_text().splitlines()
    assert lines[2] == r"|  | size: mae | hand: balanced_accuracy |"
    assert lines[6].startswith("| The training mean | ") and lines[6].endswith("| – |")


@pytest.mark.slow
@pytest.mark.parametrize("how", [{"probe": True}, {"epochs": 1}])
def test_the_default_model_starts_from_a_ridge(original, run, tmp_path, how):
    settings = {**FITTING, **QUICK, "model": "wave", "network": MINUTE_WAVE, "split": "subject", **how}
    assert result_of(jaxeeg.finetune(data=original / "labels.csv", out=tmp_path, **settings))["pearson"] > 0.7


def test_labels_from_annotations_are_also_read_in_new_data(lab, tmp_path):
    new = shutil.move(lab / "sub-06", tmp_path / "sub-06")
    trained = jaxeeg.finetune(data=lab, out=tmp_path / "run", **FITTING)
    np.testing.assert_array_equal(jaxeeg.load(trained).predict(new)["label"].astype(float), VALUES[5])


def test_labels_from_a_column_of_a_manifest_or_of_event_tables(lab):
    manifest = write_manifest(lab, heading="Reaction time")
    for key in ("column", "attribute"):
        np.testing.assert_array_equal(labels_of(manifest, labels={key: "Reaction time"}), VALUES.ravel())
    write_events(lab, ["trial_type", "response_time"], lambda value, trial: [("go", "stop")[trial % 2], value])
    np.testing.assert_array_equal(labels_of(lab, labels={"column": "response_time"}), VALUES.ravel())
    only = {"column": "response_time", "events": {"go": "go"}}
    np.testing.assert_array_equal(labels_of(lab, labels=only), VALUES[:, ::2].ravel())
    with pytest.raises(InputError, match=r"column 'respons_time'.*Did you mean 'response_time'"):
        labels_of(lab, labels={"column": "respons_time"})


def test_a_column_that_varies_in_some_files_labels_the_rows_of_all(lab):
    rows = [[recording(p), p, 2 * t, 2, VALUES[p, t]] for p in range(PEOPLE) for t in range(TRIALS if p else 1)]
    manifest = write_table(lab / "labels.csv", ["path", "subject", "onset", "duration", "speed"], rows)
    np.testing.assert_array_equal(labels_of(manifest, labels={"attribute": "speed"}), [row[-1] for row in rows])


def test_no_other_column_or_event_stands_in_for_the_models_own(lab, tmp_path, caplog):
    write_events(lab, ["trial_type", "speed"], lambda value, trial: [("go", "stop")[trial % 2], value])
    labels = {"column": "speed", "events": {"stop": "stop"}, "epoch": [-0.5, 1.5]}
    run = jaxeeg.finetune(data=lab, out=tmp_path / "run", **FITTING, labels=labels)
    write_events(lab, ["trial_type", "value"], lambda value, trial: [("go", "stop")[trial % 2], trial % 2])
    assert jaxeeg.load(run).predict(lab / recording(0))["onset"].tolist() == [1.5, 5.5, 9.5, 13.5, 17.5]
    with pytest.raises(InputError, match="has the column 'speed'"):
        jaxeeg.evaluate(run, data=lab, out=tmp_path / "scores")
    write_events(lab, ["trial_type", "speed"], lambda value, trial: ["feedback", value])
    with pytest.raises(InputError, match="'stop'"):
        jaxeeg.evaluate(run, data=lab, out=tmp_path / "scores")
    jaxeeg.load(run).predict(lab / recording(0))
    assert "sliding windows are used instead" in caplog.text


def test_each_event_table_has_its_own_decimal_mark(lab):
    write_events(lab, ["trial_type", "speed"], lambda value, trial: ["go", f"{abs(value) / 10:.3f}"])
    table, header = lab / recording(5).replace("eeg.edf", "events.tsv"), ["onset", "duration", "trial_type", "speed"]
    write_table(table, header, [["0,5", 2, "go", "1,596"], ["4,5", 2, "go", "1,250"]], "\t")
    assert labels_of(lab, labels={"column": "speed"})[-2:].tolist() == [1.596, 1.25]
    write_table(table, header, [[0, 2, "go", "1,596"], [4, 2, "go", "1,250"]], "\t")
    with pytest.raises(InputError, match=r"sub-06_task-t_events\.tsv, line 2: the label '1,596' could have"):
        labels_of(lab, labels={"column": "speed"})


def test_an_empty_label_is_skipped_and_counted_and_never_taken_from_the_next_column(lab, caplog):
    write_events(lab, ["label", "value"], lambda value, trial: [("", "n/a", "NA", value)[min(trial, 3)], 7])
    np.testing.assert_array_equal(labels_of(lab), VALUES[:, 3:].ravel())
    assert "18 of 60 trials have an empty label" in caplog.text
    np.testing.assert_array_equal(
        labels_of(write_manifest(lab, [["", *own[1:]] for own in VALUES])), VALUES[:, 1:].ravel()
    )
    assert "(6 of 60)" in caplog.text


def test_labels_from_participants_tsv(lab, caplog):
    ages = ["21", "34,5", "n/a", "50", "63", "70"]
    write_table(
        lab / "participants.tsv",
        ["participant_id", "Age"],
        [(f"sub-0{i + 1}", own) for i, own in enumerate(ages)],
        "\t",
    )
    assert set(labels_of(lab, labels={"attribute": "age"})) == {21, 34.5, 50, 63, 70}
    assert "1 recording(s) have no labelled trial" in caplog.text
    write_table(lab / "participants.tsv", ["participant_id", "Age"], [("sub-01", 20), ("sub-02", 21)], "\t")
    with pytest.raises(InputError, match="training window of fold 0 has the label 21, and a constant"):
        labels_of(lab, labels={"attribute": "age"}, split="subject:2")


@pytest.mark.parametrize(("form", "delimiter"), [("{:.2f}", ";"), ("{:.2f}", ","), ("{:.3f}", ";")])
def test_a_decimal_comma_is_read(lab, form, delimiter):
    texts = [[form.format(value + 10).replace(".", ",") for value in own] for own in VALUES]
    np.testing.assert_allclose(labels_of(write_manifest(lab, texts, delimiter=delimiter)), VALUES.ravel() + 10)


@pytest.mark.parametrize("text", ["old", "1e999", "12 kg", "1,250"])
def test_a_label_that_is_not_a_number_names_its_row(lab, text):
    labels = [[str(round(value)) for value in own] for own in VALUES]
    labels[1][2] = text
    with pytest.raises(InputError, match=rf"labels\.csv, line 14: the label '{text}' "):
        labels_of(write_manifest(lab, labels))


def test_so_does_one_in_another_table(lab):
    write_events(lab, ["trial_type"], lambda value, trial: ["slow" if trial == 4 else value])
    with pytest.raises(InputError, match=r"sub-01_task-t_events\.tsv, line 6: the label 'slow' is not a number"):
        labels_of(lab)
    write_table(lab / "participants.tsv", ["participant_id", "age"], [("sub-01", 20), ("sub-02", "89+")], "\t")
    with pytest.raises(InputError, match=r"participants\.tsv, line 3: the label '89\+'"):
        labels_of(lab, labels={"attribute": "age"})


def test_a_constant_is_refused_however_it_is_spelled(lab):
    with pytest.raises(InputError, match="has the label 5, and a constant cannot be learnt"):
        labels_of(write_manifest(lab, [["5", "5.0"] * 5] * PEOPLE))


def test_numbers_stay_classes_unless_asked_and_many_get_a_hint(lab, caplog):
    labels_of(write_manifest(lab, [[1, 2] * 5] * PEOPLE), target="class")
    assert "--target number" not in caplog.text
    labels_of(write_manifest(lab, [range(TRIALS)] * PEOPLE), target="class")
    assert "10 different numbers, each taken as a class" in caplog.text
    with pytest.raises(InputError, match=r"kinds of event.*--target number"):
        labels_of(lab, target="class")


def test_the_numbers_of_known_corpora(real_data, tmp_path):
    assert np.unique(labels_of(real_data / "ssvep_exoskeleton"), return_counts=True)[1].tolist() == [128] * 3
    counts = labels_of(real_data / "eegmat")
    assert (len(counts), counts[0], counts[12]) == (288, 9.7, 29.35)
    with pytest.raises(InputError, match=r"labels from scales\.xls"):
        labels_of(real_data / "sam40")


def test_a_table_of_ratings_labels_recordings_without_changing_their_keys(real_data, tmp_path):
    import openpyxl

    (folder := tmp_path / "sam40" / "filtered_data").mkdir(parents=True)
    for path in real_data.glob("sam40/filtered_data/*_sub_[12]_trial2.mat"):
        shutil.copy(path, folder)

    def keys():
        index = json.loads((jaxeeg.prepare(folder.parent, tmp_path / "store") / "store.json").read_text())
        return [item["placement"]["key"] for item in index["recordings"]]

    before, book = keys(), openpyxl.Workbook()
    book.active.append(["Subject No.", "Trial_1", "", "", "Trial_2", "", ""])
    for row in (["", *["Maths", "Symmetry", "Stroop"] * 2], [1, 9, 9, 9, 1, 2, 3], [2, 9, 9, 9, 4, None, 6]):
        book.active.append(row)
    book.save(folder.parent / "scales.xls")
    assert keys() == before
    assert labels_of(tmp_path / "store", split="subject:2")[::5].tolist() == [1, 4, 2, 3, 6]


@pytest.mark.slow
def test_the_frequency_of_a_real_flicker_clearly_beats_the_mean(real_data, tmp_path):
    run = jaxeeg.finetune(data=real_data / "ssvep_exoskeleton", out=tmp_path, **{**FITTING, "split": "subject:4"})
    assert result_of(run)["baselines"]["training_mean"]["paired"]["high"] < 0
