"""`explain` on simulated data, in which the label sets a burst of 20 Hz on O1, 1.2 to 1.4 s into each trial."""

import json

import numpy as np
import pandas as pd
import pytest

import jaxeeg
from jaxeeg import InputError
from jaxeeg.data.simulate import write_edf
from jaxeeg.inference import importance
from jaxeeg.inference.loading import export
from jaxeeg.io.recording import Event
from jaxeeg.jobs import explain as job
from tests.support import CHANNELS, QUICK, command, noise

PLANTED = ["O1", "13-30 Hz", "1.2 to 1.4 s"]


def write_people(folder, labels_of):
    burst = np.hanning(40) * np.sin(2 * np.pi * 20 * np.arange(40) / 200)
    for person in range(8):
        labels, signal = labels_of(person), noise(4, 400 * 24, person)
        signal[2].reshape(24, 400)[:, 240:280] += 60 * np.outer(labels, burst)
        events = [Event(2.0 * trial, 2.0, str(label)) for trial, label in enumerate(labels)]
        write_edf(folder / f"sub-{person}" / "task.edf", signal, CHANNELS, 200, events)
    return folder


@pytest.fixture(scope="module")
def planted(tmp_path_factory):
    folder = tmp_path_factory.mktemp("explain") / "planted"
    return write_people(folder, lambda person: np.random.default_rng(person).permutation(24) % 2)


def trained(data, out, **settings):
    return jaxeeg.finetune(
        data=data, out=out, **{"model": "spectrum", "split": "subject:2", "report": False, **settings}
    )


@pytest.fixture(scope="module")
def run(planted):
    return trained(planted, planted.with_name("run"))


@pytest.fixture
def explained(tmp_path, monkeypatch):
    monkeypatch.setattr(job, "write_report", lambda *_: None)
    return lambda *given, **settings: pd.DataFrame(jaxeeg.explain(*given, out=tmp_path / "out", windows=96, **settings))


def assert_finds_what_was_planted(table):
    assert table["name"][table["importance"] > 0.25 * table["importance"].max()].tolist() == PLANTED
    assert table["clear"][table["name"].isin(PLANTED)].all()


@pytest.mark.parametrize("settings", [{"model": "tangent"}, {"model": "erp"}, {"target": "number"}])
def test_it_finds_the_electrode_the_band_and_the_latency(planted, tmp_path, explained, settings):
    assert_finds_what_was_planted(explained(trained(planted, tmp_path / "run", **settings), planted))


@pytest.mark.slow
def test_the_command_finds_them_in_a_network(planted, tmp_path):
    run = trained(planted, tmp_path / "run", model="eegnet", **QUICK)
    done = command("explain", run, planted, "--out", out := tmp_path / "out", "--windows", 96)
    assert done.returncode == 0, done.stderr
    assert done.stdout.startswith("Electrodes: O1 (")
    assert_finds_what_was_planted(table := pd.read_csv(out / "importance.csv"))
    people = pd.read_csv(out / "people.csv")
    assert people["person"].nunique() == 8
    np.testing.assert_allclose(people.groupby("name", sort=False)["importance"].mean(), table["importance"], atol=1e-5)
    assert "seen from above" in (out / "report.html").read_text()


def test_a_model_of_shuffled_labels_shows_nothing(planted, tmp_path, explained, caplog):
    table = explained(trained(planted, tmp_path / "run", labels={"shuffle": True}), planted)
    assert not table["clear"].any() and table["importance"].abs().max() < 0.1
    assert "not clearly better than chance" in caplog.text


def test_nor_does_one_of_a_random_trait_that_chance_lets_score(tmp_path, explained):
    rng = np.random.default_rng(0)
    for person in range(24):
        mixing = np.eye(4) + 0.3 * rng.normal(size=(4, 4))
        write_edf(tmp_path / f"{person}.edf", mixing @ noise(4, 1600, person), CHANNELS, 200, [])
    labels = np.random.default_rng(35).permutation(24) % 2  # the luckiest of 60
    rows = [f"{person}.edf,{person},{label}" for person, label in enumerate(labels)]
    (data := tmp_path / "labels.csv").write_text("\n".join(["path,subject,label", *rows]))
    run = trained(data, tmp_path / "run", model="tangent", split="subject:3", labels={"window": 2})
    table = explained(run, data, stretches=1)
    assert (table["low"] > 0).any() and not table["clear"].any()


