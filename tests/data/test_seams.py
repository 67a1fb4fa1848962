"""No window crosses a break in time, and no filter reaches across one."""

import json

import mne
import numpy as np
import pytest

import jaxeeg
from jaxeeg.data.examples import Cut, Examples
from jaxeeg.data.settings import Preprocessing
from jaxeeg.errors import InputError
from tests.compatibility.stored import FIXTURES
from tests.data.cut import examples_in, raw_of, saved, write_epochs
from tests.io.formats import writers
from tests.miniatures import containers
from tests.support import CHANNELS, noise, store_of, write_study

SIGNAL = noise(4, 5000)  # 20 s at 250 Hz


def labelled_whole(source):
    return containers.write_rows(source.with_name("labels.csv"), [("path", "label"), (source.name, "a")], ",")


@pytest.mark.parametrize(("sfreq", "length"), [(250, 750), (256, 769), (128, 385)])
@pytest.mark.parametrize("duration", [0, 3])
def test_the_default_window_ends_with_its_epoch(tmp_path, sfreq, length, duration):
    examples = examples_in(write_epochs(tmp_path / "a.set", 12, sfreq, length, duration))
    assert (len(examples), examples.samples) == (12, (length - sfreq) * 200 // sfreq)
    windows = examples.windows(examples.records[0].montage)
    assert np.abs(windows.read(np.arange(12))[:, -100:] * windows.gains[:, None, None]).max() < 300


def test_an_offset_lengthens_the_default_window_and_cannot_leave_the_epoch(tmp_path):
    source = write_epochs(tmp_path / "a.set")
    examples = examples_in(source, offset=-0.5)
    assert (len(examples), examples.samples) == (6, 500)
    for labelling in ({"window": 3}, {"window": 1, "offset": -1.5}, {"window": 0.5, "offset": 2.25}):
        with pytest.raises(InputError, match=r"windows of .* would cross a boundary.*a\.set.*labels\.window"):
            examples_in(source, **labelling)


@pytest.mark.parametrize("sfreq", [250, 256, 499.9])
def test_epochs_that_resample_to_no_whole_number_each_give_their_window(tmp_path, sfreq, caplog):
    length = round(2 * sfreq) + 1
    info = mne.create_info(list(CHANNELS), sfreq, "eeg")
    epochs = mne.EpochsArray(noise(160, length).reshape(40, 4, length) * 1e-6, info, verbose="error")
    source = saved(epochs, tmp_path / "a-epo.fif")
    for examples in (examples_in(source), examples_in(labelled_whole(source))):
        seams = np.ceil(np.arange(41) * length * 200 / epochs.info["sfreq"] - 1e-9)
        assert (len(examples), examples.samples) == (40, 400)
        assert ((examples.starts >= seams[:-1]) & (examples.starts + 400 <= seams[1:])).all()
    assert "left out" not in caplog.text


def fieldtrip(path):
    trials = np.empty(2, object)
    trials[:] = np.split(SIGNAL, [1750], axis=1)
    return containers.write_mat(path, {"ft": {"trial": trials, "label": np.array(CHANNELS, object), "fsample": 250}})


def text(path):
    table = np.vstack([np.arange(5000) / 250, SIGNAL])
    return containers.write_csv(path, ("time", *CHANNELS), np.delete(table, range(1500, 1750), axis=1))


def with_event_file(path):
    containers.write_rows(path.with_name("b_events.tsv"), [("onset", "trial_type", "value"), (7, "STATUS", "boundary")])
    return containers.write_edf(path, SIGNAL, 250, CHANNELS)


BROKEN_AT_7_SECONDS = {
    "a.set": lambda path: containers.write_mat(
        path.with_suffix(".mat"), {"EEG": containers.eeglab_struct(SIGNAL, 250, CHANNELS, [(1750.5, "boundary")])}
    ),
    "a.vhdr": lambda path: writers.write_brainvision(path, CHANNELS, SIGNAL, markers=["New Segment,,1751,1,0"]),
    "a.edf": lambda path: writers.write_edf(
        path, CHANNELS, SIGNAL[:, :4750], records=19, onsets=[*range(6), *range(7, 20)]
    ),
    "a.bdf": lambda path: containers.write_edf(
        path, SIGNAL, 250, CHANNELS, [(7, 0, "BAD boundary"), (7, 0, "EDGE boundary")]
    ),
    "a.gdf": lambda path: containers.write_gdf(path, SIGNAL, 250, CHANNELS, [(1750, 32766)]),
    "a_raw.fif": lambda path: saved(mne.concatenate_raws([raw_of(7), raw_of(13)], verbose="error"), path),
    "b_raw.fif": lambda path: saved(raw_of(20, [(7, 0, "edge")]), path),
    "c_raw.fif": lambda path: saved(raw_of(20, [(6, 1, "BAD_ACQ_SKIP")]), path),
    "a.mat": fieldtrip,
    "a.csv": text,
    "b.edf": with_event_file,
}


@pytest.mark.parametrize("name", BROKEN_AT_7_SECONDS)
def test_the_windows_of_a_long_trial_begin_anew_after_a_break(tmp_path, name, caplog):
    examples = examples_in(labelled_whole(BROKEN_AT_7_SECONDS[name](tmp_path / name)))
    assert (examples.samples, examples.onsets.tolist()) == (1000, [0, 7, 12])
    assert examples.records[0].place.usable == [[7, 11]]
    assert "1 of 4 windows would cross a boundary" in caplog.text


def test_the_trials_of_an_array_are_not_joined_by_a_label_for_the_whole_file(tmp_path):
    np.savez(tmp_path / "a.npz", data=noise(20, 750).reshape(5, 4, 750), sfreq=250, channels=CHANNELS)
    examples = examples_in(labelled_whole(tmp_path / "a.npz"))
    assert (examples.samples, examples.onsets.tolist()) == (600, [0, 3, 6, 9, 12])


def test_one_break_costs_one_trial_and_does_not_shorten_the_rest(tmp_path):
    notes = [(4 * n, 4, "ab"[n % 2]) for n in range(8)] + [(11.5, 0, "EDGE boundary")]
    examples = examples_in(saved(raw_of(32, notes), tmp_path / "a_raw.fif"))
    assert (examples.samples, examples.trials.tolist()) == (800, [0, 1, 3, 4, 5, 6, 7])


def test_a_window_that_was_cut_elsewhere_is_not_usable_across_a_seam(tmp_path):
    found = store_of(saved(raw_of(20, [(7, 0, "EDGE boundary")]), tmp_path / "a_raw.fif")).records
    examples = Examples.from_cuts(found, [Cut(0, start, 0, "", "") for start in (1000, 1001, 1400)], (), 400, 200)
    assert examples.mostly_good(np.ones((3, 4), bool)).tolist() == [True, False, True]


def test_moving_standardisation_does_not_reach_across_a_seam(tmp_path):
    def after_the_seam(factor):
        raw = raw_of(20, [(10, 0, "EDGE boundary")], signal=SIGNAL * np.repeat([factor, 1], 2500))
        store = store_of(saved(raw, tmp_path / f"{factor}_raw.fif"), preprocessing=Preprocessing(standardize=True))
        return store.records[0].signal()[2000:] * store.records[0].place.gain

    np.testing.assert_allclose(after_the_seam(100), after_the_seam(1), atol=1e-2)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("model")
    data = write_study(folder / "eeg", people=2)
    return jaxeeg.finetune(data=data, out=folder / "run", model="spectrum", split="final", report=False)


def test_a_file_and_a_raw_are_predicted_on_the_same_windows(tmp_path, run, caplog):
    raw = raw_of(16, [(5, 0, "EDGE boundary"), (9.5, 1, "BAD_muscle")])
    model, source = jaxeeg.load(run), saved(raw, tmp_path / "a_raw.fif")
    table = model.predict(source)
    assert table.onset.tolist() == [0, 2, 5, 7, 11, 13]
    np.testing.assert_allclose(model.predict(raw).p_left, table.p_left, atol=1e-3)
    assert caplog.text.count("1 of 8 windows overlap") == caplog.text.count("1 of 8 windows would cross") == 2
    assert model.predict(source, stride=1.5).onset.tolist() == [0, 1.5, 3, 5, 6.5, 11, 12.5, 14]


def test_new_trials_on_a_mark_or_running_into_a_seam_are_left_out(tmp_path, run):
    notes = [(0, 2, "left"), (2, 2, "right"), (3, 0.5, "BAD"), (5, 1, "left"), (6.5, 0, "boundary"), (7, 2, "right")]
    source = saved(raw_of(12, notes), tmp_path / "a_raw.fif")
    assert jaxeeg.load(run).predict(source).onset.tolist() == [0, 7]
    jaxeeg.evaluate(run, data=source, out=tmp_path / "scores")
    (result,) = json.loads((tmp_path / "scores" / "evaluation.json").read_text())["results"]
    assert (result["windows"], result["bad_windows"]) == (2, 1)


def test_an_encoder_embeds_each_short_epoch_on_its_own(tmp_path):
    encoder = jaxeeg.load(FIXTURES / "0.1.0" / "pretrain")
    assert (encoder.window, len(encoder.embed(write_epochs(tmp_path / "a.set")))) == (5, 6)


def test_data_without_a_whole_window_is_refused(tmp_path, run):
    raw = raw_of(4, [(1, 2, "BAD_muscle")])
    for data in (raw, saved(raw, tmp_path / "a_raw.fif")):
        with pytest.raises(InputError, match="All 2 windows of 2 s overlap signal that is marked as bad"):
            jaxeeg.load(run).predict(data)
