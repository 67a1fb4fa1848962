"""Evaluation, prediction, embedding and export."""

import csv
import shutil

import mne
import numpy as np
import pandas as pd
import pytest

import jaxeeg
from jaxeeg.data.pretraining.mixture import Mixture
from jaxeeg.data.simulate import write_edf
from jaxeeg.data.windows import StoredWindows
from jaxeeg.errors import InputError
from jaxeeg.inference import predict
from jaxeeg.inference.loading import export
from tests.support import CHANNELS, QUICK, noise, result_of, write_noise, write_study, write_trials


@pytest.fixture(scope="module")
def folded(study, tmp_path_factory):
    """A cross-validated pipeline that is right only some of the time."""
    out = tmp_path_factory.mktemp("folded")
    return jaxeeg.finetune(data=study, out=out, model="spectrum", network={"low": 20}, split="subject:3", **QUICK)


def test_many_runs_on_many_data_sets_make_one_table(eegnet, folded, study, newcomers, tmp_path):
    rows = jaxeeg.evaluate([eegnet, folded], data=[study, newcomers], out=tmp_path)
    assert [(row["model"], row["windows"], row["trained_on_windows"]) for row in rows] == [
        *[("eegnet", 120, 100), ("eegnet", 30, 0)],
        *[("spectrum", 120, 0), ("spectrum", 30, 0)],
    ]
    assert rows[0]["balanced_accuracy_new_people"] == result_of(eegnet)["balanced_accuracy"]
    assert rows[2]["balanced_accuracy"] == result_of(folded)["balanced_accuracy"] < 0.7
    assert pd.read_csv(tmp_path / "results.csv")["kappa"].tolist() == pytest.approx([row["kappa"] for row in rows])
    comparison = pd.read_csv(tmp_path / "comparisons.csv").iloc[0]
    assert comparison["difference"] == pytest.approx(rows[0]["balanced_accuracy"] - rows[2]["balanced_accuracy"])
    assert comparison["low"] > 0


def test_scores_do_not_depend_on_the_batch_size_even_with_sorted_labels(eegnet, tmp_path):
    write_noise(tmp_path / "a.edf", 60, seed=1), write_noise(tmp_path / "b.edf", 40, seed=2)
    (tmp_path / "sorted.csv").write_text("path,label\na.edf,left\nb.edf,right\n")
    rows = [
        jaxeeg.evaluate(eegnet, data=tmp_path / "sorted.csv", out=tmp_path / "out", batch_size=size)[0]
        for size in (1, 7, 64)
    ]
    assert rows[0] == rows[1] == rows[2]
    assert rows[0]["windows"] == 50
    assert np.isfinite(rows[0]["kappa"])


def test_a_missing_class_works_and_an_unknown_one_is_named(eegnet, tmp_path, caplog):
    (row,) = jaxeeg.evaluate(
        eegnet, data=write_study(tmp_path / "r", 2, labels=["right"], seed=3), out=tmp_path / "out"
    )
    assert (row["balanced_accuracy"] > 0.8, row["auroc"]) == (True, None)
    assert "has no window of left" in caplog.text
    (tmp_path / "r" / "feet.csv").write_text("path,label\nsub-01/task.edf,feet\n")
    with pytest.raises(InputError, match="has the classes feet"):
        jaxeeg.evaluate(eegnet, data=tmp_path / "r" / "feet.csv", out=tmp_path / "out")


def test_channels_are_matched_by_name_and_a_missing_one_is_named(eegnet, newcomers, tmp_path):
    path, model = newcomers / "sub-01" / "task.edf", jaxeeg.load(eegnet)
    recording = jaxeeg.read(path)
    labels = ["EEG O2-REF", "EEG Fz-REF", "EEG O1-REF", "EEG C4-REF", "EEG C3-REF"]
    write_edf(tmp_path / "mixed.edf", recording.data[[3, 0, 2, 1, 0]], labels, 200, recording.events)
    np.testing.assert_allclose(
        model.predict(tmp_path / "mixed.edf")["p_left"], model.predict(path)["p_left"], atol=1e-3
    )
    with pytest.raises(InputError, match=r"few\.edf lacks the channels O1, O2"):
        model.predict(write_noise(tmp_path / "few.edf", channels=("C3", "C4")))


