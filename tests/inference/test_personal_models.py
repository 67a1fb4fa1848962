"""A run with a model for each person."""

import shutil

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import jaxeeg
from jaxeeg.cli import app, terminal
from tests.support import CHANNELS, write_trials

LABELS = ["left", "right"] * 10


def write_people(folder, seed, people=("01", "02", "03")):
    """The first has C3 and C4 the other way round, so the others outvote them."""
    for person in people:
        file = write_trials(folder / f"sub-{person}" / "task.edf", LABELS, [seed, int(person)])
        if person == "01":
            file.write_bytes(file.read_bytes().replace(b"C3  ", b"??  ", 1).replace(b"C4  ", b"C3  ", 1))
            file.write_bytes(file.read_bytes().replace(b"??  ", b"C4  ", 1))
    return folder


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("personal")
    settings = {
        "model": "tangent",
        "network": {"bands": [[8, 13]]},
        "per_subject": True,
        "split": "trial",
        "report": False,
    }
    return jaxeeg.finetune(data=write_people(folder / "monday", 0), out=folder / "run", **settings)


@pytest.fixture(scope="module")
def tuesday(run):
    return write_people(run.with_name("tuesday"), 1)


@pytest.fixture
def stranger(tmp_path):
    return write_people(tmp_path / "others", 2, ["09"])


def cli(*arguments):
    assert CliRunner().invoke(app, [*map(str, arguments)], catch_exceptions=False).exit_code == 0


def accuracy(table):
    return (table.predicted == table.label).mean()


def test_predict_and_evaluate_take_each_persons_own(run, tuesday, tmp_path, caplog):
    assert accuracy(jaxeeg.load(run).predict(tuesday)) == 1
    assert accuracy(jaxeeg.load(run).predict(tuesday / "sub-01" / "task.edf")) == 1
    assert "get the model of the same subject id" in caplog.text
    (scores,) = jaxeeg.evaluate(run, data=tuesday, out=tmp_path / "scores")
    assert (scores["balanced_accuracy"], scores["balanced_accuracy_new_people"]) == (1, None)


def test_a_recording_that_was_trained_on_is_known_under_any_name(run, tmp_path):
    copy = shutil.copy(run.with_name("monday") / "sub-01" / "task.edf", tmp_path / "sub-02.edf")
    assert accuracy(jaxeeg.load(run).predict(copy)) == 1


def test_embeddings_come_from_the_persons_own(run, tuesday):
    model, file = jaxeeg.load(run), tuesday / "sub-02" / "task.edf"
    own = model.embed(file)
    assert np.abs(own - model.embed(file, person="01")).max() > 1
    np.testing.assert_array_equal(own, model.embed(file, person="sub-02"))
    np.testing.assert_array_equal(own, model.embed(tuesday)[20:40])
    trials = jaxeeg.read(file).data.reshape(4, 20, -1).swapaxes(0, 1)
    np.testing.assert_array_equal(
        jaxeeg.Embedder(run, channels=CHANNELS, person="02").fit_transform(trials),
        model.embed(trials, channels=CHANNELS, person="02"),
    )


def test_somebody_unknown_gets_the_choices(run, stranger, tmp_path):
    model = jaxeeg.load(run)
    for use in (
        lambda: model.predict(stranger),
        lambda: model.embed(stranger),
        lambda: model.predict(np.ones((2, 4, 400))),
        lambda: jaxeeg.Embedder(run).fit(),
        lambda: jaxeeg.evaluate(run, data=stranger, out=tmp_path / "scores"),
        lambda: model.predict(stranger, person="09"),
    ):
        with pytest.raises(jaxeeg.InputError, match="01, 02, 03"):
            use()


def test_the_commands_take_a_named_persons(run, tuesday, stranger, tmp_path, monkeypatch):
    monkeypatch.setattr(terminal, "set_up", lambda: None)  # it would keep the logger for the rest of the process
    for person, score in (("02", 1), ("01", 0)):
        right = pytest.approx(score, abs=0.1)
        cli("predict", run, stranger, "--person", person, "--out", tmp_path / "out.csv")
        assert accuracy(pd.read_csv(tmp_path / "out.csv")) == right
        cli("evaluate", run, "--data", stranger, "--person", person, "--out", tmp_path / "scores")
        assert pd.read_csv(tmp_path / "scores" / "results.csv").accuracy[0] == right
        cli("export", run, "--person", person, "--out", tmp_path / person)
        assert accuracy(jaxeeg.load(tmp_path / person).predict(stranger)) == right
    cli("export", run, "--out", tmp_path / "all")
    assert accuracy(jaxeeg.load(tmp_path / "all").predict(tuesday)) == 1
