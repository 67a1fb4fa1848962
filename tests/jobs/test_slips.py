"""The slips of a first hour: each gets a message that says what to do, and costs no file."""

import os
import re

import numpy as np
import pytest

import jaxeeg
from jaxeeg.errors import InputError, unknown_name
from jaxeeg.inference import predict
from jaxeeg.inference.loading import export
from jaxeeg.jobs.inspect import inspect
from jaxeeg.jobs.report import report
from jaxeeg.system import files
from tests.support import write_noise

BASELINE = {"model": "spectrum", "report": False}


@pytest.fixture(scope="module")
def model(study, tmp_path_factory):
    return jaxeeg.finetune(data=study, out=tmp_path_factory.mktemp("runs") / "baseline", **BASELINE)


def test_a_name_in_another_letter_case_gets_the_right_one():
    assert "Did you mean 'eegnet'?" in str(unknown_name("model", "EEGNet", ["biot", "eegnet"]))
    assert "Did you mean" not in str(unknown_name("model", "svm", ["biot", "eegnet"]))


@pytest.mark.parametrize(
    "use",
    [
        lambda path: inspect([path], {}),
        lambda path: jaxeeg.prepare(path, "store"),
        lambda path: jaxeeg.pretrain(data=path, out="run"),
        lambda path: jaxeeg.pretrain(path, out="run"),
        lambda path: jaxeeg.finetune(data=path, out="run"),
        lambda path: jaxeeg.load(path),
        lambda path: report([path]),
    ],
)
def test_a_mistyped_path_gets_the_nearest_that_exists(tmp_path, monkeypatch, use):
    monkeypatch.chdir(tmp_path)
    (meant := tmp_path / "mes données" / "séance 2").mkdir(parents=True)
    with pytest.raises(InputError, match=re.escape(f"does not exist. Did you mean {meant}?")):
        use(tmp_path / "mes donnees" / "seance 2")


def test_a_path_like_no_other_gets_no_guess_and_a_pattern_is_explained(tmp_path):
    write_noise(tmp_path / "a.edf")
    assert "Did you mean" not in str(files.missing(tmp_path / "somewhere" / "a.edf", ""))
    assert "Did you mean" not in str(files.missing(tmp_path / "a.edf" / "inside", ""))
    assert "does not expand" in str(files.missing(tmp_path / "*.edf", ""))


def test_data_in_place_of_the_recipe_or_the_model_is_pointed_out(model, tmp_path):
    file = write_noise(tmp_path / "a.edf")
    for path in (file, tmp_path):
        with pytest.raises(InputError, match="needs a --data of its own"):
            jaxeeg.pretrain(path, out=tmp_path / "run")
    with pytest.raises(InputError, match="Name the model before the data"):
        jaxeeg.load(file)
    with pytest.raises(InputError, match="`jaxeeg report` shows it"):
        inspect([model], {})


@pytest.mark.parametrize("use", [jaxeeg.load, report])
def test_a_folder_of_runs_lists_them(model, use):
    with pytest.raises(InputError, match="It holds the runs baseline"):
        use(model.parent)


@pytest.mark.parametrize(
    "write",
    [
        lambda model, data, out: jaxeeg.prepare(data, out),
        lambda model, data, out: jaxeeg.pretrain(data=data, out=out),
        lambda model, data, out: jaxeeg.finetune(data=data, out=out, **BASELINE),
        lambda model, data, out: jaxeeg.evaluate(model, data=data, out=out),
        lambda model, data, out: predict.write_predictions(model, out / "p.csv", data=[data]),
        lambda model, data, out: export(model, out),
    ],
)
def test_an_out_that_cannot_be_written_is_named(model, study, tmp_path, monkeypatch, write):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="file is a file, where a folder is needed"):
        write(model, study, tmp_path / "file" / "out")
    access = os.access  # permissions do not bind the superuser, who may be running the tests
    monkeypatch.setattr(os, "access", lambda path, *more, **named: path != tmp_path and access(path, *more, **named))
    with pytest.raises(InputError, match=re.escape(f"{tmp_path} is read-only")):
        write(model, study, tmp_path / "new" / "out")


def test_a_failed_write_names_the_file_and_not_its_temporary(tmp_path):
    with pytest.raises(FileNotFoundError) as raised, files.replacing(tmp_path / "a.csv"):
        pass
    assert raised.value.filename == str(tmp_path / "a.csv")


def test_results_replace_earlier_results_and_never_data(model, newcomers, tmp_path):
    write_noise(tmp_path / "a.edf")
    (tmp_path / "labels.csv").write_text("path,label\na.edf,left\n")
    np.savez(tmp_path / "b.npz", data=np.zeros((2, 400)))
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    for write, name in ((predict.write_predictions, "p.csv"), (predict.write_embeddings, "e.npz")):
        for path in before:
            with pytest.raises(InputError, match=r"does not end in|would replace"):
                write(model, path, data=[newcomers])
        write(model, tmp_path / name, data=[newcomers])
        first = (tmp_path / name).stat().st_size
        write(model, tmp_path / name, data=[newcomers / "sub-01"])
        assert (tmp_path / name).stat().st_size < first
    assert before == {path: path.read_bytes() for path in before}


def test_a_recording_given_as_weights_is_refused_before_anything_is_written(study, tmp_path):
    with pytest.raises(InputError, match=r"a\.edf is a file.*Nor does it hold published weights"):
        jaxeeg.finetune(data=study, out=tmp_path / "run", pretrained=write_noise(tmp_path / "a.edf"))
    assert not (tmp_path / "run").exists()


def test_a_run_that_failed_before_it_began_takes_the_mended_command(study, newcomers, tmp_path, monkeypatch):
    def fail(*arguments):
        raise MemoryError

    with monkeypatch.context() as patch, pytest.raises(MemoryError):
        patch.setattr("jaxeeg.jobs.finetune.run.fit_folds", fail)
        jaxeeg.finetune(data=newcomers, out=tmp_path / "run", **{**BASELINE, "model": "tangent"})
    assert (tmp_path / "run" / "run.json").exists()
    for _ in range(2):  # the second resumes it
        jaxeeg.finetune(data=study, out=tmp_path / "run", **BASELINE)
    with pytest.raises(InputError, match=r"settings:\n  model: spectrum -> tangent\nTo resume .*config\.toml"):
        jaxeeg.finetune(data=study, out=tmp_path / "run", **{**BASELINE, "model": "tangent"})