def test_another_rate_is_resampled(eegnet, tmp_path):
    table = jaxeeg.load(eegnet).predict(write_study(tmp_path / "fast", people=2, seed=4, sfreq=512))
    assert (table["predicted"] == table["label"]).mean() > 0.9


def test_predict_gives_what_the_run_gave_for_its_test_person(eegnet, tmp_path, monkeypatch):
    monkeypatch.setattr(predict, "_AT_ONCE", 7)
    tested = pd.read_csv(eegnet / "predictions.csv")
    predict.write_predictions(eegnet, tmp_path / "p.csv", data=[tested["path"][0]])
    written = pd.read_csv(tmp_path / "p.csv")
    assert list(written) == ["path", "onset", "predicted", "label", "p_left", "p_right"]
    pd.testing.assert_frame_equal(written, tested[list(written)], atol=2e-6)


def test_unlabelled_recordings_are_cut_end_to_end_and_none_is_dropped(eegnet, tmp_path, caplog):
    signal = noise(4, 1400)
    signal[:, 400:800] = 0
    write_edf(tmp_path / "eeg" / "a.edf", signal, CHANNELS, 200, [])
    write_noise(tmp_path / "eeg" / "b.edf", 1)
    predict.write_predictions(eegnet, tmp_path / "p.csv", data=[tmp_path / "eeg"])
    with (tmp_path / "p.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert [(row["path"][-5], float(row["onset"])) for row in rows] == [("a", 0), ("a", 2), ("a", 4), ("b", 0)]
    assert "label" not in rows[0]
    assert "a.edf at 2 s" in caplog.text
    assert len(jaxeeg.load(eegnet).predict(tmp_path / "eeg" / "a.edf", stride=0.5)) == 11


def test_an_encoder_embeds_any_montage_and_predicts_nothing(encoder, tmp_path, monkeypatch):
    monkeypatch.setattr(predict, "_AT_ONCE", 3)
    paths = [write_noise(tmp_path / "a.edf"), write_noise(tmp_path / "b.edf", 10, channels=("Fz",), sfreq=128)]
    predict.write_embeddings(encoder, tmp_path / "e.npz", data=paths)
    with np.load(tmp_path / "e.npz") as arrays:
        assert arrays["onset"].tolist() == [0, 5, 10, 15, 0, 5]
        assert arrays["path"].tolist() == [str(paths[0])] * 4 + [str(paths[1])] * 2
        np.testing.assert_allclose(arrays["embeddings"][4:], jaxeeg.load(encoder).embed(paths[1]), atol=1e-6)
    with pytest.raises(InputError, match="has no classes"):
        predict.write_predictions(encoder, tmp_path / "p.csv", data=paths)
    assert not (tmp_path / "p.csv").exists()


@pytest.mark.parametrize("run", ["eegnet", "folded"])
def test_an_export_predicts_as_its_run_does(request, run, newcomers, tmp_path):
    run = request.getfixturevalue(run)
    folder = export(run, tmp_path / "export")
    assert sorted(path.name for path in folder.iterdir()) == ["README.md", "config.json", "model.safetensors"]
    pd.testing.assert_frame_equal(jaxeeg.load(folder).predict(newcomers), jaxeeg.load(run).predict(newcomers))
    with (folder / "model.safetensors").open("ab") as file:
        file.write(b"\0")
    with pytest.raises(InputError, match="is damaged"):
        jaxeeg.load(folder)


def test_a_moved_run_and_a_bare_training_checkpoint_both_predict(eegnet, newcomers, tmp_path):
    moved, expected = shutil.copytree(eegnet, tmp_path / "moved"), jaxeeg.load(eegnet).predict(newcomers)
    for path in (moved, next((moved / "checkpoints").iterdir())):
        pd.testing.assert_frame_equal(jaxeeg.load(path).predict(newcomers), expected)
    with pytest.raises(InputError, match="is not a run folder"):
        jaxeeg.load(newcomers)


def test_pretraining_fine_tuning_and_prediction_see_identical_windows(pretraining, tmp_path, monkeypatch):
    clock = np.arange(5000) / 500
    for person, label in enumerate("abab"):
        signal = 30 * np.sin(2 * np.pi * 10 * clock) + 80 * np.sin(2 * np.pi * 60 * clock) + noise(4, 5000, person) / 20
        write_edf(tmp_path / "eeg" / label / f"{person}.edf", signal, CHANNELS, 500, [])
    (manifest := tmp_path / "eeg" / "m.csv").write_text("path,label\na/0.edf,a\nb/1.edf,b\na/2.edf,a\nb/3.edf,b\n")
    halves, batch_at, read = set(), Mixture.batch, StoredWindows.read

    def noted(signal):
        halves.update(half.tobytes() for half in signal.reshape(-1, 1000, 4))
        return signal

    monkeypatch.setattr(Mixture, "batch", lambda *given: (batch := batch_at(*given), noted(batch.rows["signal"]))[0])
    monkeypatch.setattr(StoredWindows, "read", lambda *given: noted(read(*given)))
    settings = {**pretraining, "data": tmp_path / "eeg", "preprocessing": {"notch": 60}}
    stages = (
        lambda: jaxeeg.pretrain(out=tmp_path / "encoder", **settings),
        lambda: jaxeeg.finetune(
            data=manifest,
            out=tmp_path / "run",
            pretrained=tmp_path / "encoder",
            freeze=True,
            labels={"window": 5},
            **QUICK,
        ),
        lambda: jaxeeg.load(tmp_path / "run").predict(tmp_path / "eeg" / "a", stride=5),
    )
    seen = []
    for stage in stages:
        halves.clear()
        stage()
        seen.append(set(halves))
    assert seen[0] == seen[1] > seen[2]
    spectrum = np.abs(np.fft.rfft(np.frombuffer(seen[2].pop(), np.float16).reshape(1000, 4)[:, 0] * np.hanning(1000)))
    assert spectrum[300] < 0.05 * spectrum[50]


def manifest_of(study, path, columns, row):
    """A row for each annotated trial, from `row(file, index, event)`."""
    files = sorted(study.glob("*/*.edf"))
    rows = [row(file, index, event) for file in files for index, event in enumerate(jaxeeg.read(file).events)]
    path.write_text("\n".join([f"path,{columns}", *filter(None, rows)]))
    return path


def test_one_label_setting_leaves_the_models_others_in_force(study, tmp_path):
    labels = {"events": {"left": 0, "right": 1}, "offset": 1, "window": 1}
    run = jaxeeg.finetune(data=study, out=tmp_path / "run", model="spectrum", labels=labels, **QUICK)
    plain, chosen, shuffled = (
        jaxeeg.evaluate(run, data=study, out=tmp_path / "out", labels=change)[0]["kappa"]
        for change in ({}, {"classes": [0, 1]}, {"shuffle": True})
    )
    assert plain == chosen > shuffled + 0.2


def test_a_model_is_scored_against_the_column_that_it_was_trained_on(tmp_path):
    rows = []
    for person, (group, other) in enumerate([("left", "right"), ("right", "left")] * 4):
        rows.append(f"{write_trials(tmp_path / f'{person}.edf', [group] * 5, person)},{person},{other},{group}")
    (manifest := tmp_path / "m.csv").write_text("\n".join(["path,subject,label,group", *rows]))
    run = jaxeeg.finetune(data=manifest, out=tmp_path / "run", model="spectrum", labels={"attribute": "group"}, **QUICK)
    assert jaxeeg.evaluate(run, data=manifest, out=tmp_path / "out")[0]["accuracy"] > 0.8


def test_two_manifests_may_share_files_and_only_the_test_part_is_evaluated(study, tmp_path):
    def part(split):
        def row(file, index, event):
            return f"{file},{event.name},{event.onset},2,{split}" if (index >= 15) == (split == "test") else None

        return manifest_of(study, tmp_path / f"{split}.csv", "label,onset,duration,split", row)

    run = jaxeeg.finetune(data=[part("train"), part("test")], out=tmp_path / "run", model="spectrum", **QUICK)
    (tmp_path / "both.csv").write_text(part("train").read_text() + "\n" + part("test").read_text().partition("\n")[2])
    assert (
        result_of(run)["windows"]
        == jaxeeg.evaluate(run, data=tmp_path / "both.csv", out=tmp_path / "out")[0]["windows"]
        == 30
    )


def test_recurring_subject_ids_are_pointed_out(folded, study, newcomers, tmp_path, caplog):
    jaxeeg.evaluate(folded, data=newcomers, out=tmp_path / "out")
    assert "ids 01, 02, 03 also occur in the training data" in caplog.text
    jaxeeg.finetune(data=[study, newcomers], out=tmp_path / "run", model="spectrum", **QUICK)
    assert "ids 01, 02, 03 occur in several sources" in caplog.text


def test_of_two_folds_each_person_is_predicted_by_the_other(tmp_path):
    pair = write_study(tmp_path / "pair", people=2)
    run = jaxeeg.finetune(data=pair, out=tmp_path / "run", model="spectrum", split="subject:2", **QUICK)
    assert jaxeeg.evaluate(run, data=pair, out=tmp_path / "out")[0]["trained_on_windows"] == 0


def test_short_trials_still_get_their_row(folded, newcomers, tmp_path, caplog):
    manifest = manifest_of(
        newcomers, tmp_path / "m.csv", "label,onset,duration", lambda f, i, e: f"{f},{e.name},{e.onset},{2 - i / 10}"
    )
    assert len(jaxeeg.load(folded).predict(manifest)) == 30
    assert "27 trial(s) are shorter than the window" in caplog.text


def test_a_link_keeps_its_name_and_the_files_beside_it(folded, tmp_path):
    (link := tmp_path / "sub-01_eeg.edf").symlink_to(write_noise(tmp_path / "annex" / "hash.edf"))
    (tmp_path / "sub-01_events.tsv").write_text("onset\tduration\ttrial_type\n3\t2\tleft\n")
    assert jaxeeg.load(folded).predict(link)[["path", "onset", "label"]].values.tolist() == [[str(link), 3, "left"]]


@pytest.mark.parametrize("wide_in_training", [False, True])
def test_the_average_reference_is_taken_as_in_training(tmp_path, wide_in_training):
    folder, wider = write_study(tmp_path / "eeg", people=4), (*CHANNELS, "Fz")
    if wide_in_training:
        write_trials(folder / "sub-01" / "task.edf", ["left", "right"] * 5, 9, channels=wider)
    settings = {"model": "spectrum", "split": "subject:2", "preprocessing": {"reference": "average"}, **QUICK}
    run = jaxeeg.finetune(data=folder, out=tmp_path / "run", **settings)
    if not wide_in_training:
        narrow = jaxeeg.read(folder / "sub-01" / "task.edf")
        write_edf(
            folder / "sub-01" / "task.edf", np.vstack([narrow.data, 9 * noise(1, 4000)]), wider, 200, narrow.events
        )
    predicted = jaxeeg.load(run / "checkpoints" / "fold0-seed0" / "1").predict(folder / "sub-01" / "task.edf")
    np.testing.assert_allclose(predicted["p_left"], pd.read_csv(run / "predictions.csv")["p_left"][:10], atol=2e-3)


def test_a_raw_is_cut_end_to_end_and_volts_are_noticed(folded, newcomers, caplog):
    path, model = newcomers / "sub-01" / "task.edf", jaxeeg.load(folded)
    raw = mne.io.read_raw(path, verbose=False)
    np.testing.assert_allclose(model.predict(raw)["p_left"], model.predict(path)["p_left"], atol=1e-3)
    model.predict(raw.get_data()[None, :, :400] * 1e6)
    assert "one unit" not in caplog.text
    model.predict(raw.get_data()[None, :, :400])
    assert "one unit" in caplog.text
