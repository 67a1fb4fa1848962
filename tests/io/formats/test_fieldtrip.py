import sys

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io

from jaxeeg.errors import InputError
from jaxeeg.io.formats import read_file
from tests.io.formats.writers import noise, write_mat_73

NAMES = ("Fz", "Cz", "Pz")
TRIALS = noise(15 * 3, 100).reshape(15, 3, 100)
TIME = np.arange(-20, 80) / 100
CODES = [4, 16, 16] * 5
WORDS = ["left", "r", "r"] * 5
SECONDS = np.linspace(0.31, 0.9, 15)


def cells(*columns):
    array = np.empty((len(columns[0]), len(columns)), object)
    for place in np.ndindex(array.shape):
        array[place] = columns[place[1]][place[0]]
    return array


def struct(trials=TRIALS, time=TIME, names=NAMES, **fields):
    data = {"label": cells(names), "trial": cells(trials).T, "time": cells([time] * len(trials)).T, "fsample": 100.0}
    return {name: value for name, value in (data | fields).items() if value is not None}


def put(group, name, value):
    """As MATLAB 7.3 stores structs, cell arrays, text and doubles."""
    if isinstance(value, dict):
        item, kind = group.create_group(name), "struct"
        for field, own in value.items():
            put(item, field, own)
    elif isinstance(value, str):
        item, kind = group.create_dataset(name, data=np.array([[ord(letter)] for letter in value], "u2")), "char"
    elif (array := np.atleast_2d(value).T).dtype == object:
        store = group.file.require_group("#refs#")
        item, kind = group.create_dataset(name, array.shape, h5py.ref_dtype), "cell"
        for place in np.ndindex(array.shape):
            item[place] = put(store, str(len(store)), array[place]).ref
    else:
        item, kind = group.create_dataset(name, data=array.astype(float)), "double"
    item.attrs["MATLAB_class"] = np.bytes_(kind)
    return item


@pytest.fixture(params=["7", "7.3"])
def read(request, tmp_path):
    def write_and_read(data):
        path = tmp_path / "a.mat"
        if request.param == "7":
            scipy.io.savemat(path, {"data": data})
        else:
            with h5py.File(write_mat_73(path, {}), "r+") as file:
                put(file, "data", data)
        return read_file(path)

    return write_and_read


def names_of(recording):
    return [event.name for event in recording.events]


@pytest.mark.parametrize(
    ("trialinfo", "classes", "chosen"),
    [
        (np.c_[CODES], CODES, None),
        (np.c_[[5] * 15], [5] * 15, None),
        (np.c_[CODES, [0, 1, 1, 1, 1] * 3, SECONDS], CODES, "column 1 of trialinfo"),
        (np.c_[1:16, [3] * 15, SECONDS, CODES], CODES, "column 4 of trialinfo"),
        (np.c_[1:16, [3] * 15], [3] * 15, "column 2 of trialinfo"),
        (cells(WORDS), WORDS, None),
        (cells(SECONDS, WORDS), WORDS, "column 2 of trialinfo"),
        (cells([{"answer": n % 2, "cond": WORDS[n], "rt": 1} for n in range(15)]), WORDS, "trialinfo.cond"),
    ],
)
def test_trialinfo_labels_each_trial_from_its_time_zero(read, trialinfo, classes, chosen):
    recording = read(struct(trialinfo=trialinfo))
    assert names_of(recording) == list(map(str, classes))
    np.testing.assert_allclose([event[:2] for event in recording.events], [(n + 0.2, 0.8) for n in range(15)])
    np.testing.assert_allclose(recording.data, np.hstack(TRIALS), atol=1e-4)
    said = [warning.partition(",")[0] for warning in recording.warnings]
    assert said == ([f"The trials are labelled by {chosen}"] if chosen else [])