def test_a_trait_is_swapped_between_people(tmp_path, explained):
    data = write_people(tmp_path / "traits", lambda person: np.full(24, person // 4))
    assert_finds_what_was_planted(explained(trained(data, tmp_path / "run", model="tangent"), data))


@pytest.mark.parametrize("split", ["subject", "trial:2"])
def test_each_window_and_its_donor_were_tested_by_the_model_that_explains_them(
    planted, tmp_path, explained, monkeypatch, split
):
    run, seen, swapped = trained(planted, tmp_path / "run", split=split), [], importance.swapped_predictions

    def noted(model, scaled, rows, donors, *rest):
        windows, used = scaled.windows, np.union1d(rows, donors)
        paths = [windows._records[owner].entry.path for owner in windows._owners[used]]
        seen.append(set(zip(paths, windows._starts[used] / 200, strict=True)))
        return swapped(model, scaled, rows, donors, *rest)

    monkeypatch.setattr(importance, "swapped_predictions", noted)
    explained(run, planted, stretches=1)
    folds = [own for _, own in pd.read_csv(run / "predictions.csv").groupby("fold")]
    for used, tested in zip(seen, folds, strict=True):
        assert len(used) > 20 and used <= set(zip(tested["path"], tested["onset"], strict=True))


def test_the_parts_of_each_kind_add_up_to_the_whole():
    change = noise(8, 333).reshape(2, 4, 333)
    kinds = (
        importance.electrodes(CHANNELS),
        importance.bands([30, 4, 500], 200, 333),
        importance.stretches(7, 200, 333, -1),
    )
    for parts in kinds:
        np.testing.assert_allclose(sum(part.of(change) for part in parts), change, atol=1e-3)
    assert [part.name for part in kinds[1]] == ["0-4 Hz", "4-30 Hz", "30-100 Hz"]


@pytest.mark.parametrize(("people", "windows"), [(24, 6), (1, 100)])
def test_intervals_hold_their_level_where_people_or_trials_are_each_others_donors(people, windows):
    rng, rows = np.random.default_rng(0), np.arange(people * windows)
    owners = rows // windows
    units = owners if people > 1 else rows
    signs = units % 2 * 2 - 1
    donors = importance.donors_for(rows, rows, signs, owners)
    guesses = rng.normal(size=(2000, units.max() + 1))[:, units]
    lost = signs * (guesses - guesses[:, donors])
    errors = importance.standard_errors(lost, owners, units, units[donors])
    assert 0.005 < np.mean(abs(lost.mean(1)) > 2.07 * errors) < 0.07


def test_swaps_within_people_give_students_interval():
    values, people = noise(3, 12), np.repeat([0, 1, 2, 3], [1, 2, 4, 5])
    means = np.array(list(importance.means_by(people, values).values()))
    errors = importance.standard_errors(values, people, people, people)
    np.testing.assert_allclose(errors, means.std(0, ddof=1) / 2, rtol=1e-5)


@pytest.mark.parametrize("labels", [{"epoch": [-0.5, 1.5]}, {"offset": -0.5}])
def test_times_follow_a_changed_window(run, planted, explained, labels):
    table = explained(run, planted, labels=labels, stretches=2)
    assert table["name"][table["kind"] == "time"].tolist() == ["−0.5 to 0.5 s", "0.5 to 1.5 s"]


def test_a_sample_is_even_over_people_and_classes():
    people, labels = np.repeat([0, 1], [400, 100]), (np.arange(500) % 10 == 0).astype(int)
    rows = importance.sampled(np.arange(500), labels, people, 32, True)
    assert np.bincount(2 * people[rows] + labels[rows]).tolist() == [8] * 4


def test_few_people_get_intervals_over_trials_and_an_export_is_explained_too(run, planted, tmp_path):
    jaxeeg.explain(export(run, tmp_path / "export"), planted / "sub-0", out=tmp_path / "out")
    result = json.loads((tmp_path / "out" / "explanation.json").read_text())
    assert (result["interval_over"], result["windows"], result["parts"][2]["clear"]) == ("trials", 24, True)
    assert "Electrodes: O1" in (tmp_path / "out" / "report.html").read_text()


def test_bad_input(run, planted, encoder, tmp_path, explained):
    with pytest.raises(InputError, match="trained on every labelled window"):
        explained(trained(planted, tmp_path / "final", split="final"), planted)
    with pytest.raises(InputError, match="have the label '1'"):
        explained(run, planted, labels={"classes": ["1"]})
    with pytest.raises(InputError, match="pretrained encoder"):
        explained(encoder, planted)
    with pytest.raises(InputError, match="holds other results"):
        jaxeeg.explain(run, planted, out=run)
