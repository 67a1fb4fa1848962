import itertools

import numpy as np
import pytest
import scipy.io
from hypothesis import given
from hypothesis import strategies as st

from jaxeeg.errors import InputError
from jaxeeg.io.formats import read_file
from jaxeeg.io.formats.arrays.mat import load_variables
from jaxeeg.io.options import ReadOptions
from tests.io.formats.writers import noise, write_mat_73

NAMES = ("Fz", "Cz", "Pz")
SIGNAL = noise(3, 200)
GIVEN = ReadOptions(sfreq=100, channels=NAMES)


@given(
    dtype=st.sampled_from(["<f4", ">f8", "<i2", ">i4"]),
    order=st.sampled_from("CF"),
    transposed=st.booleans(),
    start=st.integers(0, 200),
)
def test_npy_in_any_layout(tmp_path_factory, dtype, order, transposed, start):
    path = tmp_path_factory.mktemp("npy") / "a.npy"
    np.save(path, (SIGNAL.T if transposed else SIGNAL).astype(dtype, order=order))
    np.testing.assert_allclose(read_file(path, GIVEN).read_samples(start, 200), SIGNAL.astype(dtype)[:, start:], 1e-6)


@pytest.mark.parametrize("version", ["4", "5", "7", "7.3"])
@pytest.mark.parametrize("transposed", [False, True])
def test_mat_of_every_version(tmp_path, version, transposed):
    path, variables = tmp_path / "a.mat", {"v10p": SIGNAL.T if transposed else SIGNAL, "Fs": 100.0}
    if version == "7.3":
        write_mat_73(path, variables)
    else:
        scipy.io.savemat(path, variables, format=min(version, "5"), do_compression=version == "7")
    recording = read_file(path, ReadOptions(channels=NAMES))
    assert recording.sfreq == 100
    np.testing.assert_allclose(recording.data, SIGNAL, atol=1e-4)
    assert load_variables(path, ["Fs", "absent"]) == {"Fs": 100}


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
def test_a_file_may_describe_itself(tmp_path, suffix):
    path = tmp_path / f"a{suffix}"
    variables = {"x": SIGNAL / 1000, "times": np.arange(200.0), "sfreq": 100, "ch_names": list(NAMES), "unit": "mV"}
    variables["labels"] = ["left", "left", "right"]
    recording = read_file(save(path, **variables))
    assert (recording.sfreq, recording.channels, recording.warnings) == (100, NAMES, ())
    np.testing.assert_allclose(recording.data, SIGNAL, atol=1e-4)


@pytest.mark.parametrize("axes", [(0, 1, 2), (1, 2, 0), (0, 2, 1), (2, 1, 0)])
def test_trials_lie_end_to_end(tmp_path, axes):
    np.save(tmp_path / "a.npy", np.stack(np.split(SIGNAL, 2, axis=1)).transpose(axes))
    recording = read_file(tmp_path / "a.npy", GIVEN)
    assert recording.gaps == ((100, 100),)
    np.testing.assert_allclose(recording.read_samples(50, 170), SIGNAL[:, 50:170], atol=1e-4)


def save(path, **variables):
    np.savez(path, **variables) if path.suffix == ".npz" else scipy.io.savemat(path, variables)
    return path


def end_to_end(trials):
    return np.concatenate(trials, axis=1)


MANY = noise(90 * 3, 70).reshape(90, 3, 70)  # more trials than samples, and nothing smooth to go by
CODES = np.tile([7, 9, 9], 30)


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
@pytest.mark.parametrize("axes", list(itertools.permutations(range(3))))
@pytest.mark.parametrize("clue", ["times", "y", "pnts", "n_trials", "dimord"])
def test_other_variables_tell_samples_from_trials(tmp_path, suffix, axes, clue):
    dimord = "_".join(("rpt", "chan", "time")[axis] for axis in axes)
    value = {"times": np.arange(70) * 10.0, "y": CODES, "pnts": 70, "n_trials": 90.0, "dimord": dimord}[clue]
    recording = read_file(save(tmp_path / f"a{suffix}", data=MANY.transpose(axes), **{clue: value}), GIVEN)
    np.testing.assert_allclose(recording.data, end_to_end(MANY), atol=1e-4)
    assert recording.warnings == ("The array 'data' was read as 90 trials of 3 channels by 70 samples.",)


@pytest.mark.parametrize("onsets", [np.arange(90) * 4.0, np.random.default_rng(0).uniform(0.1, 1.9, 90).cumsum()])
def test_the_onsets_of_trials_are_not_the_times_of_samples(tmp_path, onsets):
    recording = read_file(save(tmp_path / "a.npz", data=MANY, times=onsets), GIVEN)
    assert len(recording.events) == 90
    assert "was assumed to hold 90 trials" in recording.warnings[0]


@pytest.mark.parametrize("axes", list(itertools.permutations(range(3))))
def test_without_a_clue_time_is_the_smooth_axis_and_a_warning_says_so(tmp_path, axes):
    smooth = MANY.cumsum(axis=2)
    np.save(tmp_path / "a.npy", smooth.transpose(axes))
    recording = read_file(tmp_path / "a.npy", GIVEN)
    np.testing.assert_allclose(recording.data, end_to_end(smooth), atol=1e-3)
    assert "assumed to hold 90 trials of 3 channels by 70 samples" in recording.warnings[0]
    assert "dimord" in recording.warnings[0]