@pytest.mark.parametrize(
    ("trialinfo", "count", "cause"),
    [
        (np.c_[SECONDS], 0, "trialinfo holds counts or measures"),
        (np.c_[1:16], 0, "trialinfo holds counts or measures"),
        (np.c_[CODES * 2], 0, "there are 15, and trialinfo has 30 rows"),
        (np.c_[[np.nan, *CODES[1:]]], 14, "no label for 1 trial"),
    ],
)
def test_what_labels_nothing_is_named(read, trialinfo, count, cause):
    recording = read(struct(trialinfo=trialinfo))
    assert len(recording.events) == count
    assert cause in recording.warnings[0]


@pytest.mark.parametrize("fields", [{}, {"trialinfo": np.zeros((15, 0))}])
def test_without_trialinfo_there_are_no_events(read, fields):
    recording = read(struct(**fields))
    assert (recording.events, recording.warnings) == ((), ())


@pytest.mark.parametrize("start", [0.5, -0.99, -3])
def test_a_trial_that_does_not_go_on_past_time_zero_keeps_where_it_starts(read, start):
    recording = read(struct(time=start + np.arange(100) / 100, trialinfo=np.c_[CODES]))
    assert (recording.events[1], recording.epoch_start) == ((1, 1, "16"), start)


def test_trials_of_unequal_length_have_their_own_times(read):
    data = struct([TRIALS[0], TRIALS[1][:, 10:]], trialinfo=np.c_[[1, 2]], fsample=None)
    recording = read(data | {"time": cells([TIME, TIME[10:]]).T})
    assert (recording.sfreq, recording.events) == (100, ((0.2, 0.8, "1"), (1.1, 0.8, "2")))


def test_one_trial_with_several_columns(read):
    assert names_of(read(struct(TRIALS[:1], trialinfo=np.array([[4, 0.43]])))) == ["4"]


@pytest.mark.parametrize(("dimord", "axes"), [("rpt_chan_time", (0, 1, 2)), ("chan_time_rpt", (1, 2, 0))])
@pytest.mark.parametrize("rows", [3, 1])
def test_time_locked_data_with_its_trials(read, dimord, axes, rows):
    trials = TRIALS[:, :rows]
    data = struct(names=NAMES[:rows], trial=trials.transpose(axes), trialinfo=np.c_[CODES], fsample=None)
    recording = read(data | {"time": TIME, "dimord": dimord, "avg": trials.mean(axis=0)})
    assert (recording.sfreq, recording.channels, recording.events[1]) == (100, NAMES[:rows], (1.2, 0.8, "16"))
    np.testing.assert_allclose(recording.read_samples(150, 420), np.hstack(trials)[:, 150:420], atol=1e-4)


def test_a_trigger_channel_does_not_double_the_events(read):
    line = np.zeros((15, 1, 100))
    line[:, 0, 20:23], line[:, 0, 60:63] = np.c_[CODES], 128
    recording = read(struct(np.hstack([TRIALS, line]), names=(*NAMES, "STI 014"), trialinfo=np.c_[CODES]))
    assert names_of(recording) == [name for code in CODES for name in (str(code), "128")]


def test_trials_that_do_not_fit_the_labels_are_refused(read):
    with pytest.raises(InputError, match=r"a\.mat has trials that are not 2 channels"):
        read(struct(names=NAMES[:2]))


@pytest.mark.parametrize("version", ["v7", "v7.3"])
def test_a_table_needs_the_extra(tmp_path, monkeypatch, version):
    matio = pytest.importorskip("matio")
    table = pd.DataFrame({"block": [1.0] * 9 + [2.0] * 6, "rt": SECONDS, "hand": pd.Categorical(WORDS)})
    data = struct(trialinfo=table, fsample=np.array([[100.0]]), time=TIME[None], label=cells(np.array(NAMES)[:, None]))
    matio.save_to_mat(tmp_path / "a.mat", {"data": data}, version=version)
    assert names_of(read_file(tmp_path / "a.mat")) == WORDS
    monkeypatch.setitem(sys.modules, "matio", None)
    recording = read_file(tmp_path / "a.mat")
    assert not recording.events
    assert "Install the `matlab` extra" in recording.warnings[0]
