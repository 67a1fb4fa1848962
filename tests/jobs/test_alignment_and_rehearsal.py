"""Per-person alignment, rehearsals and chosen folds."""

import json

import numpy as np
import pandas as pd
import pytest

import jaxeeg
from jaxeeg.data.store.records import Montage
from jaxeeg.data.windows import ArrayWindows
from jaxeeg.inference.inputs import ModelInputs
from jaxeeg.inference.loading import load_models
from jaxeeg.io.channels.electrodes import positions_of
from jaxeeg.system import scratch
from tests.support import MINUTE_TSP

SPECTRUM = {"model": "spectrum", "split": "subject:3", "report": False}


def read(run, name):
    return json.loads((run / name).read_text())


@pytest.fixture(scope="module")
def aligned(study, tmp_path_factory):
    out = tmp_path_factory.mktemp("aligned") / "run"
    return jaxeeg.finetune(data=study, out=out, network=MINUTE_TSP, epochs=2, align=True, report=False)


def test_an_aligned_run_says_so_and_predicts_as_it_was_tested(aligned, study):
    result = read(aligned, "result.json")
    assert result["aligned"]
    assert any("Report this score apart" in warning for warning in result["warnings"])
    tested, again = pd.read_csv(aligned / "predictions.csv"), jaxeeg.load(aligned).predict(study)
    both = tested.merge(again, on=["path", "onset"], suffixes=("", "_again"))
    column = f"p_{result['classes'][0]}"
    assert len(both) == len(tested)
    np.testing.assert_allclose(both[column], both[f"{column}_again"], atol=1e-4)


@pytest.mark.parametrize("most_in_memory", [2**30, 0])
def test_alignment_centres_each_person_over_their_good_channels(aligned, monkeypatch, most_in_memory):
    monkeypatch.setattr(scratch, "_MOST_IN_MEMORY", most_in_memory)
    card = load_models(aligned)[0].card
    signal = np.random.default_rng(0).normal(size=(7, len(card.channels), card.samples))
    signal[1, 0] = 0
    windows = ArrayWindows(signal, 200, Montage(card.channels, positions_of(card.channels)), np.float16)
    people, rows = np.array(list("aabbabb")), np.arange(7)
    plain, centred = (
        ModelInputs(windows, each, people).reader(each)(rows).rows["described"]
        for each in (card.replace(align=False), card)
    )
    np.testing.assert_allclose(centred[people == "b"], plain[people == "b"] - plain[people == "b"].mean(0), atol=1e-5)
    np.testing.assert_allclose(centred[[0, 4], 0], plain[[0, 4], 0] - plain[[0, 4], 0].mean(0), atol=1e-5)
    assert not centred[1, 0].any()


def test_only_descriptors_can_be_aligned(study, tmp_path):
    with pytest.raises(jaxeeg.InputError, match="which spectrum lacks"):
        jaxeeg.finetune(data=study, out=tmp_path / "run", align=True, **SPECTRUM)


def test_a_rehearsal_never_touches_the_test_people(study, tmp_path):
    real = read(jaxeeg.finetune(data=study, out=tmp_path / "real", **SPECTRUM), "splits.json")["folds"]
    run = jaxeeg.finetune(data=study, out=tmp_path / "rehearsal", rehearsal=True, **SPECTRUM)
    for fold, rehearsed in zip(real, read(run, "splits.json")["folds"], strict=True):
        people = rehearsed["people"]
        assert people["test"]
        assert sorted(people["train"] + people["test"]) == fold["people"]["train"]
    assert read(run, "result.json")["rehearsal"]
    with pytest.raises(jaxeeg.InputError, match="Raise validation_share"):
        jaxeeg.finetune(data=study, out=tmp_path / "none", rehearsal=True, validation_share=0, **SPECTRUM)


def test_a_chosen_fold_predicts_as_it_does_among_all(study, tmp_path):
    every, one = (
        pd.read_csv(jaxeeg.finetune(data=study, out=tmp_path / name, folds=folds, **SPECTRUM) / "predictions.csv")
        for name, folds in (("all", []), ("one", [1]))
    )
    pd.testing.assert_frame_equal(every[every.fold == 1].reset_index(drop=True), one)
    with pytest.raises(jaxeeg.InputError, match="from 0 to 2"):
        jaxeeg.finetune(data=study, out=tmp_path / "beyond", folds=[3], **SPECTRUM)