def test_drift_across_trials_and_hum_within_them_do_not_swap_the_axes(tmp_path):
    raw = MANY + 500 * np.sin(2 * np.pi * np.arange(70) * 60 / 250) + 100 * np.arange(90)[:, None, None]
    np.save(tmp_path / "a.npy", raw)
    np.testing.assert_allclose(read_file(tmp_path / "a.npy", GIVEN).data, end_to_end(raw), atol=1e-2)


def test_as_many_trials_as_channels_is_an_assumption(tmp_path):
    recording = read_file(save(tmp_path / "a.npz", data=MANY[:3], times=np.arange(70.0)), GIVEN)
    np.testing.assert_allclose(recording.data, end_to_end(MANY[:3]), atol=1e-4)
    assert "assumed" in recording.warnings[0]


def test_times_and_labels_stand_in_for_names_and_rate(tmp_path):
    recording = read_file(save(tmp_path / "a.mat", X=MANY.T, y=CODES, t=np.arange(70) / 256))
    assert (recording.sfreq, recording.channels) == (256, ("ch1", "ch2", "ch3"))
    np.testing.assert_allclose(recording.data, end_to_end(MANY), atol=1e-4)


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
@pytest.mark.parametrize(
    ("name", "value", "classes"),
    [
        ("y", CODES[:, None] * 1.0, ["7", "9", "9"]),
        ("y_train", CODES == 9, ["0", "1", "1"]),
        ("labels", ["T1", "T2", "T2"] * 30, ["T1", "T2", "T2"]),  # which are electrodes too
        ("condition", ["007", "bad", "bad"] * 30, ["007", "bad", "bad"]),
        ("Y", np.eye(2)[CODES // 9], ["0", "1", "1"]),
        ("Y", np.eye(2)[CODES // 9].T, ["0", "1", "1"]),
        ("events", np.c_[np.arange(90) * 500, np.zeros(90), CODES], ["7", "9", "9"]),
    ],
)
def test_a_label_vector_names_the_trials_from_time_zero(tmp_path, suffix, name, value, classes):
    path = save(tmp_path / f"a{suffix}", data=MANY, times=np.arange(-200, 500, 10), **{name: value})
    recording = read_file(path, GIVEN)
    assert recording.channels == NAMES
    assert [event.name for event in recording.events] == classes * 30
    np.testing.assert_allclose([event[:2] for event in recording.events], [(0.7 * n + 0.2, 0.5) for n in range(90)])


@pytest.mark.parametrize(("labels", "cause"), [(noise(90, 2), "column 1 of labels"), (CODES[1:], "labels is no plain")])
def test_ratings_and_too_few_labels_are_no_classes(tmp_path, labels, cause):
    recording = read_file(save(tmp_path / "a.mat", data=MANY, labels=labels), GIVEN)
    assert {event.name for event in recording.events} == {"trial"}
    assert f"The trials have no labels: {cause}" in recording.warnings[1]


def test_the_trials_of_one_channel_are_not_channels(tmp_path):
    trials = MANY[:30, :1]
    np.save(tmp_path / "a.npy", trials)
    for path in (tmp_path / "a.npy", save(tmp_path / "a.mat", data=trials, y=CODES[:30])):
        for names in (None, ("Cz",)):
            recording = read_file(path, ReadOptions(sfreq=100, channels=names))
            np.testing.assert_allclose(recording.data, end_to_end(trials), atol=1e-4)


def test_more_recordings_than_are_kept_in_memory_still_read(tmp_path):
    for seed in range(4):
        np.savez(tmp_path / f"{seed}.npz", noise(3, 200, seed))
    recordings = [read_file(tmp_path / f"{seed}.npz", GIVEN) for seed in range(4)]
    np.testing.assert_allclose([each.data for each in recordings], [noise(3, 200, seed) for seed in range(4)], 1e-6)


@pytest.mark.parametrize(
    ("variables", "options", "cause"),
    [
        ({"data": SIGNAL}, ReadOptions(), "--sfreq"),
        ({"data": SIGNAL}, ReadOptions(sfreq=100, channels=("Fz", "Cz")), "3 signal channels, but --channels gives 2"),
        ({"data": SIGNAL}, ReadOptions(sfreq=100, channels=("Cz",)), "3 signal channels, but --channels gives 1"),
        ({"eeg1": SIGNAL, "eeg2": SIGNAL}, GIVEN, r"several arrays.*eeg1 \(3, 200\)"),
        ({"data": SIGNAL * 1j}, GIVEN, "no array of real numbers"),
        ({"data": noise(20, 400).reshape(20, 20, 20)}, GIVEN, "axes cannot be told apart"),
        ({"data": SIGNAL, "fs": 100, "srate": 200}, GIVEN, "several sampling rates"),
        ({"data": SIGNAL, "names": np.array(NAMES, object)}, GIVEN, "pickled objects in names"),
    ],
)
def test_what_is_unclear_is_named(tmp_path, variables, options, cause):
    np.savez(tmp_path / "a.npz", **variables)
    with pytest.raises(InputError, match=rf"a\.npz.*{cause}"):
        read_file(tmp_path / "a.npz", options)
